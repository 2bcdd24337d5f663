"""A stable sort of more rows than memory holds."""

from __future__ import annotations

import struct
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

import polars as pl

from polars_otb import _native
from polars_otb.batch._stream import Batches, batches, joined
from polars_otb.io._request import HIDDEN

#: About how many bytes of rows are sorted in memory at a time.
BUCKET_BYTES = 32 << 20
#: Sampled keys for each bucket. More make the buckets more even.
SAMPLES = 64
#: The most ranges that rows are dealt into at once. More would make the pieces too small to write fast.
FAN_OUT = 128
_BUCKET, _PLACE = f"{HIDDEN}bucket", f"{HIDDEN}place"
_LENGTH = struct.Struct("<Q")


def _comparable(rows: pl.DataFrame, order_by: list[str]) -> pl.DataFrame:
    columns = rows[order_by].with_columns(pl.selectors.enum().to_physical())
    return columns.with_columns(pl.selectors.categorical().cast(pl.String))


def _survey(frame: pl.LazyFrame | pl.DataFrame, order_by: list[str], bucket_rows: int) -> list[bytes] | None:
    """Keys that cut the rows into buckets, or `None` if the rows are in order already."""
    samples: list[pl.Series] = []
    last, in_order = None, True
    for batch in batches(frame.select(pl.selectors.by_name(order_by))):
        keys = _native.sort_key(_comparable(batch, order_by))
        if len(keys):
            in_order = in_order and (last is None or last <= keys[0]) and keys.is_sorted()
            last = keys[-1]
            sample = keys.sample(
                -(-len(keys) * SAMPLES // bucket_rows), with_replacement=True, seed=len(samples)
            )
            # A copy, so that the sample does not keep the whole batch's buffers alive.
            samples.append(pl.Series(sample.to_list(), dtype=pl.Binary))
    if in_order:
        return None
    return pl.concat(samples).sort().gather_every(SAMPLES, SAMPLES - 1).unique(maintain_order=True).to_list()


def _pieces(path: Path) -> Iterator[pl.DataFrame]:
    with path.open("rb") as file:
        while header := file.read(_LENGTH.size):
            yield pl.read_ipc(file.read(*_LENGTH.unpack(header)))
    path.unlink()


def _deal(pieces: Iterable[pl.DataFrame], order_by: list[str], edges: list[bytes], folder: str) -> None:
    """Appends each row to its bucket's file. A key equal to an edge has an odd bucket of its own."""
    for piece in map(pl.DataFrame.rechunk, pieces):
        buckets = _native.sort_bucket(_comparable(piece, order_by), edges).alias(_BUCKET)
        parts = piece.with_columns(buckets).partition_by(_BUCKET, as_dict=True, include_key=False)
        for (bucket,), part in parts.items():
            data = part.write_ipc(None).getvalue()
            with Path(folder, str(bucket)).open("ab") as file:
                file.writelines([_LENGTH.pack(len(data)), data])


def _sorted(
    pieces: Iterable[pl.DataFrame], order_by: list[str], edges: list[bytes], bucket_rows: int
) -> Iterator[pl.DataFrame]:
    """Deals the rows by some of `edges`, and each bucket again by the edges within it."""
    if not edges:
        yield pl.concat(pieces, rechunk=True).sort(pl.selectors.by_name(order_by), maintain_order=True)
        return
    step = len(edges) // FAN_OUT + 1
    with tempfile.TemporaryDirectory(prefix="otb-sort-") as folder:
        _deal(joined(pieces, lambda: bucket_rows), order_by, edges[step - 1 :: step], folder)
        for path in sorted(Path(folder).iterdir(), key=lambda path: int(path.name)):
            position, tied = divmod(int(path.name), 2)
            if tied:
                yield from joined(_pieces(path), lambda: bucket_rows)
            else:
                within = edges[position * step : (position + 1) * step - 1]
                yield from _sorted(_pieces(path), order_by, within, bucket_rows)


def _bucket_rows(frame: pl.LazyFrame | pl.DataFrame) -> int:
    schema = frame.collect_schema()
    row_bytes = sum(8 if dtype.is_numeric() or dtype.is_temporal() else 16 for dtype in schema.values())
    return max(BUCKET_BYTES // row_bytes, 1)


def ordered_batches(frame: pl.LazyFrame | pl.DataFrame, order_by: list[str]) -> Batches:
    """The frame's rows sorted by `order_by`, with ties in order.

    Unsorted rows are dealt into temporary files by ranges of the key, and each file is then sorted.
    """
    bucket_rows = _bucket_rows(frame)
    edges = _survey(frame, order_by, bucket_rows) if order_by else None
    return batches(frame) if edges is None else _sorted(batches(frame), order_by, edges, bucket_rows)


def in_place(frame: pl.LazyFrame, order_by: list[str], work: Callable[[Batches], Batches]) -> Batches:
    """What `work` makes of the sorted rows, back in the frame's order. It must keep each row."""
    bucket_rows = _bucket_rows(frame)
    edges = _survey(frame, order_by, bucket_rows) if order_by else None
    if edges is None:
        return work(batches(frame))
    starts = pl.int_range(bucket_rows, frame.select(pl.len()).collect().item(), bucket_rows, eager=True)
    numbered = frame.with_row_index(_PLACE).cast({_PLACE: pl.Int64})
    done = work(_sorted(batches(numbered), order_by, edges, bucket_rows))
    back = _sorted(done, [_PLACE], _native.sort_key(starts.to_frame()).to_list(), bucket_rows)
    return (batch.drop(_PLACE) for batch in back)
