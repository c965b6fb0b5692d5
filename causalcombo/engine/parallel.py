"""The one joblib loop, and its progress bar."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import cloudpickle
from tqdm import TqdmWarning

# In a notebook without ipywidgets it asks for them, though most fits never show a bar.
with warnings.catch_warnings(action="ignore", category=TqdmWarning):
    from tqdm.auto import tqdm

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")

_QUIET_SECONDS = 2.0


def progress_bar(total: int, description: str, progress: bool | None, unit: str = "it") -> Any:
    """Open a tqdm bar, to be used in a ``with`` block.

    With `progress` None it appears after two seconds, and only in a terminal or in a notebook that
    has ipywidgets.
    """
    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        disable=None if progress is None else not progress,
        delay=0 if progress else _QUIET_SECONDS,
        leave=False,
    )


def run_tasks(
    function: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    *,
    sizes: Sequence[int] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    description: str = "",
    unit: str = "it",
) -> list[Outcome]:
    """Apply `function` to each task on joblib's current backend, keeping the order.

    The backend is the user's to choose, so even one job goes through joblib. Warnings raised
    on a worker are lost: `function` should return its failures as data.
    """
    sizes = [1] * len(tasks) if sizes is None else sizes
    outcomes = []
    with progress_bar(sum(sizes), description, progress, unit) as bar:
        # A delayed bar appears at its next update, and the first task may take much longer.
        reveal = threading.Timer(_QUIET_SECONDS + 0.1, bar.update, (0,))
        if not bar.disable:
            reveal.start()
        try:
            for outcome, size in zip(_stream(function, tasks, n_jobs), sizes, strict=True):
                outcomes.append(outcome)
                bar.update(size)
        finally:
            reveal.cancel()
    return outcomes


def _stream(
    function: Callable[[Task], Outcome], tasks: Sequence[Task], n_jobs: int | None
) -> Iterator[Outcome]:
    from joblib import Parallel, delayed

    try:
        pool = Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:
        # Some backends, multiprocessing among them, hand results back only all at once.
        # That one also sends work by plain pickle, which cannot carry a user's lambda.
        pool = Parallel(n_jobs=n_jobs)
        function = partial(_unpack_and_call, cloudpickle.dumps(function))
    yield from pool(delayed(function)(task) for task in tasks)


def _unpack_and_call(packed: bytes, task: Any) -> Any:
    return cloudpickle.loads(packed)(task)
