"""A backtest's predictions beside their rivals: losses, verdicts and coverage."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import polars as pl
import polars.selectors as cs

from polars_otb.batch._fitting import Fit, Learning
from polars_otb.batch._models import MODEL
from polars_otb.batch._order import ordered_batches
from polars_otb.estimators._comparison import Comparison
from polars_otb.estimators._estimator import Estimator
from polars_otb.estimators._losses import loss_of
from polars_otb.estimators._timing import Delay
from polars_otb.io._reader import Rows
from polars_otb.io._scratch import spooled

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
    def of(cls, estimator: Estimator, output: Any) -> Measure | None:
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


def _step(rows: Rows, by: list[str]) -> pl.Expr:
    """Each row's step of time, from one up. Without an order it is the row's place within its segment."""
    order, place = list(rows.order.values()), pl.int_range(1, pl.len() + 1)
    if order:
        return (pl.struct(order) if order[1:] else pl.col(order[0])).rank("dense").cast(pl.Int64)
    return place.over(by) if by else place


@dataclass(frozen=True)
class Judgement:
    #: A row for each rival: its ``name``, ``n``, both losses and the ``verdict``.
    rivals: pl.DataFrame
    #: The keys, and the same against the first rival for each segment.
    keys: pl.DataFrame
    segments: pl.DataFrame
    #: Both losses against the first rival over time.
    timeline: pl.DataFrame
    #: How many rows a segment has at one time, on average.
    rows_per_step: float


def _losses(
    rows: Rows, keys: dict[str, str], measure: Measure, name: str, rivals: list[pl.Expr]
) -> pl.LazyFrame:
    """For each rival, our loss and its own on the rows that both predicted. No column has a user's name."""
    ours, step = measure(value(name)), _step(rows, list(keys.values()))
    columns = {key: cs.by_name(given).as_expr() for key, given in keys.items()}
    for at, theirs in enumerate(map(measure, rivals)):
        shared = pl.when(ours.is_not_null(), theirs.is_not_null(), measure.weights > 0)
        columns |= {f"ours{at}": shared.then(ours), f"theirs{at}": shared.then(theirs)}
    time = pl.col(next(iter(rows.order.values()))) if rows.order else step
    return spooled(rows.frame.select(step=step, time=time, weight=measure.weights, **columns))


def _duel(at: int, steps: int) -> Comparison:
    """It is given the losses less their minimum as errors. The gains stay, and any loss can be judged."""
    ours, theirs = pl.col(f"ours{at}"), pl.col(f"theirs{at}")
    forecast, baseline = (loss - pl.min_horizontal(ours, theirs) for loss in (ours, theirs))
    delay = min(steps, _LONGEST_HORIZON)
    return Comparison(
        pl.lit(0.0),
        forecast,
        baseline=baseline,
        loss="absolute",
        by="step",
        delay=delay,
        sample_weight="weight",
    )


def _means(at: int) -> dict[str, pl.Expr]:
    ours, theirs, weight = pl.col(f"ours{at}"), pl.col(f"theirs{at}"), pl.col("weight")
    total = (weight * ours.is_not_null()).sum()
    loss, baseline_loss = (((each * weight).sum() / total).fill_nan(None) for each in (ours, theirs))
    return {"n": ours.count(), "loss": loss, "baseline_loss": baseline_loss}


def _verdicts(losses: pl.LazyFrame, jobs: list[Fit], is_possible: bool, delta: float) -> list[pl.DataFrame]:
    """Each job's keys and ``verdict``, from one ordered pass."""
    learnings = [Learning(job, losses.collect_schema()) for job in jobs]
    for batch in ordered_batches(Rows([losses], {"step": "step"}, is_stored=True)):
        for learning in learnings:
            learning.learn(batch)
    verdict = (
        jobs[0].estimator.summary(MODEL, delta).struct["verdict"] if is_possible else pl.lit("undecided")
    )
    return [learning.finish()[0].with_columns(verdict=verdict).drop(MODEL) for learning in learnings]


def judge(
    rows: Rows,
    by: list[str],
    measure: Measure,
    name: str,
    rivals: dict[str, pl.Expr],
    steps: int,
    delta: float,
) -> Judgement:
    """Judges the predictions in column `name`, whose horizon is that many `steps`."""
    keys = {f"key{at}": key for at, key in enumerate(by)}
    losses, places = _losses(rows, keys, measure, name, list(rivals.values())), range(len(rivals))
    jobs = [*(Fit(_duel(at, steps), []) for at in places), Fit(_duel(0, steps), list(keys))]
    *overall, each = _verdicts(losses, jobs, steps <= _LONGEST_HORIZON, delta)
    table = pl.concat(losses.select(**_means(at)) for at in places).collect()
    table = table.hstack([pl.Series("name", list(rivals)), pl.concat(overall)["verdict"]])
    segments = table.head(1).drop("name")
    if keys:
        means = losses.group_by(list(keys)).agg(**_means(0)).collect()
        segments = each.join(means, on=list(keys), nulls_equal=True).sort(list(keys), nulls_last=True)
    stretch = (pl.col("step") - 1) * _POINTS // pl.col("step").max()
    timeline = losses.group_by(stretch).agg(pl.col("time").max(), **_means(0)).sort("step").drop("step")
    rows_per_step = losses.group_by(*keys, "step").len().select(pl.mean("len")).collect().item()
    return Judgement(
        table,
        segments.select(list(keys)).rename(keys),
        segments.drop(list(keys)),
        timeline.collect(),
        rows_per_step,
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
