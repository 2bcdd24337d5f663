"""From what a user passes as a table to its rows."""

from __future__ import annotations

import dataclasses
import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeAlias

import polars as pl
import polars.selectors as cs

from polars_otb.estimators import _arguments as arguments
from polars_otb.estimators._discrete import Discrete
from polars_otb.estimators._estimator import Estimator
from polars_otb.estimators._packing import Slot
from polars_otb.io import DataError, Files, _keys
from polars_otb.io._errors import listed, warn
from polars_otb.io._listing import File, find
from polars_otb.io._pieces import Piece
from polars_otb.io._reader import Rows, assembled, read
from polars_otb.io._request import FILE, Location, Needs

Frame: TypeAlias = pl.LazyFrame | pl.DataFrame | Files | Location | Sequence[Location]

Names: TypeAlias = str | Iterable[str] | None

#: Most forecasts have a value among this many first rows, which spares a pass over the others.
_FIRST_ROWS = 1000
#: What makes a slice cost more than its own rows: other steps, a network, or very many files to count.
_UNSLICEABLE = re.compile(
    r"^\W*(SLICE\[|SELECTION|FILTER|SORT|AGGREGATE|UNIQUE|EXPLODE|UNPIVOT|DF |OPAQUE|\w+ JOIN)"
    r"|://|\d{4} other sources",
    re.MULTILINE,
)


def names(columns: str | Iterable[str] | None) -> list[str]:
    given = [columns] if isinstance(columns, str) else list(columns or ())
    if not all(isinstance(name, str) for name in given):
        raise TypeError(f"batch jobs take column names here, not {columns!r}")
    return given


def as_files(frame: Any) -> Files | None:
    paths = frame if isinstance(frame, list | tuple) else [frame]
    if all(isinstance(path, str | os.PathLike) for path in paths):
        return Files(paths)
    return frame if isinstance(frame, Files) else None


def _as_polars(frame: Any) -> pl.LazyFrame | pl.DataFrame:
    if isinstance(frame, pl.LazyFrame | pl.DataFrame):
        return frame
    if arguments.is_table(frame) and hasattr(frame, "__arrow_c_stream__"):
        return pl.DataFrame(frame)
    raise TypeError(f"a batch job takes a frame or paths, not a {arguments.type_name(frame)}")


def _is_plain_scan(frame: pl.LazyFrame) -> bool:
    """Whether a slice of the query reads only its own part of some local Parquet files."""
    plan = frame.slice(1, 1).explain()
    return plan.count("SCAN") == 1 and "Parquet SCAN" in plan and not _UNSLICEABLE.search(plan)


@dataclass(frozen=True)
class Source:
    """A table that a user passed. Its files are listed once, since a stream can be read only once."""

    frame: Frame

    @cached_property
    def options(self) -> Files | None:
        return as_files(self.frame)

    @cached_property
    def files(self) -> list[File]:
        return find(self.options.patterns) if self.options else []

    @property
    def label(self) -> str:
        return ", ".join(self.options.patterns) if self.options else "the data"

    @property
    def paths(self) -> list[Path | str]:
        """The files that an output must not replace, as far as they can be told."""
        if isinstance(self.frame, pl.LazyFrame):
            scanned = re.findall(r"SCAN \[(.*?)(?:, \.\.\. .*)?\]$", self.frame.explain(), re.MULTILINE)
            return [Path(path) for paths in scanned for path in paths.split(", ")]
        return [file.label if "://" in file.label or not file.path else file.path for file in self.files]

    def rows(self, needs: Needs, beside: pl.DataFrame | None = None) -> Rows:
        """`beside` comes back as the last part, with keys and times of the same types as the others'."""
        if self.options:
            return read(self.options, needs, self.files, beside)
        rows = rows_of(self.frame, needs)
        if beside is None:
            return rows
        piece = Piece(rows.frame.with_columns(pl.lit(self.label, pl.Categorical).alias(FILE)))
        return assembled([piece], Files([]), needs, beside, rows.is_stored)


def rows_of(frame: Frame, needs: Needs) -> Rows:
    """Files go through the reader. A frame is taken as it is."""
    if files := as_files(frame):
        return read(files, needs)
    table = _as_polars(frame)
    if missing := [name for name in needs.order if name not in table.collect_schema()]:
        raise DataError(f"the data have no column {missing[0]!r} to order by")
    order = {name: name for name in needs.order}
    if isinstance(table, pl.DataFrame):
        return Rows([table.lazy()], order, in_memory=table)
    return Rows([table], order, is_stored=_is_plain_scan(table))


def needs_of(
    estimator: Estimator, slots: Sequence[Slot], by: list[str], order_by: list[str], texts: Sequence[str] = ()
) -> Needs:
    """What `slots` need of a file. `texts` are the features that stored models know as names."""
    named = {slot: slot.column for slot in slots if slot.column is not None}
    target = next((name for slot, name in named.items() if slot.role == "target"), None)
    classes = getattr(estimator, "classes", None)
    category = target if estimator._CATEGORICAL or classes else None
    time = estimator._time if isinstance(estimator._time, str) else None
    values = {slot: name for slot, name in named.items() if name not in (*by, category, time)}
    features = [name for slot, name in values.items() if slot.role == "input" and estimator._READS_TEXT]
    return Needs(
        keys=by,
        order=order_by if time is None or time in order_by else [time, *order_by],
        numbers=[name for name in values.values() if name not in features],
        features=[name for name in features if name not in texts],
        texts=[name for name in features if name in texts],
        category=category,
        categories=classes or estimator._spec_fields().get("categories"),
        optional=[name for slot, name in named.items() if slot.role == "input" and estimator._ABSTAINS],
        somewhere=[name for slot, name in named.items() if slot.role == "input" and not slot.optional],
        others="drop" if len(named) == len(slots) else "typed",
        exact_times=time is not None,
    )


def with_seen_categories(estimator: Estimator, rows: pl.LazyFrame) -> Estimator:
    """The estimator with the categories in `rows` after its own, unless the target's type declares them."""
    if not isinstance(estimator, Discrete):
        return estimator
    name, known = str(estimator.target), estimator._spec_fields()["categories"] or []
    dtype = rows.collect_schema().get(name)
    if dtype is None or (dtype in (pl.Enum, pl.Boolean) and not known):
        return estimator
    if not dtype.is_integer() and dtype not in (*_keys.TEXT_TYPES, pl.Boolean, pl.Null):
        raise DataError(f"column '{name}' is {dtype}, but categories are text, integers or Booleans; cast it")
    seen = rows.select(cs.by_name(name).drop_nulls().unique().cast(pl.String)).collect().to_series()
    new = seen.filter(~seen.is_in(pl.Series(known, dtype=pl.String).implode()))
    ordered = new.cast(_keys.fitting_type(new, [pl.Int64()]) or pl.String).sort()
    if not known and new.is_empty():
        raise DataError(f"column '{name}' holds no value, so there are no rows to fit")
    return dataclasses.replace(estimator, categories=[*known, *ordered]) if len(new) else estimator


def warn_of_blank_experts(estimator: Estimator, rows: Rows) -> None:
    """A forecast that is blank throughout has usually failed upstream, and the blend goes on without it."""
    schema = rows.frame.collect_schema()
    experts = [
        name for slot in estimator._slots if slot.role == "input" and (name := slot.column or "") in schema
    ]
    if not estimator._ABSTAINS or not experts:
        return
    blank = experts
    for limit in (_FIRST_ROWS, None):
        filled = (
            rows.frame.slice(0, limit)
            .select(cs.by_name(blank))
            .fill_nan(None)
            .select(pl.all().count() + (pl.len() == 0))
        )
        if not (blank := [column.name for column in filled.collect() if not column.item()]):
            return
    warn(f"column {listed(list(map(repr, blank)))} is blank in every row, so that forecast counts as absent")
