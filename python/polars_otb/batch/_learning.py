"""``otb fit`` and ``otb update``."""

from __future__ import annotations

import dataclasses
from argparse import Namespace
from collections.abc import Iterator
from functools import partial
from statistics import fmean

import polars as pl

from polars_otb._estimator import Estimator
from polars_otb._mixture import Mixture
from polars_otb._options import options_of
from polars_otb.batch._fitting import Counts, Fit
from polars_otb.batch._models import Models
from polars_otb.batch._runs import Run
from polars_otb.batch._sources import needs_of, with_seen_categories
from polars_otb.cli._files import client, data_of, destination, open_models, read_notes, spare
from polars_otb.cli._history import History
from polars_otb.cli._messages import counted, say
from polars_otb.cli._parser import estimator_from
from polars_otb.cli._progress import ProgressBar
from polars_otb.cli._seen import Night, read_night
from polars_otb.io import DataError
from polars_otb.io._errors import listed, warn
from polars_otb.io._keys import TEXT_TYPES
from polars_otb.io._replacing import locked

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


def _read(arguments: Namespace, job: Fit, earlier: Models | None, history: History) -> Night:
    options, files = data_of(arguments)
    spare(arguments.output, [file.path for file in files])
    order, texts = arguments.order_by or history.order_by, earlier.first.texts if earlier else ()
    needs = needs_of(job.estimator, job.slots, job.by, order, texts)
    read = partial(
        read_night,
        options,
        files,
        target=str(job.estimator.target),
        history=history,
        skip=getattr(arguments, "skip_seen", False),
    )
    try:
        return read(needs)
    except DataError as error:
        lacks_order = any(f"there is no column '{name}'" in str(error) for name in history.order_by)
        if arguments.order_by or not lacks_order or job.estimator._time is not None:
            raise
    warn(f"the files lack {listed(history.order_by)}, so their rows were learned as they came")
    return read(dataclasses.replace(needs, order=[]))


def _with_categories(job: Fit, rows: pl.LazyFrame) -> Fit:
    """Categories that were not declared, or that are new to stored models, come from the rows."""
    if not job.resumes and getattr(job.estimator, "categories", ()) is not None:
        return job
    seen = with_seen_categories(job.estimator, rows)
    if seen is job.estimator:
        return job
    warn_of_lookalikes(pl.Series(str(seen.target), seen._spec_fields()["categories"]))
    return dataclasses.replace(job, estimator=seen, doubt=_SEEN_CATEGORIES)


def _learn(arguments: Namespace, job: Fit, earlier: Models | None, history: History) -> None:
    job.estimator._require_horizon()
    pool = earlier.first.pooled if earlier and arguments.pool is None else bool(arguments.pool)
    with (
        ProgressBar() as bar,
        destination(arguments.output) as target,
        client(arguments.scheduler) as executor,
    ):
        if target.output and target.output.format == "excel":
            raise DataError(
                f"cannot write models to {arguments.output}, whose cells are too small; write Parquet"
            )
        night = _read(arguments, job, earlier, history)
        job = _with_categories(job, night.rows.frame)
        bar.expect(night.rows.frame)
        models, counts = Run(executor, target.folder, bar.advance).fit(job, night.rows, earlier, pool)
        if not counts.segments:
            raise DataError(f"{', '.join(arguments.data)}: there are no rows to fit")
        target.write(models, night.history.to_text())
        for key in models.select(pl.selectors.by_name(job.by) & ~pl.selectors.numeric()).collect():
            warn_of_lookalikes(key)
    if counts.skipped and not counts.learned:
        warn("every row lacks its target or an input, so nothing was learned; check those columns")
    say("; ".join(_account(arguments.output, counts, night, job.resumes)))


def _account(output: str, counts: Counts, night: Night, resumes: bool) -> Iterator[str]:
    yield f"wrote {counted(counts.segments, 'model')} to {output}"
    yield f"learned {counted(counts.learned, 'row')} and skipped {counts.skipped:,} with missing values"
    if night.left_out:
        yield f"skipped {counted(night.left_out, 'row')} already seen"
    if resumes:
        yield counted(counts.new_segments, "new segment")
    if night.history.latest:
        yield f"the latest {' and '.join(night.history.order_by)} is {night.history.latest}"


def fit(arguments: Namespace) -> None:
    estimator = estimator_from(arguments)
    with locked(arguments.output):
        _learn(arguments, Fit(estimator, arguments.by), None, History())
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
        _learn(arguments, job, earlier, history)
