"""What a workbook's XML says of a sheet before any cell is loaded: its extent, and its merged cells."""

from __future__ import annotations

import re
import zipfile
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import polars as pl

#: A sheet is loaded as a full rectangle, at 32 bytes a cell.
CELLS = 50_000_000
_CHUNK = 1 << 22
_FILLED = re.compile(rb'<(?:\w+:)?c [^>]*?\br="([A-Z]+\d+)"[^>]*(?<!/)>')
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell [^>]*?ref="([A-Z]+)(\d+):[A-Z]+(\d+)"')


@dataclass(frozen=True)
class Sheet:
    """Rows and columns count from 0."""

    first_column: int = 0
    #: Each merged block's column, and its first and last rows.
    merged: tuple[tuple[int, int, int], ...] = ()


def _column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**place for place, letter in enumerate(reversed(letters))) - 1


def _members(book: zipfile.ZipFile) -> dict[str, str]:
    """Each sheet's file within the workbook."""
    relations = ElementTree.fromstring(book.read("xl/_rels/workbook.xml.rels"))
    targets = {each.get("Id"): each.get("Target", "") for each in relations}
    sheets = ElementTree.fromstring(book.read("xl/workbook.xml")).iterfind(".//{*}sheet")
    found = {
        sheet.get("name", ""): targets[value]
        for sheet in sheets
        for key, value in sheet.items()
        if key.endswith("}id")
    }
    return {name: path[1:] if path.startswith("/") else f"xl/{path}" for name, path in found.items()}


def _survey(book: zipfile.ZipFile, name: str, member: str) -> Sheet:
    rows, letters, merged, rest = set[int](), set[str](), [], b""
    with book.open(member) as stream:
        while chunk := stream.read(_CHUNK):
            text, _, rest = (rest + chunk).rpartition(b">")
            cells = pl.Series(_FILLED.findall(text + b">"), dtype=pl.Binary).cast(pl.String)
            numbers = cells.str.extract(r"(\d+)").cast(pl.Int64).sort()
            rows.update(numbers.head(1), numbers.tail(1))
            letters.update(cells.str.extract(r"([A-Z]+)").unique())
            merged += _MERGED.findall(text + b">")
    columns = list(map(_column_number, letters)) or [0]
    if (max(rows, default=0)) * (max(columns) - min(columns) + 1) > CELLS:
        raise ValueError(
            f"the sheet {name!r} reaches row {max(rows):,} and column {max(letters, key=_column_number)}, "
            f"past the limit of {CELLS:,} cells; delete any stray cell there, or save the table as CSV"
        )
    blocks = (
        (_column_number(letter.decode()), int(first) - 1, int(last) - 1) for letter, first, last in merged
    )
    return Sheet(min(columns), tuple(blocks))


def surveyed(path: Path, only: str | None) -> dict[str, Sheet]:
    """Nothing for the formats that are not XML."""
    try:
        with zipfile.ZipFile(path) as book:
            members = _members(book).items()
            return {name: _survey(book, name, member) for name, member in members if only in (None, name)}
    except (zipfile.BadZipFile, KeyError, ElementTree.ParseError):
        return {}
