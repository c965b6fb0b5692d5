"""The table of methods, with the settings that each accepts."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.estimators.late_2rd import paper
from causalcombo.estimators.late_2rd.checks import NOT_IDENTIFIED
from causalcombo.estimators.late_2rd.regressions.moments import Library
from causalcombo.estimators.late_2rd.regressions.psd import PSD_LEARNERS
from causalcombo.estimators.late_2rd.regressions.search import Grid
from causalcombo.estimators.late_2rd.signal import Unlinked
from causalcombo.questions.effects import debiased
from causalcombo.questions.effects.curves import CurveFit
from causalcombo.questions.effects.features import Features
from causalcombo.questions.effects.modifiers import Modifiers

STAGES = ("psd", "effect")
BASES = ("kernel", "linear")
#: A curve, and the PSD that it was fitted with.
Fitted = tuple[CurveFit, Callable[[Array], Array]]

# Multiples of the root of the number of covariates, which is how distances between rows grow.
# The nuisance regressions choose among them.
_RELATIVE_BANDWIDTHS: dict[str, dict[str, tuple[float, ...]]] = {
    "kernel": {"psd": (0.7, 1.4, 2.8), "effect": (debiased.RELATIVE_BANDWIDTH,)}
}
_RELATIVE_BANDWIDTHS["linear"] = dict.fromkeys(STAGES, (1.0,))
# The ranges that Appendix D.1 searches.
_PAPER_BANDWIDTHS = tuple(np.geomspace(1, 10, 5).tolist())
_PAPER_PENALTIES = {
    "psd": tuple(np.geomspace(1e-5, 1e5, 11).tolist()),
    "effect": tuple(np.geomspace(1e-5, 1e5, 21).tolist()),
}


@dataclass(frozen=True)
class Problem:
    """What a method starts from. Features and the user's penalties are by stage."""

    library: Library
    signal: Unlinked
    modifiers: Modifiers
    features: Mapping[str, Sequence[Features]]
    penalties: Mapping[str, Sequence[float]]
    design: str
    trim: float

    @property
    def linear(self) -> bool:
        """Whether the effect's basis is the formula's own columns."""
        return not self.features["effect"][0].bandwidths


def _at_least(floor: float, psd: Callable[[Array], Array], x: Array) -> Array:
    return np.maximum(psd(x), floor)


def _debiased(problem: Problem) -> Fitted:
    signal, modifiers = problem.signal, problem.modifiers
    psd = partial(_at_least, -0.5 if signal.changes_sign else 0.0, signal.adjusted.predict_psd)
    if problem.linear:
        # Either basis ranks by the outcome samples' cross products, whatever the target.
        if signal.samples.shift is not None:
            signal = replace(signal, population=signal.samples.outcomes)
        return debiased.fit_linear(signal, modifiers.linear, NOT_IDENTIFIED), psd
    bandwidths = [candidate.bandwidths[0] for candidate in problem.features["effect"]]
    return debiased.fit_kernel(signal, modifiers, bandwidths, problem.library.tick), psd


def _paper(method: paper.Method, problem: Problem) -> Fitted:
    penalties = {**_PAPER_PENALTIES, **({"effect": (0.0,)} if problem.linear else {})}
    grids = {
        stage: Grid(problem.features[stage], problem.penalties.get(stage, penalties[stage]))
        for stage in STAGES
    }
    learner = PSD_LEARNERS[problem.design]
    return paper.fit_paper(method, problem.library, learner, grids, problem.trim)


@dataclass(frozen=True)
class Method:
    """One value of ``method=``."""

    fit: Callable[[Problem], Fitted]
    # The default bandwidths for a number of covariates, a basis and a stage.
    bandwidths: Callable[[int, str, str], Sequence[float]] = lambda *_: _PAPER_BANDWIDTHS
    bases: tuple[str, ...] = BASES
    options: tuple[str, ...] = ("penalty", "trim")
    # Whether kernels measure distance after the covariates' correlations are removed.
    whitened: bool = False
    # Whether it fits a PSD of its own, so that the cross-fitted one serves the headline alone.
    own_psd: bool = True


METHODS = {
    "debiased": Method(
        _debiased,
        bandwidths=lambda q, basis, stage: [k * q**0.5 for k in _RELATIVE_BANDWIDTHS[basis][stage]],
        options=(),
        whitened=True,
        own_psd=False,
    ),
    "dwls": Method(partial(_paper, paper.dwls)),
    "iwls": Method(partial(_paper, paper.iwls)),
    "sep": Method(partial(_paper, paper.sep), bases=("kernel",)),
    "dls": Method(partial(_paper, paper.dls), options=("penalty",)),
}
