"""Online learners as batch predictors with high-probability risk bounds, for Polars."""

from polars_otb import batch, io, plot
from polars_otb._bounds import excess_risk_bound
from polars_otb._comparison import Comparison
from polars_otb._discrete import Discrete
from polars_otb._estimator import Estimator
from polars_otb._interval import Interval
from polars_otb._mixture import Mixture
from polars_otb._native import __version__
from polars_otb._regression import Gaussian, Linear, Logistic
from polars_otb._stored import estimator_of

__all__ = [
    "Comparison",
    "Discrete",
    "Estimator",
    "Gaussian",
    "Interval",
    "Linear",
    "Logistic",
    "Mixture",
    "__version__",
    "batch",
    "estimator_of",
    "excess_risk_bound",
    "io",
    "plot",
]
