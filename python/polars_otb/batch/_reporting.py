"""The data behind the report. ``report.html`` draws it."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from datetime import date
from importlib import resources
from typing import Any

import polars as pl
import polars.selectors as cs

from polars_otb._comparison import Comparison
from polars_otb._estimator import Estimator
from polars_otb._interval import Interval
from polars_otb._mixture import Mixture
from polars_otb._summaries import summarise
from polars_otb.batch._models import MODEL, Models
from polars_otb.cli._judging import Judgement

#: The largest weights, coefficients or probabilities kept for each segment.
_PARAMETERS = 12
_FEW_ROWS = 30
#: Losses within this share of each other count as level, and so do coverages this far apart.
_LEVEL = 0.02
_ON_TARGET = 0.03

Period = tuple[str | None, str | None]


@dataclass(frozen=True)
class Report:
    estimator: Estimator
    keys: list[str]
    #: The loss, or ``coverage`` for an interval; and the baseline in words.
    measure: str
    baseline: str
    period: Period
    delta: float
    #: Each has ``n``, ``loss``, ``baseline_loss`` and ``verdict``.
    overall: pl.DataFrame
    segments: pl.DataFrame
    extras: dict[str, Any] = field(default_factory=dict)

    def render(self) -> str:
        data = {
            "purpose": self.estimator._DOES,
            "target": self.estimator.target,
            "keys": self.keys,
            "measure": self.measure,
            "baseline": self.baseline,
            "period": self.period,
            "date": date.today().isoformat(),
            "confidence": 1 - self.delta,
            "overall": _plain(self.overall).row(0, named=True),
            "segments": _plain(self.segments).to_dict(as_series=False),
        }
        # No character of a user's text may end the script element that holds it.
        payload = json.dumps(data | self.extras, separators=(",", ":")).replace("<", "\\u003c")
        page = resources.files(__package__).joinpath("report.html").read_text(encoding="utf-8")
        return page.replace("{{data}}", payload)


def _plain(table: pl.DataFrame) -> pl.DataFrame:
    """JSON has no infinity and no dates."""
    number = pl.when(cs.float().is_finite()).then(cs.float().round_sig_figs(5)).name.keep()
    return table.with_columns(number, cs.temporal().cast(pl.String).str.replace(r"( 00:00)?:00(\.0+)?$", ""))


def _standing(proof: pl.Expr | None = None, margin: pl.Expr | None = None) -> pl.Expr:
    """How a loss stands to its baseline's. `proof` is a verdict, and `margin` what chance explains."""
    gain, theirs = pl.col("baseline_loss") - pl.col("loss"), pl.col("baseline_loss")
    proof, least = (
        pl.lit(None, pl.String) if proof is None else proof,
        pl.max_horizontal(_LEVEL * theirs.abs(), 0 if margin is None else margin),
    )
    return (
        pl.when(proof.is_in(["better", "worse"])).then(proof)
        .when(pl.col("n").fill_null(0) < _FEW_ROWS).then(pl.lit("few"))
        .when(gain.is_null()).then(pl.lit("alone"))
        .when(gain > least).then(pl.lit("ahead"))
        .when(gain < -least).then(pl.lit("behind"))
        .otherwise(pl.lit("level"))
        .alias("verdict")
    )  # fmt: skip


def _coverage_standing() -> pl.Expr:
    level, gap = pl.col("baseline_loss"), pl.col("loss") - pl.col("baseline_loss")
    margin = (2 * (level * (1 - level) / pl.col("n")).sqrt()).clip(_ON_TARGET)
    return (
        pl.when((pl.col("n").fill_null(0) < _FEW_ROWS) | gap.is_null()).then(pl.lit("few"))
        .when(gap < -margin).then(pl.lit("narrow"))
        .when(gap > margin).then(pl.lit("wide"))
        .otherwise(pl.lit("true"))
        .alias("verdict")
    )  # fmt: skip


def _in_total(segments: pl.DataFrame) -> pl.DataFrame:
    judged = segments.drop_nulls(["loss", "baseline_loss"])
    rows = pl.col("n")
    return (
        (judged if judged.height else segments)
        .select(
            rows.sum(),
            (pl.col("loss", "baseline_loss") * rows).sum() / rows.filter(pl.col("loss").is_not_null()).sum(),
        )
        .with_columns(baseline_loss=pl.when(judged.height > 0).then("baseline_loss"))
    )


def _largest(parameters: str) -> list[pl.Expr]:
    entry = pl.element().struct
    finite = pl.element().filter(entry["value"].is_finite())
    largest = (
        pl.col(parameters)
        .list.eval(finite)
        .list.eval(pl.element().sort_by(-entry["value"].abs()).head(_PARAMETERS))
    )
    return [
        largest.list.eval(entry["name"]).alias("names"),
        largest.list.eval(entry["value"].round_sig_figs(4)).alias("values"),
    ]


def _guarantee() -> list[pl.Expr]:
    note = pl.col("note").str
    unstable = pl.when(note.contains("health is poor")).then(pl.lit("unstable"))
    caveat = unstable.when(note.contains("assume independent rows")).then(pl.lit("series"))
    return [pl.col("risk_bound").alias("limit"), caveat.alias("caveat")]


def report_of_models(models: Models, delta: float, period: Period) -> Report:
    found = summarise(models, delta)
    estimator, fields = (
        found.estimator,
        found.summaries.with_columns(pl.col("n").fill_null(0), label=found.labels),
    )
    measure, standing, extras = getattr(estimator, "loss", getattr(estimator, "_LOSS", "")), _standing(), []
    if isinstance(estimator, Comparison):
        baseline, overall_standing = f"the forecast '{estimator.baseline}'", standing
        standing = _standing(pl.col("verdict"))
    elif isinstance(estimator, Interval):
        measure, baseline, standing = "coverage", "the level asked for", _coverage_standing()
        fields, overall_standing = (
            fields.with_columns(loss="coverage", baseline_loss=estimator.level),
            standing,
        )
    else:
        overall_standing, extras = standing, [*_guarantee(), *_largest(str(found.parameters))]
        if isinstance(estimator, Mixture):
            baseline, theirs = "the best single forecast", pl.col("online_loss") - pl.col("excess")
            standing = _standing(margin=2 * pl.col("excess_stderr"))
        else:
            baseline = "an even guess" if estimator._CATEGORICAL else "the segment's own average"
            plain = estimator._plugin("plain_loss", [pl.col(MODEL)], estimator._call(), is_elementwise=True)
            theirs = pl.lit(models.table.select(plain).to_series())
        fields = fields.with_columns(loss="online_loss", baseline_loss=theirs)
    fields = fields.with_columns(
        pl.when(pl.col("loss", "baseline_loss").is_finite()).then(pl.col("loss", "baseline_loss")).name.keep()
    )
    segments = fields.select("label", "n", "skipped", "loss", "baseline_loss", standing, *extras)
    overall = _in_total(segments).with_columns(overall_standing)
    return Report(
        estimator,
        models.by,
        measure,
        baseline,
        period,
        delta,
        overall,
        segments,
        {
            "parameters": found.parameters,
            "lagging": found.summaries["note"].str.contains("lags the learner").sum(),
        },
    )


def report_of_backtest(
    estimator: Estimator,
    by: list[str],
    loss: str,
    judged: Judgement,
    labels: pl.Series,
    delta: float,
    period: Period,
    band: tuple[Any, ...] | None,
) -> Report:
    standing = _standing(pl.col("verdict"))
    rivals, segments = (
        judged.rivals.with_columns(standing),
        judged.segments.with_columns(standing, label=labels),
    )
    timeline = _plain(judged.timeline.drop_nulls("loss")).to_dict(as_series=False)
    extras = {"rivals": _plain(rivals).to_dicts(), "timeline": timeline, "band": band}
    name = rivals["name"][0]
    baseline = name if name in ("the plain mean", "an even guess") else f"the forecast '{name}'"
    return Report(estimator, by, loss, baseline, period, delta, rivals.head(1), segments, extras)
