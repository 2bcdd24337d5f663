"""The benchmarks' data and clock."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import polars as pl

BOUNDS = (-12, 12)


def names(columns: int) -> list[str]:
    return [f"x{k}" for k in range(columns)]


def table(rows: int, columns: int, groups: int = 1000, seed: int = 0) -> pl.DataFrame:
    """Noisy forecasts of `y`, its sign `label`, one of 50 `category` names, and interleaved groups `g`."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=rows)
    forecasts = {
        name: truth + rng.normal(size=rows) * (0.5 + k / columns) for k, name in enumerate(names(columns))
    }
    return pl.DataFrame(forecasts).with_columns(
        y=(y := truth + 0.5 * rng.normal(size=rows)),
        label=(y > 0) * 1.0,
        category=pl.Series(rng.zipf(1.3, rows) % 50).cast(pl.String),
        g=rng.permutation(rows) % groups,
    )


def forecast_table(series: int, horizons: int, cutoffs: range, columns: int) -> pl.DataFrame:
    """Noisy forecasts of series of different sizes, with one label for each series and time."""
    cutoff, key, step = np.indices((len(cutoffs), series, horizons)).reshape(3, -1)
    rows = pl.DataFrame({"unique_id": key, "cutoff": cutoff + cutoffs.start, "horizon": step + 1})
    rows = rows.with_columns(ds=pl.col("cutoff") + pl.col("horizon"))
    size, rng = 1 + pl.col("unique_id") % 100, np.random.default_rng(cutoffs.start)
    noise = {
        name: pl.Series(rng.normal(size=rows.height) * (0.5 + k / columns))
        for k, name in enumerate(names(columns))
    }
    label = size * (10 + (pl.col("unique_id") * 7919 + pl.col("ds")).hash() % 1000 / 500)
    rows = rows.with_columns(y=label, **{name: size * (11 + pl.lit(each)) for name, each in noise.items()})
    return rows.with_columns(pl.col("unique_id").cast(pl.String))


def timed(query: Callable[[], Any], budget: float = 1.5) -> tuple[float, Any]:
    """The least time of several runs, which take about `budget` seconds in all, and the result."""
    times: list[float] = []
    while sum(times) < (budget if times[1:] else 10 * budget) and len(times) < 25:
        start = time.perf_counter()
        result = query()
        times.append(time.perf_counter() - start)
    return min(times), result


def markdown(records: list[dict[str, Any]]) -> str:
    lines = [
        list(records[0]),
        ["---"] * len(records[0]),
        *(list(map(str, record.values())) for record in records),
    ]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)
