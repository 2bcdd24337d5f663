"""Peak memory and time of the batch jobs over Parquet, with 8 experts."""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import polars as pl

from benches.workloads import BOUNDS, forecast_table, markdown, names, table

_FILE_ROWS = 1_000_000


def _write(folder: Path, rows: int, segments: int, group_rows: int | None = None) -> None:
    folder.mkdir()
    for part in range(rows // _FILE_ROWS):
        frame = table(_FILE_ROWS, 8, segments, seed=part).drop("label", "category")
        frame.with_columns(t=pl.int_range(pl.len()).hash(part)).write_parquet(folder / f"{part:03}.parquet")
    # One file, as a streaming query leaves it.
    parts = sorted(folder.iterdir())
    pl.scan_parquet(parts).sink_parquet(folder / "all.parquet", row_group_size=group_rows)
    for path in parts:
        path.unlink()


def _run(*arguments: object) -> str:
    """The command's seconds and peak megabytes, from a small parent that has no other child."""
    measured = [sys.executable, "-m", "benches.batch", *map(str, arguments)]
    return subprocess.check_output(measured, text=True).strip()


def fits() -> None:
    records = []
    for rows, segments, group_rows in [
        (2_000_000, 500, None),
        (20_000_000, 500, None),
        (20_000_000, 500, 1 << 20),
        (5_000_000, 1_000_000, None),
    ]:
        with tempfile.TemporaryDirectory() as scratch:
            data, models, scored = (
                Path(scratch, name) for name in ("data", "models.parquet", "scored.parquet")
            )
            _write(data, rows, segments, group_rows)
            fit = [
                "fit",
                "mixture",
                data,
                "--target",
                "y",
                "--experts",
                *names(8),
                "--bounds",
                *BOUNDS,
                "--by",
                "g",
                "-o",
                models,
            ]
            records.append(
                {
                    "Rows": f"{rows:,}",
                    "Row groups": f"{group_rows:,}" if group_rows else "default",
                    "Segments": f"{segments:,}",
                    "`otb fit`": _run(*fit),
                    "`otb predict`": _run("predict", models, data, "-o", scored),
                    "`fit --order-by`, unsorted": _run(*fit, "--order-by", "t"),
                    "`predict` from those": _run("predict", models, data, "-o", scored),
                }
            )
    print(markdown(records), flush=True)


def backtests() -> None:
    records = []
    for rows in (1_000_000, 15_000_000):
        with tempfile.TemporaryDirectory() as scratch:
            _write(data := Path(scratch, "data"), rows, 500)
            flags = [
                "--target",
                "y",
                "--experts",
                *names(8),
                "--by",
                "g",
                "-o",
                Path(scratch, "tested.parquet"),
            ]
            records.append({"Rows": f"{rows:,}", "`otb backtest`": _run("backtest", "mixture", data, *flags)})
    print(markdown(records), flush=True)


def blends() -> None:
    records = []
    for series, cutoffs in ((100_000, 24), (10_000, 24), (10_000, 240)):
        with tempfile.TemporaryDirectory() as scratch:
            (data := Path(scratch, "data")).mkdir()
            for cutoff in range(cutoffs):
                forecast_table(series, 12, range(cutoff, cutoff + 1), 8).write_parquet(
                    data / f"{cutoff}.parquet"
                )
            measured = _run("blend", data, "--level", 80, 95, "-o", Path(scratch, "forecast.parquet"))
            records.append({"Series": f"{series:,}", "Cutoffs": cutoffs, "`otb blend`": measured})
    print(markdown(records), flush=True)


if __name__ == "__main__":
    if sys.argv[1:]:
        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "polars_otb", *sys.argv[1:]], check=True, capture_output=True)
        peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / (
            1e6 if sys.platform == "darwin" else 1e3
        )
        print(f"{time.perf_counter() - start:.1f} s, {peak:,.0f} MB")
    else:
        for measure in (fits, backtests, blends):
            measure()
