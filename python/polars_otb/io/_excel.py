"""Finds the table in a workbook."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import polars as pl

from polars_otb.io._errors import listed, warn
from polars_otb.io._sheets import Sheet, surveyed
from polars_otb.io._text import TITLE_LINES, folded


def _header(book: Any, sheet: str, wanted: set[str]) -> tuple[int, int]:
    """The most wanted names that one of the sheet's first rows holds, and the first such row."""
    top = book.load_sheet(
        sheet, header_row=None, skip_rows=0, n_rows=TITLE_LINES, dtypes="string"
    ).to_polars()
    counts = [len(wanted.intersection(map(folded, filter(None, row)))) for row in top.rows()] or [0]
    return max(counts), counts.index(max(counts))


def _with_exact_numbers(
    table: pl.DataFrame, load: Callable[[str], pl.DataFrame], numbers: set[str]
) -> pl.DataFrame:
    """A column with any text comes as text. Its numeric cells get a spelling that has no decimal mark."""
    mixed = [column.name for column in table if column.dtype == pl.String and folded(column.name) in numbers]
    if not mixed:
        return table
    # Only a cell that is no text can be read as a Boolean.
    values, flags = load("float"), load("boolean")
    for name in mixed:
        parts = (
            values[name]
            .cast(pl.String)
            .str.extract_groups(r"^(-?\d+)\.?(\d*)(?:e([+-]?\d+))?$")
            .struct.unnest()
        )
        whole, fraction, power = pl.nth(0), pl.nth(1), pl.nth(2).cast(pl.Int64).fill_null(0)
        spelled = parts.select(
            pl.format("{}{}e{}", whole, fraction, power - fraction.str.len_chars())
        ).to_series()
        is_fraction = flags[name].is_not_null() & (values[name] % 1 != 0)
        table = table.with_columns(spelled.zip_with(is_fraction.fill_null(False), table[name]).alias(name))
    return table


def _unmerged(table: pl.DataFrame, sheet: Sheet, header: int, numbers: set[str]) -> pl.DataFrame:
    """Each row of a merged block gets its value. A merged number is not repeated, as it would count twice."""
    blocks = pl.DataFrame(
        sheet.merged, schema=dict.fromkeys(["column", "first", "last"], pl.Int64), orient="row"
    )
    spans = (
        blocks.filter(pl.col("first") > header)
        .with_columns(row=pl.int_ranges("first", pl.col("last") + 1))
        .explode("row")
    )
    spans = spans.with_columns(pl.col("first", "row") - header - 1).filter(pl.col("row") < table.height)
    for (number,), span in spans.partition_by("column", as_dict=True).items():
        place = number - sheet.first_column
        if 0 <= place < table.width and folded(table.columns[place]) not in numbers:
            sources = pl.int_range(table.height, eager=True).scatter(span["row"], span["first"])
            table = table.with_columns(table.to_series(place).gather(sources))
    return table


def read(path: Path, label: str, wanted: list[str], numbers: list[str], sheet: str | None) -> pl.DataFrame:
    try:
        fastexcel = importlib.import_module("fastexcel")
    except ImportError:
        raise ValueError("this is a spreadsheet; install polars-otb with its 'excel' extra") from None
    sheets, quantities = surveyed(path, sheet), set(map(folded, numbers))
    try:
        book = fastexcel.read_excel(path.read_bytes())
        if sheet is not None and sheet not in book.sheet_names:
            raise ValueError(f"there is no sheet {sheet!r}; the sheets are {listed(book.sheet_names, 12)}")
        names = set(map(folded, wanted))
        headers = {name: _header(book, name, names) for name in ([sheet] if sheet else book.sheet_names)}
        most = max(found for found, _ in headers.values())
        chosen, *others = (name for name, (found, _) in headers.items() if found == most)
        header = headers[chosen][1]

        def load(dtypes: str | None) -> Any:
            return book.load_sheet(
                chosen, header_row=header, schema_sample_rows=None, dtypes=dtypes
            ).to_polars()

        table = _with_exact_numbers(load(None), load, quantities)
        table = _unmerged(table, sheets.get(chosen, Sheet()), header, quantities)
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
