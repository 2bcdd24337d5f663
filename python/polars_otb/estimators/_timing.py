"""From `delay=` and `by=` to the columns that place rows in time."""

from __future__ import annotations

import re
from datetime import timedelta
from typing import TypeAlias

import polars as pl

from polars_otb.estimators import _arguments as arguments
from polars_otb.estimators._arguments import Column
from polars_otb.estimators._packing import Slot

Delay: TypeAlias = int | float | str | timedelta | pl.Expr | None

DURATION = re.compile(r"(\d+(ns|us|\u00b5s|ms|mo|[smhdwqy]))+")
_MONTHS = re.compile(r"\d+(?:mo|q|y)")


def timing(delay: Delay, by: Column | None) -> tuple[list[Slot], float]:
    """The slots that place rows in time, and the delay if it is a number."""
    slots = [] if by is None else [Slot("time", arguments.one_column("by", by))]
    if isinstance(delay, pl.Expr):
        return [*slots, Slot("delay", delay)], 0
    if isinstance(delay, timedelta):
        delay = f"{delay // timedelta(microseconds=1)}us"
    if isinstance(delay, str):
        return [*slots, *_calendar(delay, by)], 0
    if by is None:
        return [], 1 if delay is None else arguments.whole("delay", delay, 1)
    if (span := arguments.number("delay", 0 if delay is None else delay)) < 0:
        raise ValueError(f"delay must not be negative, but is {delay!r}")
    return slots, span


def _calendar(delay: str, by: Column | None) -> list[Slot]:
    if delay.startswith("-"):
        raise ValueError(f"delay must not be negative, but is {delay!r}")
    if not DURATION.fullmatch(delay):
        raise ValueError(
            f"delay={delay!r} is not a duration such as '2d'; for a column, pass pl.col({delay!r})"
        )
    if by is None:
        raise ValueError(f"delay={delay!r} is a duration; pass by= with the time column")
    # Months run forward from the label, since months' ends do not map back to each other. The rest
    # runs back from the row, so that a part of a day makes a date wait for the whole of it.
    time, months, rest = arguments.column("by", by), "".join(_MONTHS.findall(delay)), _MONTHS.sub("", delay)
    return [
        *([Slot("arrival", time.dt.offset_by(months))] if months else []),
        *([Slot("cutoff", time.dt.offset_by(f"-{rest}"))] if rest else []),
    ]
