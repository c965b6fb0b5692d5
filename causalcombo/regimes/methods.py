"""The table of methods, with the settings that each accepts."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from causalcombo.regimes import debiased, paper
from causalcombo.regimes.curves import CurveFit
from causalcombo.regimes.features import Features
from causalcombo.regimes.nuisance import Library, Ridge
from causalcombo.regimes.psd import PSD_LEARNERS
from causalcombo.regimes.samples import Study
from causalcombo.regimes.search import Grid

STAGES = ("psd", "effect")
BASES = ("kernel", "linear")

# Multiples of the root of the number of covariates, which is how distances between rows grow.
# With the linear basis they serve the nuisance regressions only, and one is enough.
_RELATIVE_BANDWIDTHS = {"kernel": (0.7, 1.4, 2.8), "linear": (1.0,)}
# The ranges that Appendix D.1 searches.
_PAPER_BANDWIDTHS = tuple(np.geomspace(1, 10, 5).tolist())
_PAPER_PENALTIES = {
    "psd": tuple(np.geomspace(1e-5, 1e5, 11).tolist()),
    "effect": tuple(np.geomspace(1e-5, 1e5, 21).tolist()),
}


@dataclass(frozen=True)
class Settings:
    """The user's choices. Bandwidths and penalties are by stage, and absent where not given."""

    method: str
    basis: str
    design: str
    trim: float = 0.0
    bandwidths: Mapping[str, Sequence[float]] = field(default_factory=dict)
    penalties: Mapping[str, Sequence[float]] = field(default_factory=dict)

    @property
    def omits_bias(self) -> bool:
        """Whether the curve is penalised and its bands make no allowance for that."""
        return self.basis == "kernel" and "penalty" in METHODS[self.method].options


class Candidates:
    """The features that each stage may use: one set for each bandwidth, or the linear columns."""

    def __init__(self, settings: Settings, kernels: Features, linear: Features) -> None:
        n_covariates = linear.n_linear - 1
        default = METHODS[settings.method].bandwidths(n_covariates, settings.basis)
        widths = {stage: sorted(settings.bandwidths.get(stage, default)) for stage in STAGES}
        # Stages that share a bandwidth share its object, and with it the moments in the library.
        at = {width: kernels.at(width) for stage in STAGES for width in widths[stage]}
        self.psd = [at[width] for width in widths["psd"]] if n_covariates else [linear]
        self.effect = [at[w] for w in widths["effect"]] if settings.basis == "kernel" else [linear]


@dataclass(frozen=True)
class Problem:
    """What a method starts from. The rows of `study` have their ``u``, ``t`` and ``psd``."""

    study: Study
    library: Library
    settings: Settings
    candidates: Candidates
    psd: Ridge
    late: float


def _debiased(problem: Problem) -> CurveFit:
    candidates = problem.candidates.effect
    if problem.settings.basis == "linear":
        return debiased.fit_linear(problem.study, candidates[0], problem.psd)
    features = candidates[0].at(*(candidate.bandwidths[0] for candidate in candidates))
    tick = problem.library.tick
    return debiased.fit_kernel(problem.study, features, problem.psd, problem.late, tick)


def _paper(method: paper.Method, problem: Problem) -> CurveFit:
    settings = problem.settings
    penalties = _PAPER_PENALTIES | ({"effect": (0.0,)} if settings.basis == "linear" else {})
    grids = {
        stage: Grid(features, settings.penalties.get(stage, penalties[stage]))
        for stage, features in zip(
            STAGES, (problem.candidates.psd, problem.candidates.effect), strict=True
        )
    }
    learner = PSD_LEARNERS[settings.design]
    return paper.fit_paper(method, problem.library, learner, grids, settings.trim)


@dataclass(frozen=True)
class Method:
    """One value of ``method=``."""

    fit: Callable[[Problem], CurveFit]
    # The default bandwidths for a number of covariates and a basis.
    bandwidths: Callable[[int, str], Sequence[float]] = lambda q, basis: _PAPER_BANDWIDTHS
    bases: tuple[str, ...] = BASES
    options: tuple[str, ...] = ("penalty", "trim")
    # Whether kernels measure distance after the covariates' correlations are removed. A fit then
    # depends on the span of the formula's columns alone, not on an origin or a reference level.
    whitened: bool = False


METHODS = {
    "debiased": Method(
        _debiased,
        bandwidths=lambda q, basis: [share * q**0.5 for share in _RELATIVE_BANDWIDTHS[basis]],
        options=(),
        whitened=True,
    ),
    "dwls": Method(partial(_paper, paper.dwls)),
    "iwls": Method(partial(_paper, paper.iwls)),
    "sep": Method(partial(_paper, paper.sep), bases=("kernel",)),
    "dls": Method(partial(_paper, paper.dls), options=("penalty",)),
}
