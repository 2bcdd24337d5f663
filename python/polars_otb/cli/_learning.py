"""``otb fit`` and ``otb update``."""

from __future__ import annotations

import dataclasses
from argparse import Namespace
from statistics import fmean

import polars as pl

from polars_otb._discrete import Discrete
from polars_otb._estimator import Estimator
from polars_otb._mixture import Mixture
from polars_otb._options import options_of
from polars_otb.batch._fitting import Counts, Fit
from polars_otb.batch._models import Models
from polars_otb.batch._runs import Run
from polars_otb.batch._sources import needs_of, with_seen_categories
from polars_otb.cli import _history
from polars_otb.cli._files import client, data_of, destination, open_models, read_notes, spare
from polars_otb.cli._history import PASSED, History
from polars_otb.cli._messages import counted, say
from polars_otb.cli._parser import estimator_from
from polars_otb.cli._progress import ProgressBar
from polars_otb.io import DataError, Files
from polars_otb.io._errors import listed, warn
from polars_otb.io._keys import TEXT_TYPES
from polars_otb.io._listing import File
from polars_otb.io._reader import Rows, read
from polars_otb.io._replacing import locked
from polars_otb.io._request import Needs

_SEEN_CATEGORIES = (
    "The categories were taken from the targets, which no proof covers; declare them for bounds."
)


def warn_of_lookalikes(names: pl.Series) -> None:
    """Names are compared exactly, so two spellings of one are kept apart."""
    if names.dtype not in TEXT_TYPES:
        return
    name = pl.col("name")
    plain = name.str.normalize("NFKC").str.to_lowercase().str.strip_chars(" \t.,;")
    distinct = names.cast(pl.String).unique().sort().to_frame("name")
    alike = distinct.group_by(plain=plain, maintain_order=True).agg(name)
    for first, second, *_ in alike.filter(name.list.len() > 1)["name"].head(1):
        warn(f"column '{names.name}' has both {first!r} and {second!r}, which were kept apart")


def point_to_last(estimator: Estimator, order_by: list[str]) -> None:
    if order_by and estimator._average != "last" and "average" in options_of(estimator._class()):
        say(
            "note: the model averages over all its past, as suits independent rows; "
            "for a time series pass --average last"
        )


def _unseen_files(files: list[File], history: History, skip: bool) -> tuple[list[File], History]:
    fingerprints, known = list(map(_history.fingerprint, files)), set(history.files)
    seen = [file for file, fingerprint in zip(files, fingerprints, strict=True) if fingerprint in known]
    labels = listed([file.label for file in seen])
    if seen and skip:
        warn(f"skipped {labels}, which the models had learned")
    elif seen:
        warn(
            f"the models had already learned {labels}, which now counts twice; "
            "pass --skip-seen to leave such files out"
        )
    return [file for file in files if not skip or file not in seen], history.with_files(fingerprints)


def _unseen_rows(rows: Rows, marks: pl.LazyFrame, by: list[str], skip: bool) -> tuple[Rows, int]:
    """The rows to learn, and how many were left out."""
    flagged = _history.is_passed(rows, marks, by)
    passed = flagged.frame.select(pl.col(PASSED).sum()).collect().item()
    if passed and skip:
        unseen = flagged.changed(lambda part: part.filter(~pl.col(PASSED)).drop(PASSED))
        return dataclasses.replace(unseen, is_stored=False), passed
    if passed:
        warn(
            f"{counted(passed, 'row')} had a time that the models had already passed, "
            "and may now count twice; "
            "pass --skip-seen to leave such rows out"
        )
    return rows, 0


def _read(
    options: Files, files: list[File], needs: Needs, history: History, skip: bool
) -> tuple[Rows, History, int]:
    """The rows to learn, the history after them, and how many rows were left out as seen."""
    if not needs.order:
        unseen, history = _unseen_files(files, history, skip)
        rows = read(options, needs, unseen or files[:1])
        return rows if unseen else rows.changed(pl.LazyFrame.clear), history, 0
    if history.order_by != list(needs.order):
        if history.order_by:
            warn(
                f"the models were ordered by {listed(history.order_by)}, "
                "so they cannot tell which rows they have seen"
            )
        history = History(files=history.files)
    if history.marks is None:
        rows, marks, left_out = read(options, needs, _unseen_files(files, history, skip)[0] or files), None, 0
    else:
        both = read(options, dataclasses.replace(needs, spellings=history.spellings), files, history.marks)
        marks = both.parts[-1]
        rows, left_out = _unseen_rows(
            dataclasses.replace(both, parts=both.parts[:-1]), marks, list(needs.keys), skip
        )
    return rows, _history.advanced(history, rows, marks, list(needs.keys)), left_out


def _learn(
    arguments: Namespace, job: Fit, earlier: Models | None, history: History
) -> tuple[Counts, History, int]:
    job.estimator._require_horizon()
    skip, texts = getattr(arguments, "skip_seen", False), earlier.first.texts if earlier else ()
    with (
        ProgressBar() as bar,
        destination(arguments.output) as target,
        client(arguments.scheduler) as executor,
    ):
        if target.output and target.output.format == "excel":
            raise DataError(
                f"cannot write models to {arguments.output}, whose cells are too small; write Parquet"
            )
        options, files = data_of(arguments)
        spare(arguments.output, [file.path for file in files])
        needs = needs_of(job.estimator, job.slots, job.by, arguments.order_by or history.order_by, texts)
        try:
            rows, history, left_out = _read(options, files, needs, history, skip)
        except DataError as error:
            lacks_order = any(f"there is no column '{name}'" in str(error) for name in history.order_by)
            if arguments.order_by or not lacks_order or job.estimator._time is not None:
                raise
            warn(f"the files lack {listed(history.order_by)}, so their rows were learned as they came")
            rows, history, left_out = _read(
                options, files, dataclasses.replace(needs, order=[]), history, skip
            )
        if earlier or getattr(job.estimator, "categories", ()) is None:
            seen = with_seen_categories(job.estimator, rows.frame)
            job = dataclasses.replace(
                job, estimator=seen, doubt=None if seen is job.estimator else _SEEN_CATEGORIES
            )
        bar.expect(rows.frame)
        pool = earlier.first.pooled if earlier and arguments.pool is None else bool(arguments.pool)
        models, counts = Run(executor, target.folder, bar.advance).fit(job, rows, earlier, pool)
        if not counts.segments:
            raise DataError(f"{', '.join(arguments.data)}: there are no rows to fit")
        target.write(models, history.to_text())
        for key in models.select(pl.selectors.by_name(job.by) & ~pl.selectors.numeric()).collect():
            warn_of_lookalikes(key)
    if isinstance(job.estimator, Discrete) and job.doubt:
        warn_of_lookalikes(pl.Series(str(job.estimator.target), job.estimator._spec_fields()["categories"]))
    if counts.skipped and not counts.learned:
        warn("every row lacks its target or an input, so nothing was learned; check those columns")
    return counts, history, left_out


def _learned(counts: Counts) -> str:
    return f"learned {counted(counts.learned, 'row')} and skipped {counts.skipped:,} with missing values"


def _latest(history: History) -> list[str]:
    return [f"the latest {' and '.join(history.order_by)} is {history.latest}"] if history.latest else []


def fit(arguments: Namespace) -> None:
    estimator = estimator_from(arguments)
    with locked(arguments.output):
        counts, history, _ = _learn(arguments, Fit(estimator, arguments.by), None, History())
    say(
        "; ".join(
            [
                f"wrote {counted(counts.segments, 'model')} to {arguments.output}",
                _learned(counts),
                *_latest(history),
            ]
        )
    )
    point_to_last(estimator, arguments.order_by)


def _with_experts(blend: Estimator, experts: list[str]) -> Mixture:
    if not isinstance(blend, Mixture):
        raise DataError(
            f"--experts is for a mixture, and these are {type(blend).__name__} models; leave it out"
        )
    if retired := [name for name in blend._inputs if isinstance(name, str) and name not in experts]:
        warn(f"--experts leaves out {listed(list(map(repr, retired)))}, which counts as absent")
    if blend.prior is None:
        return dataclasses.replace(blend, experts=experts)
    prior = dict(zip(map(str, blend._inputs), map(float, blend.prior), strict=True))
    return dataclasses.replace(
        blend, experts=experts, prior=[prior.get(name, fmean(prior.values())) for name in experts]
    )


def update(arguments: Namespace) -> None:
    arguments.output = arguments.output or arguments.models
    with locked(arguments.output):
        earlier, history = open_models(arguments.models), History.of(read_notes(arguments.models))
        estimator = (
            _with_experts(earlier.estimator, arguments.experts) if arguments.experts else earlier.estimator
        )
        job = Fit(estimator, earlier.by, resumes=True, required=arguments.experts or ())
        counts, history, left_out = _learn(arguments, job, earlier, history)
    seen = [f"skipped {counted(left_out, 'row')} already seen"] if left_out else []
    parts = [f"wrote {counted(counts.segments, 'model')} to {arguments.output}", _learned(counts), *seen]
    say("; ".join([*parts, counted(counts.new_segments, "new segment"), *_latest(history)]))
