"""From Parquet to a fit by way of `collapse`, beside each engine's own group-by."""

from __future__ import annotations

import argparse
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from measure import Job, Row, alternate, print_machine, seconds
from numpy.testing import assert_allclose

import causalcombo as cc

KEYS = ["z", "d", "age", "region"]
FORMULA = "y ~ age + region + [d ~ z]"
FILE_ROWS = 2_000_000


def write(folder: Path, rows: int) -> None:
    """A trial with one-sided noncompliance and an effect of 1, in 1,200 cells."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    regions = pa.array([f"region {letter}" for letter in "abcdefgh"])
    folder.mkdir(parents=True, exist_ok=True)
    for part, start in enumerate(range(0, rows, FILE_ROWS)):
        if (path := folder / f"{part:04}.parquet").exists():
            continue
        rng, n = np.random.default_rng(part), min(FILE_ROWS, rows - start)
        z, age, region = rng.integers(2, size=n), rng.integers(18, 68, n), rng.integers(8, size=n)
        complier = rng.random(n) < 0.3 + age / 150
        d = z * complier
        y = d + 0.5 * complier + 0.02 * age + 0.1 * region + rng.normal(size=n)
        table = pa.table({"z": z, "d": d, "age": age, "region": regions.take(region), "y": y})
        pq.write_table(table, unfinished := path.with_suffix(".tmp"))
        unfinished.rename(path)


@contextmanager
def in_duckdb(folder: Path) -> Iterator[tuple[Job, Job]]:
    """How to open the rows, and the engine's own group-by."""
    import duckdb

    def rows() -> Any:
        return duckdb.read_parquet(str(folder / "*.parquet"))

    keys = ", ".join(KEYS)
    sums = f"{keys}, count(*) AS count, avg(y) AS mean, stddev(y) AS std"
    yield rows, lambda: rows().aggregate(sums, keys).df()


@contextmanager
def in_dask(folder: Path) -> Iterator[tuple[Job, Job]]:
    """The same on a cluster, which is started before the clock is."""
    import dask.dataframe as dd
    from dask.distributed import Client, LocalCluster

    def rows() -> Any:
        return dd.read_parquet(folder)

    def own() -> Any:
        # Without split_out=1, Dask shuffles the groups of several keys.
        sums = rows().groupby(KEYS)["y"].agg(["count", "mean", "std"], split_out=1)
        return sums.compute().reset_index()

    cluster = LocalCluster(
        n_workers=2,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={"dashboard": False},
    )
    with cluster, Client(cluster):
        yield rows, own


@contextmanager
def in_polars(folder: Path) -> Iterator[tuple[Job, Job]]:
    """The same for a lazy frame, beside its own streamed group-by."""
    import polars as pl

    def rows() -> Any:
        return pl.scan_parquet(folder / "*.parquet")

    def own() -> Any:
        sums = rows().group_by(KEYS).agg(count=pl.len(), mean=pl.mean("y"), std=pl.std("y"))
        return sums.collect(engine="streaming").to_pandas()

    yield rows, own


ENGINES = {"DuckDB": in_duckdb, "Dask": in_dask, "polars": in_polars}


def peak_resident() -> int:
    """The most memory that this process has had resident, in bytes."""
    if (status := Path("/proc/self/status")).exists():
        # Linux lets a new process inherit its parent's ru_maxrss, but not this.
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure(engine: str, folder: Path, rounds: int) -> list[Row]:
    """One engine's lines of the table. The memory is read before its own group-by has run."""
    fits = []

    def ours() -> cc.Cells:
        cells = cc.collapse(rows(), KEYS, "y")
        start = time.perf_counter()
        cc.sce(FORMULA, cells, method="paper", cov_type="bootstrap", progress=False)
        fits.append(time.perf_counter() - start)
        return cells

    with ENGINES[engine](folder) as (rows, own):
        cells, peak = ours().frame, peak_resident()
        both = pd.merge(cells, own(), how="outer", on=KEYS)
        assert (both["n"] == both["count"]).all()
        assert_allclose(both[["y", "y_sd"]], both[["mean", "std"]], rtol=1e-9)
        mine, theirs = alternate(ours, own, rounds)
    job = f"`collapse` by {engine} and `sce`, {cells['n'].sum():,} rows in {len(cells):,} cells"
    measured = f"{seconds(mine, theirs)} (the fit: {seconds(np.median(fits[1:]))})"
    return [
        Row(job, f"{engine}'s own group-by", measured, mine / theirs, 1.3, "times its time"),
        Row("the caller's peak resident memory", "", "", peak / 1e9, 1, "GB"),
    ]


def main() -> int:
    """Print the table in Markdown; the exit status is 1 if a target is missed."""
    import pyarrow.parquet as pq

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=200_000_000)
    parser.add_argument("--folder", type=Path, help="keep the Parquet files here, and reuse them")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--engine", choices=ENGINES, help="run only this one")
    options = parser.parse_args()
    missed = False
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(options.folder or scratch) / f"{options.rows}-rows"
        write(folder, options.rows)
        assert sum(pq.read_metadata(f).num_rows for f in folder.glob("*.parquet")) == options.rows
        print("| Job | Beside | Ours / theirs | Result | Target |\n| --- | --- | --- | --- | --- |")
        for engine in [options.engine] if options.engine else ENGINES:
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                for row in fresh.submit(measure, engine, folder, options.rounds).result():
                    print(row.markdown(), flush=True)
                    missed |= not row.met
    print_machine(["pandas", "pyarrow", "duckdb", "dask", "polars"])
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
