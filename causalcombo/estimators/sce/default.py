"""What the data decide when the call leaves it open: whom to compare, and with what weights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import EstimationError
from causalcombo.estimators.sce import checks
from causalcombo.estimators.sce.data import Data
from causalcombo.estimators.sce.overlap import determined_by, find_overlap
from causalcombo.estimators.sce.randomness import is_predicted
from causalcombo.estimators.sce.reading import Reading
from causalcombo.estimators.sce.spec import Spec
from causalcombo.estimators.sce.trial import Trial
from causalcombo.inputs.arguments import listing, rows_text
from causalcombo.nuisance.blocks.checks import CLEARLY_PREDICTED, strata_test
from causalcombo.nuisance.propensity.learned import learned_index


def settle(spec: Spec, reading: Reading) -> Data:
    """The data to fit, with any weights that their assignment calls for."""
    data = reading.data
    checks.check_variation(data)
    chooses = spec.auto and data.assignment_x is None
    if chooses and data.blocks is None and not reading.strata_block:
        pvalue = strata_test(data.sampling, data.assigned, data.sampling.weights)
        if pvalue is not None and pvalue < CLEARLY_PREDICTED:
            return settle(spec, reading.blocked_by_strata())
    learns = spec.auto or spec.learned or (spec.regressor and spec.regressor.built_in)
    if not learns or (data.x.shape[1] == 1 and not spec.learned):
        return data
    trial = Trial(replace(data, assignment_x=None, attrition=None, follow_up=None))
    overlap = find_overlap(trial)
    # A named model keeps every row, so most of them must overlap for anything to be learned.
    if overlap.determined or (not chooses and trial.weights @ (2 * overlap.lone - 1) > 0):
        return _as_written(spec, data)
    # What no regression may adjust for is left to the weights.
    barred = data.follow_up.passed_over if data.follow_up else ()
    weighs = spec.learned or (chooses and (bool(barred) or is_predicted(trial)))
    if chooses and overlap.lone.any() and (weighs or overlap.clear):
        lone = overlap.lone[trial.place]
        return settle(spec, reading.among(~lone, _one_arm_warning(data, lone)))
    if not weighs:
        return _without(data, barred)
    index = learned_index(data.x, data.assigned, data.sampling, spec.errors)
    if determined_by(trial, index.values[trial.order]):
        return _as_written(spec, data)
    names = data.names
    names = replace(names, assignment=names.covariates, assignment_terms=names.covariate_terms)
    return _without(replace(data, names=names, assignment_x=data.x, learned=index), barred)


def _without(data: Data, columns: tuple[str, ...]) -> Data:
    """The same data, with these columns out of the regressions."""
    if not columns:
        return data
    kept = [j for j, name in enumerate(data.names.covariates) if name not in columns]
    names = replace(data.names, covariates=tuple(data.names.covariates[j] for j in kept))
    return replace(data, x=data.x[:, kept], names=names)


def _as_written(spec: Spec, data: Data) -> Data:
    start = f"The covariates determine the instrument {data.names.instrument!r}, so"
    if spec.regressor is not None and not spec.regressor.built_in:
        raise EstimationError(
            f"{start} only the formula's own form identifies the effect, and "
            f"{spec.regressor.name} would undo it. Leave outcome_model= out."
        )
    if spec.candidates[spec.anchor].needs_overlap:
        raise EstimationError(
            f"{start} the arms have no like people for the anchor {spec.anchor!r} to compare. Use "
            "anchor='tsls'."
        )
    return replace(data, determined=True)


def _one_arm_warning(data: Data, lone: Array) -> str:
    """Name the levels that only the `lone` rows have, or else the columns that set them apart."""
    x, names = data.x[:, 1:], data.names.covariates[1:]
    low, high = x[~lone].min(axis=0), x[~lone].max(axis=0)
    apart = [f"{names[j]} is not {low[j]:g}" for j in np.flatnonzero(low == high)]
    where = f" (where {listing(apart, 5)})" if apart else ""
    count = rows_text(data.sampling.rows["data"].count(lone))
    return (
        f"Some levels of the covariates have just one arm of {data.names.instrument!r}, and so no "
        f"comparison. That leaves out {count}{where}; the effect is that of the other levels."
    )
