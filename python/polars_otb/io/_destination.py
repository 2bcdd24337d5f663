"""The files, folders and cluster that a command's arguments name."""

from __future__ import annotations

import dataclasses
import importlib
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import polars as pl

from polars_otb.batch._models import Models, read_models
from polars_otb.io import DataError, Files
from polars_otb.io._listing import File, find
from polars_otb.io._replacing import NOTES, atomically, is_stream, whole_folder
from polars_otb.io._writer import Output

_NOTES_KEY = "polars_otb"


def data_of(arguments: Namespace) -> tuple[Files, list[File]]:
    options = Files(
        arguments.data,
        **{field.name: getattr(arguments, field.name) for field in dataclasses.fields(Files)[1:]},
    )
    return options, find(options.patterns)


def open_models(path: str) -> Models:
    try:
        return read_models(path)
    except (DataError, pl.exceptions.PolarsError) as error:
        if str(error) == f"{path}: no such file":
            raise
        raise DataError(f"{path} is not a models file: {str(error).removeprefix(f'{path}: ')}") from None


def read_notes(path: str) -> str | None:
    """What `Destination.write` was given beside the models."""
    try:
        if Path(path).is_dir():
            return Path(path, NOTES).read_text(encoding="utf-8")
        if not Path(path).is_file():
            return None
        with Path(path).open("rb") as file:
            return pl.read_parquet_metadata(file).get(_NOTES_KEY)
    except (OSError, pl.exceptions.PolarsError):
        return None


def spare(output: str | None, inputs: list[Path | None]) -> None:
    if output is None or is_stream(output) or not Path(output).exists():
        return
    target = Path(output).resolve()
    if any(
        path and path.exists() and (path.samefile(target) or target in path.resolve().parents)
        for path in inputs
    ):
        raise DataError(f"{output} is also an input, which writing would destroy; choose another output")


@dataclass(frozen=True)
class Destination:
    """An output that is under way: a file, or a folder that a job fills itself."""

    draft: Path
    output: Output | None

    @property
    def folder(self) -> Path | None:
        return None if self.output else self.draft

    @property
    def other_columns(self) -> Literal["verbatim", "typed"]:
        """A text file's unused cells go to another text file to the letter, and to a typed one as values."""
        return "verbatim" if self.output and self.output.format in ("csv", "tsv") else "typed"

    def write(self, rows: pl.LazyFrame, notes: str | None = None) -> None:
        if self.output:
            self.output.fill(self.draft, rows, None if notes is None else {_NOTES_KEY: notes})
        elif notes is not None:
            Path(self.draft, NOTES).write_text(notes, encoding="utf-8")


@contextmanager
def destination(name: str) -> Iterator[Destination]:
    """It is checked now, and takes its place when the block ends without an error."""
    if name.endswith("/") or Path(name, "part-00000.parquet").exists():
        with whole_folder(name) as (draft, _):
            yield Destination(draft, None)
    else:
        output = Output.of(name)
        with atomically(name) as draft:
            yield Destination(draft, output)


def client(address: str | None) -> AbstractContextManager[Any]:
    if address is None:
        return nullcontext()
    try:
        distributed = importlib.import_module("distributed")
    except ImportError:
        raise ImportError("--scheduler needs Dask; install polars-otb with its 'dask' extra") from None
    connected: AbstractContextManager[Any] = distributed.Client(address, timeout=10, set_as_default=False)
    return connected
