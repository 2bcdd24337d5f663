"""The bytes that a cluster of four processes reads, beside one process's. It needs Linux."""

import logging
import os
import signal
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import polars_otb as otb
import psutil
from distributed import Client, LocalCluster

from benches.workloads import markdown, names, table

FILES, FILE_ROWS = 16, 500_000


def _bytes_read() -> int:
    """By this process's calls to read(), which leaves out what comes over a socket."""
    return psutil.Process().io_counters().read_chars


def main() -> None:
    blend, records = otb.Mixture("y", names(8)), []
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        tempfile.TemporaryDirectory() as folder,
        LocalCluster(n_workers=4, threads_per_worker=1, silence_logs=logging.CRITICAL, **options) as cluster,
        Client(cluster) as client,
    ):
        for part in range(FILES):
            table(FILE_ROWS, 8, seed=part).drop("label", "category").write_parquet(f"{folder}/{part}.parquet")
        size = sum(path.stat().st_size for path in Path(folder).iterdir())
        # The first job loads the libraries, which would count as reading.
        otb.batch.fit(table(1000, 8), blend, by="g", executor=client)
        results = []
        for name, executor in [("one process", None), ("four workers", client)]:
            before, start = _bytes_read() + sum(client.run(_bytes_read).values()), time.perf_counter()
            results.append(otb.batch.fit(folder, blend, by="g", executor=executor))
            seconds, read = (
                time.perf_counter() - start,
                _bytes_read() + sum(client.run(_bytes_read).values()) - before,
            )
            records.append(
                {
                    "Run": name,
                    "Seconds": f"{seconds:.1f}",
                    "Bytes read over the files' size": f"{read / size:.2f}",
                }
            )
        with ThreadPoolExecutor() as pool:
            victim = next(iter(client.run(os.getpid).values()))
            job = pool.submit(otb.batch.fit, folder, blend, by="g", executor=client)
            time.sleep(seconds / 2)
            was_running = not job.done()
            os.kill(victim, signal.SIGKILL)
            results.append(job.result())
    print(markdown(records))
    print(f"\nThe models are the same: {results[0].equals(results[1])}.")
    print(
        f"With a worker killed {'halfway' if was_running else 'too late to matter'}: "
        f"{results[0].equals(results[2])}."
    )


if __name__ == "__main__":
    main()
