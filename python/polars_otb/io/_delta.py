"""Which of a Delta table's files are part of it now."""

from __future__ import annotations

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl

from polars_otb.io._errors import DataError

LOG = "_delta_log"
_CURE = "read it with pl.scan_delta(), and pass that or a Parquet copy of it"


def _actions(log: Path) -> Iterator[dict[str, Any]]:
    """The log from its start, or from its last checkpoint if the start has been cleaned up."""
    commits = {int(path.stem): path for path in log.glob("*.json") if path.stem.isdigit()}
    checkpoints, first = sorted(log.glob("*.checkpoint*.parquet")), 0
    if checkpoints and sorted(commits) != list(range(len(commits) or 1)):
        version = checkpoints[-1].name.partition(".")[0]
        first = int(version) + 1
        for part in log.glob(f"{version}.checkpoint*.parquet"):
            # A checkpoint's removals are history, and are already missing from its additions.
            yield from pl.read_parquet(part, glob=False).drop("remove", strict=False).iter_rows(named=True)
    for version_number in range(first, max(commits, default=0) + 1):
        if version_number not in commits:
            raise DataError(f"{log}: version {version_number} of the log is missing; {_CURE}")
        lines = commits[version_number].read_text(encoding="utf-8").splitlines()
        actions = [json.loads(line) for line in lines if line.strip()]
        yield from sorted(actions, key=lambda action: "remove" not in action)


def live_files(table: Path) -> dict[Path, int]:
    """The table's files, each with its place in the order in which they were added."""
    live: dict[str, dict[str, Any]] = {}
    is_plain = True
    for action in _actions(table / LOG):
        if removed := action.get("remove"):
            live.pop(removed["path"], None)
        if added := action.get("add"):
            live[added["path"]] = added
        if "columnMapping.physicalName" in str(action.get("metaData")) or action.get("sidecar"):
            is_plain = False
    if not is_plain or any(added.get("deletionVector") for added in live.values()):
        raise DataError(f"{table} is a Delta table with deleted rows or renamed columns; {_CURE}")
    paths = [table / unquote(name) for name in live]
    if lost := next((path for path in paths if not path.is_file()), None):
        raise DataError(f"{lost} is part of the Delta table, but is not there; restore it, or {_CURE}")
    return {path: place for place, path in enumerate(paths)}
