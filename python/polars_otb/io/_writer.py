"""Tables in the format that their file's name says, with text that stays text."""

from __future__ import annotations

import bz2
import gzip
import importlib
import lzma
import re
import shutil
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl
import polars.selectors as cs

from polars_otb.io._errors import DataError
from polars_otb.io._replacing import is_stream, is_terminal
from polars_otb.io._request import Location, name_of
from polars_otb.io._scratch import scratch_file

_FORMATS = {
    **dict.fromkeys([".parquet", ".parq", ".pq"], "parquet"),
    **dict.fromkeys([".arrow", ".ipc", ".feather"], "arrow"),
    **dict.fromkeys([".csv", ".txt"], "csv"),
    **dict.fromkeys([".tsv", ".tab"], "tsv"),
    **dict.fromkeys([".jsonl", ".ndjson"], "json lines"),
    ".json": "json",
    ".xlsx": "excel",
}
_COMPRESSIONS: dict[str, Callable[..., Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
_UNWRITTEN = {
    ".xls",
    ".xlsb",
    ".ods",
    ".orc",
    ".avro",
    ".html",
    ".xml",
    ".pdf",
    ".zst",
    ".lz4",
    ".7z",
    ".tar",
}
#: Models are large, so they are read and written this many at a time.
MODEL_ROWS = 16_384
#: Holds, in its first row, what a table of models remembers, in the formats that have no metadata.
NOTES_COLUMN = "otb_memory"
_FORMULA = r"^\s*[=+\-@]|^[\t\r]"
_NUMBER = r"^\s*[+-]?([\d.,]*\d[\d.,]*([eE][+-]?\d+)?%?|(?i:inf|infinity|nan))?\s*$"
_TEXT = cs.string(include_categorical=True) | cs.enum()


def printable(text: str) -> str:
    """`text` with the characters that would command a terminal spelled out."""
    return re.sub(
        r"[\x00-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]", lambda match: ascii(match[0])[1:-1], text
    )


def for_terminal(text: str) -> str:
    return "\n".join("\t".join(map(printable, line.split("\t"))) for line in text.split("\n"))


def defused(frame: pl.LazyFrame) -> pl.LazyFrame:
    """Puts an apostrophe before each text that a spreadsheet would run as a formula."""
    cell = _TEXT.cast(pl.String)
    risky = cell.str.contains(_FORMULA) & ~cell.str.contains(_NUMBER)
    frame = frame.with_columns(pl.when(risky).then("'" + cell).otherwise(cell).name.keep())
    return frame.rename({name: f"'{name}" for name in frame.collect_schema() if re.search(_FORMULA, name)})


def undefused(text: pl.Expr) -> pl.Expr:
    return text.str.replace(r"^'(\s*[=+\-@]|[\t\r])", "${1}")


def _flat(frame: pl.LazyFrame) -> pl.LazyFrame:
    """Cells for a format that has only numbers and text.

    A Struct's fields get a column each, other nested values become JSON, and bytes hexadecimal.
    """
    for name, dtype in frame.collect_schema().items():
        fields = [f"{name}_{field.name}" for field in getattr(dtype, "fields", ())]
        if fields and set(fields).isdisjoint(frame.collect_schema()):
            frame = frame.with_columns(cs.by_name(name).struct.rename_fields(fields)).unnest(cs.by_name(name))
    nested = [
        pl.when(cs.by_name(name).is_not_null())
        .then(
            pl.struct(v=cs.by_name(name)).struct.json_encode().str.strip_prefix('{"v":').str.strip_suffix("}")
        )
        .alias(name)
        for name, dtype in frame.collect_schema().items()
        if dtype.is_nested()
    ]
    return frame.with_columns(*nested, cs.binary().bin.encode("hex"), cs.duration().dt.to_string("iso"))


def _write_excel(frame: pl.LazyFrame, path: Path) -> None:
    try:
        xlsxwriter = importlib.import_module("xlsxwriter")
    except ImportError:
        raise DataError("writing a spreadsheet needs polars-otb's 'excel' extra; install it") from None
    rows = _flat(frame).with_columns(cs.datetime(time_zone="*").dt.to_string("iso")).head(1 << 20).collect()
    longest = rows.select(pl.max_horizontal(_TEXT.cast(pl.String).str.len_chars().max(), 0)).item()
    if rows.height == 1 << 20 or longest >= 1 << 15:
        raise DataError("a sheet holds 1,048,575 rows and 32,767 characters in a cell; write Parquet or CSV")
    # A workbook would round an integer of more than 15 digits.
    too_long = rows.select((cs.integer().cast(pl.Float64).abs() >= 1e15).any())
    rows = rows.cast({flag.name: pl.String for flag in too_long if flag.item()})
    options = {"strings_to_formulas": False, "strings_to_urls": False, "nan_inf_to_errors": True}
    with xlsxwriter.Workbook(path, options) as book:
        rows.write_excel(book, column_formats={cs.numeric(): "General"})


@dataclass(frozen=True)
class Output:
    """A destination, and what its name asks for."""

    destination: str
    format: str
    #: The last ending, if it names a compression.
    compression: str | None

    @classmethod
    def of(cls, destination: Location, for_streams: str = "csv") -> Output:
        name = name_of(destination)
        path = Path(name.lower())
        if path.suffix in _UNWRITTEN:
            raise DataError(f"cannot write {name} in that format; end it with one of {', '.join(_FORMATS)}")
        compression = path.suffix if path.suffix in (*_COMPRESSIONS, ".zip") else None
        default = "csv" if compression else for_streams if is_stream(name) else "parquet"
        found = _FORMATS.get((path.with_suffix("") if compression else path).suffix, default)
        if is_terminal(name) and found != "csv":
            raise DataError(f"cannot write {found} to a terminal; name a file")
        return cls(name, found, compression)

    def fill(self, draft: Path, frame: pl.LazyFrame, metadata: dict[str, str] | None = None) -> None:
        """Writes `frame` to `draft`. Parquet has room for `metadata`, and other formats get a column."""
        if metadata and (self.format != "parquet" or self.compression):
            [notes] = metadata.values()
            frame = frame.with_columns(
                pl.when(pl.int_range(pl.len()) == 0).then(pl.lit(notes)).alias(NOTES_COLUMN)
            )
        plain = scratch_file() if self.compression else draft
        if self.format == "parquet":
            has_models = pl.Binary in frame.collect_schema().values()
            frame.sink_parquet(plain, metadata=metadata, row_group_size=MODEL_ROWS if has_models else None)
        elif self.format == "arrow":
            frame.sink_ipc(plain)
        elif self.format == "excel":
            _write_excel(frame, plain)
        elif self.format == "json":
            frame.with_columns(cs.binary().bin.encode("hex")).collect().write_json(plain)
        elif self.format == "json lines":
            frame.with_columns(cs.binary().bin.encode("hex")).sink_ndjson(plain)
        else:
            defused(_flat(frame)).sink_csv(plain, separator="\t" if self.format == "tsv" else ",")
        if is_terminal(self.destination):
            draft.write_bytes(for_terminal(draft.read_bytes().decode()).encode())
        if self.compression:
            self._compress(plain, draft)

    def _compress(self, plain: Path, draft: Path) -> None:
        if self.compression in _COMPRESSIONS:
            with (
                plain.open("rb") as source,
                draft.open("wb") as file,
                _COMPRESSIONS[self.compression](file, "wb") as out,
            ):
                shutil.copyfileobj(source, out)
        else:
            member = Path(Path(self.destination).stem)
            with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.write(plain, member if member.suffix else f"{member}.csv")
        plain.unlink()
