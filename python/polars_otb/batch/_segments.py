"""Segment keys, matched between a table of models and new rows."""

from __future__ import annotations

from collections.abc import Iterable

import polars as pl

from polars_otb import _native
from polars_otb._stored import Stored, describe
from polars_otb.batch._stream import FILE, DataError, Frame, lazy, located

MODEL = "model"
TEXT_TYPES = (pl.String, pl.Categorical, pl.Enum)


def names(columns: str | Iterable[str] | None) -> list[str]:
    listed = [columns] if isinstance(columns, str) else list(columns or ())
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(f"batch jobs take column names here, not {columns!r}")
    return listed


def read_models(models: Frame, by: str | Iterable[str] | None) -> tuple[pl.DataFrame, list[str]]:
    """A table of models and its keys, which are all of its other columns unless `by` names them."""
    table = lazy(models).collect()
    if table.schema.get(MODEL) != pl.Binary:
        raise DataError(f"a table of models has a Binary column '{MODEL}', but this one has {table.columns}")
    keys = [name for name in table.columns if name not in (MODEL, FILE)] if by is None else names(by)
    if missing := [key for key in keys if key not in table.columns]:
        raise DataError(f"the models have no column {missing[0]!r}; pass the keys that they were fitted by")
    return table, keys


def first_description(models: pl.DataFrame, by: list[str]) -> Stored:
    """What the first model says of how it was fitted."""
    row = models[MODEL].is_not_null().arg_max()
    if row is None or models[MODEL][row] is None:
        raise DataError("the table holds no model, and so no estimator; fit one first")
    with located(models, by, row):
        try:
            return describe(models[MODEL][row])
        except ValueError as error:
            raise ValueError(*error.args, 0) from None


def _common_type(key: str, first: pl.DataType, second: pl.DataType) -> pl.DataType:
    if first == second or second == pl.Null:
        return first
    if first == pl.Null:
        return second
    if first.is_integer() and second.is_integer():
        return pl.Int128() if pl.UInt64 in (first, second) or pl.Int128 in (first, second) else pl.Int64()
    # Text stands for these without loss, and it is how a CSV file delivers them.
    if all(dtype.is_integer() or dtype in (*TEXT_TYPES, pl.Date, pl.Boolean) for dtype in (first, second)):
        return pl.String()
    raise DataError(f"key '{key}' is {first} in the data but {second} in the models; cast one to the other")


class Segments:
    """Numbers the segments: those of `models` first, then new ones as they appear."""

    def __init__(self, by: list[str], schema: pl.Schema, models: pl.DataFrame | None = None) -> None:
        if MODEL in by or len(set(by)) < len(by):
            raise DataError(f"the keys {by} must differ from each other and from '{MODEL}'; rename one")
        if missing := [key for key in by if key not in schema]:
            raise DataError(f"the data have no column {missing[0]!r} to segment by")
        stored = schema if models is None else models.schema
        self.types = {key: _common_type(key, schema[key], stored[key]) for key in by}
        self._index = _native.KeyIndex()
        self._keys = [self.comparable(pl.DataFrame(schema=schema))]
        if models is not None and self.number(models).n_unique() < models.height:
            raise DataError(f"several models share one value of the keys {by}; name all the keys")

    def comparable(self, rows: pl.DataFrame) -> pl.DataFrame:
        """The keys in a form that does not depend on how a batch numbers its categories."""
        if not self.types:
            return pl.zeros(rows.height, pl.UInt8, eager=True).to_frame()
        return rows.select(self.expressions())

    def expressions(self) -> list[pl.Expr]:
        return [
            pl.selectors.by_name(key).cast(pl.String if dtype in TEXT_TYPES else dtype)
            for key, dtype in self.types.items()
        ]

    def number(self, rows: pl.DataFrame, *, grow: bool = True) -> pl.Series:
        keys = self.comparable(rows)
        segments, new_rows = self._index.segments(keys, grow)
        if grow and len(new_rows):
            self._keys.append(keys[new_rows])
        return segments

    def keys(self) -> pl.DataFrame:
        """A row for each segment, in their numbers' order."""
        return pl.concat(self._keys, rechunk=True).cast(self.types)  # type: ignore[arg-type]
