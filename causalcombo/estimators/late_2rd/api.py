"""The public function."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal, TypeAlias, Unpack, overload

import pandas as pd

from causalcombo.combining import JointResult, by_groups
from causalcombo.comparison.abilities import Trait, marked, require_given
from causalcombo.errors import Caution, warn
from causalcombo.estimators.late_2rd.checks import check_samples, check_width
from causalcombo.estimators.late_2rd.diagnostics import diagnose
from causalcombo.estimators.late_2rd.fit import Fit, fit
from causalcombo.estimators.late_2rd.large import on_large_data
from causalcombo.estimators.late_2rd.pairs import in_pairs
from causalcombo.estimators.late_2rd.reading import frames_of, named_regimes, read_data
from causalcombo.estimators.late_2rd.regime import Regime
from causalcombo.estimators.late_2rd.result import Details, Late2rdResult
from causalcombo.estimators.late_2rd.spec import Spec, read_spec
from causalcombo.estimators.options import By, CovType, Missing, Shared
from causalcombo.inputs import Design, caller_scope, parse_formula, read_missing
from causalcombo.inputs.frames.columns import OBJECT
from causalcombo.inputs.frames.retained import Retained
from causalcombo.questions.effects.admissible import events, observed
from causalcombo.report import Core

Values: TypeAlias = float | Sequence[float]
Method: TypeAlias = Literal["debiased", "dwls", "iwls", "sep", "dls"]
Assignment: TypeAlias = Literal["general", "one-experiment", "one-sided"]


class Options(Shared, total=False):
    method: Method
    basis: Literal["kernel", "linear"]
    treatment: str | None
    target: Any
    trend: tuple[Regime, Regime] | None
    design: Assignment | None
    bandwidth: Values | Mapping[str, Values] | None
    penalty: Values | Mapping[str, Values] | None
    trim: float | None
    n_centres: int


@overload
def late_2rd(
    formula: str, regime1: Regime, regime0: Regime, *, by: None = None, **options: Unpack[Options]
) -> Late2rdResult: ...
@overload
def late_2rd(
    formula: str, regime1: Regime, regime0: Regime, *, by: By, **options: Unpack[Options]
) -> JointResult: ...
@overload
def late_2rd(
    formula: str, regime1: Mapping[Any, Regime], *, by: By | None = None, **options: Unpack[Options]
) -> JointResult: ...
@in_pairs
@on_large_data
@by_groups(frames_of)
def late_2rd(
    formula: str,
    regime1: Regime | Mapping[Any, Regime],
    regime0: Regime | None = None,
    *,
    method: Method = "debiased",
    basis: Literal["kernel", "linear"] = "kernel",
    treatment: str | None = None,
    treated: Any = None,
    target: Any = None,
    trend: tuple[Regime, Regime] | None = None,
    design: Assignment | None = None,
    bandwidth: Values | Mapping[str, Values] | None = None,
    penalty: Values | Mapping[str, Values] | None = None,
    trim: float | None = None,
    n_centres: int = 100,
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
) -> Late2rdResult | JointResult:
    """Estimate a local average treatment effect from samples that cannot be linked.

    The same population is seen under two regimes that assign the treatment differently. Nobody's
    outcome and treatment need be observed together, and assignment need not be observed at all.

    Parameters
    ----------
    formula : str
        ``"outcome ~ covariates"``. The effect may vary with the covariates; ``"y ~ 1"`` gives
        the Wald ratio. A formula runs as Python code, so it must come from someone you trust.
    regime1, regime0 : Regime
        The samples of each regime. Or pass one dict of any number, in the order of their uptake:
        each is then compared with the one before it, in a `JointResult`.
    treatment : str, optional
        The treatment column of the ``uptake`` samples. With more than two values the fit is
        two-sample IV, and its headline the average causal response (``ACR``) to one more unit.
    treated : optional
        The label in that column that means treated, if it is not evident.
    target : DataFrame or Cells, optional
        Covariates of a sample of the population of interest. Every method reweights the other
        samples to it.
    trend : (Regime, Regime), optional
        A comparison population at the times of `regime1` and of `regime0`, in that order. Its
        change is taken out of both the outcome and the uptake, which assumes that the two
        populations would have changed alike, given the covariates. Its samples are called
        ``"trend1"`` and ``"trend0"``.
    basis : {"kernel", "linear"}
        A smooth curve, or one that is linear in the formula's columns and has a table of
        coefficients. ``"sep"`` has no linear form.
    method : {"debiased", "dwls", "iwls", "sep", "dls"}
        The default reweights samples that differ in their covariates to the pooled outcome
        samples, allows for missing outcomes, and has an interval that holds however weak the gap
        in uptake is. The paper's four methods take the samples as they are.
    weights, cluster, strata : str, Series or dict, optional
        Sampling weights, cluster ids and survey strata: a column of every sample, a Series on
        their common index, or a dict of names, arrays or Series with keys such as
        ``"regime1.outcomes"``, ``"regime0"`` and ``"target"``. One cluster id links rows across
        samples, and a list of two cluster variables gives two-way clustering.
    by : str, optional
        A column of every sample. Fit each group by itself, and return a `JointResult`.

    Other Parameters
    ----------------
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
    cov_type : {"HC3", "HC0", "bootstrap"}, optional
        The leave-one-out sandwich over all samples, which is the default; the plain sandwich; or
        resampling, which naming `n_boot` asks for. None changes an estimate.
    missing : {"drop", "raise", "indicator"}
        What to do about rows with a missing value in a column that is used. ``"indicator"`` keeps
        those that lack only covariates, with a level or a dummy that marks the gap. With
        covariates, the default method keeps those that lack only the outcome, unless ``"raise"``.
    n_boot : int, optional
        Number of bootstrap draws, by default 200.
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
        With `by`, or ``cbind`` on the left, a `JointResult`. A type checker cannot read the
        formula, so for ``cbind`` tell it with ``typing.cast``.

    Notes
    -----
    The effect on compliers with covariates ``x`` is the difference between the regimes in mean
    outcome over their difference in uptake, both at ``x`` (the paper's Theorem 1). This needs
    regimes that, given the covariates, differ in nothing but assignment; assignment that is random
    and acts only through the treatment; and no defiers. The headline is that effect averaged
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
    ...     cc.Regime(data.outcomes1, treated=data.treated1, share=data.share1, share_n=20_000),
    ...     cc.Regime(data.outcomes0, treated=data.treated0, share=data.share0, share_n=20_000),
    ... )
    >>> abs(fit.effect - data.late) < 2 * fit.se
    True
    >>> fit.predict({"x1": [0.0, 6.0]}).supported.tolist()
    [True, False]
    """
    scope = caller_scope()
    spec = read_spec(
        method=method,
        basis=basis,
        design=design,
        bandwidth=bandwidth,
        penalty=penalty,
        trim=trim,
        n_centres=n_centres,
        cov_type=cov_type,
        n_boot=n_boot,
        seed=seed,
        n_jobs=n_jobs,
        progress=progress,
    )
    require_given(
        marked({Trait.TREND: trend is not None}), {"The paper's method": not spec.default}
    )
    prepared, data = read_data(
        parse_formula(formula),
        named_regimes(regime1, regime0, trend),
        target,
        treatment=treatment,
        treated=treated,
        weights=weights,
        cluster=cluster,
        strata=strata,
        by=by,
        missing=read_missing(missing),
        keep_lost=spec.default,
        scope=scope,
        check_width=partial(check_width, spec.basis),
    )
    require_given(marked({Trait.DOSE: data.dose}), {"The paper's method": not spec.default})
    check_samples(data, prepared, spec.basis, spec.design, spec.default)
    encoder, labels = prepared.encoders["covariates"], [sample.label for sample in data.drawn]
    own = zip(labels, prepared.samples, strict=True)
    frames = {label: (Retained.of(rows, rows.frame), rows.rows) for label, rows in own}
    return _result(spec, prepared, fit(spec, data, encoder, frames))


def _result(spec: Spec, design: Design, fitted: Fit) -> Late2rdResult:
    encoder = design.encoders["covariates"]
    found = diagnose(spec, fitted, encoder.names)
    for message in found.cautions:
        warn(message)
    outcomes = [rows for rows in design.samples if "outcome" in rows.values][:2]
    examples = [
        rows.frame[encoder.variables].iloc[rows.rows.positions[probes]].astype(OBJECT)
        for rows, probes in zip(outcomes, fitted.probes, strict=True)
    ]
    comparison = fitted.flipped.comparison()
    details = Details(
        encoder,
        pd.concat(examples, ignore_index=True),
        fitted.findings,
        spec.method,
        spec.omits_bias,
        comparison.span,
        spec,
        fitted.design,
        fitted.terms,
        fitted.headline.strength,
        fitted.tuning,
        found.samples,
        found.balance,
        fitted.flipped,
        events=events(comparison, observed(comparison, fitted.flipped.signal)),
    )
    core = Core(
        fitted.findings.reported,
        sum(sample.nobs for sample in fitted.samples.data.samples if sample.drawn),
        spec.errors.cov_type,
        design.names["outcome"],
        f"{spec.method}, {spec.basis}" + ", trend" * bool(fitted.samples.data.trend),
        [*map(Caution, found.cautions), *found.notes, *design.notes],
    )
    return Late2rdResult(core, details)
