"""What an omitted confounder would do to the finding: bounds, and robustness values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from causalcombo.comparison.abilities import require_given
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, EstimationError
from causalcombo.estimators.nawt import plots
from causalcombo.estimators.nawt.confounding import Confounding
from causalcombo.estimators.nawt.details import Details
from causalcombo.inference import Inference, Pooled, covariance, critical_value
from causalcombo.inputs import check_alpha, check_number
from causalcombo.inputs.arguments import listing, suggestion
from causalcombo.report import Core, Table, Tabled
from causalcombo.report.formats import decimals_from_errors, format_level
from causalcombo.report.plots import relabelled
from causalcombo.report.remarks import cautions_among, of_imputations

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHARES = (0.01, 0.02, 0.05, 0.1)
_ALMOST_ALL = 1 - 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class NawtSensitivity(Tabled):
    """Bounds on the effect under an omitted confounder, from `NawtResult.sensitivity`.

    It prints as text and shows as HTML in a notebook.

    Attributes
    ----------
    robustness_value : float
        The share of both variances that a confounder must explain to take the estimate to zero.
    breakdown : float
        The share at which the interval reaches zero. It is 0 if the interval holds zero already.

    Examples
    --------
    >>> import causalcombo as cc
    >>> fit = cc.nawt("e401k ~ bs(inc, 5) + age", cc.datasets.load_pension(), outcome="nettfa")
    >>> list(fit.sensitivity().table.columns)
    ['outcome', 'treatment', 'least', 'most', 'lower', 'upper']
    """

    robustness_value: float
    breakdown: float
    _rows: pd.DataFrame
    _benchmarks: tuple[str, ...]
    _bounds: Bounds
    _outcome: str
    _notes: tuple[str, ...]
    _terms: Inference
    _alpha: float

    @staticmethod
    def _pooled(sets: Sequence[NawtSensitivity]) -> NawtSensitivity:
        """A bound is linear in the effect and the scale, so Rubin's rules apply to those two."""
        first, terms = sets[0], Pooled.of([each._terms for each in sets])
        rows = first._rows[["outcome", "treatment"]].copy()
        for label in first._benchmarks:
            rows.loc[label] = np.mean([each._rows.loc[label, rows.columns] for each in sets], 0)
        cautions = of_imputations([cautions_among(each._notes) for each in sets])
        return _bounded(terms, rows, first._benchmarks, first._alpha, first._outcome, cautions)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each confounder: its ``outcome`` and ``treatment`` shares, the ``least`` and
        the ``most`` that the effect could be, and their ``lower`` and ``upper`` confidence limits.
        """
        return self._rows.copy()

    def _table(self) -> Table:
        title = f"The effect on {self._outcome} if a confounder was left out"
        places = decimals_from_errors([self._bounds.se])
        digits = {name: places if j > 1 else 3 for j, name in enumerate(self._rows)}
        return Table(self._rows, title=title, notes=self._notes, digits=digits)

    def plot(self, ax: Axes | None = None, *, labels: Any = None) -> Axes:
        """Draw contours of the bound nearer to zero over both shares, and return the axes."""
        marks = self._rows.loc[list(self._benchmarks), ["treatment", "outcome"]]
        reach = np.max([*marks.to_numpy(), [max(self.robustness_value, 0.02)] * 2], axis=0)
        x, y = (np.linspace(0, min(1.5 * end, 0.99), 101) for end in reach)
        least, most, lower, upper = self._bounds.at(y[:, None], x)
        sides = (least, lower) if self._bounds.effect > 0 else (most, upper)
        return relabelled(plots.contours(ax, x, y, *sides, marks, self._outcome), labels)


@dataclass(frozen=True)
class Bounds:
    """The effect and the scale of its bias, with their errors and a critical value."""

    effect: float
    se: float
    scale: float
    scale_se: float
    correlation: float
    quantile: float

    def at(self, outcome: Any, treatment: Any) -> tuple[Array, ...]:
        """The least and the most that the effect could be, and their confidence limits."""
        strength = np.sqrt(outcome * treatment / (1 - treatment))
        bias, noise = strength * self.scale, strength * self.scale_se
        below, above = (
            self.quantile
            * np.sqrt(self.se**2 + noise**2 + sign * self.correlation * self.se * noise)
            for sign in (-2, 2)
        )
        least, most = self.effect - bias, self.effect + bias
        return least, most, least - below, most + above

    def reaching_zero(self, interval: bool) -> float:
        """The equal shares at which the bounds, or their `interval`, first hold zero."""
        from scipy.optimize import brentq

        def margin(share: float) -> float:
            low, high = self.at(share, share)[2 * interval :][:2]
            return float(max(low, -high))

        if margin(0.0) <= 0 or margin(_ALMOST_ALL) > 0:
            return float(margin(0.0) > 0)
        return float(brentq(margin, 0.0, _ALMOST_ALL, xtol=1e-14))


def under_confounding(
    core: Core,
    parts: Sequence[Details],
    outcome: Any = None,
    treatment: Any = None,
    alpha: float = 0.05,
    *,
    benchmark: Any = None,
) -> NawtSensitivity:
    """Check the arguments of `NawtResult.sensitivity`, and work it out.

    The effect of `core` is that of one fit, or the contrast of two levels' fits, in `parts`.
    """
    details, effect = parts[0], core.inference
    assert effect.sampling is not None and effect.linear is not None
    asked = {"sensitivity()": True, "benchmark=": benchmark is not None}
    require_given(details.comparison(effect.sampling).traits, asked)
    alpha = check_alpha(alpha)
    named = _read_benchmarks(benchmark, details)
    shares = _read_shares(outcome, treatment, defaults=not named)
    confounding = Confounding(parts, effect.sampling)
    for label, variables in named.items():
        try:
            shares[label] = confounding.gains(variables)
        except EstimationError as error:
            raise EstimationError(f"The fit fails without {listing(variables)}. {error}") from None
    scale, influence = confounding.scale()
    both = np.column_stack([effect.linear.influence[:, 0], influence])
    cov = covariance(both.__getitem__, 2, effect.sampling)
    sizes = np.sqrt(np.diag(cov))
    correlation = float(np.clip(cov[0, 1] / (sizes.prod() or 1.0), -1, 1))
    errors = np.array([effect.se[0], sizes[1]])
    cov = np.outer(errors, errors) * np.array([[1, correlation], [correlation, 1]])
    terms = Inference(["effect", "scale"], np.r_[effect.estimates, scale], cov, effect.each_df[0])
    rows = pd.DataFrame.from_dict(shares, "index", columns=["outcome", "treatment"])
    return _bounded(terms, rows, tuple(named), alpha, core.outcome, cautions_among(core.notes))


def _bounded(
    terms: Inference,
    rows: pd.DataFrame,
    benchmarks: tuple[str, ...],
    alpha: float,
    name: str,
    cautions: Sequence[str],
) -> NawtSensitivity:
    """The bounds for the shares in `rows`, given the effect and the scale of its bias."""
    (effect, scale), (se, scale_se) = terms.estimates, terms.se
    correlation = terms.cov[0, 1] / (se * scale_se or 1.0)
    quantile = float(critical_value(alpha, terms.each_df[0]))
    bounds = Bounds(effect, se, scale, scale_se, correlation, quantile)
    rows[["least", "most", "lower", "upper"]] = np.transpose(bounds.at(*rows.to_numpy().T))
    value, breakdown = bounds.reaching_zero(False), bounds.reaching_zero(True)
    level = f"{format_level(alpha)} interval"
    finding = f"A confounder with {value:.1%} of both could take the estimate to zero. " + (
        f"At {breakdown:.1%} the {level} reaches zero."
        if breakdown
        else f"The {level} holds zero even with no confounder."
    )
    meaning = (
        "outcome is a confounder's share of the outcome's residual variance, and treatment its "
        "share of the weights' mean square. least and most are the worst cases, and lower and "
        "upper add their sampling error."
    )
    notes = [meaning, finding]
    if any(0 in rows.loc[label].to_numpy()[:2] for label in benchmarks):
        notes.append(
            "A share of zero says that the benchmark adds nothing measurable to the other "
            "covariates. It is too weak to test the finding, and shows no absence of bias."
        )
    return NawtSensitivity(
        value, breakdown, rows, benchmarks, bounds, name, (*notes, *cautions), terms, alpha
    )


def _read_shares(outcome: Any, treatment: Any, defaults: bool) -> dict[str, tuple[float, float]]:
    if outcome is None and treatment is None:
        outcome = _SHARES if defaults else ()
    given = {"outcome": treatment if outcome is None else outcome}
    given["treatment"] = given["outcome"] if treatment is None else treatment
    first, second = (
        [
            check_number(name, share, 0, 1, open_high=True)
            for share in np.ravel(np.array(shares, object))
        ]
        for name, shares in given.items()
    )
    if (len(first) != len(second) and 1 not in (len(first), len(second))) or (
        defaults and not first
    ):
        raise DataError(
            f"outcome has {len(first)} shares and treatment {len(second)}. Give as many of each, "
            "or one for all."
        )
    pairs = zip(*np.broadcast_arrays(first, second), strict=True)
    return {f"{100 * a:.10g}%" + f" and {100 * b:.10g}%" * bool(a != b): (a, b) for a, b in pairs}


def _read_benchmarks(benchmark: Any, details: Details) -> dict[str, list[str]]:
    if benchmark is None:
        return {}

    def names(value: Any) -> list[Any]:
        return list(value) if pd.api.types.is_list_like(value) else [value]

    groups = benchmark if isinstance(benchmark, Mapping) else {str(n): n for n in names(benchmark)}
    # A covariate that the outcome model leaves out would seem to explain none of the outcome.
    encoders = details.covariates.encoders
    known = encoders.get("outcome", encoders["propensity"]).variables
    for name in (n for group in groups.values() for n in names(group) if n not in known):
        raise DataError(
            f"benchmark takes columns among the covariates of the outcome ({listing(known)}), and "
            f"{name!r:.60} is not one.{suggestion(str(name), known)}"
        )
    return {f"as strong as {label}": names(group) for label, group in groups.items()}
