"""The contests of the whole command on the same rows in different files."""

import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import polars as pl

from benches.entrants import Contest, Entrant
from benches.workloads import names, table

ROWS, UNUSED, DAYS = 200_000, 500, 90


def reading(columns: int) -> Iterator[Contest]:
    frame = (
        table(ROWS, columns)
        .drop("label", "category")
        .with_columns(t=pl.int_range(ROWS).floordiv(1000).cast(pl.Date))
    )
    options = ["--target", "y", "--experts", *names(columns), "--by", "g", "--order-by", "t"]
    with tempfile.TemporaryDirectory() as scratch:
        frame.write_parquet(Path(scratch, "rows.parquet"))
        frame.write_csv(Path(scratch, "rows.csv"))
        frame.with_columns(**{f"u{k}": (pl.col("g") + k) % 1000 for k in range(UNUSED)}).write_csv(
            Path(scratch, "wide.csv")
        )
        Path(scratch, "days").mkdir()
        for day, rows in enumerate(frame.iter_slices(-(-ROWS // DAYS))):
            rows.write_csv(Path(scratch, "days", f"{day}.csv"))

        def fit(name: str, data: str) -> Entrant:
            command = [
                sys.executable,
                "-m",
                "polars_otb",
                "fit",
                "mixture",
                data,
                *options,
                "-o",
                "models.parquet",
            ]
            return Entrant(
                name, lambda: subprocess.run(command, cwd=scratch, check=True, capture_output=True)
            )

        narrow = fit("`otb fit`, CSV", "rows.csv")
        scan = Entrant(
            "Polars reading one column of it", pl.scan_csv(Path(scratch, "wide.csv")).select("y").collect
        )
        yield Contest(narrow, [fit("the same rows in Parquet", "rows.parquet")])
        yield Contest(fit(f"`otb fit`, CSV with {UNUSED} unused columns", "wide.csv"), [narrow, scan])
        yield Contest(fit(f"`otb fit`, {DAYS} daily CSV files", "days"), [narrow])
