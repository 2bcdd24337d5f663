"""Online learners as batch predictors with high-probability risk bounds, for Polars."""

import importlib
import sys
from types import ModuleType

from polars_otb import batch, io, plot
from polars_otb._native import __version__
from polars_otb.blending import Blend, blend
from polars_otb.estimators._bounds import excess_risk_bound
from polars_otb.estimators._comparison import Comparison
from polars_otb.estimators._discrete import Discrete
from polars_otb.estimators._ensemble import Ensemble
from polars_otb.estimators._estimator import Estimator
from polars_otb.estimators._interval import Interval
from polars_otb.estimators._mixture import Mixture
from polars_otb.estimators._regression import Gaussian, Linear, Logistic, Poisson
from polars_otb.estimators._stored import estimator_of

__all__ = [
    "Blend",
    "Comparison",
    "Discrete",
    "Ensemble",
    "Estimator",
    "Gaussian",
    "Interval",
    "Linear",
    "Logistic",
    "Mixture",
    "Poisson",
    "__version__",
    "batch",
    "blend",
    "estimator_of",
    "excess_risk_bound",
    "io",
    "plot",
]

# A pickled estimator names its class's module, and earlier releases had these at the top level.
for _module in ("_comparison", "_discrete", "_estimator", "_interval", "_mixture", "_regression"):
    sys.modules[f"{__name__}.{_module}"] = sys.modules[f"{__name__}.estimators.{_module}"]


def __getattr__(name: str) -> ModuleType:
    # scikit-learn is optional, and slow to import.
    if name == "sklearn":
        return importlib.import_module(f"{__name__}.sklearn")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
