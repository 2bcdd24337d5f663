"""Reads a night's files, and tells the rows that the models have seen from those that they have not."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass

import polars as pl

from polars_otb.batch import _history
from polars_otb.batch._history import PASSED, History
from polars_otb.batch._sources import Source
from polars_otb.io._errors import counted, listed, warn
from polars_otb.io._listing import File
from polars_otb.io._reader import Rows, read
from polars_otb.io._request import Needs


@dataclass(frozen=True)
class Night:
    rows: Rows
    #: As it will be once the rows are learned.
    history: History
    #: How many rows were left out for their time.
    left_out: int = 0


def _read_by_files(source: Source, needs: Needs, seen: list[File], skip: bool) -> Rows:
    options, files = source.options, source.files
    if options is None:
        return source.rows(needs)
    labels = listed([file.label for file in seen])
    if seen and skip:
        warn(f"skipped {labels}, which the models had learned")
    elif seen:
        warn(
            f"the models had already learned {labels}, which now counts twice; "
            "pass skip_seen=True to leave it out"
        )
    if wanted := [file for file in files if not skip or file not in seen]:
        return read(options, needs, wanted)
    return read(options, needs, files[:1]).changed(pl.LazyFrame.clear)


def _unseen_rows(rows: Rows, marks: pl.LazyFrame, by: list[str], skip: bool) -> tuple[Rows, int]:
    flagged = _history.is_passed(rows, marks, by)
    passed = flagged.frame.select(pl.col(PASSED).sum()).collect().item()
    if passed and skip:
        unseen = flagged.changed(lambda part: part.filter(~pl.col(PASSED)).drop(PASSED))
        return dataclasses.replace(unseen, is_stored=False), passed
    if passed:
        warn(
            f"{counted(passed, 'row')} had a time that the models had already passed, "
            "and may now count twice; "
            "pass skip_seen=True to leave such rows out"
        )
    return rows, 0


def read_night(source: Source, needs: Needs, target: str, history: History, skip: bool) -> Night:
    """With `skip`, what the models have seen is left out. Otherwise it gets a warning."""
    by, order, files = list(needs.keys), list(needs.order), source.files
    fingerprints, known = list(map(_history.fingerprint, files)), set(history.files)
    seen = [file for file, fingerprint in zip(files, fingerprints, strict=True) if fingerprint in known]
    if order and history.order_by != order:
        if history.order_by:
            warn(
                f"the models were ordered by {listed(history.order_by)}, "
                "so they cannot tell which rows they have seen"
            )
        history = History(files=history.files, delay=history.delay, cutoff=history.cutoff)
    history, marks, left_out = history.with_files(fingerprints), None, 0
    if order and history.marks is not None:
        both = source.rows(dataclasses.replace(needs, spellings=history.spellings), history.marks)
        *parts, marks = both.parts
        rows, left_out = _unseen_rows(dataclasses.replace(both, parts=parts), marks, by, skip)
    else:
        rows = _read_by_files(source, needs, seen, skip)
    if not order:
        return Night(rows, history)
    # A row whose label has not come yet is not learned, and must not be taken for seen when it has.
    label = pl.selectors.by_name(target).as_expr()
    has_label = label.is_not_nan() if rows.frame.collect_schema()[target].is_float() else label.is_not_null()
    labelled = rows.changed(lambda part: part.filter(has_label))
    return Night(rows, _history.advanced(history, labelled, marks, by), left_out)
