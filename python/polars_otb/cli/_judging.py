"""A backtest's predictions beside their rivals: losses, verdicts and coverage."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

import polars as pl
import polars.selectors as cs

from polars_otb._comparison import Comparison
from polars_otb._losses import loss_of
from polars_otb._predictor import Predictor
from polars_otb._timing import Delay
from polars_otb.batch._fitting import Fit, Learning
from polars_otb.batch._models import MODEL
from polars_otb.batch._order import ordered_batches
from polars_otb.io._reader import Rows
from polars_otb.io._request import HIDDEN
from polars_otb.io._scratch import spooled

STEP = f"{HIDDEN}step"
#: The longest horizon that a `Comparison` takes.
_LONGEST_HORIZON = 10_000
#: About how many points the chart of error over time has.
_POINTS = 120


def value(name: str) -> pl.Expr:
    return cs.by_name(name).as_expr().cast(pl.Float64).fill_nan(None)


@dataclass(frozen=True)
class Measure:
    """The loss that an estimator's output is judged by."""

    loss: str
    target: str
    #: The pinball loss's level, or its column.
    quantile: float | str | None = None
    weight: str | None = None
    #: What the prediction is if it is no forecast of the target: ``density`` or ``log_density``.
    likelihood: str | None = None

    @classmethod
    def of(cls, estimator: Predictor, output: Any) -> Measure | None:
        target, weight = str(estimator.target), getattr(estimator, "sample_weight", None)
        if output == "cdf":
            return None
        if isinstance(output, dict):
            return cls("pinball", target, output["quantile"], weight)
        if estimator._CATEGORICAL or output != "mean":
            return cls("log", target, None, weight, "density" if output == "mean" else output)
        loss = getattr(estimator, "loss", estimator._FORECAST_LOSS)
        return cls(loss, target, getattr(estimator, "quantile", None), weight)

    def __call__(self, forecast: pl.Expr) -> pl.Expr:
        if self.likelihood:
            return -(forecast if self.likelihood == "log_density" else forecast.clip(1e-300).log())
        level = value(self.quantile) if isinstance(self.quantile, str) else self.quantile
        return loss_of(self.loss, forecast, value(self.target), level)

    @property
    def weights(self) -> pl.Expr:
        return pl.lit(1.0) if self.weight is None else value(self.weight)

    def mean(self, loss: pl.Expr) -> pl.Expr:
        return ((loss * self.weights).sum() / (loss.is_not_null() * self.weights).sum()).fill_nan(None)


def horizon(rows: Rows, delay: Delay) -> int:
    """The most steps for which a forecast waits for its label."""
    if delay is None:
        return 1
    if isinstance(delay, pl.Expr):
        delay = rows.frame.select(delay.max()).collect().item()
    if not rows.order:
        return int(delay or 1)  # type: ignore[arg-type]
    time = pl.col(*rows.order.values())
    cutoff = time.dt.offset_by(f"-{delay}") if isinstance(delay, str) else time - (delay or 0)
    times = rows.frame.select(time.unique().sort())
    waiting = pl.int_range(1, pl.len() + 1) - time.search_sorted(cutoff, side="right").cast(pl.Int64)
    # A date with a delay of hours waits for the whole day.
    return max(int(times.select(waiting.max()).collect().item() or 1), 1)


def with_steps(rows: Rows, by: list[str]) -> pl.LazyFrame:
    """The rows with their step of time: without an order, a row's place within its segment."""
    order = list(rows.order.values())
    if len(order) == 1:
        return rows.frame.with_columns(pl.col(order[0]).to_physical().rank("dense").alias(STEP))
    place = pl.int_range(pl.len())
    step = (
        pl.struct(order).rank("dense")
        if order
        else place.over([cs.by_name(key) for key in by])
        if by
        else place
    )
    return rows.frame.with_columns(step.alias(STEP))


@dataclass(frozen=True)
class Judgement:
    #: A row for each rival: its ``name``, ``n``, both losses and the ``verdict``.
    rivals: pl.DataFrame
    #: The keys, and the same against the first rival for each segment.
    keys: pl.DataFrame
    segments: pl.DataFrame
    #: Both losses against the first rival over time.
    timeline: pl.DataFrame


def judge(
    rows: Rows,
    by: list[str],
    measure: Measure,
    name: str,
    rivals: dict[str, pl.Expr],
    steps: int,
    delta: float,
) -> Judgement:
    """One ordered pass. A `Comparison` gets the losses themselves, so that any loss can be judged."""
    ours = measure(value(name))
    pairs = {}
    for at, theirs in enumerate(map(measure, rivals.values())):
        is_shared = ours.is_not_null() & theirs.is_not_null() & (measure.weights > 0)
        pairs[f"{HIDDEN}ours{at}"], pairs[f"{HIDDEN}theirs{at}"] = (
            pl.when(is_shared).then(ours),
            pl.when(is_shared).then(theirs),
        )
    times = [pl.col(column).alias(f"{HIDDEN}time") for column in list(rows.order.values())[:1]] or [
        pl.col(STEP).alias(f"{HIDDEN}time")
    ]
    losses = with_steps(rows, by).select(
        cs.by_name(by), STEP, *times, measure.weights.alias(f"{HIDDEN}weight"), **pairs
    )
    weighted = dataclasses.replace(measure, weight=f"{HIDDEN}weight")

    def duel(at: int) -> Comparison:
        own, other = pl.col(f"{HIDDEN}ours{at}"), pl.col(f"{HIDDEN}theirs{at}")
        least = pl.min_horizontal(own, other)
        options: dict[str, Any] = {
            "by": STEP,
            "delay": min(steps, _LONGEST_HORIZON),
            "sample_weight": weighted.weight,
        }
        return Comparison(
            pl.lit(0.0).alias(f"{HIDDEN}zero"),
            (own - least).alias("own"),
            baseline=(other - least).alias("other"),
            loss="absolute",
            **options,
        )

    def means(at: int) -> list[pl.Expr]:
        own, other = pl.col(f"{HIDDEN}ours{at}"), pl.col(f"{HIDDEN}theirs{at}")
        return [
            own.count().alias(f"{HIDDEN}n"),
            weighted.mean(own).alias(f"{HIDDEN}loss"),
            weighted.mean(other).alias(f"{HIDDEN}baseline_loss"),
        ]

    losses = spooled(losses)
    jobs = [*(Fit(duel(at), []) for at in range(len(rivals))), Fit(duel(0), by)]
    learnings = [Learning(job, losses.collect_schema()) for job in jobs]
    for batch in ordered_batches(Rows([losses], {STEP: STEP}, is_stored=True)):
        for learning in learnings:
            learning.learn(batch)
    *overall, each = (learning.finish()[0] for learning in learnings)
    verdict = (
        duel(0).summary(MODEL, delta).struct["verdict"] if steps <= _LONGEST_HORIZON else pl.lit("undecided")
    )
    table = pl.concat(losses.select(means(at)) for at in range(len(rivals))).collect()
    table = table.with_columns(
        pl.Series("name", list(rivals)), pl.concat(overall).with_columns(verdict=verdict)["verdict"]
    )
    segments = (losses.group_by(cs.by_name(by)).agg(means(0)) if by else losses.select(means(0))).collect()
    each = each.with_columns(verdict.alias(f"{HIDDEN}verdict"))
    segments = (
        each.join(segments, on=[cs.by_name(key) for key in by], nulls_equal=True).sort(
            cs.by_name(by), nulls_last=True
        )
        if by
        else each.hstack(segments)
    )
    bucket = (pl.col(STEP).cast(pl.Int64) - 1) * _POINTS // pl.col(STEP).max().clip(1)
    timeline = (
        losses.group_by(bucket).agg(pl.col(f"{HIDDEN}time").max(), *means(0)).sort(STEP).drop(STEP).collect()
    )

    def named(frame: pl.DataFrame) -> pl.DataFrame:
        return frame.rename(lambda column: column.removeprefix(HIDDEN))

    return Judgement(
        named(table),
        segments.select(cs.by_name(by)),
        named(segments.select(cs.starts_with(HIDDEN))),
        named(timeline),
    )


def coverage(
    rows: pl.LazyFrame, target: str, lower: pl.Expr, upper: pl.Expr
) -> tuple[int, float | None, float | None]:
    """How many labelled rows have an interval, the share of them that it covers, and its mean width."""
    covered = value(target).is_between(lower, upper)
    found = rows.select(
        n=covered.count(), share=covered.mean(), width=(upper - lower).filter(covered.is_not_null()).mean()
    )
    count, share, width = found.collect().row(0)
    return count, share, width
