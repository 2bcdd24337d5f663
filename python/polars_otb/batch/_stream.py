"""Reading a frame batch by batch, and saying where in it something went wrong."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

import polars as pl
from polars.io.plugins import register_io_source

from polars_otb.io import DataError
from polars_otb.io._request import FILE, HIDDEN

Batches: TypeAlias = Iterator[pl.DataFrame]
#: Called with the number of rows done since the last call.
Progress: TypeAlias = Callable[[int], None]

BATCH_ROWS = 100_000
#: A frame that is in memory already comes in slices of this many batches, which cost nothing to make.
_SLICE_BATCHES = 20


def unobserved(_: object) -> None:
    """The `Progress` of a job that nobody watches."""


def batches(frame: pl.LazyFrame | pl.DataFrame) -> Batches:
    if isinstance(frame, pl.DataFrame):
        return frame.iter_slices(_SLICE_BATCHES * BATCH_ROWS)
    return iter(frame.collect_batches(chunk_size=BATCH_ROWS, maintain_order=True, lazy=True))


def joined(pieces: Iterable[pl.DataFrame], rows: Callable[[], int]) -> Batches:
    """Neighbouring pieces as one, until they have as many rows as `rows` then asks for."""
    held: list[pl.DataFrame] = []
    count = 0
    for piece in pieces:
        held.append(piece)
        count += piece.height
        if count >= rows():
            piece, held, count = pl.concat(held), [], 0
            yield piece
    if held:
        yield pl.concat(held)


def visible(names: Iterable[str]) -> list[str]:
    return [name for name in names if not name.startswith(HIDDEN)]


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


def as_frame(run: Callable[[], Batches], schema: pl.Schema) -> pl.LazyFrame:
    """The batches as a lazy frame. Polars may call `run` several times at once."""

    def source(
        columns: list[str] | None, predicate: pl.Expr | None, limit: int | None, _: int | None
    ) -> Batches:
        # Filters come last, so that the learners see every row.
        for batch in run():
            rows = batch[schema.names()].slice(0, limit)
            limit = limit if limit is None else limit - rows.height
            rows = rows if predicate is None else rows.filter(predicate)
            yield rows if columns is None else rows[columns]
            if limit == 0:
                return

    return register_io_source(source, schema=schema)
