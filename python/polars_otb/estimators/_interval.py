"""Prediction intervals around any forecast."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

from polars_otb.estimators import _arguments as arguments
from polars_otb.estimators import _options
from polars_otb.estimators._arguments import Column
from polars_otb.estimators._estimator import Estimator
from polars_otb.estimators._options import Option


@dataclass(frozen=True, eq=False, repr=False)
class Interval(Estimator):
    """An interval around a forecast, from the ranks of its past errors.

    Each predicting verb gives a Struct of ``lower`` and ``upper``, which are null until there are
    level / (1 - level) rows. `path` gives the ``radius``. The summary has the observed ``coverage``,
    the next interval's ``width``, and ``coverage_bound``.

    Parameters
    ----------
    target, forecast
        Names or expressions. The forecast must not have seen its own row's target.
    level
        The share of targets to cover.
    method
        ``"auto"`` steers by its own misses, so that its coverage so far is at least
        ``coverage_bound`` on any series. ``"split"`` is for independent rows and a forecast fixed
        beforehand; a new row is then covered with at least that chance.
    seed
        For ``fit(shuffle=True)``.

    Examples
    --------
    >>> df = pl.DataFrame({"y": range(1, 20), "forecast": 0})
    >>> band = otb.Interval("y", "forecast", method="split")
    >>> model = df.select(band.fit()).item()
    >>> pl.DataFrame({"forecast": [100]}).select(band.predict(model)).item()
    {'lower': 82.0, 'upper': 118.0}
    """

    forecast: Annotated[Column, _options.column("the forecast to put an interval around")]
    _: KW_ONLY
    level: Annotated[
        float, Option("the share of targets to cover (default: 0.9)", arguments.level, float)
    ] = 0.9
    method: Annotated[
        Literal["auto", "split"], Option("auto (the default) for a series, split for independent rows")
    ] = "auto"
    seed: _options.Seed = 0

    _PURPOSE = "put a prediction interval around a forecast"
    _DOES = "gives an interval for"
    _INPUTS = ("forecast",)
    _PREDICTION = "interval"
