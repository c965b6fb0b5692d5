"""The default `nawt` on Parquet files, beside each engine's own scan and the fit in memory.

python benchmarks/large_fits.py [--rows 100000000] [--folder DIR] [--engine NAME]
python benchmarks/large_fits.py --workers      # on a Dask cluster; needs two idle cores
"""

from __future__ import annotations

import argparse
import os
import signal
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager, nullcontext
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from large import peak_resident
from large_coverage import TERMS, observational
from measure import Row, print_machine, seconds

import causalcombo as cc

FILE_ROWS = 1_000_000
ENGINES = ("DuckDB", "polars", "Dask")


def write(folder: Path, rows: int) -> None:
    """Six continuous covariates with kinks, steps and products, and an average effect of 1."""
    folder.mkdir(parents=True, exist_ok=True)
    for part, start in enumerate(range(0, rows, FILE_ROWS)):
        if not (path := folder / f"{part:05}.parquet").exists():
            data = observational(min(FILE_ROWS, rows - start), part)
            data.to_parquet(draft := path.with_suffix(".tmp"), use_dictionary=["t"])
            draft.rename(path)


def fit(rows: Any) -> Any:
    return cc.nawt(f"t ~ {TERMS}", rows, outcome="y", estimand="ATE", progress=False)


def opened(engine: str, folder: Path) -> tuple[Any, Callable[[], object]]:
    """The rows, and the engine's own sum of every column."""
    if engine == "DuckDB":
        import duckdb

        rows = duckdb.read_parquet(str(folder / "*.parquet"))
        return rows, lambda: rows.aggregate("sum(COLUMNS(*))").fetchall()
    if engine == "polars":
        import polars as pl

        frame = pl.scan_parquet(folder / "*.parquet")
        return frame, lambda: frame.sum().collect(engine="streaming")
    import dask.dataframe as dd

    return (parts := dd.read_parquet(folder)), parts.sum().compute


@contextmanager
def cluster(workers: int) -> Iterator[Any]:
    """A local Dask cluster, with one thread in each worker."""
    from dask.distributed import Client, LocalCluster

    local = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard": False}, **local}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, **options) as own,
        Client(own) as client,
    ):
        yield client


def in_memory() -> float:
    """The CPU seconds of the plain call on a million rows."""
    data = observational(FILE_ROWS, 0)
    fit(data[:2000])
    start = time.process_time()
    fit(data)
    return time.process_time() - start


def measure(engine: str, folder: Path, theirs: float) -> list[Row]:
    """One engine's lines of the table. CPU time and memory include those of Dask's workers."""
    with cluster(2) if engine == "Dask" else nullcontext() as client:

        def everywhere(reading: Callable[[], float]) -> list[float]:
            return [reading(), *(client.run(reading).values() if client else ())]

        (rows, scan), marks = opened(engine, folder), [sum(everywhere(time.process_time))]
        found = fit(rows)
        marks.append(sum(everywhere(time.process_time)))
        peak = max(everywhere(peak_resident))
        scan()
        marks.append(sum(everywhere(time.process_time)))
    ours, own = ((marks[j + 1] - marks[j]) / found.nobs * 1e6 for j in (0, 1))
    job = f"{engine}, {found.nobs:,} rows: {found.effect:.5f} ({found.se:.5f})"
    ratios = f"{ours / own:.0f} times its scan, {ours / theirs:.2f} times the fit in memory"
    return [
        Row(job, ratios, seconds(ours, own, theirs), ours, 5, "CPU seconds a million rows"),
        Row("the largest process's peak resident memory", "", "", peak / 1e9, 1.5, "GB"),
    ]


def on_workers(folder: Path) -> list[Row]:
    """By the clock, one worker beside two; and then two of which one is killed halfway."""
    times, fits = [], []
    for workers, killed in ((1, False), (2, False), (2, True)):
        with cluster(workers) as client:
            rows, victim = opened("Dask", folder)[0], min(client.run(os.getpid).values())
            kill = threading.Timer(times[1] / 2 if killed else 0, os.kill, (victim, signal.SIGKILL))
            if killed:
                kill.start()
            start = time.perf_counter()
            fits.append(fit(rows))
            times.append(time.perf_counter() - start)
            kill.cancel()
    moved = max(abs(fits[2].effect - fits[1].effect), abs(fits[2].se - fits[1].se)) / fits[1].se
    job, speed = f"Dask, {fits[0].nobs:,} rows, one worker", times[0] / times[1]
    return [
        Row(job, "two workers", seconds(*times[:2]), speed, 1.7, "times as fast", at_least=True),
        Row("one of two killed halfway", "", seconds(times[2]), moved, 1e-6, "errors apart"),
    ]


def main() -> int:
    """Print the table in Markdown; the exit status is 1 if a target is missed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000_000)
    parser.add_argument("--folder", type=Path, help="keep the Parquet files here, and reuse them")
    parser.add_argument("--engine", choices=ENGINES, help="run only this one")
    parser.add_argument("--workers", action="store_true", help="time one Dask worker and two")
    options, missed = parser.parse_args(), False

    def fresh(job: Any, *args: Any) -> Any:
        with ProcessPoolExecutor(1, get_context("spawn")) as process:
            return process.submit(job, *args).result()

    with tempfile.TemporaryDirectory() as scratch:
        write(
            folder := Path(options.folder or scratch) / f"{options.rows}-continuous", options.rows
        )
        print("| Job | Beside | Times | Result | Target |\n| --- | --- | --- | --- | --- |")
        jobs: list[Any] = [(on_workers, folder)]
        if not options.workers:
            theirs = fresh(in_memory)
            jobs = [
                (measure, own, folder, theirs) for own in ENGINES if options.engine in (None, own)
            ]
        for row in (row for job in jobs for row in fresh(*job)):
            print(row.markdown(), flush=True)
            missed |= not row.met
    print_machine(["pandas", "pyarrow", "duckdb", "dask", "polars"])
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
