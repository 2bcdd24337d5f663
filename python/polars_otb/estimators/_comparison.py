"""Whether one forecast is better than another."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Any

import polars as pl

from polars_otb.estimators import _arguments as arguments
from polars_otb.estimators import _options
from polars_otb.estimators._arguments import Column, Model
from polars_otb.estimators._estimator import Estimator
from polars_otb.estimators._options import Option


def _steps(name: str, value: Any) -> int | Column:
    if isinstance(value, str | pl.Expr):
        return value
    return arguments.whole(name, int(value) if isinstance(value, float) and value.is_integer() else value, 1)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Estimator):
    """A forecast beside a baseline, with a verdict that holds on any series however often one looks.

    A step's gain is the baseline's loss less the forecast's. The bounds are on the mean expected gain
    of the steps seen, each capped at four root mean squares of the earlier ones. They need no range
    and no independence, and promise nothing about later steps.

    Parameters
    ----------
    target, forecast, baseline
        Names or expressions. A row that lacks any of them is skipped.
    loss, quantile
        As for `Mixture`.
    by
        A time. Rows with equal times are one step, so one fit can judge a whole table of segments.
        Without it each row is a step, in the frame's order.
    delay
        The forecasts' horizon in steps: a number, or a column that is constant within a group.
    sample_weight
        A column by which each row's losses are multiplied.

    Examples
    --------
    >>> df = pl.DataFrame({"y": [0] * 150, "new": [1, -1, 2] * 50, "old": [3, -3, 1] * 50})
    >>> duel = otb.Comparison("y", "new", baseline="old")
    >>> df.select(duel.summary(duel.fit())).item()["verdict"]
    'better'
    """

    forecast: Annotated[Column, _options.column("the forecast to judge")]
    _: KW_ONLY
    baseline: Annotated[Column, _options.column("the forecast to judge it against")]
    loss: _options.Loss = "squared"
    quantile: _options.Quantile = None
    by: Annotated[Column | None, _options.column("a time; rows with equal ones are one step")] = None
    delay: Annotated[
        int | Column,
        Option("the forecasts' horizon in steps, or its column", _steps, _options.number_or_column),
    ] = 1
    sample_weight: _options.SampleWeight = None

    _PURPOSE = "judge one forecast against another"
    _DOES = "compares two forecasts of"
    _PREDICTS = False
    _INPUTS = ("forecast", "baseline", "by")

    @property
    def _time(self) -> Column | None:
        return self.by

    def _spec_fields(self) -> dict[str, Any]:
        spec = super()._spec_fields()
        spec["settings"]["timed"] = self.by is not None
        if spec["settings"]["delay"] == 1:
            del spec["settings"]["delay"]
        return spec

    def fit(self, resume: Model | None = None, shuffle: bool = False) -> pl.Expr:
        """The comparison of a group's rows, as a versioned Binary value; `resume` goes on from one."""
        if shuffle:
            raise ValueError("a Comparison is about the steps in their order; leave shuffle out")
        return super().fit(resume)

    def path(self, delta: float = 0.05) -> pl.Expr:  # type: ignore[override]
        """For each row, the summary of the steps before its own, without ``note``."""
        return self._over_rows("path", delay=1, delta=arguments.level("delta", delta)).alias("path")

    def switch(self, model: Model, delta: float = 0.05) -> pl.Expr:
        """Whether to switch each of a column's segments to the forecast.

        The expected share of wrong picks among those picked is at most `delta`, however the segments
        depend on each other, at a look fixed in advance. The rule is e-BH: of G segments, the k with
        the largest e-values, for the largest k whose least is at least G / (k delta).

        Examples
        --------
        >>> df = pl.DataFrame({"g": [1] * 60 + [2] * 60, "y": 0, "new": [1, -1, 2] * 40})
        >>> df = df.with_columns(old=pl.when(g=1).then(4).otherwise(pl.col("new").shift(1)))
        >>> duel = otb.Comparison("y", "new", baseline="old")
        >>> df.group_by("g").agg(duel.fit()).sort("g").select(duel.switch("model"))["switch"].to_list()
        [True, False]
        """
        found = self.summary(model, delta).struct
        evidence = pl.when(found["gain"] > 0).then(found["e_value"]).otherwise(0.0)
        needed = evidence.len() / (delta * evidence.rank("max", descending=True))
        return (evidence >= evidence.filter(evidence >= needed).min()).fill_null(False).alias("switch")
