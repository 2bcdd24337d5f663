"""Turns what users pass into plain values. The rules on the values are the core's."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import polars as pl

Column: TypeAlias = str | pl.Expr
Columns: TypeAlias = Column | Iterable[Column]
Bounds: TypeAlias = tuple[float | Column | None, float | Column | None]
Model: TypeAlias = str | pl.Expr | pl.Series | bytes


def column(name: str, value: object) -> pl.Expr:
    if isinstance(value, str):
        return pl.col(value)
    if isinstance(value, pl.Expr):
        return value
    raise TypeError(f"{name} takes column names, expressions or selectors, not {value!r}")


def one_column(name: str, value: Column) -> Column:
    column(name, value)
    return value


def is_table(value: object) -> bool:
    """Whether `value` is a frame of Polars, pandas or Arrow."""
    return isinstance(value, pl.LazyFrame) or hasattr(type(value), "columns")


def type_name(value: object) -> str:
    return f"{type(value).__module__.partition('.')[0]}.{type(value).__name__}"


def by_name_or_position(name: str, value: Any) -> Mapping[Any, Any] | list[Any]:
    """A mapping if `value` has labels, as a pandas Series has, and otherwise a list."""
    if is_table(value) or not isinstance(value, Iterable) or isinstance(value, str | set | frozenset):
        raise TypeError(f"{name} takes a mapping or a list, not a {type_name(value)}")
    if hasattr(value, "items"):
        if len(labelled := dict(value.items())) < len(value):  # type: ignore[arg-type]
            raise ValueError(f"{name} has a label twice; give each once")
        return labelled
    return list(value.to_pylist() if hasattr(value, "to_pylist") else value)


def columns(name: str, value: Columns) -> tuple[Column, ...]:
    if is_table(value):
        raise TypeError(f"{name} takes column names, expressions or selectors, not a {type_name(value)}")
    single = isinstance(value, str | pl.Expr) or not isinstance(value, Iterable)
    values: tuple[Any, ...] = (value,) if single else tuple(value)  # type: ignore[arg-type]
    for each in values:
        column(name, each)
    if not values:
        raise ValueError(f"{name} is empty; name at least one column")
    return values


def name(value: Column) -> str | None:
    """The name of the one column that `value` gives, if it can be told without the data."""
    expr = column("column", value)
    return None if expr.meta.has_multiple_outputs() else expr.meta.output_name(raise_if_undetermined=False)


def model(value: Model | None) -> pl.Expr:
    if value is None or isinstance(value, bytes | bytearray | memoryview):
        return pl.lit(None if value is None else bytes(value), pl.Binary)
    if isinstance(value, pl.Series):
        return model(value.item()) if len(value) == 1 and value.dtype == pl.Binary else pl.lit(value)
    if isinstance(value, str | pl.Expr):
        return column("model", value)
    raise TypeError(f"a model is a column's name, an expression or bytes, not a {type_name(value)}")


def refuse_data(value: object) -> None:
    """For the first argument of ``fit``, where scikit-learn has the features."""
    if is_table(value) or isinstance(value, list) or getattr(value, "ndim", 0) > 1:
        raise TypeError(
            "fit() takes no data: it is an expression, as in df.select(estimator.fit()); for fit(X, y), "
            "use otb.sklearn.SegmentRegressor or SegmentClassifier"
        )


def number(name: str, value: Any) -> float:
    if isinstance(value, bool | str) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value!r}")
    return float(value)


def constant(name: str, value: Any) -> float | Column:
    """A number, or a column that is constant within a group."""
    return value if isinstance(value, str | pl.Expr) else number(name, value)


def whole(name: str, value: Any, least: int) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if not least <= value < 2**63:
        raise ValueError(f"{name} must be at least {least} and below 2**63, not {value!r}")
    return operator.index(value)


def level(name: str, value: Any) -> float:
    if not 0 < number(name, value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value!r}")
    return float(value)


def coverage(name: str, value: Any) -> float:
    """A level of coverage, given as 0.8 or as 80."""
    return level(name, value / 100 if 1 < number(name, value) < 100 else value)


def choice(name: str, value: object, options: tuple[str, ...]) -> str:
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def bounds(name: str, value: Any) -> Bounds:
    """The pair, with `None` for a side that is open."""
    is_listed = isinstance(value, Iterable) and not isinstance(value, str | Mapping) and not is_table(value)
    if len(pair := tuple(value) if is_listed else ()) != 2:
        raise ValueError(f"{name} must be a pair (lo, hi), not {value!r}")
    lo, hi = (
        None if side is None or (not isinstance(side, pl.Expr) and side == end) else constant(name, side)
        for side, end in zip(pair, (-math.inf, math.inf), strict=True)
    )
    return lo, hi


def category(value: Any) -> str:
    """The text that stands for a category, whatever the column's type."""
    value = value.item() if hasattr(value, "item") else value.as_py() if hasattr(value, "as_py") else value
    if isinstance(value, bool):
        return "true" if value else "false"
    if isinstance(value, str):
        return value
    if isinstance(value, int):
        return str(value)
    raise TypeError(f"categories must be strings, integers or Booleans, not {value!r}")
