"""From paths, globs and folders to the files that their writer meant, in order."""

from __future__ import annotations

import glob
import os
import re
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import unquote

from polars_otb.io import _delta
from polars_otb.io._errors import DataError, listed, warn
from polars_otb.io._scratch import scratch_file

_ENDINGS = re.compile(
    r"(?i)\.(parquet|parq|pq|arrows?|ipc|feather|csv|tsv|tab|psv|jsonl|ndjson|xlsx|xlsm|xlsb|xls|ods"
    r"|gz|bz2|xz|zst|zstd|zip|tar|tgz)$"
)
_UNFINISHED = re.compile(r"(?i)(\.(tmp|temp|bak|old|orig|part|partial|inprogress|crdownload|_copying_)|~)$")
#: What Spark, Hadoop, Office and file managers leave beside the data. Nobody needs telling of these.
_LEFTOVERS = re.compile(
    r"\..*|~\$.*|_(SUCCESS|temporary|.*metadata|delta_log|(started|committed)_.*)|__MACOSX"
)
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class File:
    #: Absolute, so that it means the same on a worker. `None` for a URL.
    path: Path | None
    #: As the user would write it.
    label: str

    @property
    def partitions(self) -> dict[str, str | None]:
        pairs = (part.split("=", 1) for part in Path(self.label).parent.parts if "=" in part)
        return {unquote(key): None if value == _HIVE_NULL else unquote(value) for key, value in pairs}


def natural(path: str | Path) -> list[list[str | int]]:
    """A sort key under which ``part.2`` comes before ``part.10``."""
    pieces = (re.split(r"([0-9]+)", unquote(part)) for part in Path(path).parts)
    return [[int(piece) if at % 2 else piece for at, piece in enumerate(part)] for part in pieces]


def is_leftover(path: Path) -> bool:
    return any(_LEFTOVERS.fullmatch(part) for part in path.parts if part != "..")


def _is_set_aside(path: Path) -> bool:
    is_marked = any(part.startswith("_") and "=" not in part for part in path.parts)
    return is_marked or bool(_UNFINISHED.search(path.name))


def _looks_like_data(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(_ENDINGS.search(path.name)) or file.read(6).startswith((b"PAR1", b"ARROW1"))


def _walk(folder: Path, above: frozenset[Path] = frozenset()) -> Iterator[Path]:
    """Every file below `folder`, through links too, but never round a loop."""
    if (folder / ".hoodie").is_dir() or any(folder.glob("metadata/*.metadata.json")):
        raise DataError(f"{folder} is an Iceberg or Hudi table, which keeps old files; export it as Parquet")
    above |= {folder.resolve()}
    for path in folder.iterdir():
        if _LEFTOVERS.fullmatch(path.name):
            continue
        if not path.is_dir():
            yield path
        elif path.resolve() not in above:
            yield from _walk(path, above)


def _current(paths: list[Path]) -> list[Path]:
    """Without the files that a Delta table has replaced, and with its others in the log's order."""
    absolute = {path: Path(os.path.abspath(path)) for path in paths}  # noqa: PTH100 - Links must stay.
    folders = {folder for path in absolute.values() for folder in path.parents}
    tables = {folder: _delta.live_files(folder) for folder in folders if (folder / _delta.LOG).is_dir()}

    def place(path: Path) -> tuple[object, ...] | None:
        table = next((folder for folder in absolute[path].parents if folder in tables), None)
        if table is None:
            return natural(absolute[path]), 0
        return (natural(table), tables[table][absolute[path]]) if absolute[path] in tables[table] else None

    return sorted(filter(place, paths), key=place)  # type: ignore[arg-type]


def _expand(pattern: str) -> list[Path]:
    """The data files of a folder or a glob. It warns of the others."""
    is_folder = Path(pattern).is_dir()
    matches = [Path(pattern)] if is_folder else list(map(Path, glob.glob(pattern, recursive=True)))  # noqa: PTH207
    if not matches:
        raise DataError(f"{pattern}: no such file")
    parts = Path(pattern).parts
    named = len(parts) if is_folder else next(at for at, part in enumerate(parts) if glob.has_magic(part))
    matched = {path for path in matches if not path.is_dir()}
    found = matched.union(*(_walk(path) for path in matches if path.is_dir()))
    below = {path: Path(*path.parts[named:]) for path in found}
    candidates = _current([path for path in found if not is_leftover(below[path])])
    # A glob that spells an ending asks for such files, whatever they look like.
    trusted = set() if pattern.endswith("*") and not re.search(r"[^*/]\*$", pattern) else matched
    kept: dict[Path, Path] = {}
    for path in candidates:
        is_whole = path.is_file() and path.stat().st_size > 0 and not _is_set_aside(below[path])
        if is_whole and (path in trusted or _looks_like_data(path)):
            kept.setdefault(path.resolve(), path)
    left_out = sorted(set(candidates) - set(kept.values()), key=natural)
    if not kept:
        others = f" (it has {listed(left_out)}; name such files to read them)" if left_out else ""
        raise DataError(f"{pattern}: no data file in it{others}")
    if left_out:
        warn(f"left out {listed(left_out)}: empty, unfinished, linked twice or not named as data")
    return list(kept.values())


def _saved(pattern: str) -> File:
    """A stream as a file, since the data are read more than once."""
    copy = scratch_file()
    with copy.open("wb") as file, sys.stdin.buffer if pattern == "-" else Path(pattern).open("rb") as stream:
        shutil.copyfileobj(stream, file)
    return File(copy, "standard input" if pattern == "-" else pattern)


def find(patterns: list[str]) -> list[File]:
    """The files in the order given; those of one folder or glob in the natural order of their names."""
    found: dict[Path | str, File] = {}
    for pattern in patterns:
        path = Path(pattern).expanduser() if pattern.startswith("~/") else Path(pattern)
        if "://" in pattern:
            files = [File(None, pattern)]
        elif pattern == "-" or (path.exists() and not path.is_file() and not path.is_dir()):
            files = [_saved(pattern)]
        else:
            paths = [path] if path.is_file() else _expand(str(path))
            files = [File(each.resolve(), str(each)) for each in paths]
        for file in files:
            if found.setdefault(file.path or file.label, file) is not file:
                raise DataError(f"{file.label} is given twice, so its rows would count twice; give it once")
    if not found:
        raise DataError("the list of files is empty; name at least one")
    return list(found.values())
