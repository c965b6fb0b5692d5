"""Bounds on an effect when outcomes are lost for reasons unknown (Lee 2009).

The arm that kept more of its people is trimmed down to the other's share s, from below and from
above. With a cut at c, the mean of what stays above is ``c + E[(y - c)+] / s``, where a lost row
adds nothing. That splits any ties at c, and is least at the right cut, so that estimating the cut
adds nothing to the error. Each bound is therefore a smooth function of weighted means.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from causalcombo.comparison import Comparison
from causalcombo.comparison.abilities import objections
from causalcombo.comparison.means import WeightedMean
from causalcombo.engine.linalg import Array
from causalcombo.errors import Notes
from causalcombo.inference import Estimate, Inference, Rowwise, by_row, critical_value, rubins_rules
from causalcombo.nuisance.weights import Known
from causalcombo.report import Core, Table, Tabled
from causalcombo.report.formats import Bracketed
from causalcombo.report.remarks import cautions_among

# A neighbouring cut is in the running while its bound is within this many standard errors.
_NEAR = 2.0
_ENDS = ("lower", "upper")


class _End(NamedTuple):
    """A bound. Its interval has the largest error, `reach`, among the cuts that may be right."""

    value: float
    se: float
    reach: float
    df: float


@dataclass(frozen=True, eq=False, repr=False)
class Bounds(Tabled):
    """Lee's bounds, from ``fit.bounds()``. It prints as text and shows as HTML in a notebook.

    Attributes
    ----------
    lower, upper : float
        The least and the most that the effect can be.
    lower_se, upper_se : float
        Their standard errors.

    Examples
    --------
    >>> import causalcombo as cc
    >>> trial = cc.datasets.simulate_noncompliance(2000)
    >>> trial["y"] = trial.y.mask(trial.x1 > 1 + trial.z)
    >>> bounds = cc.sce("y ~ [d ~ z]", trial, attrition="~ 1", cov_type="HC3").bounds()
    >>> low, high = bounds.conf_int().iloc[0]
    >>> bool(low < bounds.lower < bounds.upper < high)
    True
    """

    _ends: tuple[_End, _End]
    _observed: pd.Series
    _effect: str
    _outcome: str
    _notes: tuple[str, ...]

    lower = property(lambda self: self._ends[0].value)
    upper = property(lambda self: self._ends[1].value)
    lower_se = property(lambda self: self._ends[0].se)
    upper_se = property(lambda self: self._ends[1].se)

    @property
    def observed(self) -> pd.Series:
        """The weighted share of each arm whose outcome is observed."""
        return self._observed.copy()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Imbens and Manski's interval, which holds the effect wherever it lies in the bounds.

        It has one row, with the limits in columns 0 and 1.
        """
        from scipy.optimize import brentq
        from scipy.special import stdtr

        low, high = self._ends
        df, reach = min(low.df, high.df, 1e9), max(low.reach, high.reach)
        quantile = most = float(critical_value(alpha, df))

        def excess(value: float) -> float:
            gap = (high.value - low.value) / reach
            return float(stdtr(df, -value) + stdtr(df, -value - gap) - alpha)

        if reach > 0 and excess(most) < 0:
            quantile = brentq(excess, -most - 40, most)
        limits = [low.value - quantile * low.reach, high.value + quantile * high.reach]
        return pd.DataFrame([limits], index=[self._effect])

    def _table(self) -> Table:
        values = [[end.value, end.se] for end in self._ends]
        frame = pd.DataFrame(values, list(_ENDS), ["bound", "std err"])
        frame["95% limit"] = self.conf_int().to_numpy()[0]
        shares = " and ".join(f"{share:.1%} of the {arm}" for arm, share in self._observed.items())
        notes = [
            f"The outcome is observed for {shares} rows. The bounds are for those who would be "
            "observed in either arm. They assume that an arm can make people only likelier to be "
            "observed, or only less likely, and nothing about the outcomes of the lost."
        ]
        title = f"Lee's bounds on the {self._effect}, for {self._outcome}"
        return Table(frame, title=title, notes=[*notes, *self._notes], same_scale=True)

    def _fact(self, alpha: float) -> Bracketed:
        return Bracketed((self.lower, self.upper), tuple(self.conf_int(alpha).iloc[0]))

    @classmethod
    def _pooled(cls, each: Sequence[Bounds]) -> Bounds:
        ends = []
        for values, ses, reaches, dfs in np.transpose([one._ends for one in each], (1, 2, 0)):
            mean, variance, df, _ = rubins_rules(values, reaches**2, dfs.mean())
            se = np.sqrt(rubins_rules(values, ses**2, dfs.mean())[1])
            ends.append(_End(*map(float, (mean, se, np.sqrt(variance), df))))
        observed = sum(one._observed for one in each) / len(each)
        return replace(each[0], _ends=(ends[0], ends[1]), _observed=observed)


class HasBounds:
    """For a result whose arms may have lost outcomes."""

    _core: Core

    if TYPE_CHECKING:

        @property
        def _comparison(self) -> Comparison: ...

    @property
    def _bounded(self) -> str:
        """The effect that `bounds` is about."""
        raise NotImplementedError

    def bounds(self) -> Bounds:
        """Bound the effect without assuming that the lost resemble the observed (Lee 2009).

        The fit needs ``attrition=``, which keeps the lost rows; its terms play no part. The arms
        are weighted as they were enrolled, and no regression adjusts them. For `sce` the bounds
        are on the intention-to-treat effect.

        Returns
        -------
        Bounds
            With ``lower``, ``upper``, ``lower_se``, ``upper_se`` and ``conf_int()``.

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.simulate_kang_schafer(2000)  # the true effect is 10
        >>> data["y"] = data.y.mask(data.index % (5 + 2 * data.t) == 0)
        >>> bounds = cc.nawt("t ~ x1 + x2 + x3 + x4", data, outcome="y", attrition="~ 1").bounds()
        >>> bool(bounds.lower < 10 < bounds.upper)
        True
        """
        self._comparison.require("bounds()")
        return _lee(self._comparison, self._bounded, self._core)

    def _bounds_row(self) -> dict[str, object]:
        """A table's rows about lost outcomes."""
        if not self._core.inference.names:
            return {}
        comparison, rows = self._comparison, dict[str, object]()
        if len(comparison.groups) == 2 and (lost := np.isnan(comparison.outcome)).any():
            rows["observed"] = comparison.sampling.people.count(~lost)
        if not any(objections(comparison.traits, "bounds()")):
            rows["bounds"] = lambda alpha: self.bounds()._fact(alpha)
        return rows


def _cuts(y: Array, weights: Array, kept: float) -> Array:
    """The least value of the highest `kept` of the weight, and the values next to it."""
    values, places = np.unique(y[weights > 0], return_inverse=True)
    above = np.bincount(places, weights[weights > 0])[::-1].cumsum()
    cut = min(int(above.searchsorted(kept * (1 - 1e-12))), len(values) - 1)
    return values[::-1].take([cut, cut - 1, cut + 1], mode="clip")


@dataclass(frozen=True, eq=False)
class _Trimmed:
    """The bounds at each of the `cuts`, from the means of the `fuller` arm and of the `other`.

    Those are of the outcome's excess over each cut, and of being observed and the outcome.
    """

    fuller: WeightedMean
    other: WeightedMean
    cuts: Array
    sign: float

    def _values(self, excess: Array, other: Array) -> Array:
        return np.asarray(self.sign * (self.cuts + (excess - other[..., 1:]) / other[..., :1]))

    def __call__(self, counts: Array, rng: np.random.Generator | None = None) -> Array:
        weights = counts * self.other.weights
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._values(self.fuller.refit(weights), self.other.refit(weights))

    def estimate(self) -> Estimate:
        excess, (share, total), size = self.fuller.means, self.other.means, len(self.cuts)
        slopes = np.c_[np.eye(size), (total - excess) / share, -np.ones(size)] * self.sign / share
        both = Rowwise.stack([self.fuller.rowwise(), self.other.rowwise()])
        found = both.transform(self._values(excess, self.other.means), slopes)
        return replace(found.estimate(["bound"] * size, len(self.other.weights)), refit=self)


def _lee(comparison: Comparison, effect: str, core: Core) -> Bounds:
    arms, weights = comparison.arms, comparison.sampling.weights
    observed = ~np.isnan(comparison.outcome)
    own = [arms.design * Known(1.0 * (arms.assigned == arm)) for arm in (1, 0)]
    masses = [weights * each.factors / (weights @ each.factors) for each in own]
    shares = [float(mass @ observed) for mass in masses]
    first = int(shares[1] > shares[0] + 1e-12)
    # About its median, so that no digits are lost to the outcome's origin.
    y = np.where(observed, comparison.outcome - np.nanmedian(comparison.outcome), 0.0)
    sign, sides = 1.0 - 2 * first, (-1, 1) if first == 0 else (1, -1)
    cuts = [s * _cuts(s * y, masses[first] * observed, shares[1 - first]) for s in sides]
    excess = [s * np.maximum(s * (y - c[:, None]), 0) for s, c in zip(sides, cuts, strict=True)]
    trimmed = _Trimmed(
        WeightedMean(weights, own[first], by_row(np.vstack(excess) * observed)),
        WeightedMean(weights, own[1 - first], by_row(np.array([observed, y]))),
        np.concatenate(cuts),
        sign,
    )
    found = comparison.infer(
        replace(
            trimmed.estimate(),
            keys=lambda: [y, observed, arms.assigned, weights, comparison.columns().x],
        )
    )
    notes = Notes()
    notes.warn(*(caution for caution in found.cautions if caution not in core.notes))
    said = (*notes.issued(), *cautions_among(core.notes))
    low, high = _end(found, 0), _end(found, 3)
    ends = low, high._replace(value=max(low.value, high.value))
    return Bounds(ends, pd.Series(shares, comparison.sides().names), effect, core.outcome, said)


def _end(found: Inference, start: int) -> _End:
    """Where the cut falls between two common values, as for a 0/1 outcome, the bound has a kink.

    The error on one side of it can be much the smaller, and the sample may be on the wrong side.
    """
    own = found.select(slice(start, start + 3))
    gaps = np.eye(3) - np.eye(3)[0]
    noise = np.sqrt(np.maximum(np.diag(gaps @ own.cov @ gaps.T), 0.0))
    near = np.abs(gaps @ own.estimates) <= _NEAR * noise
    return _End(*map(float, (own.estimates[0], own.se[0], own.se[near].max(), own.each_df[0])))
