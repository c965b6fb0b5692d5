"""`sce`, the synthetic estimator of the complier average causal effect."""

from __future__ import annotations

from math import inf
from typing import Any

from causalcombo.compliers.estimator import Settings, estimate
from causalcombo.compliers.results import SceResult, Setup
from causalcombo.compliers.selection import select
from causalcombo.compliers.synthesis import BIAS_RULES, INTERVALS
from causalcombo.compliers.trial import Columns, Names
from causalcombo.design import (
    FormulaParts,
    Source,
    caller_scope,
    check_resampling,
    choose,
    parse_formula,
    prepare,
    right_side,
)
from causalcombo.errors import DataError
from causalcombo.report import Inference


def sce(
    formula: str,
    data: Any,
    *,
    treatment: Any = None,
    instrument: Any = None,
    anchor: str = "tsls",
    candidates: Any = None,
    bias: str = "raw",
    assignment: str | None = None,
    treated: Any = None,
    cov_type: str = "bootstrap",
    interval: str = "auto",
    weights: Any = None,
    cluster: Any = None,
    missing: str = "drop",
    n_boot: int = 500,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> SceResult:
    """Estimate the complier average causal effect (CACE) by combining several estimators.

    One candidate, the anchor, is presumed unbiased. The others are often more precise but may be
    biased, and get the weights that minimise the estimated mean squared error of the average.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + x2 + [d ~ z]"`` for outcome ``y``, treatment taken ``d`` and assignment ``z``;
        or ``"y ~ x1 + x2"`` with `treatment` and `instrument`. Both ``d`` and ``z`` take two
        values. The covariates must be unaffected by assignment.
    data : DataFrame
        A pandas, polars or Arrow frame.
    treatment, instrument : str, array or Series, optional
        The treatment taken and the assignment, when the formula has no brackets.
    anchor : str
        The candidate presumed unbiased. A built-in one is added if `candidates` lacks it.
    candidates : list, optional
        By default all of ``"iv"``, ``"tsls"``, ``"pp"``, ``"at"``, ``"ps"``, ``"aps"``, ``"ivs"``,
        ``"pps"`` and ``"ats"``. The list may hold those names, ``"all"``, your own functions, and
        dicts that name them. A function is called as ``f(y, d, z, x, weights)`` on arrays, with
        the intercept first in ``x``, and returns a number. ``weights`` holds the sampling
        weights times the assignment weights, and is all ones when there are neither.
    bias : {"raw", "shrunk", "split"}
        How each candidate's bias is estimated: by its distance from the anchor, by that distance
        shrunk toward zero, or by the distance in the other half of the sample. The later ones
        gain more when the candidates are unbiased and lose more when they are not.
    assignment : str, optional
        ``"~ x1 + x2"`` when assignment is random only given these covariates. Every candidate
        then weights rows by the inverse of their logit probability of assignment.
    treated : scalar or dict, optional
        The label that stands for 1 in the treatment and the instrument, such as ``"B"`` or
        ``{"d": "took", "z": "offered"}``. Not needed for 0/1, bool, yes/no or categoricals.
    cov_type : {"bootstrap", "HC0"}
        How the candidates' covariance is estimated. It sets the weights, so unlike elsewhere in
        the package it moves the estimate a little. ``"HC0"`` takes built-in candidates only.
    interval : {"auto", "widened"}
        ``"auto"`` uses the paper's plug-in mean squared error for ``bias="raw"`` with covariates.
        ``"widened"``, used in all other cases, adds the squared distance between the estimate and
        the anchor to the anchor's variance. It is a little longer and covers more reliably.
    weights : str, array or Series, optional
        Sampling weights, on any scale.
    cluster : str, array or Series, optional
        Cluster ids. Intervals then use a t distribution with one less than their number.
    missing : {"drop", "raise"}
        What to do about rows with a missing value in a column that is used.
    n_boot : int
        Number of bootstrap draws, made within each arm. With 500, standard errors vary by about 3%
        from seed to seed; use 2,000 or more for figures that you publish.
    seed : int
        Seeds the draws and the sample splits.
    n_jobs : int, optional
        Number of joblib workers. The result does not depend on it.
    progress : bool, optional
        Whether to show a progress bar; by default, for long runs in a terminal or notebook.

    Returns
    -------
    SceResult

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
    scope = caller_scope()
    parts = parse_formula(formula, brackets=True)
    chosen, anchor = select(candidates, anchor)
    settings = Settings(
        candidates=chosen,
        anchor=anchor,
        bias=choose("bias", bias, BIAS_RULES),
        interval=choose("interval", interval, INTERVALS),
        cov_type=choose("cov_type", cov_type, ("bootstrap", "HC0")),
        **check_resampling(n_boot, seed, n_jobs, progress),
    )
    _check_covariance(settings)
    roles = _binary_roles(parts, treatment, instrument)
    formulas = {"covariates": parts.right}
    if assignment is not None:
        left = roles["instrument"] if isinstance(roles["instrument"], str) else None
        formulas["assignment"] = right_side(assignment, "assignment", left)
    source = Source(
        data, numeric={"outcome": parts.left}, binary=roles, weights=weights, cluster=cluster
    )
    design = prepare([source], formulas, scope=scope, missing=missing, treated=treated)

    (sample,) = design.samples
    columns = Columns(
        names=Names(
            outcome=design.names["outcome"],
            treatment=design.names["treatment"],
            instrument=design.names["instrument"],
            **{role: tuple(encoder.names) for role, encoder in design.encoders.items()},
        ),
        outcome=sample.values["outcome"],
        treated=sample.values["treatment"],
        assigned=sample.values["instrument"],
        x=sample.x["covariates"],
        weights=sample.weights,
        clusters=sample.clusters,
        assignment_x=sample.x.get("assignment"),
    )
    found = estimate(columns, settings)
    n_clusters = None if sample.clusters is None else int(sample.clusters.max()) + 1
    return SceResult(
        "CACE",
        Inference(found.names, found.estimates, found.cov, n_clusters - 1 if n_clusters else inf),
        found.synthesis,
        anchor=anchor,
        bias=settings.bias,
        nobs=sample.rows.nobs,
        cov_type=settings.cov_type,
        outcome=design.names["outcome"],
        details=found,
        setup=Setup(design.names, formulas.get("assignment"), n_clusters, design.notes),
    )


def _binary_roles(parts: FormulaParts, treatment: Any, instrument: Any) -> dict[str, Any]:
    """The treatment and the instrument, from the brackets or from the keywords."""
    if parts.left is None:
        raise DataError("The formula needs the outcome on its left, as in 'y ~ x + [d ~ z]'.")
    keywords = {"treatment": treatment, "instrument": instrument}
    absent = [role for role, value in keywords.items() if value is None]
    if parts.treatment is None:
        if absent:
            raise DataError(
                f"sce needs the {' and the '.join(absent)}. Write the formula as "
                "'y ~ x + [d ~ z]', or pass both treatment= and instrument=."
            )
        return keywords
    if len(absent) < len(keywords):
        raise DataError(
            f"The formula already has [{parts.treatment} ~ {parts.instrument}]. Leave out either "
            "the brackets, or treatment= and instrument=."
        )
    return {"treatment": parts.treatment, "instrument": parts.instrument}


def _check_covariance(settings: Settings) -> None:
    """Refuse settings under which the candidates' covariance cannot be estimated."""
    size = len(settings.candidates)
    if settings.cov_type == "bootstrap" and settings.n_boot <= size:
        raise DataError(
            f"n_boot={settings.n_boot} is too few draws for the covariance of {size} candidates. "
            "Use 200 or more, or cov_type='HC0'."
        )
    for name, candidate in settings.candidates.items():
        if settings.cov_type == "HC0" and candidate.influence is None:
            raise DataError(
                f"cov_type='HC0' needs influence values, and your function {name!r} has none. Use "
                "cov_type='bootstrap'."
            )
