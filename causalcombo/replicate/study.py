"""What the studies share: their options, the Monte Carlo loop, and the report they return."""

from __future__ import annotations

import threading
import warnings
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from causalcombo.engine.parallel import progress_bar, run_tasks
from causalcombo.errors import CausalComboError, CausalComboWarning, DataError
from causalcombo.report import PAPER, Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Record: TypeAlias = Mapping[str, Any]
OneRun: TypeAlias = Callable[[Record, int], Record | Sequence[Record]]
Name = TypeVar("Name", str, tuple[str, ...])

_TICK_SECONDS = 0.5
_SCE_CANDIDATES = 9


@dataclass(frozen=True)
class Options:
    """The command line's choices. `runs` None means the study's own number."""

    runs: int | None = None
    parts: tuple[str, ...] = ()
    seed: int = 0
    n_jobs: int | None = None
    progress: bool | None = None

    def select(self, parts: Sequence[str]) -> list[str]:
        """The parts of a study that were asked for: all of them unless some are named."""
        if unknown := [part for part in self.parts if part not in parts]:
            raise DataError(f"There is no part {unknown[0]!r}. Choose from {', '.join(parts)}.")
        return [part for part in parts if part in self.parts or not self.parts]

    def each_part(self, parts: Sequence[str]) -> Iterator[str]:
        """The same parts, with their progress shown."""
        return tracked(self.select(parts), "Parts", self.progress)

    def sce_errors(self, draws: int) -> tuple[dict[str, Any], str]:
        """The keywords that give `sce` a draw for each run, or else `draws`, and a note on them."""
        draws = draws if self.runs is None else self.runs
        if draws <= _SCE_CANDIDATES:
            return {"cov_type": "HC0"}, (
                f"The errors of sce are from the sandwich, since {draws} bootstrap draws (--runs) "
                f"cannot give a covariance of {_SCE_CANDIDATES} candidates."
            )
        return {"n_boot": draws}, f"The errors of sce are from {draws:,} bootstrap draws (--runs)."


def tracked(names: Collection[Name], description: str, progress: bool | None) -> Iterator[Name]:
    """Yield the names of some steps, under a bar whose clock runs however long each one takes.

    A step's own bar appears only after two seconds, so a series of short steps would show nothing.
    """
    done = threading.Event()
    with progress_bar(len(names), description, progress, "step") as bar:
        # Steps differ too much for a forecast. tqdm would learn to pass over updates of zero.
        bar.bar_format = "{l_bar}{bar}| {n_fmt}/{total_fmt} [{elapsed}{postfix}]"
        bar.miniters, bar.dynamic_miniters, bar.mininterval = 0, False, 0

        def tick() -> None:
            while not bar.disable and not done.wait(_TICK_SECONDS):
                bar.update(0)

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            for name in names:
                bar.set_postfix_str(name if isinstance(name, str) else " ".join(name), False)
                bar.update(0)
                yield name
                bar.update()
        finally:
            done.set()
            clock.join()


@dataclass
class Report:
    """A study's tables and figures by file name. A figure is drawn only if it is saved."""

    tables: dict[str, Table] = field(default_factory=dict)
    figures: dict[str, Callable[[Axes], object]] = field(default_factory=dict)

    def add_table(
        self,
        name: str,
        frame: pd.DataFrame,
        title: str,
        *,
        digits: int | Mapping[Any, int] | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        """Add a table; `digits` fixes the decimals of all columns, or of some by name."""
        self.tables[name] = Table(frame, title=title, digits=digits, notes=notes, look=PAPER)

    def as_text(self) -> str:
        """All the tables."""
        return "\n\n".join(table.as_text() for table in self.tables.values())

    def save(self, folder: Path, prefix: str) -> list[Path]:
        """Write each table as CSV and LaTeX, and each figure as PDF and PNG."""
        from matplotlib.figure import Figure

        written = []
        for name, table in self.tables.items():
            written += [table.save(folder / f"{prefix}-{name}.{kind}") for kind in ("csv", "tex")]
        for name in tracked(self.figures, "Figures", None):
            figure = Figure(figsize=(7.0, 4.5), layout="constrained")
            ax = figure.subplots()
            ax.spines[["top", "right"]].set_visible(False)
            self.figures[name](ax)
            for kind in ("pdf", "png"):
                written.append(folder / f"{prefix}-{name}.{kind}")
                figure.savefig(written[-1], dpi=150)
        return written


def simulate(
    one_run: OneRun,
    cells: Sequence[Record],
    runs: int,
    options: Options,
    *,
    description: str = "Simulation",
    chunk: int = 20,
) -> pd.DataFrame:
    """Call ``one_run(cell, seed)`` for each cell, `runs` times unless the options say otherwise.

    A run returns one record or several. The frame has a row for each, with the cell's own keys,
    ``run``, and ``failure``: the message of one of our errors, or an empty string. A run's seed
    depends on ``options.seed``, the cell and the run's number, and on nothing else.
    """
    runs = runs if options.runs is None else options.runs
    tasks = [
        (cell, range(start, min(start + chunk, runs)))
        for cell in cells
        for start in range(0, runs, chunk)
    ]
    chunks = run_tasks(
        partial(_run_chunk, one_run, options.seed),
        tasks,
        sizes=[len(numbers) for _, numbers in tasks],
        n_jobs=options.n_jobs,
        progress=options.progress,
        description=description,
        unit="run",
    )
    return pd.DataFrame([record for records in chunks for record in records])


def _run_chunk(one_run: OneRun, seed: int, task: tuple[Record, range]) -> list[Record]:
    cell, numbers = task
    cell_key = zlib.crc32(repr(sorted((key, str(value)) for key, value in cell.items())).encode())
    records: list[Record] = []
    for run in numbers:
        own_seed = int(np.random.SeedSequence([seed, cell_key, run]).generate_state(1)[0])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", CausalComboWarning)
                outcome = one_run(cell, own_seed)
        except CausalComboError as error:
            outcome = {"failure": str(error)}
        for record in [outcome] if isinstance(outcome, Mapping) else outcome:
            records.append({**cell, "run": run, "failure": "", **record})
    return records


def mean_with_error(values: Any) -> tuple[float, float]:
    """The mean of the values that are not NaN, and its Monte Carlo standard error."""
    series = pd.Series(values, dtype=float).dropna()
    return float(series.mean()), float(series.sem())
