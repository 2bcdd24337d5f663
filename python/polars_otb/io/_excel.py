"""Finds the table in a workbook."""

from __future__ import annotations

import importlib
from pathlib import Path
from typing import Any

import polars as pl

from polars_otb.io._errors import listed, warn
from polars_otb.io._text import TITLE_LINES, folded


def _header(book: Any, sheet: str, wanted: set[str]) -> tuple[int, int]:
    """The most wanted names that one of the sheet's first rows holds, and the first such row."""
    top = book.load_sheet(
        sheet, header_row=None, skip_rows=0, n_rows=TITLE_LINES, dtypes="string"
    ).to_polars()
    counts = [len(wanted.intersection(map(folded, filter(None, row)))) for row in top.rows()] or [0]
    return max(counts), counts.index(max(counts))


def read(path: Path, label: str, wanted: list[str], sheet: str | None) -> pl.DataFrame:
    try:
        fastexcel = importlib.import_module("fastexcel")
    except ImportError:
        raise ValueError("this is a spreadsheet; install polars-otb with its 'excel' extra") from None
    try:
        book = fastexcel.read_excel(path.read_bytes())
        if sheet is not None and sheet not in book.sheet_names:
            raise ValueError(f"there is no sheet {sheet!r}; the sheets are {listed(book.sheet_names, 12)}")
        names = set(map(folded, wanted))
        headers = {name: _header(book, name, names) for name in ([sheet] if sheet else book.sheet_names)}
        most = max(found for found, _ in headers.values())
        chosen, *others = (name for name, (found, _) in headers.items() if found == most)
        table = book.load_sheet(chosen, header_row=headers[chosen][1], schema_sample_rows=None).to_polars()
    except fastexcel.FastExcelError as error:
        raise ValueError(f"the spreadsheet cannot be read ({error}); save it again") from None
    if others and most:
        warn(f"{label}: read the sheet {chosen!r} and left out {listed(others)}; see Files(sheet='NAME')")
    rows: pl.DataFrame = table.filter(pl.any_horizontal(pl.all().is_not_null()))
    # A workbook has one type for all numbers, and one for all days and times.
    is_whole = (pl.selectors.float() % 1 == 0) & (pl.selectors.float().abs() < 2**53)
    is_day = pl.selectors.datetime().dt.truncate("1d") == pl.selectors.datetime()
    simpler = {flag.name: flag.item() for flag in rows.select(is_whole.all(), is_day.all())}
    return rows.cast(
        {name: pl.Int64 if rows[name].dtype.is_float() else pl.Date for name, flag in simpler.items() if flag}
    )
