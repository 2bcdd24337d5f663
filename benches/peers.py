"""Whole queries from Python beside the peers', mostly on a million rows. Arguments pick contests."""

import importlib.metadata
import os
import platform
import sys
from collections.abc import Iterator
from functools import cache

from benches import contests, ensemble, files, scaling, segments
from benches.entrants import Contest, Entrant
from benches.workloads import markdown, table, timed

ROWS = 1_000_000
COLUMNS = int(os.environ.get("BENCH_COLUMNS", 8))


@cache
def measure(entrant: Entrant) -> tuple[float, str]:
    """The seconds for all the rows, and the error."""
    seconds, result = timed(entrant.query)
    print(f"{entrant.name}: {seconds / entrant.share:.3f} s", file=sys.stderr)
    return seconds / entrant.share, f"{entrant.error(result):.4f}" if entrant.error else ""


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
        seconds, error = measure(contest.ours)
        for peer in sorted(contest.peers, key=measure):
            peer_seconds, peer_error = measure(peer)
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
