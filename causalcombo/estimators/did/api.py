"""The public function."""

from __future__ import annotations

from typing import Any, Literal, TypeAlias, TypedDict, Unpack, overload

from causalcombo.combining import JointResult, by_groups
from causalcombo.comparison.abilities import Trait, require_given
from causalcombo.errors import DataError
from causalcombo.estimators.did.adjusted import RECIPES
from causalcombo.estimators.did.checks import check_no_panel
from causalcombo.estimators.did.fit import Spec, fit
from causalcombo.estimators.did.reading import read_study
from causalcombo.estimators.did.result import Details, DidResult
from causalcombo.estimators.options import By, Missing
from causalcombo.inference import read_errors
from causalcombo.inputs import Cells, Source, caller_scope, choose, parse_formula, read_missing
from causalcombo.report import Core

Method: TypeAlias = Literal["auto", "dr", "improved", "ipw", "reg"]
Comparison: TypeAlias = Literal["not yet", "never"]
_ASSUMED = (
    "It assumes that the treated would otherwise have changed as their controls did{}, and that "
    "the treatment has no effect before it starts."
)


class Options(TypedDict, total=False):
    cohort: Any
    treatment: Any
    treated: Any
    unit: Any
    comparison: Comparison
    method: Method
    cov_type: Literal["HC3", "HC0"]
    weights: Any
    cluster: Any
    strata: Any
    missing: Missing
    seed: int
    progress: bool | None


@overload
def did(
    formula: str, data: Any, *, time: Any, by: None = None, **options: Unpack[Options]
) -> DidResult: ...
@overload
def did(
    formula: str, data: Any, *, time: Any, by: By, **options: Unpack[Options]
) -> JointResult: ...
@by_groups()
def did(
    formula: str,
    data: Any,
    *,
    time: Any,
    cohort: Any = None,
    treatment: Any = None,
    treated: Any = None,
    unit: Any = None,
    comparison: Comparison = "not yet",
    method: Method = "auto",
    cov_type: Literal["HC3", "HC0"] = "HC3",
    weights: Any = None,
    cluster: Any = None,
    strata: Any = None,
    by: Any = None,
    missing: Missing = "drop",
    seed: int = 0,
    progress: bool | None = None,
) -> DidResult | JointResult:
    """Estimate the effect on the treated by differences in differences.

    Each cohort's change since its last untreated period is compared with that of units that are
    still untreated. Treated units never serve as controls, so the effect may differ between cohorts
    and grow over time.

    Parameters
    ----------
    formula : str
        ``"outcome ~ covariates"``, or ``"outcome ~ 1"``. Trends need be parallel only among units
        with the same covariates, which a panel takes from each cohort's last untreated period. A
        formula runs as Python code, so it must come from someone you trust.
    data : DataFrame or Cells
        Long data, with a row for each unit and period, or for each person of a cross section.
    time : str or array
        The period, as numbers, dates, pandas periods or an ordered categorical.
    cohort : str or array, optional
        The first treated period, with 0, NaN or infinity for never.
    treatment : str or array, optional
        In place of `cohort`, whether the treatment is on. It must stay on, in each `unit` or, for
        cross sections, in each `cluster`.
    treated : optional
        The label of `treatment` that means on, if it is not evident.
    unit : str or array, optional
        The unit's id, which makes the data a panel. Without it they are repeated cross sections;
        False says so where the clusters look like units.
    comparison : {"not yet", "never"}
        The controls: all who are not yet treated, or only those who never are in the data.
    method : {"auto", "dr", "improved", "ipw", "reg"}
        How covariates enter. The default has `nawt`'s learned weights and outcome models, and in
        cross sections allows for a change in who is sampled. The others are those of R's DRDID: a
        logit with least squares, a balancing logit with weighted least squares, the logit alone,
        and least squares alone.
    cov_type : {"HC3", "HC0"}
        The jackknife, or the plain sandwich of R's did.
    weights, cluster, strata : str or array, optional
        Sampling weights, cluster ids and survey strata. A panel is clustered by `unit` by default,
        and other clusters and strata must hold whole units.
    by : str, optional
        Fit each group by itself, and return a `JointResult`.
    missing : {"drop", "raise", "indicator"}
        What to do about rows with a missing value in a column that is used. ``"indicator"`` keeps
        those that lack only covariates, with a level or a dummy that marks the gap.
    seed : int
        Seed of the default's folds.
    progress : bool, optional
        Whether to show a progress bar. By default long work shows one in a terminal or notebook.

    Returns
    -------
    DidResult
        The ``ATT`` over treated units and periods, with `event_study`, `cohorts` and `pre_trends`.
        With `by`, or ``cbind`` on the left, a `JointResult`. A type checker cannot read the
        formula, so for ``cbind`` tell it with ``typing.cast``.

    References
    ----------
    Callaway, B. and Sant'Anna, P. (2021). Difference-in-differences with multiple time periods.

    Sant'Anna, P. and Zhao, J. (2020). Doubly robust difference-in-differences estimators.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.simulate_adoption()
    >>> fit = cc.did("y ~ x", data, time="year", cohort="first_year", unit="id")
    >>> bool(abs(fit.effect - data.effect[data.treated == 1].mean()) < 2 * fit.se)
    True
    """
    scope, parts = caller_scope(), parse_formula(formula)
    spec = _read_spec(method, comparison, cov_type, seed, progress)
    if parts.left is None:
        raise DataError("The formula needs the outcome on its left, as in 'y ~ 1'.")
    undecided, unit = unit is None, None if unit is False else unit
    roles = _roles(data, time, cohort, treatment, unit, cluster)
    sampling = {"weights": weights, "cluster": unit if cluster is None else cluster}
    source = Source(data, numeric={"outcome": parts.left}, strata=strata, by=by, **sampling)
    study, remarks = read_study(parts, source, roles, treated, read_missing(missing), scope)
    if undecided:
        check_no_panel(study)
    # Without covariates the other averages are quick to make when they are asked for.
    found = fit(study, spec, whole=study.adjusted)
    inference, notes = found.headline.inference, found.notes
    notes.warn(*inference.cautions)
    assumed = _ASSUMED.format(", given the covariates" * study.adjusted)
    name = f"DiD, {spec.method}" if study.adjusted else "DiD"
    described = spec.errors.cov_type, study.sampling.names["outcome"], name
    core = Core(inference, study.nobs, *described, [*notes.issued(), *remarks, assumed])
    return DidResult(core, Details(study, spec, found))


def _read_spec(method: Any, comparison: Any, cov_type: Any, seed: Any, progress: Any) -> Spec:
    errors = read_errors(cov_type, None, seed, None, progress)
    require_given([Trait.COHORTS], {"the bootstrap": errors.cov_type == "bootstrap"})
    comparison = choose("comparison", comparison, ("not yet", "never"))
    return Spec(choose("method", method, RECIPES), comparison, errors)


def _roles(
    data: Any, time: Any, cohort: Any, treatment: Any, unit: Any, cluster: Any
) -> dict[str, Any]:
    """The variables that say who is treated when."""
    if time is None or (cohort is None) == (treatment is None):
        raise DataError(
            "did needs time=, and one of cohort=, the first treated period, and treatment=, a "
            "column that turns from 0 to 1."
        )
    panel_of_cells = unit is not None and isinstance(data, Cells)
    require_given([Trait.COHORTS], {"cells with unit=": panel_of_cells})
    roles = {"time": time, "cohort": cohort, "treatment": treatment, "unit": unit}
    if unit is None and cohort is None:
        if cluster is None or isinstance(cluster, list | tuple):
            raise DataError(
                "treatment= does not say who among the untreated will be treated later. Pass unit= "
                "for a panel; for cross sections, pass cohort=, or the treated places as cluster=."
            )
        roles["cluster"] = cluster
    return {role: given for role, given in roles.items() if given is not None}
