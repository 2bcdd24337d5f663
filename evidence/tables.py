"""The ensemble on forecast tables, beside the usual ways to combine forecasts."""

from collections.abc import Callable

import altair as alt
import numpy as np
import polars as pl
import polars_otb as otb
from scipy.optimize import nnls

from evidence.accuracy import with_geometric_mean
from examples.competitions import forecast_tables, history

TABLES = [(name, period) for name in ("M1", "M3", "Tourism") for period in ("yearly", "quarterly", "monthly")]
EXPERTS = pl.exclude("unique_id", "cutoff", "ds", "y")
LEVELS = (80, 95)
Weigher = Callable[[np.ndarray, np.ndarray], np.ndarray]


def caruana(forecasts: np.ndarray, labels: np.ndarray, rounds: int = 50) -> np.ndarray:
    """Greedy selection with replacement, which keeps the best of its rounds."""
    errors = forecasts - labels[:, None]
    products, picks, tried = errors.T @ errors, np.zeros(errors.shape[1]), []
    for _ in range(rounds):
        picks[np.argmin(2 * products @ picks + np.diag(products))] += 1
        tried.append(picks / picks.sum())
    return min(tried, key=lambda weights: weights @ products @ weights)


def refitted(table: pl.DataFrame, weigher: Weigher) -> pl.Series:
    """One set of weights for all series, fitted at each cutoff on the labels known then.

    Each series is divided by the plain mean's root mean squared error on those labels.
    """
    squared_error = (pl.mean_horizontal(EXPERTS) - pl.col("y")) ** 2
    forecasts = table.select(EXPERTS).to_numpy()
    blended = forecasts.mean(axis=1)
    for cutoff in table["cutoff"].unique():
        known = table.filter(pl.col("ds") <= cutoff)
        if known.height:
            scale = squared_error.mean().over("unique_id").sqrt()
            scaled = known.filter(scale > 0).select(EXPERTS / scale, pl.col("y") / scale)
            rows = (table["cutoff"] == cutoff).to_numpy()
            blended[rows] = forecasts[rows] @ weigher(scaled.drop("y").to_numpy(), scaled["y"].to_numpy())
    return pl.Series(blended)


def ratios(table: pl.DataFrame) -> pl.DataFrame:
    """For each series, each way's squared error over the plain mean's."""
    ways = {
        "ensemble": otb.Ensemble("y", EXPERTS).online().struct["forecast"],
        "median": pl.concat_list(EXPERTS).list.median(),
        "Caruana": refitted(table, caruana),
        "NNLS": refitted(table, lambda forecasts, labels: nnls(forecasts, labels)[0]),
    }
    rows = table.select("unique_id", "y", EXPERTS, mean=pl.mean_horizontal(EXPERTS), **ways)
    losses = rows.group_by("unique_id").agg((EXPERTS - pl.col("y")).pow(2).sum())
    found = losses.select(EXPERTS / pl.col("mean"))
    best = min(table.select(EXPERTS).columns, key=lambda expert: found[expert].log().mean())
    return found.select(*ways, pl.col(best).alias("best single"))


def accuracy(tables: list[tuple[str, str]] = TABLES) -> pl.DataFrame:
    records, worse = [], []
    for name in tables:
        found = ratios(forecast_tables(*name)[0])
        records.append(
            {"data": " ".join(name)} | found.select(pl.all().log().mean().exp()).row(0, named=True)
        )
        worse.append(found.select(pl.all() > 1.1))
    shares = pl.concat(worse).select(pl.lit("share of series over 1.1").alias("data"), pl.all().mean())
    return pl.concat([with_geometric_mean(records), shares])


def coverage(tables: list[tuple[str, str]] = TABLES) -> pl.DataFrame:
    """The least, the mean and the greatest of the tables' coverages, among the rows with an interval."""
    ensemble, y = otb.Ensemble("y", EXPERTS, level=LEVELS), pl.col("y")
    covered = {f"{level}%": y.is_between(f"forecast-lo-{level}", f"forecast-hi-{level}") for level in LEVELS}
    backtests = (
        forecast_tables(*name)[0].with_columns(ensemble.online()).unnest("ensemble") for name in tables
    )
    shares = pl.concat(rows.select(**covered).mean() for rows in backtests).unpivot(variable_name="level")
    return shares.group_by("level", maintain_order=True).agg(
        least=pl.min("value"), mean=pl.mean("value"), greatest=pl.max("value")
    )


def overview(series: str = "Q2") -> alt.LayerChart:
    """The README's picture: one series' forecasts a quarter ahead, and then for the year beyond its end."""
    result = otb.blend(*forecast_tables("Tourism", "quarterly"), level=LEVELS, bounds=(0, None))
    next_quarter = result.backtest.filter(pl.col("ds") == pl.col("cutoff") + 1)
    rows = pl.concat([next_quarter, result.forecast], how="diagonal").filter(unique_id=series)
    known = history("Tourism", "quarterly").filter(pl.col("ds") > -16, unique_id=series)
    x = alt.X("ds:Q", title="Quarters from the last known one", scale={"nice": False})
    base = alt.Chart(
        rows, width=720, height=220, title="A tourism series, its blend, and 80% and 95% intervals"
    )
    bands = [
        base.mark_area(opacity=0.2).encode(x, alt.Y(f"forecast-lo-{level}:Q"), alt.Y2(f"forecast-hi-{level}"))
        for level in LEVELS
    ]
    line = base.mark_line().encode(x, alt.Y("forecast:Q", title="Value", scale={"zero": False}))
    return alt.layer(*bands, line, alt.Chart(known).mark_point(color="black", filled=True).encode(x, y="y:Q"))
