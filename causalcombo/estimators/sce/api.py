"""`sce`, the synthetic estimator of the complier average causal effect."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeAlias, Unpack, overload

from causalcombo.combining import JointResult, by_groups
from causalcombo.comparison.abilities import Trait, marked, require_given
from causalcombo.comparison.aim import Aim, frames_of
from causalcombo.errors import Notes
from causalcombo.estimators.options import By, CovType, Fits, Missing, Shared
from causalcombo.estimators.sce.adjusted import adjust
from causalcombo.estimators.sce.data import Data
from causalcombo.estimators.sce.default import settle
from causalcombo.estimators.sce.details import with_arms
from causalcombo.estimators.sce.fit import fit
from causalcombo.estimators.sce.instruments.reading import read_study
from causalcombo.estimators.sce.instruments.steps import without_arms
from causalcombo.estimators.sce.large import on_large_data
from causalcombo.estimators.sce.model import read_model
from causalcombo.estimators.sce.reading import asks_to_learn, read_rows
from causalcombo.estimators.sce.result import SceResult
from causalcombo.estimators.sce.spec import read_selection, read_spec
from causalcombo.estimators.sce.textbook import Textbook
from causalcombo.inference import ErrorSpec, read_errors
from causalcombo.inputs import Source, caller_scope, read_missing
from causalcombo.inputs.frames.groups import once
from causalcombo.nuisance.censoring import read_surv
from causalcombo.nuisance.learners import is_learner
from causalcombo.questions.diagnostics.target import review_target

Method: TypeAlias = Literal["auto", "paper"]
Bias: TypeAlias = Literal["raw", "shrunk", "split"]
Interval: TypeAlias = Literal["auto", "anderson-rubin", "widened", "paper"]
OutcomeModel: TypeAlias = Literal["auto", "linear"] | Fits


class Options(Shared, total=False):
    treatment: Any
    instrument: Any
    method: Method | None
    anchor: str | None
    candidates: Any
    bias: Bias
    max_risk: float | None
    assignment: str | None
    outcome_model: OutcomeModel | None
    blocks: Any
    attrition: str | None
    horizon: float | None
    target: Any
    interval: Interval


@overload
def sce(formula: str, data: Any, *, by: None = None, **options: Unpack[Options]) -> SceResult: ...
@overload
def sce(formula: str, data: Any, *, by: By, **options: Unpack[Options]) -> JointResult: ...
@on_large_data
@by_groups(frames_of)
def sce(
    formula: str,
    data: Any,
    *,
    treatment: Any = None,
    instrument: Any = None,
    method: Method | None = None,
    anchor: str | None = None,
    candidates: Any = None,
    bias: Bias = "raw",
    max_risk: float | None = None,
    assignment: str | None = None,
    outcome_model: OutcomeModel | None = None,
    blocks: Any = None,
    attrition: str | None = None,
    horizon: float | None = None,
    target: Any = None,
    treated: Any = None,
    cov_type: CovType | None = None,
    interval: Interval = "auto",
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    by: Any = None,
    missing: Missing = "drop",
    n_boot: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> SceResult | JointResult:
    """Estimate the complier average causal effect (CACE) by combining several estimators.

    One candidate, the anchor, is presumed unbiased. The others are often more precise but may be
    biased, and get the weights that minimise the estimated mean squared error of the average.

    The plain call needs no curves or products in its formula. It adjusts flexibly for the
    covariates, reweights the arms if they predict assignment, allows for missing outcomes, and
    gives an interval that holds however weak the instrument is. With several instruments its
    anchor is UJIVE, which unlike TSLS does not lean toward OLS when they are many. For a treatment
    with more than two values, the effect is the average causal response (ACR) to one more unit.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + x2 + [d ~ z]"`` for outcome ``y``, treatment taken ``d`` and assignment ``z``;
        or ``"y ~ x1 + x2"`` with `treatment` and `instrument`. The covariates must be unaffected
        by assignment. ``d`` may be a dose, and ``z`` any terms, as in ``[d ~ z1 + C(judge)]``.
        Factors after a ``|`` are absorbed, and fixest's ``"y ~ x | court + year | d ~ z"`` is
        read too. A time to an event is ``Surv(time, event)``, and needs `horizon`; its
        ``competing=`` marks events that rule the event out. ``cbind(y1, y2)`` on the left fits
        several outcomes, and gives a `JointResult`.
    data : DataFrame or Cells
        A pandas, polars or Arrow frame, or a table of cells.
    treatment, instrument : str, array or Series, optional
        The treatment taken and the assignment, when the formula has no brackets.
    treated : scalar or dict, optional
        The label that stands for 1 in the treatment and the instrument, such as ``"B"`` or
        ``{"d": "took", "z": "offered"}``. Not needed for 0/1, bool, yes/no or categoricals.
    method : {"auto", "paper"}, optional
        ``"auto"``, the default, does all of the above; `assignment`, `outcome_model`, `attrition`
        and `interval` each replace only their own part. If the covariates determine the
        instrument it fits the formula as written, and says so. ``"paper"``, which naming
        `candidates` implies, always fits it as written, with the paper's interval.
    candidates : list, optional
        By default all of ``"iv"``, ``"tsls"``, ``"pp"``, ``"at"``, ``"ps"``, ``"aps"``, ``"ivs"``,
        ``"pps"`` and ``"ats"``. A dose has ``"iv"``, ``"tsls"`` and ``"at"``, which is OLS, and
        several instruments have ``"ujive"``, ``"tsls"`` and ``"at"``. The list may hold those
        names, ``"all"``, your own functions, and dicts that name them. A function is called as
        ``f(y, d, z, x, weights)`` on arrays, with the intercept first in ``x``, and returns a
        number. ``weights`` holds the sampling weights times those of `assignment`, `blocks` and
        `attrition`.
    weights : str, array or Series, optional
        Sampling weights, on any scale. For counts of people, use `Cells`.
    cluster : str, array, Series or a list of two, optional
        Cluster ids. Two of them give two-way clustering.
    blocks : str, array or Series, optional
        The pairs, sites or other blocks within which assignment was randomised, with equal
        chances or not. They need no dummies. The target is the CACE of the whole sample.
    by : str, array, Series or a list of them, optional
        Fit each group by itself, and return a `JointResult` that compares them.
    horizon : float, optional
        For a ``Surv`` outcome, the time by which risks are compared. Censored rows pass their
        weight on to those with the same assignment and treatment who outlast them.
    target : DataFrame or Cells, optional
        A sample of another population, for whose compliers the effect is wanted. It needs those of
        the covariates that the effect or compliance varies with. `weights`, `cluster` and `strata`
        then name columns of both frames, or are dicts with the keys ``"data"`` and ``"target"``.

    Other Parameters
    ----------------
    anchor : str, optional
        The candidate presumed unbiased: by default ``"ujive"`` if that is one, and else
        ``"tsls"``. A built-in one is added if `candidates` lacks it.
    bias : {"raw", "shrunk", "split"}
        How each candidate's bias is estimated: by its distance from the anchor, by that distance
        shrunk toward zero, or by the distance in the other half of the sample. The later ones
        gain more when the candidates are unbiased and lose more when they are not.
    max_risk : float, optional
        Limits the move from the anchor, so that whatever the biases are, the mean squared error
        stays within this multiple of the anchor's, such as 1.05. Without it that can reach 1.2.
    assignment : str, optional
        ``"~ x1 + x2"`` when assignment is random only given these covariates. Every candidate
        then weights rows by the inverse of their logit probability of assignment. ``"auto"`` learns
        balancing weights from the formula's covariates, as the default does when they predict
        assignment, and ``"~ 1"`` says that they do not.
    outcome_model : {"auto", "linear"} or scikit-learn estimator, optional
        Cross-fitted predictions of the outcome under each assignment join the covariates.
        ``"auto"`` is the default's mix of ridges and trees, and ``"linear"`` adds nothing.
    attrition : str, optional
        ``"~ x1 + x2"`` when outcomes are missing at random given these covariates and the arm; by
        default, the formula's covariates.
        Observed rows are weighted by their inverse chance of being observed, from a logit in each
        arm, or from one logit as written if the formula names the instrument. With ``Surv``,
        they are the terms that censoring depends on, by proportional hazards.
    cov_type : {"HC3", "HC0", "bootstrap"}, optional
        How the candidates' covariance is estimated. It sets the weights, so unlike elsewhere in
        the package it moves the estimate a little. By default ``"HC3"``, the leave-one-out
        sandwich, unless `n_boot` or a candidate of your own asks for the bootstrap.
    interval : {"auto", "anderson-rubin", "widened", "paper"}
        ``"auto"`` is the method's own. ``"anderson-rubin"`` is the anchor's set as one interval,
        stretched to hold the estimate, and is unbounded if the first stage is not significant.
        ``"widened"`` adds the squared distance between the estimate and the anchor to the anchor's
        variance; that is also the `se` beside the former. ``"paper"`` is the paper's plug-in mean
        squared error where it applies, for ``bias="raw"`` with covariates, and else the widened.
    strata : str, array or Series, optional
        Survey strata, within which clusters, or else rows, were sampled.
    missing : {"drop", "raise", "indicator"}
        What to do about rows with a missing value in a column that is used. ``"indicator"`` keeps
        those that lack only covariates, with a level or a dummy that marks the gap.
    n_boot : int, optional
        Number of bootstrap draws, made within each arm and block; by default 500.
    seed : int
        Seeds the folds, the draws and the sample splits.
    n_jobs : int, optional
        Number of joblib workers. The result does not depend on it.
    progress : bool, optional
        Whether to show a progress bar; by default, for long runs in a terminal or notebook.

    Returns
    -------
    SceResult
        With `by`, or ``cbind`` on the left, a `JointResult`. A type checker cannot read the
        formula, so for ``cbind`` tell it with ``typing.cast``.

    Raises
    ------
    DataError
        If the data, the formula or an argument cannot be used.
    EstimationError
        If the instrument does not move the treatment, the arms do not overlap under
        `assignment`, or the anchor cannot be estimated.

    See Also
    --------
    combine : The same combination for any estimates and their covariance.

    Notes
    -----
    The default anchor assumes that assignment is random given the covariates, that it affects the
    outcome only through the treatment, and that nobody does the opposite of what is assigned.
    The gain is in mean squared error, when compliers resemble others with the same covariates.
    When they do not, the error can be slightly above the anchor's, and in either case the interval
    is about as long as the anchor's.

    References
    ----------
    Agniel, D., Han, B. and Cefalu, M. Synthetic estimation for the complier average causal effect.

    Examples
    --------
    >>> import causalcombo as cc
    >>> trial = cc.datasets.simulate_noncompliance(1000)
    >>> fit = cc.sce("y ~ x1 + x2 + x3 + x4 + [d ~ z]", trial)
    >>> bool(abs(fit.effect - trial.attrs["effect"]) < 2 * fit.se)
    True
    >>> list(fit.candidates.index)
    ['iv', 'tsls', 'pp', 'at', 'ps', 'aps', 'ivs', 'pps', 'ats']
    """
    scope, learned = caller_scope(), asks_to_learn(assignment, data)
    source = Source(data, weights=weights, cluster=cluster, strata=strata, blocks=blocks, by=by)
    gaps = read_missing(missing)
    source, aim = Aim.of(source, target, gaps)
    selection = read_selection(candidates, anchor)
    errors = partial(read_errors, cov_type, n_boot, seed, n_jobs, progress)
    # What only two arms can do.
    asked = {
        "assignment=": assignment is not None,
        "attrition=": attrition is not None,
        "blocks=": blocks is not None,
        "target=": aim is not None,
        "Surv()": horizon is not None,
        "a learner of your own": is_learner(outcome_model),
        "the bootstrap": errors().cov_type == "bootstrap",
        "bias='split'": str(bias).casefold() == "split",
    }
    paper = str(method).casefold() == "paper" and candidates is None
    model = once(
        by,
        read_model,
        lambda: read_model(
            formula,
            source,
            scope,
            treatment=treatment,
            instrument=instrument,
            texts=[assignment, attrition],
            named=selection.named,
            prefers_arms=paper or any(asked.values()),
        ),
    )
    surv = read_surv(model.outcome, horizon)
    require_given(marked({Trait.DOSE: model.dose, Trait.NO_ARMS: not model.arms}), asked)
    spec = read_spec(
        errors,
        selection,
        arms=model.arms,
        dose=model.dose,
        method=method,
        bias=bias,
        interval=interval,
        max_risk=max_risk,
        learned=learned,
        outcome_model=outcome_model,
    )
    with model.advising():
        if not model.arms:
            study = read_study(model, source, scope, gaps, treated)
            return SceResult(*without_arms(spec, study))
        reading = read_rows(
            model,
            source,
            scope,
            assignment=None if learned else assignment,
            attrition=attrition,
            surv=surv,
            missing=gaps,
            treated=treated,
            auto=spec.auto,
            own=spec.own,
            cross_fitted=spec.cross_fitted,
        )
    textbook, checked = Textbook.of(reading, spec.errors), settle(spec, reading)
    del reading  # A large fit has no memory to spare for the matrices of earlier steps.
    adjusted = adjust(spec, checked if aim is None else _aimed(checked, aim, spec.errors))
    del checked
    return SceResult(*with_arms(fit(spec, adjusted), textbook))


def _aimed(data: Data, aim: Aim, errors: ErrorSpec) -> Data:
    """The same rows, with sampling weights that take them to the target."""
    assert data.covariates is not None
    traits = {Trait.DETERMINED: data.determined, Trait.BLOCKS: data.blocks is not None}
    require_given(marked(traits), {"target=": True})
    review_target(sampling := aim.weigh(data.covariates, data.sampling, errors), notes := Notes())
    said = [*data.notes, *notes.plain], [*data.warnings, *notes.urgent]
    return replace(data, sampling=sampling, notes=said[0], warnings=said[1])
