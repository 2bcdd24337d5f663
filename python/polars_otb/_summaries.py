"""A table of models as a table of summaries, for people to read."""

from __future__ import annotations

from dataclasses import dataclass

import polars as pl

from polars_otb import _native
from polars_otb._estimator import Estimator
from polars_otb.batch._segments import MODEL, first_description, read_models
from polars_otb.batch._stream import DataError, Frame, located


@dataclass(frozen=True)
class Summaries:
    estimator: Estimator
    keys: pl.DataFrame
    #: Each segment's keys as one text.
    labels: pl.Series
    #: The fields of `Estimator.summary`, row for row.
    summaries: pl.DataFrame
    #: The name of the field that lists weights, coefficients or probabilities.
    parameters: str


def summarise(models: Frame, delta: float) -> Summaries:
    table, by = read_models(models, None)
    estimator = first_description(table, by).estimator
    try:
        summaries = table.select(estimator.summary(MODEL, delta)).unnest("summary")
    except pl.exceptions.ComputeError as error:
        # An expression cannot say which row it failed on, but the batch decoder can.
        with located(table, by):
            _native.Scorer(estimator._call(), pl.Series(dtype=pl.Null), table[MODEL])
        raise DataError(str(error)) from None
    texts = [pl.selectors.by_name(key).cast(pl.String).fill_null("(null)") for key in by]
    labels = table.with_columns(
        (pl.concat_str(texts, separator=" / ") if by else pl.lit("all rows")).alias(MODEL)
    )
    parameters = next(name for name, dtype in summaries.schema.items() if dtype == pl.List)
    return Summaries(estimator, table[by], labels[MODEL], summaries, parameters)
