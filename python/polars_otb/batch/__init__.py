"""Fits and predictions over data larger than memory: one ordered pass, a state for each segment."""

from polars_otb.batch._jobs import fit, online, predict
from polars_otb.io import DataError, DataWarning

__all__ = ["DataError", "DataWarning", "fit", "online", "predict"]
