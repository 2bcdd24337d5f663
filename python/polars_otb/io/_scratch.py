"""Temporary copies. Lazy results read them later, so they last until the process ends."""

from __future__ import annotations

import tempfile
import uuid
from functools import cache
from pathlib import Path

import polars as pl

#: A job holds about this many bytes of parsed text in memory, and the rest in files.
MEMORY_BYTES = 64 << 20


@cache
def _folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="otb-", ignore_cleanup_errors=True)


def scratch_file() -> Path:
    return Path(_folder().name, uuid.uuid4().hex)


def spooled(frame: pl.LazyFrame, group_rows: int | None = None) -> pl.LazyFrame:
    """The frame's rows, computed once."""
    path = scratch_file()
    frame.sink_parquet(path, compression="lz4", statistics=False, row_group_size=group_rows)
    return pl.scan_parquet(path, glob=False, hive_partitioning=False)


class Keeper:
    """Runs frames once and keeps their rows: in memory while there is room."""

    def __init__(self) -> None:
        self._room = MEMORY_BYTES

    def keep(self, frame: pl.LazyFrame, expected_bytes: int) -> pl.DataFrame | pl.LazyFrame:
        if expected_bytes > self._room:
            return spooled(frame)
        self._room -= expected_bytes
        return frame.collect()
