"""Reads JSON lines, or a JSON array of records."""

from __future__ import annotations

import re
from contextlib import suppress
from pathlib import Path

import polars as pl

from polars_otb.io._csv import encoding_of, undecodable
from polars_otb.io._scratch import scratch_file

#: A text, which stays as it is, or Python's word for a missing number, which is not JSON.
_TEXT_OR_NAN = re.compile(r'("(?:[^"\\]|\\.)*")|\bNaN\b')


def _scan(path: Path, is_lines: bool) -> pl.LazyFrame:
    if not is_lines:
        return pl.read_json(path, infer_schema_length=None).lazy()
    frame = pl.scan_ndjson(path, infer_schema_length=None)
    frame.collect_schema()
    return frame


def read(path: Path, is_lines: bool, given_encoding: str | None) -> pl.LazyFrame:
    with path.open("rb") as file:
        start = file.read(1 << 16)
    encoding = encoding_of(start, given_encoding)
    if encoding == "utf-8" and not re.search(rb"\r[^\n]", start):
        with suppress(pl.exceptions.PolarsError):
            return _scan(path, is_lines)
    copy = scratch_file()
    try:
        with path.open(encoding=encoding) as lines, copy.open("w", encoding="utf-8") as plain:
            plain.writelines(_TEXT_OR_NAN.sub(lambda found: found[1] or "null", line) for line in lines)
        return _scan(copy, is_lines)
    except UnicodeError:
        raise undecodable(path, encoding) from None
    except pl.exceptions.PolarsError as error:
        raise ValueError(f"it is not valid JSON ({error}); correct it") from None
