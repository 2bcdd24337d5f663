"""The three batch jobs."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import polars as pl

from polars_otb import _native
from polars_otb._estimator import Estimator
from polars_otb._packing import pack
from polars_otb.batch._cluster import fit_on_cluster
from polars_otb.batch._local import fit_locally
from polars_otb.batch._segments import MODEL, Segments, first_description, names, read_models
from polars_otb.batch._stream import (
    PACKED,
    DataError,
    Frame,
    check_rowwise,
    empty,
    lazy,
    located,
    prototype,
    with_predictions,
)


def stored_estimator(models: pl.DataFrame, by: list[str]) -> Estimator:
    """The estimator that a table of models carries."""
    stored = first_description(models, by)
    if stored.computed:
        raise DataError(
            "the models were fitted on computed columns, which their names do not rebuild; "
            "pass estimator= in Python, or fit on stored columns"
        )
    return stored.estimator


def fit(
    frame: Frame,
    estimator: Estimator | None = None,
    *,
    by: str | Iterable[str] | None = None,
    order_by: str | Iterable[str] | None = None,
    resume: Frame | None = None,
    executor: Any = None,
    progress: Callable[[int], None] | None = None,
) -> pl.DataFrame:
    """Fits a model for each segment, byte for byte the one that `Estimator.fit` gives.

    Parameters
    ----------
    frame
        A frame, or a path, glob or folder of Parquet files.
    estimator
        May be left out with `resume`, whose models carry theirs.
    by
        The key columns. Null is a key like any other. With `resume` the default is its keys.
    order_by
        Learn the rows in this order instead of the frame's. Unsorted rows go through temporary files.
    resume
        An earlier result, or its file. Its segments go on, or are kept; new ones start afresh.
    executor
        A Dask ``distributed.Client``. The segments are split among its workers, which read `frame`.
    progress
        Called with the number of rows that have been learned since the last call.

    Returns
    -------
    DataFrame
        The keys, sorted, and ``model``.

    Examples
    --------
    >>> df = pl.DataFrame({"g": [1, 1, 2], "y": [1, 2, 3], "a": [1, 2, 3], "b": [0, 0, 0]})
    >>> models = otb.batch.fit(df, otb.Mixture("y", ["a", "b"]), by="g")
    >>> otb.batch.predict(df, models).collect()["prediction"].to_list()
    [0.75, 1.5, 1.5]
    """
    rows, order = lazy(frame), names(order_by)
    earlier, keys = (None, names(by)) if resume is None else read_models(resume, by)
    if estimator is None:
        if earlier is None:
            raise TypeError("fit() needs an estimator, or resume= with models that carry one")
        estimator = stored_estimator(earlier, keys)
    estimator._require_horizon()
    check_rowwise(estimator, rows)
    if executor is None or not keys:
        models = fit_locally(rows, estimator, keys, order, earlier, progress)
    else:
        models = fit_on_cluster(executor, rows, estimator, keys, order, earlier, progress)
    return models.sort(pl.selectors.by_name(keys), nulls_last=True) if keys else models


def predict(
    frame: Frame,
    models: Frame,
    *,
    by: str | Iterable[str] | None = None,
    estimator: Estimator | None = None,
    output: str = "mean",
    q: float | None = None,
    name: str = "prediction",
) -> pl.LazyFrame:
    """The frame, rows in order, with each row's prediction from its segment's model.

    A row whose segment has no model gets a null. Each model is decoded once and never joined on.

    Parameters
    ----------
    frame, models
        Frames, or paths of Parquet files.
    by
        The key columns. The default is every column of `models` but ``model``.
    estimator
        Needed only if the models were fitted on expressions rather than stored columns.
    output, q
        As for `Estimator.online`.
    name
        The new column's name.
    """
    rows, (table, keys) = lazy(frame), read_models(models, by)
    estimator = stored_estimator(table, keys) if estimator is None else estimator
    check_rowwise(estimator, rows)
    return score(rows, table, keys, estimator, estimator._output(output, q), name)


def score(
    rows: pl.LazyFrame,
    models: pl.DataFrame,
    by: list[str],
    estimator: Estimator,
    output: Any,
    name: str,
    observe: Callable[[pl.Series, int], None] | None = None,
) -> pl.LazyFrame:
    """`predict`, which shows `observe` each batch's predictions and how many rows had no model."""
    models = models.drop_nulls(MODEL)
    packed, segments = (
        estimator._queries(output),
        Segments(by, rows.collect_schema(), models),
    )
    with located(models, by):
        scorer = _native.Scorer(
            estimator._call(estimator._lenient_slots, output=output), prototype(rows, packed), models[MODEL]
        )

    def apply(batch: pl.DataFrame) -> pl.Series:
        numbers = segments.number(batch, grow=False)
        with located(batch, by):
            predictions = scorer.predict(numbers, batch[PACKED])
        if observe:
            observe(predictions, int((numbers >= models.height).sum()))
        return predictions

    return with_predictions(rows, packed, name, lambda: apply)


def online(
    frame: Frame,
    estimator: Estimator,
    *,
    by: str | Iterable[str] | None = None,
    output: str = "mean",
    q: float | None = None,
    name: str = "prediction",
) -> pl.LazyFrame:
    """The frame, rows in order, with each row's prediction from its segment's earlier rows.

    The values are those of ``estimator.online().over(by)``. The parameters are those of `predict`.
    """
    rows, keys = lazy(frame), names(by)
    estimator._require_horizon()
    check_rowwise(estimator, rows)
    packed, call = pack(estimator._slots), estimator._call(delay=1, output=estimator._output(output, q))

    def start() -> Callable[[pl.DataFrame], pl.Series]:
        segments = Segments(keys, rows.collect_schema())
        with located(empty(rows), keys):
            follower = _native.Follower(call, prototype(rows, packed), pl.Series(dtype=pl.Binary))

        def follow(batch: pl.DataFrame) -> pl.Series:
            with located(batch, keys):
                return follower.predict(segments.number(batch), batch[PACKED])[0]

        return follow

    start()  # Reports unusable columns now rather than when the frame is collected.
    return with_predictions(rows, packed, name, start)
