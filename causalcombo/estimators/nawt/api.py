"""The front end of `nawt`: its arguments, and what they mean."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias, Unpack, overload

from numpy.typing import ArrayLike

from causalcombo.combining import JointResult, by_groups
from causalcombo.comparison.aim import Aim, frames_of
from causalcombo.estimators.nawt.data import SCORES
from causalcombo.estimators.nawt.fit import Call, fit_nawt
from causalcombo.estimators.nawt.large import on_large_data
from causalcombo.estimators.nawt.levels.result import LevelsResult
from causalcombo.estimators.nawt.result import NawtResult
from causalcombo.estimators.nawt.spec import (
    check_together,
    read_formulas,
    read_method,
    read_models,
    read_spec,
)
from causalcombo.estimators.options import By, CovType, Fits, Label, Missing, Shared
from causalcombo.inference import read_errors
from causalcombo.inputs import Source, read_missing
from causalcombo.nuisance.censoring import read_surv

Estimand: TypeAlias = Literal["ATT", "ATC", "ATE", "ATO", "AO", "ATET", "MO"]
Method: TypeAlias = Literal["auto", "score", "cb", "both", "kernel"]
Estimator: TypeAlias = Literal["hajek", "ht", "aipw", "wls"]
OutcomeModel: TypeAlias = Literal["linear", "logit", "poisson", "auto"] | Fits
Outcome: TypeAlias = str | ArrayLike | None
Outcomes: TypeAlias = list[str] | tuple[str, ...] | Mapping[str, Any]
Trim: TypeAlias = tuple[float, float] | Literal["optimal"]


class Options(Shared, total=False):
    estimand: Estimand | None
    method: Method | None
    alpha: float | Literal["auto"] | None
    combined: bool | None
    estimator: Estimator | None
    outcome_formula: str | None
    outcome_model: OutcomeModel | None
    propensity_model: Any
    balance: str | None
    gmm: Literal["two-step", "cue"] | None
    penalty: float | None
    trim: Trim | None
    blocks: Any
    attrition: str | None
    horizon: float | None
    target: Any


@overload
def nawt(  # type: ignore[overload-overlap]
    formula: str,
    data: Any,
    *,
    outcome: Outcomes,
    reference: Any = None,
    by: By | None = None,
    **options: Unpack[Options],
) -> JointResult: ...
@overload
def nawt(
    formula: str,
    data: Any,
    *,
    outcome: Outcome = None,
    reference: None = None,
    by: None = None,
    **options: Unpack[Options],
) -> NawtResult: ...
@overload
def nawt(
    formula: str,
    data: Any,
    *,
    outcome: Outcome = None,
    reference: Label,
    by: None = None,
    **options: Unpack[Options],
) -> LevelsResult: ...
@overload
def nawt(
    formula: str,
    data: Any,
    *,
    outcome: Outcome = None,
    reference: Any = None,
    by: By,
    **options: Unpack[Options],
) -> JointResult: ...
@on_large_data
@by_groups(frames_of)
def nawt(
    formula: str,
    data: Any,
    *,
    outcome: Any = None,
    estimand: Estimand | None = None,
    method: Method | None = None,
    alpha: float | Literal["auto"] | None = None,
    combined: bool | None = None,
    estimator: Estimator | None = None,
    outcome_formula: str | None = None,
    outcome_model: OutcomeModel | None = None,
    propensity_model: Any = None,
    balance: str | None = None,
    gmm: Literal["two-step", "cue"] | None = None,
    penalty: float | None = None,
    trim: Trim | None = None,
    blocks: Any = None,
    attrition: str | None = None,
    horizon: float | None = None,
    target: Any = None,
    treated: Any = None,
    reference: Any = None,
    cov_type: CovType | None = None,
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    by: Any = None,
    missing: Missing = "drop",
    n_boot: int | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> NawtResult | LevelsResult | JointResult:
    """Estimate an effect by inverse probability weighting, with scores fitted for the estimand.

    The plain call needs no curves or products in its formula. It starts from the paper's logit,
    balances the covariates' whole distribution, adds cross-fitted outcome models, and allows for
    missing outcomes. A call that names a model, such as plain IPW or the covariate balancing
    propensity score (CBPS), gets exactly that.

    Parameters
    ----------
    formula : str
        ``"treatment ~ covariates"``. For ``estimand="AO"`` the left side is 1 where the outcome is
        missing, and ``"~ covariates"`` takes that from the outcome itself. Formulas run as Python
        code, so never take one from someone you do not trust.
    data : DataFrame or Cells
        A pandas, polars or Arrow frame, or a table of cells. It is not modified.
    outcome : str, array, Series, or a list, dict or frame of them, optional
        A column, a term such as ``"re78 - re75"``, or the values. Without it the fit gives weights
        and balance alone. A time to an event is ``"Surv(time, event)"``, and needs `horizon`;
        its ``competing=`` marks events that rule the event out. Several outcomes give a
        `JointResult`, in which each has the fit that it would have alone.
    estimand : {"ATT", "ATC", "ATE", "ATO", "AO"}
        The average effect on the treated, the controls, everyone or the overlap population, or the
        average outcome when some outcomes are missing (also spelled ``"MO"``).
        ``"ATET"`` is the ATT. The default is the ATT, or with `reference` or `target` the ATE.
    method : {"auto", "score", "cb", "both", "kernel"}, optional
        ``"auto"`` is the plain call. ``"score"`` is the paper's logit, whose score p solves
        ``sum w (t - p) p**alpha x = 0`` for the ATT; any of `alpha`, `combined`, `estimator`,
        `outcome_formula`, `outcome_model`, `propensity_model`, `balance`, `gmm` and `penalty`
        implies it. ``"cb"`` balances the covariates' means exactly. ``"both"`` uses both sets of
        conditions in over-identified GMM. ``"kernel"`` balances the means almost exactly, and
        smooth functions of the covariates as far as that is cheap.
    treated : label, optional
        The value of the treatment column that stands for 1, when its labels do not say. With
        `reference`, the level whose contrast comes first.
    reference : label, optional
        The base level of a treatment with three or more. Each level is then weighted to everyone,
        and the result is a `LevelsResult`.
    weights : str, array or Series, optional
        Sampling weights, on any scale. For counts of people, use `Cells`.
    cluster : str, array, Series or a list of two, optional
        Cluster ids. Errors then allow for any dependence within a cluster. Two of them give
        two-way clustering.
    blocks : str, array or Series, optional
        The pairs, sites or other blocks within which the treatment was randomised, with equal
        chances or not. They need no dummies, and any covariates only sharpen the estimate.
    by : str, array, Series or a list of them, optional
        Fit each group by itself, and return a `JointResult` that compares them.
    horizon : float, optional
        For a ``Surv`` outcome, the time by which risks are compared. The `means` are then the
        weighted Kaplan-Meier risks.
    target : DataFrame or Cells, optional
        A sample of another population, for which the effect is wanted. It needs those of the
        covariates that the effect varies with. `weights`, `cluster` and `strata` then name columns
        of both frames, or are dicts with the keys ``"data"`` and ``"target"``.

    Other Parameters
    ----------------
    alpha : "auto" or float, optional
        The exponent, from 0 (plain IPW) to 100. Unless given it is ``"auto"``, which keeps the
        paper's 2 where that fit is sound. Otherwise it takes whichever of 0, 0.5, 1 and 1.5 best
        trades balance against uneven weights, without looking at the outcome.
    combined : bool, optional
        For the ATE, fit one propensity model instead of one for each group.
    estimator : {"hajek", "ht", "aipw", "wls"}
        Weighted means; Horvitz-Thompson; augmented (doubly robust) weighting; or predictions from
        a weighted regression in each group. A named model has ``"hajek"`` unless you say otherwise.
    outcome_formula : str, optional
        ``"~ terms"`` of the outcome model of ``"aipw"`` and ``"wls"``. By default, the
        propensity model's terms.
    outcome_model : {"linear", "logit", "poisson", "auto"} or scikit-learn estimator
        ``"auto"`` is the plain call's stack of ridges and boosted trees. It and an estimator are
        cross-fitted. A named model has ``"linear"`` unless you say otherwise.
    propensity_model : scikit-learn classifier, str, array or Series, optional
        In place of the logit: a classifier to cross-fit on the formula's terms, or your own scores.
        The standard error takes the scores as known.
    balance : str, optional
        ``"~ terms"`` for ``method="both"`` to balance besides the propensity model's own.
    gmm : {"two-step", "cue"}
        For ``method="both"``: weight the conditions at the ``"score"`` estimate, or update the
        weighting matrix continuously.
    penalty : float, optional
        A ridge on the coefficients of the whitened covariates, as from a normal prior with
        variance ``1 / penalty``. Many or rare columns then no longer end a fit. By default
        ``method="kernel"`` has 1, and the others none.
    trim : (low, high) or "optimal", optional
        Drop the rows whose plain logit score is outside this range, and fit the rest afresh. That
        changes the population. ``"optimal"`` takes the range with the least variance.
    attrition : str, optional
        ``"~ terms"`` that explain whose outcome is missing, if not the formula's covariates. The
        others are weighted by their inverse chance of being observed. There is a logit for each
        group, or one for all if the terms name the treatment. With ``Surv``, they are the terms
        that censoring depends on, by proportional hazards.
    cov_type : {"HC3", "HC0", "bootstrap"}
        The leave-one-out sandwich with a t interval, the plain sandwich, or the bootstrap with a
        percentile interval. Each includes the estimation of every model but the learners.
    strata : str, array or Series, optional
        Survey strata, within which clusters, or else rows, were sampled.
    missing : {"drop", "raise", "indicator"}
        What to do about rows with a missing value in a column that is used. ``"indicator"`` keeps
        those that lack only covariates, with a level or a dummy that marks the gap. The plain call
        keeps those that lack only the outcome, unless ``"raise"``.
    n_boot : int, optional
        The number of bootstrap draws, by default 1,000. Naming it asks for the bootstrap.
    seed : int, default 0
        The seed of the draws, the folds and the learners.
    n_jobs : int, optional
        joblib workers for the draws and the folds. The result does not depend on it.
    progress : bool, optional
        Show a progress bar. By default one appears after two seconds in a terminal or notebook.

    Returns
    -------
    NawtResult
        Besides ``effect``, ``se``, ``summary()`` and the like, it has ``weights``,
        ``propensity_scores``, ``propensity``, ``means``, ``ess``, ``balance()``, ``alpha``,
        ``alpha_risk``, ``textbook``, ``j_test`` and ``model_check``.

    Raises
    ------
    DataError
        If the data, the formula or an argument cannot be used.
    EstimationError
        If the groups do not overlap where the estimand needs it, or the fit has no solution.

    Warns
    -----
    CausalComboWarning
        If the weights leave a covariate badly unbalanced, sum far from their target, rest on few
        rows or leave a bias that matters, or if much of the target is trimmed or unmatched.

    Notes
    -----
    The estimate is causal only if treatment is as good as random given the covariates. A named
    model also needs its logit to be right, or for ``"aipw"`` and ``"wls"`` its outcome model. No
    weight is clipped.

    References
    ----------
    Katsumata, H. (2020). Navigated weighting to improve inverse probability weighting for missing
    data problems and causal inference.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.simulate_kang_schafer(n=2000)  # the true effect is 10
    >>> fit = cc.nawt("t ~ x1 + x2 + x3 + x4", data, outcome="y", estimand="ATE")
    >>> round(fit.effect)
    10
    """
    if estimand is None:
        estimand = "ATT" if reference is None and target is None else "ATE"
    models = outcome_formula, outcome_model, propensity_model
    method = read_method(method, alpha, combined, estimator, *models, balance, gmm, penalty)
    spec = read_spec(estimand, method, alpha, combined, estimator, gmm, penalty, trim)
    spec = read_models(spec, outcome, outcome_model, propensity_model)
    spec = replace(spec, aimed=target is not None)
    check_together(
        spec, combined, reference, blocks, attrition, surv := read_surv(outcome, horizon)
    )
    errors = read_errors(cov_type, n_boot, seed, n_jobs, progress)
    treatment, formulas = read_formulas(formula, spec, outcome, outcome_formula, balance, attrition)
    source = Source(
        data,
        numeric={"outcome": outcome, SCORES: None if spec.classifier else propensity_model},
        binary={"treatment": treatment} if reference is None else {},
        factors={} if reference is None else {"treatment": treatment},
        weights=weights,
        cluster=cluster,
        strata=strata,
        blocks=blocks,
        by=by,
        one_by_one=spec.cross_fitted,
    )
    gaps = read_missing(missing)
    source, aim = Aim.of(source, target, gaps)
    call = Call(spec, errors, formulas, attrition, surv, gaps, treated, reference, aim)
    return fit_nawt(call, source)
