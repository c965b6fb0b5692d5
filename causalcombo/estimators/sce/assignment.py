"""Checks of ``assignment=``: that the arms overlap, and what bias its weights leave."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array, take_rows
from causalcombo.engine.regression import Slope
from causalcombo.errors import Notes
from causalcombo.estimators.sce.data import ARMS
from causalcombo.estimators.sce.fit import Fit
from causalcombo.inference import Sampling
from causalcombo.inputs.arguments import listing
from causalcombo.questions.checks.counterparts import find_gaps, review_gaps
from causalcombo.questions.checks.model import Imbalance, ModelCheck, Reweighted, distinct_columns


def safer_assignment(fit: Fit) -> str:
    """The call that assumes least about how the covariates set the chance of assignment."""
    data, spec = fit.full.trial.data, fit.spec
    if data.learned is not None:
        if spec.regressor is not None:
            return "No weights do better: narrow the sample to where the arms overlap."
        return "Pass outcome_model='auto'."
    named = ["assignment="] * (data.assignment_x is not None)
    if spec.auto:
        advice = f"Leave {named[0]} out"
    else:
        advice = "Pass method='auto'" + "".join(f" without {name}" for name in named)
    if lacking := [name for name in data.names.assignment if name not in data.names.covariates]:
        advice += f", with the variables of {listing(lacking, 3)} in the formula"
    return advice + "."


@dataclass(frozen=True, eq=False)
class Balance:
    """What a check of the weights needs: the columns `x` of both formulas, and their `terms`.

    The `retained` weights are the sampling weights, times any for what was lost.
    """

    x: Array
    terms: Sequence[str]
    assigned: Array
    retained: Array
    sampling: Sampling
    remedy: str
    #: The columns on which the rows with an outcome can be regressed.
    usable: Sequence[int]

    @classmethod
    def of(cls, fit: Fit) -> Balance | None:
        """None without an assignment model."""
        trial, data, names = fit.full.trial, fit.full.trial.data, fit.full.trial.names
        if data.assignment_x is None:
            return None
        parts = [(data.assignment_x, names.assignment), (data.x, names.covariates)]
        within = names.covariates[: len(names.assignment)] == names.assignment
        (x, terms), weights = distinct_columns(parts[within:]), trial.reweighting
        barred = data.follow_up.passed_over if data.follow_up else ()
        usable = [j for j, term in enumerate(terms) if term not in barred]
        if barred and not usable:
            return None
        retained = trial.weights * weights.full / weights.enrolled
        rows = trial.assigned, retained, trial.sampling
        return cls(take_rows(x, trial.order), terms, *rows, safer_assignment(fit), usable)

    def checks(
        self, slope: Slope, outcomes: Iterable[Array], errors: Iterable[float]
    ) -> Iterator[ModelCheck]:
        """For each outcome's `slope`, beside its standard error."""
        target, imbalance = self.sampling.weights / self.sampling.weights.sum(), None
        arms, signs = [self.assigned == arm for arm in (0, 1)], np.array([-1.0, 1.0])
        # The estimate's error is a contrast of the arms' weighted residuals, over the first stage.
        size = float(slope.loading[arms[1]].sum())
        for outcome, se in zip(outcomes, errors, strict=True):
            scale = float(np.sqrt(target @ (outcome - target @ outcome) ** 2)) or 1.0
            left = slope.errors(outcome) / scale
            means = [
                Reweighted(sign * slope.loading * arm / size, target, self.retained * arm, left)
                for sign, arm in zip(signs, arms, strict=True)
            ]
            if imbalance is None:
                terms = [self.terms[j] for j in self.usable]
                x = self.x if len(terms) == len(self.terms) else self.x[:, self.usable]
                imbalance = Imbalance(x, terms, means, self.sampling)
            else:
                imbalance.regress(means)
            yield imbalance.check(signs, float(slope.loading @ outcome), se, scale * size)


def check_assignment(fit: Fit, balance: Balance, notes: Notes) -> ModelCheck:
    """The check of TSLS, or of `iv` if that is the anchor."""
    trial, names = fit.full.trial, fit.full.trial.names
    arms = [(name, trial.assigned == code) for code, name in enumerate(ARMS)]
    # Assignment is random given its own terms, so only those need counterparts.
    own = balance.x[:, : len(names.assignment) - 1], names.assignment[1:]
    review_gaps(find_gaps(*own, trial.weights, arms, trial.sampling.counts), notes, "the sample")

    name = "iv" if fit.spec.anchor == "iv" else "tsls"
    lines = trial.x[:, : 1 if name == "iv" else None]
    slope = Slope(lines, trial.reweighting.full, trial.assigned, trial.treated)
    se = fit.candidates.se[fit.candidates.names.index(fit.spec.anchor)]
    (check,) = balance.checks(slope, [trial.scale * trial.outcome], [se])
    if check.matters:
        notes.warn(
            check.warning(name, f"The other candidates share those weights. {balance.remedy}")
        )
    return check
