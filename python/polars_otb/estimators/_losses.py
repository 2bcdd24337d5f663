"""The losses as Polars expressions, for charts and reports."""

from __future__ import annotations

import polars as pl

#: The share of an even guess in a probability, which keeps a log loss finite.
SMOOTHING = 1e-4


def loss_of(
    loss: str,
    forecast: pl.Expr,
    target: pl.Expr,
    quantile: float | pl.Expr | None = None,
    smoothing: float = SMOOTHING,
) -> pl.Expr:
    error = forecast - target
    if loss == "log":
        chance = (forecast.clip(0, 1) * (1 - smoothing) + smoothing / 2).clip(1e-300, 1 - 1e-16)
        return -(target * chance.log() + (1 - target) * (1 - chance).log())
    if loss == "deviance":
        return 2 * (target * (target.clip(1e-300).log() - forecast.clip(1e-300).log()) + error)
    if loss == "pinball":
        return error * ((error > 0).cast(pl.Float64) - quantile)
    return error.abs() if loss == "absolute" else error**2
