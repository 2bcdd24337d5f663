"""Reading a frame batch by batch, and saying where in it something went wrong."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

import polars as pl
from polars.io.plugins import register_io_source

from polars_otb._estimator import Estimator
from polars_otb._lineage import is_rowwise

Frame: TypeAlias = pl.LazyFrame | pl.DataFrame | str | os.PathLike[str]

BATCH_ROWS = 100_000
#: A column of this name says which file a row came from. It appears only in error messages.
FILE = "__otb_file"
PACKED = "__otb_packed"


class DataError(pl.exceptions.ComputeError, ValueError):
    """Rows or models that a batch job cannot use."""


def lazy(frame: Frame) -> pl.LazyFrame:
    """A path, glob or folder is read as Parquet."""
    if isinstance(frame, pl.LazyFrame | pl.DataFrame):
        return frame.lazy()
    return pl.scan_parquet(os.fspath(frame), include_file_paths=FILE)


def batches(frame: pl.LazyFrame) -> Iterator[pl.DataFrame]:
    return iter(frame.collect_batches(chunk_size=BATCH_ROWS, maintain_order=True, lazy=True))


def empty(frame: pl.LazyFrame) -> pl.DataFrame:
    """The frame's columns with no rows, without running it."""
    return pl.DataFrame(schema=frame.collect_schema())


def prototype(frame: pl.LazyFrame, packed: pl.Expr) -> pl.Series:
    """The packed columns with no rows, from which the core learns their names and types."""
    columns = empty(frame.select(packed)).to_series()
    for field, dtype in columns.struct.schema.items():
        if isinstance(dtype, pl.BaseExtension):
            name = field.partition(":")[2] or field
            raise DataError(
                f"column '{name}' has the extension type '{dtype.ext_name()}'; pass its ext.storage()"
            )
    return columns


def check_rowwise(estimator: Estimator, frame: pl.LazyFrame) -> None:
    """Refuses expressions that look at other rows, which here would be other segments' rows."""
    for expr in (slot.expr for slot in estimator._slots if slot.described["expression"]):
        is_read = all(name in frame.collect_schema() for name in expr.meta.root_names())
        if is_read and not is_rowwise(expr, frame.collect_schema()):
            raise DataError(
                f"{expr} depends on other rows, and a batch job never holds a whole segment; "
                "add it as a column first, with over() if it belongs to the segment"
            )


@contextmanager
def located(rows: pl.DataFrame, by: Iterable[str], first: int = 0) -> Iterator[None]:
    """Turns the core's error, which may point at a row after `first`, into one that names its place."""
    try:
        yield
    except ValueError as error:
        message, *position = error.args
        if not position:
            raise DataError(message) from None
        row = rows.slice(first + position[0], 1)
        keys = ", ".join(f"{key}={row[key].item()!r}" for key in by)
        places = [f"file {row[FILE].item()}" if FILE in row.columns else "", keys and f"segment {keys}"]
        raise DataError(": ".join(filter(None, [", ".join(filter(None, places)), message]))) from None


def with_predictions(
    frame: pl.LazyFrame, packed: pl.Expr, name: str, start: Callable[[], Callable[[pl.DataFrame], pl.Series]]
) -> pl.LazyFrame:
    """`frame` and one more column, computed in order by a function that `start` makes for each run."""
    schema = frame.drop(FILE, strict=False).collect_schema()
    if name in schema:
        raise DataError(f"the data already have a column '{name}'; rename it, or choose another name")

    def source(
        columns: list[str] | None, predicate: pl.Expr | None, limit: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        predict = start()
        for batch in batches(
            (frame if limit is None else frame.head(limit)).with_columns(packed.alias(PACKED))
        ):
            # Filters come after the state has seen every row.
            scored = batch.select(*map(pl.selectors.by_name, schema), predict(batch).alias(name))
            scored = scored if predicate is None else scored.filter(predicate)
            yield scored if columns is None else scored[columns]

    return register_io_source(source, schema=schema | {name: pl.Float64})
