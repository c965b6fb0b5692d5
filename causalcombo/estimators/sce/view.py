"""What `sce` hands to the questions: treated and untreated compliers.

The synthetic estimate is not linear in the outcome, so it has no means of its own. They are the
anchor's if that is the Wald ratio, and otherwise those of two-stage least squares. Their errors
are sandwiches, since a ratio's draws have no variance under a weak instrument.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from causalcombo.comparison import Arms, Comparison
from causalcombo.comparison.abilities import Trait, marked
from causalcombo.comparison.compliers import Compliers
from causalcombo.comparison.core import Named
from causalcombo.engine.linalg import Array
from causalcombo.estimators.sce.data import Data
from causalcombo.estimators.sce.spec import Spec
from causalcombo.estimators.sce.trial import Trial
from causalcombo.inputs import Columns


def compliers_of(trial: Trial) -> Compliers:
    """Their means by two-stage least squares."""
    data, weights = trial.data, trial.reweighting
    zero, one = trial.sampling.compared.codings.get("instrument", (0, 1))
    headings = (str(zero), str(one)) if data.swapped else (str(one), str(zero))
    arms = Arms(
        trial.assigned,
        trial.treated,
        weights.design,
        weights.lost,
        names=("assigned", "control"),
        headings=("Assigned", "Control") if (zero, one) == (0, 1) else headings,
    )
    return Compliers(arms, trial.sampling, _regressors(data), -1 if data.swapped else 1, data.dose)


def _regressors(data: Data) -> Callable[[], Array]:
    """The formula makes them again, unless other models have added or removed columns."""
    assert data.covariates is not None
    fewer = data.follow_up is not None and data.follow_up.passed_over
    if data.covariates.matrices or data.names.borrowed or data.names.predicted or fewer:
        return partial(np.asarray, data.x)
    return partial(data.covariates.matrix, "covariates")


def comparison_of(trial: Trial, spec: Spec, tsls: Compliers, named: Named | None) -> Comparison:
    """`named` is for the check of an assignment model that the call named."""
    data, names, order, anchor = trial.data, trial.names, trial.order, spec.anchor
    assert data.covariates is not None
    columns, censoring = None, trial.reweighting.censoring
    if data.covariates.matrices or names.borrowed:
        terms = names.covariates[1 : data.x.shape[1] - len(names.predicted)]
        columns = Columns(data.x[order, 1 : 1 + len(terms)], terms, np.ones(len(order), bool))
    observed = True if data.attrition is None else data.attrition.observed[order]
    how = "the Wald ratio, without covariates" if anchor == "iv" else "two-stage least squares"
    remark = (
        f"The compliers' outcomes are compared by {how}"
        + (", as in the anchor" if anchor in ("iv", "tsls") else "")
        + ". The candidates are not combined, since that serves only the mean."
    )
    traits = {Trait.DETERMINED: data.determined, Trait.COMPLETE: data.attrition is None}
    traits[Trait.DOSE] = data.dose
    return Comparison(
        sampling=trial.sampling,
        errors=spec.sandwich,
        terms=data.covariates,
        outcome=np.where(observed, data.outcome[order], np.nan),
        averages=replace(tsls, x=None) if anchor == "iv" else tsls,
        population="compliers" if trial.sampling.target is None else "the target's compliers",
        groups=() if data.dose else ("treated", "control"),
        linked=tsls.arms,
        instrumented=True,
        inverts=spec.inverts or (spec.auto and anchor not in ("iv", "tsls")),
        follow_up=None if censoring is None else censoring.follow_up,
        method="Wald ratio" if anchor == "iv" else "TSLS",
        remarks=[remark],
        named=named,
        fitted_columns=columns,
        stated=marked(traits),
    )
