"""What the charts share: the library, the size, the colours and the horizontal axis."""

from __future__ import annotations

import importlib
from typing import Any

import polars as pl

from polars_otb.estimators import _arguments as arguments
from polars_otb.estimators._arguments import Column

POINTS = 300
SIZE = {"width": 560, "height": 300}
COLOURS = [
    *("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7b4fa3", "#8c6d31"),
    *("#1b2a6b", "#b5bd22", "#00555a", "#b0144f", "#7fd8be", "#ff9d85", "#c3a6e8", "#3b3b3b"),
]
GREY = "#c4c4c4"
_MOST_COLOURED = 8
_TEXT_LABELS = 6


def library() -> Any:
    try:
        return importlib.import_module("altair")
    except ImportError:
        raise ImportError("otb.plot needs Altair; install polars-otb with its 'plot' extra") from None


def x_axis(points: pl.DataFrame, x: Column | None) -> Any:
    title, dtype = "row" if x is None else arguments.name(x), points.schema["x"]
    if dtype != pl.String:
        kind = "Q" if dtype.is_numeric() else "T"
        return library().X(f"x:{kind}", title=title, scale={"nice": False, "zero": False})
    order = points.sort("step")["x"].unique(maintain_order=True)
    labels = {"values": order.gather_every(-(-len(order) // _TEXT_LABELS) or 1).to_list(), "labelAngle": 0}
    return library().X(
        "x:O", title=title, scale={"domain": order.to_list(), "type": "point", "padding": 0}, axis=labels
    )


def coloured(long: pl.DataFrame, names: list[str], ranked: list[str]) -> tuple[pl.DataFrame, Any]:
    """Adds a ``label``: the name for the first few of `ranked`, and one grey label for the rest.

    A name's colour follows from its place in `names`, so it is the same in every chart.
    """
    place = {name: at for at, name in enumerate(names)}
    owners: dict[str, str] = {}
    for name in ranked:
        if len(owners) < _MOST_COLOURED:
            owners.setdefault(COLOURS[place[name] % len(COLOURS)], name)
    colours = {name: colour for colour, name in sorted(owners.items(), key=lambda pair: place[pair[1]])}
    others = f"{len(ranked) - len(colours)} others"
    label = pl.when(pl.col("name").is_in(list(colours))).then("name").otherwise(pl.lit(others))
    colours |= {others: GREY} if len(colours) < len(ranked) else {}
    scale = {"domain": list(colours), "range": list(colours.values())}
    long = long.with_columns(label=label).with_columns(
        rank=pl.col("label").replace_strict(list(colours), range(len(colours)))
    )
    return long.sort("rank", descending=True, maintain_order=True), library().Color(
        "label:N", title=None, scale=scale
    )
