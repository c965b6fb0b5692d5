"""The public function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from causalcombo.design import (
    Design,
    caller_scope,
    check_integer,
    check_resampling,
    choose,
    parse_formula,
)
from causalcombo.errors import DataError, warn
from causalcombo.regimes import checks, diagnostics, inputs, plausibility
from causalcombo.regimes.estimator import Estimate, estimate
from causalcombo.regimes.methods import Settings
from causalcombo.regimes.regime import Regime
from causalcombo.regimes.result import Late2rdResult
from causalcombo.report import Inference

Values: TypeAlias = float | Sequence[float]

_MOST_CENTRES = 1000
_DESIGNS = {
    "general": "The design is general: both regimes have treated people.",
    "one-experiment": "The design has one experiment: one regime assigns nobody to treatment.",
    "one-sided": "The design is one-sided: nobody is treated in one regime, so the LATE is also "
    "the effect on the treated.",
}


def late_2rd(
    formula: str,
    regime1: Regime,
    regime0: Regime,
    *,
    method: str = "debiased",
    basis: str = "kernel",
    treatment: str | None = None,
    treated: Any = None,
    target: Any = None,
    design: str | None = None,
    bandwidth: Values | Mapping[str, Values] | None = None,
    penalty: Values | Mapping[str, Values] | None = None,
    trim: float | None = None,
    n_centres: int = 100,
    cov_type: str = "HC0",
    weights: Any = None,
    cluster: Any = None,
    missing: str = "drop",
    n_boot: int = 200,
    seed: int = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Late2rdResult:
    """Estimate a local average treatment effect from samples that cannot be linked.

    The same population is seen under two regimes that assign the treatment differently. Nobody's
    outcome and treatment need be observed together, and assignment need not be observed at all.

    Parameters
    ----------
    formula : str
        ``"outcome ~ covariates"``. The effect may vary with the covariates; ``"y ~ 1"`` gives
        the Wald ratio. A formula runs as Python code, so it must come from someone you trust.
    regime1, regime0 : Regime
        The samples of each regime.
    method : {"debiased", "dwls", "iwls", "sep", "dls"}
        How the effect curve is fitted: by the default, or by one of the paper's four methods.
    basis : {"kernel", "linear"}
        A smooth curve, or one that is linear in the formula's columns and has a table of
        coefficients. ``"sep"`` has no linear form.
    treatment : str, optional
        The treatment column of the ``uptake`` samples.
    treated : optional
        The label in that column that means treated, if it is not evident.
    target : DataFrame, optional
        Covariates of a sample of the population of interest. The other samples are reweighted
        to it, so the regimes may then differ in their covariates.
    design : {"general", "one-experiment", "one-sided"}, optional
        What is known about the propensity-score difference: nothing; that one regime assigns
        nobody, so that it has one sign; or that nobody is treated in one regime. By default it
        is ``"one-sided"`` when the samples show that, and else ``"general"``.
    bandwidth, penalty : float, sequence or dict, optional
        One value fixes the kernel's bandwidth, in standard deviations of the covariates, or the
        ridge penalty; several replace the default candidates. A dict sets the stages ``"psd"``
        and ``"effect"`` apart. The default method has no `penalty`; with the linear basis,
        the bandwidth is that of the propensity-score difference.
    trim : float, optional
        For ``"dwls"``, ``"iwls"`` and ``"sep"``: raise the size of the propensity-score
        difference, which lies in [-0.5, 0.5], to at least this. The paper uses 0.15.
    n_centres : int
        Number of kernel centres, drawn from the outcome samples.
    cov_type : {"HC0", "bootstrap"}
        The sandwich over all samples, or resampling with the tuning held fixed.
    weights, cluster : str, Series or dict, optional
        Sampling weights and cluster ids: a column of every sample, a Series on their common
        index, or a dict of names, arrays or Series with keys such as ``"regime1.outcomes"``,
        ``"regime0"`` and ``"target"``. One cluster id links rows across samples.
    missing : {"drop", "raise"}
        What to do about rows with missing values.
    n_boot : int
        Number of bootstrap draws.
    seed : int
        Seed of the folds, the kernel centres and the bootstrap.
    n_jobs : int, optional
        Number of joblib workers for the bootstrap.
    progress : bool, optional
        Whether to show progress bars. By default long work shows one in a terminal or notebook.

    Returns
    -------
    Late2rdResult
        The headline ``LATE``, any coefficients, and `predict` for the effect at given covariates.

    Notes
    -----
    The effect on compliers with covariates ``x`` is the difference between the regimes in mean
    outcome over their difference in uptake, both at ``x`` (the paper's Theorem 1). This needs
    regimes that differ in nothing but assignment, assignment that is random given the covariates
    and acts only through the treatment, and no defiers. The headline is that effect averaged
    over the people whose treatment the change of regime flips.

    References
    ----------
    Shinoda, K. and Hoshino, T. Estimation of local average treatment effect by data combination.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.simulate_two_regimes(5_000, shape="constant")
    >>> fit = cc.late_2rd(
    ...     "y ~ x1",
    ...     cc.Regime(data.outcomes1, treated=data.treated1, share=data.share1),
    ...     cc.Regime(data.outcomes0, treated=data.treated0, share=data.share0),
    ... )
    >>> abs(fit.effect - data.late) < 2 * fit.se
    True
    >>> fit.predict({"x1": [0.0, 6.0]}).supported.tolist()
    [True, False]
    """
    scope = caller_scope()
    settings = checks.read_settings(method, basis, design, bandwidth, penalty, trim)
    cov_type = choose("cov_type", cov_type, ("HC0", "bootstrap"))
    resampling = check_resampling(n_boot, seed, n_jobs, progress)
    if check_integer("n_centres", n_centres, 1) > _MOST_CENTRES:
        raise DataError(f"n_centres can be at most {_MOST_CENTRES:,}, not {n_centres:,}.")
    prepared, study = inputs.read(
        parse_formula(formula),
        (regime1, regime0),
        target,
        treatment=treatment,
        treated=treated,
        weights=weights,
        cluster=cluster,
        missing=missing,
        scope=scope,
    )
    settings = replace(settings, design=checks.settle_design(study, settings.design))
    checks.check_samples(study, prepared, settings.basis)
    constant = len(prepared.encoders["covariates"].names) == 1
    if constant and target is not None:
        raise DataError(
            "target= reweights the samples on the formula's covariates, and this formula has none. "
            "Add those in which the regimes differ; the headline LATE is still one number."
        )
    used = Settings("debiased", "linear", settings.design) if constant else settings
    fitted = estimate(study, used, int(n_centres), cov_type, resampling)
    return _result(fitted, prepared, settings, cov_type)


def _result(fitted: Estimate, design: Design, settings: Settings, cov_type: str) -> Late2rdResult:
    study, encoder = fitted.study, design.encoders["covariates"]
    samples = diagnostics.describe_samples(study)
    balance, warnings = diagnostics.balance(study, encoder.names)
    warnings += plausibility.treatment_warnings(study, encoder.names)
    warnings += diagnostics.fit_warnings(fitted, samples)
    for message in warnings:
        warn(message)

    # Without covariates the one coefficient would only repeat the LATE.
    names = ["LATE", *encoder.names] if len(fitted.values) > 2 else ["LATE"]
    kept = slice(len(names))
    inference = Inference(
        names,
        fitted.values[kept],
        fitted.cov[kept, kept],
        np.inf if study.n_clusters is None else float(samples.clusters.min() - 1),
        None if fitted.draws is None else fitted.draws.values[:, kept],
    )
    outcomes = [rows for rows in design.samples if "outcome" in rows.values]
    examples = [
        rows.frame[encoder.variables].iloc[np.flatnonzero(rows.rows.kept)[probes]].astype(object)
        for rows, probes in zip(outcomes, fitted.probes, strict=True)
    ]
    return Late2rdResult(
        inference,
        nobs=sum(map(len, study.samples)),
        cov_type=cov_type,
        outcome=design.names["outcome"],
        settings=settings,
        encoder=encoder,
        predictor=fitted.predictor,
        headline=fitted.headline,
        search=fitted.tuning,
        samples=samples,
        balance=balance,
        examples=pd.concat(examples, ignore_index=True),
        clusters=study.n_clusters,
        draws=None if fitted.draws is None else fitted.draws.describe(),
        notes=[*warnings, *_notes(fitted, settings, len(encoder.names) > 1), *design.notes],
    )


def _notes(fitted: Estimate, settings: Settings, covariates: bool) -> list[str]:
    study = fitted.study
    notes = [
        "The LATE is the mean effect on the people whose treatment the change of regime flips.",
        _DESIGNS[settings.design],
    ]
    if fitted.headline.changes_sign:
        notes[-1] += " Which regime treats more depends on the covariates; both ways count."
    elif settings.design == "general":
        notes[-1] += " No group is treated clearly more in the regime of lower uptake."
    if known := [s.label.split(".")[0] for s in study.samples if s.share and s.share_n is None]:
        notes.append(
            f"The share treated is taken as known in {' and '.join(known)}. If it is an estimate, "
            "give its sample size as share_n."
        )
    weighted = {s.sign for s in study.samples if np.ptp(s.weights) > 0}
    if any(s.share and s.sign in weighted for s in study.samples):
        notes.append("With sampling weights, share must be the weighted share treated.")
    if study.target is not None:
        matched = "means and variances" if fitted.matched_squares else "means (not the variances)"
        notes.append(
            f"Each sample is reweighted to the target's covariate {matched}, and the errors allow "
            "for it. The covariates are shown before reweighting."
        )
    if not covariates:
        notes.append("Without covariates every method gives the Wald ratio.")
    elif settings.omits_bias:
        notes.append("The intervals of predict() leave out the bias from this method's penalty.")
    return notes
