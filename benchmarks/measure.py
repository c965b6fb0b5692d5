"""Timing two jobs against each other, and measuring one job's extra memory."""

from __future__ import annotations

import gc
import os
import platform
import time
import tracemalloc
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib.metadata import version
from statistics import median

Job = Callable[[], object]


@dataclass(frozen=True)
class Row:
    """One line of the table: `value` must be at most `limit`, or with `at_least` at least it."""

    job: str
    beside: str
    measured: str
    value: float
    limit: float
    unit: str
    at_least: bool = False

    @property
    def met(self) -> bool:
        return self.value >= self.limit if self.at_least else self.value <= self.limit

    def markdown(self) -> str:
        target = f"at {'least' if self.at_least else 'most'} {self.limit:g}"
        result = f"**{self.value:.2f}** {self.unit}" + ("" if self.met else " (missed)")
        return f"| {self.job} | {self.beside} | {self.measured} | {result} | {target} |"


def alternate(
    first: Job, second: Job, rounds: int, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, float]:
    """Median seconds of each job, run in turn so that both see the same machine."""
    times: tuple[list[float], list[float]] = ([], [])
    for _ in range(rounds):
        for job, record in zip((first, second), times, strict=True):
            start = clock()
            job()
            record.append(clock() - start)
    return median(times[0]), median(times[1])


def seconds(*values: float) -> str:
    """Durations as 'a / b'."""
    return " / ".join(
        f"{value:.2f} s" if value >= 1 else f"{1e3 * value:.3g} ms" for value in values
    )


def print_machine(packages: Iterable[str]) -> None:
    """The line below a table: what it was measured on."""
    machine = f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}"
    print(f"\n{machine}", *(f"{name} {version(name)}" for name in packages), sep=", ")


def peak_bytes(job: Job) -> int:
    """The most memory that Python and numpy held during the job, beyond what they held before."""
    gc.collect()
    tracemalloc.start()
    try:
        job()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
