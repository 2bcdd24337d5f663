"""What a models file remembers of the rows behind it."""

from __future__ import annotations

import base64
import dataclasses
import hashlib
import json
from dataclasses import dataclass, field
from datetime import datetime, time

import polars as pl
import polars.selectors as cs

from polars_otb.io._listing import File
from polars_otb.io._reader import Rows
from polars_otb.io._request import HIDDEN

#: Files are told apart by their size and this much of each end, and this many are remembered.
_END_BYTES = 1 << 20
_MOST_FILES = 10_000
_MARK, PASSED = f"{HIDDEN}mark", f"{HIDDEN}passed"


@dataclass(frozen=True)
class History:
    order_by: list[str] = field(default_factory=list)
    #: The first and the latest time, for people to read.
    first: str | None = None
    latest: str | None = None
    #: Each segment's keys, with the latest values of `order_by` that it has learned.
    marks: pl.DataFrame | None = None
    #: How the files spelled each order column's days.
    spellings: dict[str, str] = field(default_factory=dict)
    #: The fingerprints of the files that were learned.
    files: list[str] = field(default_factory=list)

    #: How late the labels come, and the column that says when each row was forecast.
    delay: float | str | None = None
    cutoff: str | None = None

    def to_text(self) -> str:
        marks = None if self.marks is None else self.marks.write_ipc(None, compression="zstd").getvalue()
        return json.dumps(vars(self) | {"marks": marks and base64.b64encode(marks).decode()})

    @classmethod
    def of(cls, text: str | None) -> History:
        stored = json.loads(text or "{}")
        known = {
            each.name: stored[each.name]
            for each in dataclasses.fields(cls)
            if stored.get(each.name) is not None
        }
        if "marks" in known:
            known["marks"] = pl.read_ipc(base64.b64decode(known["marks"]))
        return cls(**known)

    def with_files(self, fingerprints: list[str]) -> History:
        return dataclasses.replace(
            self, files=list(dict.fromkeys([*self.files, *fingerprints]))[-_MOST_FILES:]
        )


def fingerprint(file: File) -> str:
    """Files with equal contents are still different ones in different partitions."""
    digest = hashlib.blake2b(repr(file.partitions).encode(), digest_size=12)
    if file.path is None:
        digest.update(file.label.encode())
        return digest.hexdigest()
    size = file.path.stat().st_size
    with file.path.open("rb") as stream:
        digest.update(stream.read(_END_BYTES))
        stream.seek(max(size - _END_BYTES, stream.tell()))
        digest.update(stream.read() + str(size).encode())
    return digest.hexdigest()


def _is_guess(rows: Rows, name: str) -> bool:
    return name in rows.readings and rows.readings[name].is_guess


def latest_rows(frame: pl.LazyFrame, rows: Rows, by: list[str]) -> pl.DataFrame:
    """Each segment's keys and latest time. A time that was guessed keeps its text too."""
    order = list(rows.order.values())
    guessed = [name for name in rows.order if _is_guess(rows, name) and name not in by]
    latest = cs.by_name(*order, *guessed).sort_by(order).last() if order[1:] or guessed else pl.max(*order)
    each = frame.group_by(cs.by_name(by)).agg(latest) if by else frame.select(latest)
    return each.drop_nulls(order).collect()


def shown_time(row: pl.DataFrame, rows: Rows) -> str | None:
    def show(name: str, column: str) -> str:
        value = row[name if _is_guess(rows, name) else column].item()
        return str(value.date() if isinstance(value, datetime) and value.time() == time() else value)

    return " ".join(map(show, rows.order, rows.order.values())) if row.height else None


def period(rows: Rows) -> tuple[str | None, str | None]:
    """The first and the latest of the rows' times."""
    order = list(rows.order.values())
    if not order:
        return None, None
    times = rows.frame.select(cs.by_name(*rows.order, *order))
    first, last = pl.collect_all([times.bottom_k(1, by=order), times.top_k(1, by=order)])
    return shown_time(first, rows), shown_time(last, rows)


def is_passed(rows: Rows, marks: pl.LazyFrame, by: list[str]) -> Rows:
    """`rows` with a column `PASSED`: whether the row's segment has learned its time or a later one."""
    order = list(rows.order.values())
    limits = marks.select(cs.by_name(by), *(pl.col(column).alias(f"{_MARK}{column}") for column in order))
    if by:
        limits = limits.sort([f"{_MARK}{column}" for column in order]).unique(by, keep="last")
    limits = limits.collect().lazy()
    passed = pl.lit(True)
    for column in reversed(order):
        own, mark = pl.col(column), pl.col(f"{_MARK}{column}")
        passed = (own < mark) | ((own == mark) & passed)

    def flagged(part: pl.LazyFrame) -> pl.LazyFrame:
        if by:
            part = part.join(
                limits,
                on=by,
                how="left",
                nulls_equal=True,
                maintain_order="left",
                coalesce=True,
            )
        else:
            part = part.join(limits, how="cross", maintain_order="left")
        return part.with_columns(passed.fill_null(False).alias(PASSED)).drop(cs.starts_with(_MARK))

    return rows.changed(flagged)


def advanced(history: History, rows: Rows, marks: pl.LazyFrame | None, by: list[str]) -> History:
    """The history once `rows` are learned. `marks` are its own, as the reader gave them back."""
    order = list(rows.order.values())
    latest = latest_rows(rows.frame if marks is None else pl.concat([marks, rows.frame]), rows, by)
    # A guess stays text, so that a later file that settles the spelling can still correct it.
    times = [
        cs.by_name(name if _is_guess(rows, name) else column).alias(name)
        for name, column in rows.order.items()
        if name not in by
    ]
    spellings = {name: reading.spelling for name, reading in rows.readings.items() if reading.spelling}
    return dataclasses.replace(
        history,
        order_by=list(rows.order),
        first=history.first or period(rows)[0],
        latest=shown_time(latest.top_k(1, by=order), rows),
        marks=latest.sort(cs.by_name(*by, *order)).select(cs.by_name(by), *times) if latest.height else None,
        spellings=history.spellings | spellings,
    )
