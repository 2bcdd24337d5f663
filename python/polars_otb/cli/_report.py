"""The data behind ``otb report``. ``report.html`` draws it."""

from __future__ import annotations

import json
from importlib import resources

import polars as pl

from polars_otb._mixture import Mixture
from polars_otb._summaries import Summaries

#: The largest weights, coefficients or probabilities kept for each segment.
_PARAMETERS = 12
_FEW_ROWS = 30
#: A guarantee counts as close when the loss it allows is at most this many times the observed one,
#: or for log loss at most the logarithm of this much more.
_CLOSE = 2.0
#: A blend keeps up when its loss exceeds the best forecast's by at most this share, or by chance.
_KEEPS_UP = 0.02


def _verdict(found: Summaries, logarithmic: bool) -> pl.Expr:
    loss, bound, excess = pl.col("online_loss"), pl.col("risk_bound"), pl.col("excess")
    close = (bound - loss).exp() <= _CLOSE if logarithmic else bound <= _CLOSE * loss
    verdict = (
        pl.when(pl.col("n").fill_null(0) < _FEW_ROWS)
        .then(pl.lit("few"))
        .when(pl.col("note").str.contains("assume independent rows|health is poor"))
        .then(pl.lit("doubt"))
    )
    if isinstance(found.estimator, Mixture):
        behind = (excess > _KEEPS_UP * loss) & (excess > 2 * pl.col("excess_stderr"))
        ahead = verdict.when(pl.col("excess_bound") < 0).then(pl.lit("proven"))
        return ahead.when(behind).then(pl.lit("behind")).otherwise(pl.lit("level"))
    bounded = verdict.when(bound.is_null()).then(pl.lit("none"))
    return bounded.when(close).then(pl.lit("close")).otherwise(pl.lit("loose"))


def render(found: Summaries, delta: float) -> str:
    estimator = found.estimator
    loss = getattr(estimator, "loss", getattr(estimator, "_LOSS", None))
    entry = pl.element().struct
    largest = pl.col(found.parameters).list.eval(
        pl.element().sort_by(-entry["value"].abs()).head(_PARAMETERS)
    )
    segments = found.summaries.select(
        pl.col("n", "skipped").fill_null(0),
        pl.col("online_loss", "risk_bound", "excess_bound", "excess").round_sig_figs(5),
        "note",
        label=found.labels,
        verdict=_verdict(found, loss == "log"),
        names=largest.list.eval(entry["name"]),
        values=largest.list.eval(entry["value"].round_sig_figs(4)),
    )
    data = {
        "purpose": estimator._DOES,
        "target": estimator.target,
        "keys": found.keys.columns,
        "loss": loss,
        "blend": isinstance(estimator, Mixture),
        "parameters": found.parameters,
        "confidence": 1 - delta,
        "segments": segments.to_dict(as_series=False),
    }
    # No character of a user's text may end the script element that holds it.
    payload = json.dumps(data, separators=(",", ":")).replace("<", "\\u003c")
    return (
        resources.files(__package__)
        .joinpath("report.html")
        .read_text(encoding="utf-8")
        .replace("{{data}}", payload)
    )
