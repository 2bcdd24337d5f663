"""The ensemble beside a moving average of the same columns, and how its time grows."""

from collections.abc import Iterator

import polars as pl
import polars_otb as otb

from benches.entrants import Contest, Entrant, select
from benches.workloads import forecast_table, markdown, names, timed

SERIES, HORIZONS, CUTOFFS = 5000, 12, 30


def contests(columns: int) -> Iterator[Contest]:
    interleaved, experts = forecast_table(SERIES, HORIZONS, range(CUTOFFS), columns), names(columns)
    tables = {"interleaved": interleaved, "sorted": interleaved.sort("unique_id", maintain_order=True)}
    for order, table in tables.items():
        ours = Entrant(f"`Ensemble.online()`, {order}", select(table, otb.Ensemble("y", experts).online()))
        averages = pl.col(experts).ewm_mean(alpha=0.3).over("unique_id", "horizon")
        yield Contest(ours, [Entrant("`ewm_mean().over(series, horizon)`", select(table, averages))])
        with_levels = select(table, otb.Ensemble("y", experts, level=[80, 95]).online())
        yield Contest(Entrant(f"`Ensemble.online()` with two levels, {order}", with_levels), [ours])


def growth() -> str:
    """Each size is multiplied by four while the others stay."""
    usual, records = {"series": SERIES, "experts": 8, "cutoffs": CUTOFFS}, []

    def seconds(series: int, experts: int, cutoffs: int) -> float:
        table = forecast_table(series, HORIZONS, range(cutoffs), experts)
        return timed(select(table, otb.Ensemble("y", names(experts)).online()))[0]

    base = seconds(**usual)
    for name, size in usual.items():
        records.append(
            {"Four times the": name, "Time ratio": f"{seconds(**usual | {name: 4 * size}) / base:.2g}"}
        )
    return markdown(records)
