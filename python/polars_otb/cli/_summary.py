"""The formats of ``otb summary``."""

from __future__ import annotations

from collections.abc import Callable

import polars as pl
import polars.selectors as cs

from polars_otb.batch._summaries import Summaries
from polars_otb.cli._messages import with_flags
from polars_otb.io._writer import defused, printable
from polars_otb.report._terminal import aligned

#: Past this many parameters a CSV has them as JSON in one cell, not in a column each.
_WIDEST = 1000
_LISTED = 4


def _beside_keys(found: Summaries, fields: pl.DataFrame) -> pl.DataFrame:
    keys = found.keys.rename({key: f"{key}_key" for key in found.keys.columns if key in fields.columns})
    return pl.DataFrame([*keys, *fields])


def _json(found: Summaries) -> str:
    return _beside_keys(found, found.summaries).write_json() + "\n"


def _csv(found: Summaries) -> str:
    fields = found.summaries
    if found.parameters:
        listed, entry = pl.col(found.parameters), pl.element().struct
        # Segments may know different levels, experts or categories, so values are placed by name.
        names = fields.select(
            listed.explode(empty_as_null=False).struct["name"].drop_nulls().unique(maintain_order=True)
        ).to_series()
        columns = (
            [pl.struct(listed).struct.json_encode()]
            if len(names) > _WIDEST
            else [
                listed.list.eval(entry["value"].filter(entry["name"] == name))
                .list.first()
                .alias(f"{found.parameters}.{name}")
                for name in names
            ]
        )
        fields = fields.select(pl.exclude(found.parameters), *columns)
    return defused(_beside_keys(found, fields).lazy()).collect().write_csv()


def _largest(parameters: str) -> pl.Expr:
    entry, listed = pl.element().struct, pl.col(parameters)
    largest = pl.format("{} {}", entry["name"], entry["value"].round_sig_figs(3)).sort_by(
        -entry["value"].abs()
    )
    more = pl.when(listed.list.len() > _LISTED).then(pl.lit(", ...")).otherwise(pl.lit(""))
    return listed.list.eval(largest.head(_LISTED)).list.join(", ") + more


def _table(found: Summaries) -> str:
    # Notes are long and mostly shared, so the table refers to a list of their sentences below it.
    sentences = pl.col("note").str.replace_all(r"\. ([A-Za-z0-9])", ".\0${1}").str.split("\0")
    general = sentences.list.eval(
        pl.element().str.replace(r" \(.*correlation.*\)", "").str.replace(r"^\d+ targets", "Some targets")
    )
    notes = found.summaries.select(
        general.explode(empty_as_null=False).drop_nulls().unique(maintain_order=True)
    ).to_series()
    numbers = {note: str(number) for number, note in enumerate(notes, 1)}
    fields = found.summaries.with_columns(
        cs.float().round_sig_figs(4),
        general.list.eval(pl.element().replace(numbers)).list.join(","),
        *([_largest(found.parameters)] if found.parameters else []),
    )
    fields = fields[[name for name in fields.columns if name == "risk_bound" or fields[name].count()]]
    listed = (f"{number}: {printable(with_flags(note))}" for note, number in numbers.items())
    return "\n".join([aligned(_beside_keys(found, fields)), *[""] * bool(numbers), *listed, ""])


FORMATS: dict[str, Callable[[Summaries], str]] = {"table": _table, "csv": _csv, "json": _json}
