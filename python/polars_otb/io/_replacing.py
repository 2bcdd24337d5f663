"""Files that are replaced whole or not at all, and by one process at a time."""

from __future__ import annotations

import os
import re
import shutil
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import polars as pl

from polars_otb.io._errors import DataError
from polars_otb.io._request import Location
from polars_otb.io._scratch import scratch_file

#: The file in which a folder of models keeps what a single file has in its metadata.
NOTES = "_otb_metadata"
_unfinished: set[Path] = set()


def _descriptor(destination: str) -> int | None:
    """The open file that `destination` stands for. Its name would lead to the file behind a redirection."""
    path = Path(destination).absolute()
    for _ in range(8):
        if match := re.fullmatch(r"/dev/std(out|err)|(?:/dev|/proc/(?:self|\d+))/fd/(\d+)", str(path)):
            return int(match[2]) if match[2] else 1 + (match[1] == "err")
        path = path.parent / path.readlink() if path.is_symlink() else path
    return 1 if destination == "-" else None


def is_stream(destination: str) -> bool:
    path = Path(destination)
    return _descriptor(destination) is not None or (
        path.exists() and not path.is_file() and not path.is_dir()
    )


def is_terminal(destination: str) -> bool:
    descriptor = _descriptor(destination)
    return destination.startswith(("/dev/tty", "/dev/pts/")) if descriptor is None else os.isatty(descriptor)


@contextmanager
def _streamed(destination: str) -> Iterator[Path]:
    draft, descriptor = scratch_file(), _descriptor(destination)
    yield draft
    stream = Path(destination).open("wb") if descriptor is None else os.fdopen(os.dup(descriptor), "wb")  # noqa: SIM115
    with stream, draft.open("rb") as file:
        shutil.copyfileobj(file, stream)
    draft.unlink()


@contextmanager
def _renamed(destination: str) -> Iterator[Path]:
    final = Path(destination).resolve()
    if final.is_dir() or destination.endswith("/"):
        raise DataError(f"cannot write {destination}: it is a folder; name a file")
    draft = final.with_name(f".{final.name[:100]}.{uuid.uuid4().hex[:8]}.tmp")
    _unfinished.add(draft)
    try:
        try:
            draft.touch()
        except OSError as error:
            raise DataError(f"cannot write {destination}: {error.strerror}") from None
        if final.exists():
            shutil.copymode(final, draft)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(final)
    except (OSError, pl.exceptions.PolarsError) as error:
        if cause := re.search(r"No space left on device|File too large|Disk quota exceeded", str(error)):
            raise DataError(f"cannot write {destination}: {cause[0]}; the old file is unchanged") from None
        raise
    finally:
        draft.unlink(missing_ok=True)
        _unfinished.discard(draft)


@contextmanager
def atomically(destination: str) -> Iterator[Path]:
    """A path to write to. Once it is complete, it replaces `destination` or is sent to that stream."""
    with (_streamed if is_stream(destination) else _renamed)(destination) as draft:
        yield draft


def _check_replaceable(folder: Path, destination: str) -> None:
    if folder.exists() and not folder.is_dir():
        raise DataError(f"cannot write {destination}: it is a file; name a folder")
    ours = {*folder.glob("part-[0-9][0-9][0-9][0-9][0-9].parquet"), folder / NOTES}
    if folder.exists() and set(folder.iterdir()) - ours:
        raise DataError(
            f"cannot write {destination}: it holds other files, which would be lost; name a new folder"
        )


@contextmanager
def whole_folder(destination: Location) -> Iterator[tuple[Path, Path]]:
    """An empty folder to fill, and the place that it then takes. Only an earlier result is replaced."""
    final = Path(destination).resolve()
    _check_replaceable(final, os.fspath(destination))
    draft, old = (
        final.with_name(f".{final.name[:100]}.{uuid.uuid4().hex[:8]}.{end}") for end in ("tmp", "old")
    )
    try:
        draft.mkdir()
    except OSError as error:
        raise DataError(f"cannot write {os.fspath(destination)}: {error.strerror}") from None
    _unfinished.add(draft)
    try:
        yield draft, final
        if final.exists():
            final.rename(old)
        draft.rename(final)
        shutil.rmtree(old, ignore_errors=True)
    finally:
        shutil.rmtree(draft, ignore_errors=True)
        _unfinished.discard(draft)


def discard_unfinished() -> None:
    for draft in list(_unfinished):
        if draft.is_dir():
            shutil.rmtree(draft, ignore_errors=True)
        else:
            draft.unlink(missing_ok=True)


@contextmanager
def locked(destination: str) -> Iterator[None]:
    """Waits until no other process is working towards replacing this file."""
    if sys.platform != "win32":
        import fcntl

        path = Path(destination)
        while path.exists() and not is_stream(destination):
            descriptor = os.open(path, os.O_RDONLY)
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX)
                # Whoever held the lock may have put another file in this one's place.
                if os.path.samestat(os.fstat(descriptor), path.stat()):
                    yield
                    return
            finally:
                os.close(descriptor)
    yield
