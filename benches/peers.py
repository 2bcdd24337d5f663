"""Whole queries from Python beside the peers', mostly on a million rows. Arguments pick contests."""

import importlib.metadata
import math
import os
import platform
import sys
from collections.abc import Iterator

from benches import contests, ensemble, files, scaling, segments
from benches.entrants import Contest, Entrant
from benches.workloads import markdown, table, timed

ROWS = 1_000_000
#: A query that takes this many seconds gets only the first of the turns.
TURNS, SLOW = 3, 4.0
COLUMNS = int(os.environ.get("BENCH_COLUMNS", 8))


def measure(entrants: list[Entrant]) -> list[tuple[float, str]]:
    """Each one's seconds for all the rows, and its error. They take turns, since a machine's speed drifts."""
    seconds, errors = [math.inf] * len(entrants), [""] * len(entrants)
    for turn in range(TURNS):
        for at, entrant in enumerate(entrants):
            if not turn or seconds[at] < SLOW:
                least, result = timed(entrant.query, 0.5)
                seconds[at] = min(seconds[at], least / entrant.share)
                errors[at] = f"{entrant.error(result):.4f}" if entrant.error else ""
    print(f"{entrants[0].name}: {seconds[0]:.3f} s", file=sys.stderr)
    return list(zip(seconds, errors, strict=True))


def all_contests(columns: int, words: list[str]) -> Iterator[Contest]:
    frame = table(ROWS, columns)
    yield from contests.sequential(frame, columns)
    yield from contests.grouped(frame, columns)
    for groups in (1000, 50_000):
        yield from contests.fitting(
            table(ROWS, columns, groups), table(ROWS, columns, groups, seed=1), columns, groups
        )
    yield from contests.predicting(frame, columns)
    yield from contests.rolling(frame, columns)
    yield from segments.small(columns)
    yield from segments.pooling(columns)
    yield from segments.counts(columns)
    yield from ensemble.contests(columns)
    if not words or any(word.startswith("otb") for word in words):
        yield from files.reading(columns)


def main(words: list[str]) -> None:
    records = []
    for contest in all_contests(COLUMNS, words):
        if not contest.peers or (words and not any(word in contest.ours.name for word in words)):
            continue
        (seconds, error), *theirs = measure([contest.ours, *contest.peers])
        for peer, (peer_seconds, peer_error) in zip(contest.peers, theirs, strict=True):
            records.append(
                {
                    "Our query": contest.ours.name,
                    "Beside": peer.name,
                    "Seconds": f"{seconds:.3g} / {peer_seconds:.3g}",
                    "Time ratio": f"{seconds / peer_seconds:.3g}",
                    "Loss": " / ".join(filter(None, [error, peer_error])),
                }
            )
    print(markdown(records))
    if not words:
        print(f"\n{scaling.report()}\n\n{ensemble.growth()}")
    installed = {each.name.replace("_", "-"): each.version for each in importlib.metadata.distributions()}
    peers = (
        "polars",
        "polars-online",
        "polars-ols",
        "polars-ds",
        "gpboost",
        "numba",
        "river",
        "scikit-learn",
        "statsmodels",
    )
    versions = ", ".join(f"{name} {installed[name]}" for name in peers if name in installed)
    print(f"\n{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}, {versions}")


if __name__ == "__main__":
    main(sys.argv[1:])
