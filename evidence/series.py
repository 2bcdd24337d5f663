"""Blends, verdicts and intervals on real series, each in its own order."""

import altair as alt
import numpy as np
import polars as pl
import polars_otb as otb

from evidence.accuracy import with_geometric_mean
from examples.data import WEATHER_FORECASTS, weather_forecasts

EXPERTS, TARGET = pl.exclude("y"), pl.col("y")
BLEND = otb.Mixture("y", EXPERTS, method="adaptive")


def _inverse_error() -> pl.Expr:
    """Weights in inverse proportion to each expert's squared error so far."""
    weights = 1 / ((EXPERTS - TARGET).pow(2).cum_sum().shift(fill_value=0) + 1e-9)
    return pl.sum_horizontal(EXPERTS * weights) / pl.sum_horizontal(weights)


def blends(tables: dict[str, pl.DataFrame]) -> pl.DataFrame:
    """Online squared error over that of the plain mean."""
    records = []
    for name, table in tables.items():
        forecasts = {
            "adaptive": BLEND.online(),
            "auto": otb.Mixture("y", EXPERTS).online(),
            "ewa": otb.Mixture(
                "y", EXPERTS, method="ewa", bounds=(table["y"].min(), table["y"].max())
            ).online(),
            "median": pl.concat_list(EXPERTS).list.median(),
            "inverse error": _inverse_error(),
        }
        plain = (pl.mean_horizontal(EXPERTS) - TARGET).pow(2).mean()
        ratios = {method: (each - TARGET).pow(2).mean() / plain for method, each in forecasts.items()}
        best = pl.min_horizontal((EXPERTS - TARGET).pow(2).mean()) / plain
        records.append({"data": name} | table.select(**ratios, **{"best expert": best}).row(0, named=True))
    return with_geometric_mean(records)


def certificates(tables: dict[str, pl.DataFrame]) -> pl.DataFrame:
    """The adaptive blend's verdicts, and the coverage of its 90% intervals."""
    records = []
    for name, table in tables.items():
        best = min(table.drop("y").columns, key=lambda expert: (table[expert] - table["y"]).pow(2).mean())
        rows = table.with_columns(blend=BLEND.online(), mean=pl.mean_horizontal(EXPERTS))
        band = otb.Interval("y", "blend")
        record = {"data": name, "rows": table.height}
        for title, rival in [("against the mean", "mean"), ("against the best expert", best)]:
            duel = otb.Comparison("y", "blend", baseline=rival)
            record[title] = rows.select(duel.summary(duel.fit())).item()["verdict"]
        found = rows.select(band.summary(band.fit())).item()
        records.append(record | {name: found[name] for name in ("coverage", "coverage_bound")})
    return pl.DataFrame(records)


def wrong_verdicts(horizon: int, steps: int, replicates: int) -> float:
    """How often a look after every step ever finds one of two equally good forecasts better.

    Their errors have heavy tails and a drifting size, and overlap as they do at that horizon.
    """
    rng = np.random.default_rng(horizon)
    size = np.exp(rng.normal(0, 0.05, (replicates, steps)).cumsum(1))
    shocks = rng.standard_t(3, (2, replicates, steps + horizon)).cumsum(2)
    ours, theirs = (shocks[:, :, horizon:] - shocks[:, :, :-horizon]) * size
    rows = pl.DataFrame(
        {"g": np.arange(replicates).repeat(steps), "y": 0.0, "a": ours.ravel(), "b": theirs.ravel()}
    )
    verdicts = otb.Comparison("y", "a", baseline="b", delay=horizon).path().struct["verdict"]
    return rows.group_by("g").agg(ever=(verdicts == "better").any())["ever"].mean()


def overview() -> alt.HConcatChart:
    """The README's picture: the next hour's temperature at one airport."""
    rows = weather_forecasts("temp").filter(origin="LGA").rename({"y": "temperature", "time_hour": "time"})
    rows = rows.with_columns(otb.Mixture("temperature", WEATHER_FORECASTS, method="adaptive").online())
    band, duel = (
        otb.Interval("temperature", "prediction"),
        otb.Comparison("temperature", "prediction", baseline="last_hour"),
    )
    charts = [
        otb.plot.interval(rows.head(300), band, x="time"),
        otb.plot.comparison(rows, duel, x="time").properties(
            title="Gain over the last hour's reading, with its bounds"
        ),
    ]
    return alt.hconcat(*(chart.properties(width=380, height=200) for chart in charts)).resolve_scale(
        color="independent"
    )
