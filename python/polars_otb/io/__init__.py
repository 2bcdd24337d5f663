"""The one reader and the one writer behind `otb.batch` and the command."""

from polars_otb.io._destination import write
from polars_otb.io._errors import DataError, DataWarning
from polars_otb.io._request import Files

__all__ = ["DataError", "DataWarning", "Files", "write"]
