"""Refuse a design that identifies no effect."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import Array, independent_columns
from causalcombo.errors import EstimationError
from causalcombo.estimators.sce.batch import Batch
from causalcombo.estimators.sce.data import ARMS, Data
from causalcombo.estimators.sce.trial import Trial
from causalcombo.inference import NO_UPTAKE, refuse_constant, refuse_lone_groups
from causalcombo.inputs.arguments import listing
from causalcombo.inputs.formulas.factors import term_of
from causalcombo.nuisance.propensity.inverse_chance import InverseChance

_MINOR = 0.05


def check_first_stage(full: Batch) -> None:
    """Refuse an instrument that has no variation of its own, or does not move the treatment."""
    data, names, first_stage = full.trial.data, full.trial.names, full.reduced_form[1][0]
    if np.isnan(first_stage):
        if independent_columns(np.column_stack([data.x, data.assigned]))[-1]:
            raise EstimationError(
                f"Under the weights {names.instrument!r} hardly varies, given the covariates. Look "
                "for extreme sampling weights, or for outlying covariates in assignment=."
            )
        raise EstimationError(
            f"The covariates absorb the instrument {names.instrument!r}, so it has no variation of "
            f"its own. {_unabsorbing(data)}"
        )
    if abs(first_stage) <= NO_UPTAKE * full.trial.step:
        given = " given the covariates" if data.x.shape[1] > 1 else ""
        raise EstimationError(
            f"The instrument {names.instrument!r} does not move the treatment {names.treatment!r}: "
            f"uptake is the same in both arms{given}, so there are no compliers. Check the two "
            "columns, and that no covariate repeats the treatment."
        )


def check_variation(data: Data) -> None:
    """Refuse a constant outcome, an arm of one row or cluster, and a horizon out of reach."""
    names, sampling = data.names, data.sampling
    if data.follow_up is not None:
        data.follow_up.check_horizon(_followed(data))
    refuse_constant(f"outcome {names.outcome!r}", data.outcome, sampling.nobs)
    refuse_constant(f"treatment {names.treatment!r}", data.treated, sampling.nobs)
    arms = {f"The {arm} arm of {names.instrument!r}": code for code, arm in enumerate(ARMS)}
    refuse_lone_groups({name: data.assigned == code for name, code in arms.items()}, sampling)


def _followed(data: Data) -> dict[str, Array]:
    """Each arm, and its treated and its untreated unless they are too few to move the risk far."""
    groups, weights = {}, data.sampling.weights
    for code, name in enumerate(ARMS):
        groups[name] = arm = data.assigned == code
        for taken, kind in enumerate(("untreated", "treated")):
            if weights @ (own := arm & (data.treated == taken)) > _MINOR * (weights @ arm):
                groups[f"{kind} {name}"] = own
    return groups


def _unabsorbing(data: Data) -> str:
    """Name whole terms without which the instrument varies again."""
    terms = np.array([term_of(name) for name in data.names.covariates])
    kept, dropped = np.ones(len(terms), dtype=bool), []
    while not independent_columns(np.column_stack([data.x[:, kept], data.assigned]))[-1]:
        dropped.append(_closest(data.x[:, kept], data.assigned, tuple(terms[kept].tolist())))
        kept &= terms != dropped[-1]
    advice = f"Take {listing(map(repr, dropped))} out of the formula."
    if (terms == dropped[0]).sum() > 1 and not data.sampling.clusters:
        advice += " If whole levels were assigned, pass that variable as cluster= instead."
    return advice


def _closest(x: Array, target: Array, names: tuple[str, ...]) -> str:
    """The column that contributes most to a least squares fit of `target`."""
    standard = (x[:, 1:] - x[:, 1:].mean(axis=0)) / x[:, 1:].std(axis=0)
    coefficients = np.linalg.lstsq(standard, target - target.mean(), rcond=None)[0]
    return names[1 + int(np.abs(coefficients).argmax())]


def check_overlap(trial: Trial) -> None:
    """Refuse an assignment model under which some rows could only have been in one arm."""
    model = trial.reweighting.assignment
    if not isinstance(model, InverseChance) or trial.data.assignment_x is None:
        return
    certain = model.certain
    if certain.any():
        drift = certain * (2 * trial.assigned - 1)
        x = trial.data.assignment_x[trial.order]
        raise EstimationError(
            f"The assignment model predicts {trial.names.instrument!r} perfectly for "
            f"{trial.sampling.people.count(certain):,} of {trial.sampling.nobs:,} rows, chiefly "
            f"through {_closest(x, drift, trial.names.assignment)!r}. The other arm has no rows "
            "like them, so the effect is not identified there. Leave assignment= out, and the "
            "default sets such rows aside; or merge or drop that term."
        )
    if not model.converged:
        raise EstimationError(
            "The assignment model did not converge. Look for extreme covariate values or sampling "
            "weights, or use fewer terms."
        )
