"""Charts, on Altair as Polars' own are. They need the ``plot`` extra.

Every chart is reduced in Polars to a few hundred points and a few series, whatever the data's size.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any, cast

import polars as pl

from polars_otb import _arguments as arguments
from polars_otb._arguments import Column
from polars_otb._discrete import Discrete
from polars_otb._estimator import Estimator
from polars_otb._packing import pack
from polars_otb._timing import Delay
from polars_otb._mixture import Mixture
from polars_otb._regression import Gaussian
from polars_otb._stored import estimator_of
from polars_otb._summaries import summarise

if TYPE_CHECKING:
    import altair as alt

__all__ = ["bounds", "calibration", "cumulative_loss", "distribution", "weights"]

_POINTS = 300
#: Altair refuses a table of more rows.
_MARKS = 5000
_SIZE = {"width": 560, "height": 300}
_COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7b4fa3", "#8c6d31"]
_GREY = "#c4c4c4"


def _altair() -> Any:
    try:
        return importlib.import_module("altair")
    except ImportError:
        raise ImportError("otb.plot needs Altair; install polars-otb with its 'plot' extra") from None


def _fields(frame: pl.LazyFrame, struct: pl.Expr) -> list[str]:
    return frame.select(fields=struct).select(pl.col("fields").struct.unnest()).collect_schema().names()


def _thinned(frame: pl.LazyFrame, x: Column | None, series: pl.Expr, *, last: bool) -> pl.DataFrame:
    """The Struct `series` as rows of x, name and value, reduced to `_POINTS` values of x."""
    position = pl.int_range(pl.len())
    names = _fields(frame, series)
    points = max(min(_POINTS, _MARKS // len(names)), 2)

    rows = frame.select(
        x=position if x is None else arguments.column("x", x),
        series=series,
        step=position * points // pl.len(),
    )
    values = [pl.col("series").struct[index].alias(str(index)) for index in range(len(names))]
    steps = rows.group_by("step").agg(pl.col("x").last(), *(v.last() if last else v.mean() for v in values))
    long = steps.sort("step").drop("step").collect().unpivot(index="x", variable_name="name")
    return long.with_columns(pl.col("name").replace({str(index): name for index, name in enumerate(names)}))


def _ranked(long: pl.DataFrame, score: pl.Expr) -> list[str]:
    return long.group_by("name").agg(score=score).sort("score", "name", nulls_last=True)["name"].to_list()


def _x_axis(long: pl.DataFrame, x: Column | None) -> Any:
    kind = "T" if long.schema["x"].is_temporal() else "Q"
    return _altair().X(
        f"x:{kind}", title="row" if x is None else arguments.name(x), scale={"nice": False, "zero": False}
    )


def _coloured(long: pl.DataFrame, ranked: list[str]) -> tuple[pl.DataFrame, Any]:
    """Adds a ``label``: the name for the first few of `ranked`, and one grey label for the rest."""
    shown, others = ranked[: len(_COLOURS)], f"{len(ranked) - len(_COLOURS)} others"
    domain = [*shown, others] if len(shown) < len(ranked) else shown
    label = pl.when(pl.col("name").is_in(shown)).then("name").otherwise(pl.lit(others))
    colour = _altair().Color(
        "label:N", title=None, scale={"domain": domain, "range": [*_COLOURS[: len(shown)], _GREY]}
    )
    long = long.with_columns(label=label).with_columns(
        rank=pl.col("label").replace_strict(domain, range(len(domain)))
    )
    return long.sort("rank", descending=True, maintain_order=True), colour


def weights(
    frame: pl.DataFrame | pl.LazyFrame,
    estimator: Estimator,
    *,
    x: Column | None = None,
    delay: Delay = None,
    by: Column | None = None,
) -> alt.Chart:
    """The online learner's weights, probabilities or coefficients along one segment's rows.

    Parameters
    ----------
    frame
        One segment's rows, in order.
    x
        The horizontal axis, such as a time column. The default is the row number.
    delay, by
        As for `Estimator.online`.
    """
    altair, long = _altair(), _thinned(frame.lazy(), x, estimator.path(delay=delay, by=by), last=False)
    long, colour = _coloured(long, _ranked(long, -pl.col("value").abs().mean()))
    if isinstance(estimator, Mixture | Discrete):
        long = long.group_by("x", "label", "rank", maintain_order=True).agg(pl.col("value").sum())
        share = altair.Y(
            "value:Q", title="weight" if isinstance(estimator, Mixture) else "probability", stack="normalize"
        )
        chart = altair.Chart(long).mark_area().encode(y=share, order="rank:Q", tooltip=["label:N"])
    else:
        chart = (
            altair.Chart(long)
            .mark_line()
            .encode(y=altair.Y("value:Q", title="coefficient"), detail="name:N", tooltip=["name:N"])
        )
    result: alt.Chart = chart.encode(x=_x_axis(long, x), color=colour).properties(**_SIZE)
    return result


def _loss(blend: Mixture, forecast: pl.Expr, target: pl.Expr) -> pl.Expr:
    error = forecast - target
    if blend.loss == "log":
        return -(forecast + target - 1).abs().log()
    if blend.loss == "pinball":
        return error * ((error > 0).cast(pl.Float64) - blend.quantile)
    return error.abs() if blend.loss == "absolute" else error**2


def cumulative_loss(
    frame: pl.DataFrame | pl.LazyFrame,
    blend: Mixture,
    *,
    x: Column | None = None,
    delay: Delay = None,
    by: Column | None = None,
) -> alt.LayerChart:
    """Each expert's cumulative loss minus the online blend's. Above zero, the blend is ahead.

    An expert is compared on the rows where it is present. The parameters are those of `weights`.
    """
    altair, rows = _altair(), frame.lazy()
    names = _fields(rows, blend.path())
    rows = rows.select(
        x=pl.int_range(pl.len()) if x is None else arguments.column("x", x),
        packed=pack(blend._slots),
        blend=blend.online(delay=delay, by=by),
    )
    target, *experts = (
        pl.col("packed").struct[index].cast(pl.Float64).fill_nan(None) for index in range(len(names) + 1)
    )
    if blend.loss == "log":
        share = blend.smoothing or (
            1 / blend.horizon if blend.horizon and blend.method in ("ewa", "progressive_mixture") else 1e-4
        )
        experts = [expert.clip(0, 1) * (1 - share) + share / 2 for expert in experts]
    elif blend.bounds:
        sides = (
            [pl.col("packed").struct[len(names) + side] for side in (1, 2)]
            if blend._constants("bounds")
            else blend.bounds
        )
        target, *experts = (column.clip(*sides) for column in (target, *experts))
    gaps = (_loss(blend, expert, target) - _loss(blend, pl.col("blend"), target) for expert in experts)
    series = pl.struct(gap.fill_null(0).cum_sum().alias(name) for gap, name in zip(gaps, names, strict=True))
    long = _thinned(rows, "x", series, last=True)
    ranked = _ranked(long, pl.col("value").last())
    long, colour = _coloured(long, ranked)
    # The closest rivals set the scale; hopeless experts run off the top.
    rivals = long.filter(pl.col("name").is_in(ranked[: len(_COLOURS)]))["value"].extend_constant(0, 1)
    gap = altair.Y(
        "value:Q",
        title=f"cumulative {blend.loss} loss minus the blend's",
        scale={"domain": [rivals.min(), rivals.max()], "nice": True},
    )
    lines = (
        altair.Chart(long)
        .mark_line(clip=True)
        .encode(x=_x_axis(long, x), y=gap, color=colour, detail="name:N", tooltip=["name:N"])
    )
    zero = altair.Chart(pl.DataFrame({"value": [0.0]})).mark_rule(strokeDash=[4, 3]).encode(y=gap)
    result: alt.LayerChart = (lines + zero).properties(**_SIZE)
    return result


def bounds(models: pl.DataFrame | pl.LazyFrame, *, delta: float = 0.05, most: int = 30) -> alt.LayerChart:
    """Each segment's observed loss and its ``risk_bound``.

    Parameters
    ----------
    models
        A table of keys and ``model``.
    most
        Past this many segments, show this many, evenly spread from the least loss to the greatest.
    """
    altair, table = _altair(), summarise(models, delta)
    found = table.summaries.select("n", "online_loss", "risk_bound", segment=table.labels)
    found = found.drop_nulls("online_loss").sort("online_loss")
    title = f"{most} of {found.height:,} segments" if found.height > most else ""
    found = found.filter((pl.int_range(pl.len()) * (most - 1) // (pl.len() - 1).clip(1)).is_first_distinct())
    measures = {"online_loss": "observed loss", "risk_bound": f"{1 - delta:.0%} upper bound"}
    long = found.rename(measures).unpivot(index=["segment", "n"], variable_name="measure").drop_nulls()
    positive = long.filter(pl.col("value") <= 0).is_empty()
    base = altair.Chart(long).encode(
        x=altair.X("value:Q", title="mean loss", scale={"type": "log" if positive else "linear"}),
        y=altair.Y("segment:N", title=None, sort=found["segment"].to_list()),
    )
    colour = altair.Color(
        "measure:N", title=None, scale={"domain": list(measures.values()), "range": _COLOURS[:2]}
    )
    points = base.mark_circle(size=70, opacity=1).encode(
        color=colour, tooltip=["segment:N", "n:Q", "measure:N", "value:Q"]
    )
    result: alt.LayerChart = (base.mark_line(color=_GREY).encode(detail="segment:N") + points).properties(
        width=_SIZE["width"], title=title
    )
    return result


def calibration(
    frame: pl.DataFrame | pl.LazyFrame, target: Column, prediction: Column = "prediction", *, bins: int = 15
) -> alt.LayerChart:
    """The mean outcome against the mean prediction, in `bins` bins of about equal size.

    The bars span two standard errors. A calibrated predictor stays on the diagonal.
    """
    altair = _altair()
    pairs = frame.lazy().select(
        observed=arguments.column("target", target), predicted=arguments.column("prediction", prediction)
    )
    pairs = pairs.cast(pl.Float64).fill_nan(None).drop_nulls()
    margin = 2 * pl.col("observed").std() / pl.len().sqrt()
    binned = pairs.group_by(bin=(pl.col("predicted").rank("min").cast(pl.Int64) - 1) * bins // pl.len())
    mean = pl.col("observed").mean()
    points = (
        binned.agg(
            pl.col("predicted", "observed").mean(), rows=pl.len(), low=mean - margin, high=mean + margin
        )
        .sort("bin")
        .collect()
    )
    base = altair.Chart(points).encode(
        x=altair.X("predicted:Q", title="mean prediction", scale={"zero": False})
    )
    outcome = {"title": "mean outcome", "scale": {"zero": False}}
    diagonal = base.mark_line(color="grey", strokeDash=[4, 3]).encode(y=altair.Y("predicted:Q", **outcome))
    bars = base.mark_rule(color=_COLOURS[0]).encode(y=altair.Y("low:Q", **outcome), y2="high:Q")
    curve = base.mark_circle(size=60, opacity=1, color=_COLOURS[0]).encode(
        y=altair.Y("observed:Q", **outcome), tooltip=["rows:Q"]
    )
    result: alt.LayerChart = (diagonal + bars + curve).properties(width=340, height=340)
    return result


def distribution(
    model: bytes, row: pl.DataFrame | dict[str, Any] | None = None, *, most: int = 30
) -> alt.Chart:
    """A `Discrete` model's probabilities, or a `Gaussian` model's density for one row.

    Parameters
    ----------
    row
        For `Gaussian`: the value of each feature, under the name it has in the summary.
    most
        For `Discrete`: show this many of the likeliest categories, and the rest as one bar.
    """
    altair, estimator = _altair(), estimator_of(model)
    if isinstance(estimator, Discrete):
        listed = (
            pl.select(estimator.summary(model).struct["probabilities"].explode(empty_as_null=True))
            .to_series()
            .struct.unnest()
        )
        bars = listed.sort("value", descending=True, maintain_order=True)
        if bars.height > most:
            rest = bars[most:].select(
                name=pl.lit(f"{bars.height - most:,} others"), value=pl.col("value").sum()
            )
            bars = pl.concat([bars[:most], rest])
        chart = (
            altair.Chart(bars, width=_SIZE["width"])
            .mark_bar(color=_COLOURS[0])
            .encode(
                x=altair.X("value:Q", title="probability"),
                y=altair.Y("name:N", title=None, sort=None),
                tooltip=["name:N", "value:Q"],
            )
        )
        return cast("alt.Chart", chart)
    if not isinstance(estimator, Gaussian) or row is None:
        raise ValueError(
            "distribution() draws a Discrete model, or a Gaussian model with row= of feature values"
        )
    features, target = pl.DataFrame(row).head(1), str(estimator.target)
    lo, hi = (
        features.select(estimator.predict(model, output="quantile", q=q)).item() for q in (0.002, 0.998)
    )
    if lo is None:
        raise ValueError("the model has no density for this row; check the row for nulls")
    grid = features.drop(target, strict=False).join(
        pl.linear_space(lo, hi, _POINTS, eager=True).to_frame(target), how="cross"
    )
    curve = grid.select(y=pl.col(target), density=estimator.predict(model, output="density"))
    chart = (
        altair.Chart(curve, **_SIZE)
        .mark_area(color=_COLOURS[0], opacity=0.7)
        .encode(x=altair.X("y:Q", title=target, scale={"zero": False}), y="density:Q")
    )
    return cast("alt.Chart", chart)
