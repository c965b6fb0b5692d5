"""The checked options of `late_2rd`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from causalcombo.errors import DataError
from causalcombo.estimators.late_2rd.methods import BASES, METHODS, STAGES
from causalcombo.estimators.late_2rd.regressions.psd import PSD_LEARNERS
from causalcombo.inference import ErrorSpec, read_errors
from causalcombo.inputs import check_integer, check_number, choose
from causalcombo.inputs.arguments import listing

_MOST_CENTRES = 1000


@dataclass(frozen=True)
class Spec:
    """The user's choices. Bandwidths and penalties are by stage, and absent where not given."""

    method: str
    basis: str
    design: str | None
    trim: float
    bandwidths: Mapping[str, Sequence[float]]
    penalties: Mapping[str, Sequence[float]]
    n_centres: int
    errors: ErrorSpec

    @property
    def default(self) -> bool:
        """Whether the method is ours, and not one of the paper's."""
        return self.method == "debiased"

    @property
    def omits_bias(self) -> bool:
        """Whether the curve is penalised and its bands make no allowance for that."""
        return self.basis == "kernel" and "penalty" in METHODS[self.method].options


def read_spec(
    *,
    method: Any,
    basis: Any,
    design: Any,
    bandwidth: Any,
    penalty: Any,
    trim: Any,
    n_centres: Any,
    cov_type: Any,
    n_boot: Any,
    seed: Any,
    n_jobs: Any,
    progress: Any,
) -> Spec:
    """Check the keywords that need no data."""
    method, basis = choose("method", method, METHODS), choose("basis", basis, BASES)
    entry = METHODS[method]
    if basis not in entry.bases:
        raise DataError(f"method={method!r} needs basis={entry.bases[0]!r}.")
    for name, value in (("penalty", penalty), ("trim", trim)):
        if value is not None and name not in entry.options:
            takers = [other for other in METHODS if name in METHODS[other].options]
            raise DataError(
                f"method={method!r} has no {name}=; it is for {listing(map(repr, takers))}."
            )
    if check_integer("n_centres", n_centres, 1) > _MOST_CENTRES:
        raise DataError(f"n_centres can be at most {_MOST_CENTRES:,}, not {n_centres:,}.")
    return Spec(
        method,
        basis,
        None if design is None else choose("design", design, PSD_LEARNERS),
        0.0 if trim is None else check_number("trim", trim, 0, 0.5),
        _by_stage("bandwidth", bandwidth, 1e-6),
        _by_stage("penalty", penalty, 1e-12),
        int(n_centres),
        read_errors(cov_type, n_boot, seed, n_jobs, progress, draws=200),
    )


def _by_stage(argument: str, value: Any, least: float) -> dict[str, list[float]]:
    """Read a number or several, or a dict of those by stage."""
    given = value if isinstance(value, Mapping) else dict.fromkeys(STAGES, value)
    grids = {}
    for stage, entry in given.items():
        if entry is None:
            continue
        several = np.iterable(entry) and not isinstance(entry, str)
        numbers = {check_number(argument, v, least, 1e12) for v in (entry if several else [entry])}
        if not numbers:
            raise DataError(f"{argument} is empty. Give a number, or several to choose from.")
        grids[choose(f"A key of {argument}", stage, STAGES)] = sorted(numbers)
    return grids
