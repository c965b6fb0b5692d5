"""The front end of `nawt`: from a formula and a frame to a result."""

from __future__ import annotations

from itertools import compress
from typing import Any

import numpy as np

from causalcombo.design import (
    Design,
    Source,
    caller_scope,
    check_flag,
    check_number,
    check_resampling,
    choose,
    parse_formula,
    prepare,
    right_side,
)
from causalcombo.design.arguments import listing, rows_text
from causalcombo.design.binary import NotBinary
from causalcombo.design.frames import snapshot
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, EstimationError, warn
from causalcombo.weighting.diagnostics import concentration, concentration_warnings, row_weights
from causalcombo.weighting.estimands import COMBINED_ATE, ESTIMANDS
from causalcombo.weighting.failures import solve
from causalcombo.weighting.gmm import JTest
from causalcombo.weighting.means import ESTIMATORS
from causalcombo.weighting.result import NawtResult
from causalcombo.weighting.solution import METHODS, Data, Solution, Spec
from causalcombo.weighting.uncertainty import quantify

_LARGEST_ALPHA = 100
_FEW_CLUSTERS = 20


def nawt(
    formula: str,
    data: Any,
    *,
    outcome: Any = None,
    estimand: str = "ATT",
    method: str = "score",
    alpha: float = 2,
    combined: bool = False,
    estimator: str = "hajek",
    outcome_formula: str | None = None,
    balance: str | None = None,
    gmm: str = "two-step",
    treated: Any = None,
    cov_type: str = "HC3",
    weights: Any = None,
    cluster: Any = None,
    missing: str = "drop",
    n_boot: int = 1000,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> NawtResult:
    """Estimate an effect by inverse probability weighting, with scores fitted for the estimand.

    The logit propensity score p solves ``sum w (t - p) omega(p) x = 0``, where omega stresses the
    rows that matter most to the estimand. Plain IPW and the covariate balancing propensity score
    (CBPS) are special cases.

    Parameters
    ----------
    formula : str
        ``"treatment ~ covariates"``. For ``estimand="AO"`` the left side is 1 where the outcome is
        missing, and ``"~ covariates"`` takes that from the outcome itself. Formulas run as Python
        code, so never take one from someone you do not trust.
    data : DataFrame
        A pandas, polars or Arrow frame. It is not modified.
    outcome : str, array or Series, optional
        A column, a term such as ``"re78 - re75"``, or the values. Without it the fit gives weights
        and balance alone.
    estimand : {"ATT", "ATC", "ATE", "ATO", "AO"}
        The average effect on the treated, the controls, everyone or the overlap population, or the
        average outcome when some outcomes are missing (also spelled ``"MO"``).
    method : {"score", "cb", "both"}
        ``"score"`` is navigated weighting, with ``omega = p**alpha`` for the ATT. ``"cb"`` balances
        the covariates' means exactly. ``"both"`` uses both sets of conditions in over-identified
        GMM. For the ATO the first two coincide with the plain logit.
    alpha : float, default 2
        The exponent, from 0 (plain IPW) to 100. ``"cb"`` does not use it.
    combined : bool, default False
        For the ATE, fit one propensity model instead of one for each group.
    estimator : {"hajek", "ht", "aipw", "wls"}
        Weighted means; Horvitz-Thompson; augmented (doubly robust) weighting; or predictions from
        a weighted regression in each group.
    outcome_formula : str, optional
        ``"~ terms"`` of the linear outcome model of ``"aipw"`` and ``"wls"``. By default, the
        propensity model's terms.
    balance : str, optional
        ``"~ terms"`` for ``method="both"`` to balance besides the propensity model's own.
    gmm : {"two-step", "cue"}
        For ``method="both"``: weight the conditions at the ``"score"`` estimate, or update the
        weighting matrix continuously.
    treated : label, optional
        The value of the treatment column that stands for 1, when its labels do not say.
    cov_type : {"HC3", "HC0", "bootstrap"}
        The leave-one-out sandwich with a t interval, the plain sandwich, or the bootstrap with a
        percentile interval. Each includes the estimation of every nuisance model.
    weights : str, array or Series, optional
        Sampling weights, on any scale.
    cluster : str, array or Series, optional
        Cluster identifiers. Errors then allow for any dependence within a cluster.
    missing : {"drop", "raise"}
        What to do about rows with a missing value in a column that the fit uses.
    n_boot : int, default 1000
        The number of bootstrap draws.
    seed : int, default 0
        The seed of the draws.
    n_jobs : int, optional
        joblib workers for the draws. The result does not depend on it.
    progress : bool, optional
        Show a progress bar. By default one appears after two seconds in a terminal or notebook.

    Returns
    -------
    NawtResult
        Besides ``effect``, ``se``, ``summary()`` and the like, it has ``weights``,
        ``propensity_scores``, ``propensity``, ``means``, ``ess``, ``balance()`` and ``j_test``.

    Raises
    ------
    DataError
        If the data, the formula or an argument cannot be used.
    EstimationError
        If the groups do not overlap where the estimand needs it, or the fit has no solution.

    Notes
    -----
    The estimate is causal only if treatment is as good as random given the covariates, and the
    logit (for ``"aipw"`` and ``"wls"``, the logit or the outcome model) is right. No weight is
    clipped or trimmed.

    References
    ----------
    Katsumata, H. (2020). Navigated weighting to improve inverse probability weighting for missing
    data problems and causal inference.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.simulate_kang_schafer(n=2000)  # the true effect is 10
    >>> fit = cc.nawt("t ~ x1 + x2 + x3 + x4", data, outcome="y", estimand="ATE", estimator="aipw")
    >>> round(fit.effect)
    10
    """
    spec = _spec(estimand, method, alpha, combined, estimator, gmm)
    cov_type = choose("cov_type", cov_type, ("HC3", "HC0", "bootstrap"))
    resampling = check_resampling(n_boot, seed, n_jobs, progress)
    treatment, formulas = _formulas(formula, spec, outcome, outcome_formula, balance)
    source = Source(
        data,
        numeric={"outcome": outcome},
        binary={"treatment": treatment},
        weights=weights,
        cluster=cluster,
        optional=["outcome"] if spec.estimand.name == "AO" else [],
    )
    try:
        design = prepare([source], formulas, scope=caller_scope(), missing=missing, treated=treated)
    except NotBinary as error:
        raise DataError(
            f"{error} In nawt the treatment stands left of the ~; pass the outcome as outcome=."
        ) from None
    sample = design.samples[0]
    t, y = _treatment_and_outcome(design, spec)
    origin, unit = 0.0, 1.0
    if y is not None:
        seen = ~np.isnan(y)
        origin, unit = float(y[seen].mean()) * spec.estimator.ignores_origin, float(y[seen].std())
        y = np.where(seen, (y - origin) / unit, 0.0)
    x = sample.x["propensity"]
    x_outcome = sample.x.get("outcome", x) if spec.estimator.regression else None
    solution = solve(
        spec, Data(x, t, sample.weights, y, x_outcome, sample.x.get("balance")), design
    )

    terms = list(compress(design.encoders["propensity"].names, solution.overlap.columns))
    uncertainty = quantify(solution, terms, origin, unit, sample.clusters, cov_type, resampling)
    indices = {model: solution.index(model) for model in solution.models}
    shares = concentration(
        spec.estimand, t, sample.weights * row_weights(spec.estimand, t, indices)
    )
    n_clusters = None if sample.clusters is None else int(sample.clusters.max()) + 1
    cautions = concentration_warnings(shares)
    if n_clusters is not None and n_clusters < _FEW_CLUSTERS and cov_type != "HC3":
        cautions.append(f"With {n_clusters} clusters a {cov_type} error is too small; use HC3.")
    for caution in cautions:
        warn(caution)
    j_test, j_notes = _j_test(solution, sample.clusters)
    return NawtResult(
        uncertainty.effect,
        nobs=sample.rows.nobs,
        cov_type=cov_type,
        outcome=design.names.get("outcome", ""),
        spec=spec,
        uncertainty=uncertainty,
        frame=snapshot(sample.frame),
        rows=sample.rows,
        encoders=list(design.encoders.values()),
        names=design.names,
        t=t,
        sampling=sample.weights,
        indices=indices,
        logit_index=solution.overlap.index(solution.overlap.logit),
        concentration=shares,
        j_test=j_test,
        n_clusters=n_clusters,
        notes=[*design.notes, *_overlap_notes(solution, design), *j_notes, *cautions],
    )


def _spec(estimand: Any, method: Any, alpha: Any, combined: Any, estimator: Any, gmm: Any) -> Spec:
    chosen = ESTIMANDS[choose("estimand", estimand, ESTIMANDS)]
    if check_flag("combined", combined) and chosen.name != "ATE":
        raise DataError(f"combined=True is for estimand='ATE'; the {chosen.name} has one model.")
    method = choose("method", method, METHODS)
    updated = choose("gmm", gmm, ("two-step", "cue")) == "cue"
    if updated and method != "both":
        raise DataError(f"gmm='cue' is for method='both', but method is {method!r}.")
    if (alpha := check_number("alpha", alpha, 0, _LARGEST_ALPHA)) in (0.01, 0.05):
        warn(
            f"alpha={alpha} sets the exponent of the weighting function. For the level of an "
            "interval, pass alpha to summary() or conf_int()."
        )
    return Spec(
        COMBINED_ATE if combined else chosen,
        method,
        alpha,
        ESTIMATORS[choose("estimator", estimator, ESTIMATORS)],
        updated,
    )


def _formulas(
    formula: Any, spec: Spec, outcome: Any, outcome_formula: Any, balance: Any
) -> tuple[str | None, dict[str, str]]:
    """The treatment, and each model's terms."""
    parts = parse_formula(formula)
    if parts.left is None and (spec.estimand.name != "AO" or outcome is None):
        raise DataError(
            "The formula needs the treatment on its left, as in 'treat ~ age'. Only estimand='AO' "
            "with an outcome can do without."
        )
    formulas = {"propensity": parts.right}
    if outcome_formula is not None:
        if not spec.estimator.regression or outcome is None:
            raise DataError("outcome_formula needs outcome=, and estimator='aipw' or 'wls'.")
        left = outcome if isinstance(outcome, str) else getattr(outcome, "name", None)
        formulas["outcome"] = right_side(outcome_formula, "outcome_formula", left)
    if balance is not None:
        if spec.method != "both":
            raise DataError(
                "balance= adds conditions to method='both'. To balance those terms exactly, add "
                "them to the formula with method='cb'; to inspect them, use fit.balance(terms)."
            )
        formulas["balance"] = right_side(balance, "balance", parts.left)
    return parts.left, formulas


def _treatment_and_outcome(design: Design, spec: Spec) -> tuple[Array, Array | None]:
    """The indicator t, and the outcome with NaN where it is not to be used."""
    sample, names = design.samples[0], design.names
    t, y = sample.values.get("treatment"), sample.values.get("outcome")
    if y is None:
        return sample.values["treatment"], None
    if t is None:
        t = np.isnan(y).astype(float)
        if t.min() == t.max():
            raise DataError(
                f"The outcome {names['outcome']!r} is missing in {'every' if t[0] else 'no'} row, "
                "so there is nothing to reweight. Missing outcomes must be NaN."
            )
    if spec.estimand.name == "AO":
        if count := int(np.isnan(y[t == 0]).sum()):
            raise DataError(
                f"{names['treatment']!r} must be 1 where the outcome is missing, but is 0 in "
                f"{rows_text(count)} without one. With '~ ...' the outcome itself says so."
            )
        y = np.where(t == 0, y, np.nan)
    if np.nanmin(y) == np.nanmax(y):
        raise DataError(f"The outcome {names['outcome']!r} has the same value in every row.")
    units = np.arange(len(t)) if sample.clusters is None else sample.clusters
    for arm in spec.estimand.arms:
        if np.ptp(units[t == arm.tilt.group]) == 0:
            kind = "row" if sample.clusters is None else "cluster"
            raise EstimationError(
                f"The {arm.name} group has only one {kind}, so no standard error can reflect its "
                "variation." + " Cluster at a finer level." * (kind == "cluster")
            )
    return t, y


def _overlap_notes(solution: Solution, design: Design) -> list[str]:
    overlap = solution.overlap
    if overlap.free.all():
        return []
    lost = list(compress(design.encoders["propensity"].names, ~overlap.columns))
    return [
        f"The covariates predict the group of {rows_text(int((~overlap.free).sum()))} perfectly, "
        f"which the {solution.spec.estimand.name} allows. Their propensity is 0 or 1, and the "
        f"model is fitted on the other rows, without {listing(lost)}."
    ]


def _j_test(solution: Solution, clusters: Array | None) -> tuple[JTest | None, list[str]]:
    """Hansen's J, and what the summary should say about it."""
    if solution.spec.method != "both":
        return None, []
    fits = [(model.gmm, model.beta) for model in solution.models.values()]
    tests = [gmm.j_test(beta, solution.spec.updated, clusters) for gmm, beta in fits if gmm]
    if not tests:
        return None, ["The balance conditions repeat the score's, so there is no J test."]
    if not (done := [test for test in tests if test]) or len(done) < len(tests):
        return None, ["There are too few clusters for the J test."]
    worst = min(done, key=lambda test: test.pvalue)
    notes = ["J is that of the worse-fitting model, with its p-value doubled."] * (len(done) > 1)
    return JTest(worst.statistic, worst.df, min(1.0, len(done) * worst.pvalue)), notes
