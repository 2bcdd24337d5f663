"""Which of a Delta table's files are part of it now, in the order in which their rows were written."""

from __future__ import annotations

import importlib
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import polars as pl

from polars_otb.io._errors import DataError
from polars_otb.io._scratch import scratch_file

LOG = "_delta_log"
#: The reader features that change nothing in how a data file is read, unless the table uses them.
_HARMLESS = {"timestampNtz", "vacuumProtocolCheck", "deletionVectors", "columnMapping", "variantType"}
_CHECKPOINT = re.compile(r"(\d+)\.checkpoint(?:\.\d+\.(\d+))?\.parquet")


class NotPlainError(Exception):
    """The table's files are not its rows as they stand."""


@dataclass(frozen=True)
class Part:
    path: Path
    #: Whether it may hold rows that were once in other files.
    is_rewritten: bool


def _checkpoint(log: Path) -> tuple[int, list[Path]]:
    """The version and the parts of the latest checkpoint that has them all."""
    found: dict[tuple[int, int], list[Path]] = {}
    for path in log.iterdir():
        if match := _CHECKPOINT.fullmatch(path.name):
            found.setdefault((int(match[1]), int(match[2] or 1)), []).append(path)
    whole = [(version, parts) for (version, count), parts in found.items() if len(parts) == count]
    return max(whole, default=(-1, []))


def _commits(log: Path) -> Iterator[list[dict[str, Any]]]:
    """The log from its start, or from a checkpoint if the start has been cleaned up."""
    commits = {int(path.stem): path for path in log.glob("*.json") if path.stem.isdigit()}
    newest = max((int(path.name[:20]) for path in log.iterdir() if path.name[:20].isdigit()), default=0)
    version, parts = (-1, []) if sorted(commits) == list(range(newest + 1)) else _checkpoint(log)
    if parts:
        # A checkpoint's removals are history, and its additions are in no order.
        actions = [
            row
            for part in parts
            for row in pl.read_parquet(part, glob=False).drop("remove", strict=False).to_dicts()
        ]
        for added in filter(None, (action.get("add") for action in actions)):
            added["dataChange"] = False
        yield sorted(actions, key=lambda action: (action.get("add") or {}).get("modificationTime", 0))
    for number in range(version + 1, newest + 1):
        if number not in commits:
            if any(not _CHECKPOINT.fullmatch(path.name) for path in log.glob("*.checkpoint.*")):
                raise NotPlainError
            raise DataError(
                f"{log}: version {number} of the log is missing, and no whole checkpoint replaces it; "
                "restore it"
            )
        lines = commits[number].read_text(encoding="utf-8").splitlines()
        yield [json.loads(line) for line in lines if line.strip()]


def _is_plain(action: dict[str, Any]) -> bool:
    protocol = action.get("protocol") or {}
    return (
        protocol.get("minReaderVersion", 1) <= 3
        and _HARMLESS.issuperset(protocol.get("readerFeatures") or ())
        and "columnMapping.physicalName" not in str(action.get("metaData"))
        and not action.get("sidecar")
    )


def live_parts(table: Path) -> list[Part]:
    """Compaction shuffles rows and renames them, so the files that it replaced are read while they exist."""
    live: dict[str, dict[str, Any]] = {}
    #: For each compaction: the files that it made, and those that it replaced.
    compactions: list[tuple[set[str], dict[str, dict[str, Any]]]] = []
    count = 0
    for actions in _commits(table / LOG):
        if not all(map(_is_plain, actions)):
            raise NotPlainError
        removals = [action["remove"] for action in actions if action.get("remove")]
        removed = {each["path"]: live.pop(each["path"]) for each in removals if each["path"] in live}
        additions = [action["add"] for action in actions if action.get("add")]
        is_compaction = bool(removed) and not any(
            each.get("dataChange", True) for each in additions + removals
        )
        for added in additions:
            count += 1
            is_rewritten = (bool(removed) and (is_compaction or bool(live))) or not added.get(
                "dataChange", True
            )
            place = min(each["place"] for each in removed.values()) if is_compaction else count
            live[added["path"]] = added | {"place": place, "is_rewritten": is_rewritten}
        if is_compaction:
            compactions.append(({added["path"] for added in additions}, removed))
    for made, replaced in reversed(compactions):
        if made <= set(live) and all((table / unquote(name)).is_file() for name in replaced):
            live = {name: added for name, added in live.items() if name not in made} | replaced
    if any(added.get("deletionVector") or "://" in name for name, added in live.items()):
        raise NotPlainError
    ordered = sorted(live.values(), key=lambda added: added["place"])
    parts = [Part(table / unquote(added["path"]), added["is_rewritten"]) for added in ordered]
    if lost := next((part.path for part in parts if not part.path.is_file()), None):
        raise DataError(f"{lost} is part of the Delta table, but is not there; restore it")
    return parts


def exported(table: str) -> Path:
    """A Parquet copy of a table that is not plain."""
    try:
        deltalake = importlib.import_module("deltalake")
    except ImportError:
        raise DataError(
            f"{table} is a Delta table with deleted rows, renamed columns or another feature; "
            "install polars-otb with its 'delta' extra"
        ) from None
    copy = scratch_file()
    try:
        rows = (
            deltalake.QueryBuilder()
            .register("rows", deltalake.DeltaTable(table))
            .execute("select * from rows")
        )
        pl.DataFrame(rows.read_all()).write_parquet(copy)
    except deltalake.exceptions.DeltaError as error:
        raise DataError(f"{table}: {error}") from None
    return copy
