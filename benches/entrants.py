"""What a contest is made of."""

import importlib
import sys
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import polars as pl


@dataclass(frozen=True)
class Entrant:
    name: str
    query: Callable[[], Any]
    #: The mean loss of the query's result, if it predicts.
    error: Callable[[Any], float] | None = None
    #: The part of the work that the query does. Its time is scaled up to the whole.
    share: float = 1.0


@dataclass(frozen=True)
class Contest:
    ours: Entrant
    #: The fastest of these is the one to beat.
    peers: list[Entrant]


def peer(module: str) -> ModuleType | None:
    try:
        return importlib.import_module(module)
    except ImportError:
        print(
            f"Skipped {module}: not installed" + " (it needs Python 3.12)" * (module == "polars_online"),
            file=sys.stderr,
        )
        return None


def select(frame: pl.DataFrame, *expr: pl.Expr) -> Callable[[], pl.DataFrame]:
    return frame.lazy().select(*expr).collect


def agg(frame: pl.DataFrame, expr: pl.Expr) -> Callable[[], pl.DataFrame]:
    return frame.lazy().group_by("g").agg(expr).collect


def error_on(frame: pl.DataFrame, target: str = "y") -> Callable[[Any], float]:
    """The mean loss after the first hundred rows: squared, or log loss for the label."""

    def error(result: Any) -> float:
        found = np.asarray(result, float).ravel()
        found, y = found[100:], frame[target].to_numpy()[100 : len(found)]
        return np.nanmean((found - y) ** 2 if target == "y" else -np.log(abs(found + y - 1).clip(1e-15)))

    return error
