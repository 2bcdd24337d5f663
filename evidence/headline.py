"""Two constant experts, -1 and +1, that nearly tie or do not: the shift's reason to exist."""

import numpy as np
import polars as pl
import polars_otb as otb

from evidence.replicates import draw, fit_each, predict_each

LEVELS = (0.95, 0.99, 0.999)


def quantiles(sizes: tuple[int, ...], replicates: int, lead: float | None = None) -> pl.DataFrame:
    """Upper quantiles of T times the exact excess risk. The target's mean is `lead`, or 1/sqrt(T)."""
    records = []
    for rows in sizes:
        mean = lead or rows**-0.5
        population = pl.DataFrame(
            {"y": [-1.0, 1.0], "chance": [(1 - mean) / 2, (1 + mean) / 2], "down": -1.0, "up": 1.0}
        )
        samples = draw(population, rows, replicates, seed=rows)
        constants = {
            "pick the best": np.where(samples.mean(1) >= 0.5, 1.0, -1.0),
            "equal weights": np.zeros(1),
        }
        for rule, method in [
            ("progressive mixture", "progressive_mixture"),
            ("shifted (ewa)", "ewa"),
            ("auto", "auto"),
        ]:
            blend = otb.Mixture("y", ["down", "up"], method=method, bounds=(-1, 1))
            constants[rule] = predict_each(fit_each(population, samples, blend), population[:1], blend)[:, 0]
        for rule, constant in constants.items():
            excess = rows * (constant**2 - 1 - 2 * mean * (constant - 1))
            records.append(
                {"rule": rule, "T": rows} | {f"{level:.1%}": np.quantile(excess, level) for level in LEVELS}
            )
    return pl.DataFrame(records).sort("rule", "T", descending=[True, False])
