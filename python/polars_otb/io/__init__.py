"""The one reader and the one writer behind `otb.batch` and the command."""

from polars_otb.io._errors import DataError, DataWarning
from polars_otb.io._request import Files
from polars_otb.io._writer import write

__all__ = ["DataError", "DataWarning", "Files", "write"]
