"""The bias that weights leave: their imbalance in a flexible regression of the outcome."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from causalcombo.comparison import Comparison
from causalcombo.comparison.means import Reweighted
from causalcombo.engine.linalg import Array, take_rows
from causalcombo.inference import ByRow, Inference, Sampling, covariance
from causalcombo.inputs.arguments import listing, shorten
from causalcombo.inputs.formulas.factors import term_of
from causalcombo.nuisance.outcome.features import Features, learn_features
from causalcombo.nuisance.outcome.flexible import Flexible, fit_thinned
from causalcombo.nuisance.outcome.thinning import Thinned, thin
from causalcombo.report import format_number
from causalcombo.report.formats import decimals_from_errors

_CRITICAL = 1.96
# A bias of this many standard errors takes a 95% interval's coverage to just under 90%.
_LEAST_HARMFUL = 0.7
# In the bias's own errors: what it must exceed, and what the ridge's shrinkage may have hidden.
_CLEAR, _HIDDEN = 1.25, 2.75
# What the other noise may add to a bias, and how far chance imbalance reaches, in their own errors.
_NOISE, _BY_CHANCE = 0.3, 4.0
_ROUNDING = 1e-4  # of the outcome's standard deviation
_MOST_TERMS, _MOST_POINTS = 3, 9


@dataclass(frozen=True)
class ModelCheck:
    """The `bias` of an `estimate`, whether it `matters`, and the `terms` behind it."""

    estimate: float
    bias: float
    se: float
    matters: bool
    terms: tuple[str, ...]
    places: int  # those that suit the estimate's own error

    def series(self) -> pd.Series:
        values = [self.bias, self.se, self.estimate - self.bias]
        return pd.Series(values, ["bias", "se", "adjusted"], name="model_check")

    def __str__(self) -> str:
        bias, se = (
            format_number(v, self.places, fixed=self.places < 7) for v in (self.bias, self.se)
        )
        return f"{bias} ({se})"

    def warning(self, subject: str, remedy: str) -> str:
        return (
            f"The model check finds a bias of about {self} in {subject}, which puts the "
            f"interval in doubt: without it, {format_number(self.estimate)} would be "
            f"{format_number(self.estimate - self.bias)}. The weights do not balance the way in "
            f"which the outcome depends on {listing(self.terms)}. {remedy}"
        )


def doubts(
    comparison: Comparison, values: ByRow, found: Inference, points: Sequence[str]
) -> list[str]:
    """A warning if a named model is biased at some `points`, where `found` answers `values`.

    The fit's own check saw only the mean, and weights that balance that may miss a tail. All of a
    few points are checked, and else some along the curve's whole length.
    """
    if (named := comparison.named) is None:
        return []
    chosen = np.linspace(0, len(points) - 1, min(len(points), _MOST_POINTS)).round().astype(int)
    effects = comparison.each_group.effects(values, chosen.tolist())
    imbalance, biased = None, {}
    for j, (means, signs, unit) in zip(chosen, effects, strict=True):
        if imbalance is None:
            imbalance = Imbalance(named.x, named.names, means, comparison.sampling)
        else:
            imbalance.regress(means)
        if (check := imbalance.check(signs, found.estimates[j], found.se[j], unit)).matters:
            biased[points[j]] = check
    if not biased:
        return []
    name, worst = max(biased.items(), key=lambda pair: abs(pair[1].bias))
    return [
        f"The model check finds a bias at {listing(biased, _MOST_POINTS)}, which puts the "
        f"intervals there in doubt: at {name} the difference in shares is off by about {worst}. "
        f"The weights do not balance the way in which those depend on {listing(worst.terms)}. "
        + named.remedy
    ]


@dataclass(frozen=True, eq=False)
class _Part:
    """One mean's bias by feature, and what its error is made of.

    The `posterior` variance takes the noise to be even and independent, and then owes `even` to
    it. `influence` has each row's part in the bias, for a sandwich that takes neither for granted.
    """

    fit: Flexible
    bias: float
    by_feature: Array
    posterior: float
    even: float
    influence: Array


class Imbalance:
    """The biases of some weighted `means`, from a regression on `x` in each one's own group."""

    def __init__(
        self, x: Array, names: Sequence[str], means: Sequence[Reweighted], sampling: Sampling
    ) -> None:
        self._x, self._names, self._sampling = x, names, sampling
        self._features = features = learn_features(x, sampling.weights, sampling.people)
        # A group that is its own target has no bias.
        moved = [j for j, mean in enumerate(means) if np.any(mean.own != mean.target)]
        gaps = np.array([means[j].own - means[j].target for j in moved]).reshape(-1, len(x))
        totals = features.totals(x, gaps) if moved else gaps
        self._gaps = dict(zip(moved, zip(totals, gaps.sum(axis=1), strict=True), strict=True))
        del gaps  # The regressions are the peak of a large fit's memory.
        self.regress(means)

    def regress(self, means: Sequence[Reweighted]) -> None:
        """Turn to these `means`, which may be of another outcome under the same weights."""
        self._means = means
        self._parts = {
            j: _part(self._features, self._x, means[j], total, float(mass), self._sampling)
            for j, (total, mass) in self._gaps.items()
        }

    def check(self, signs: Array, estimate: float, se: float, unit: float) -> ModelCheck:
        """For the `estimate` that is `unit` times the sum of the means with these `signs`."""
        parts = [(signs[j], part) for j, part in self._parts.items() if signs[j]]
        places = decimals_from_errors([se], [estimate])
        if not parts:
            return ModelCheck(estimate, 0.0, 0.0, False, (), places)
        bias = float(sum(sign * part.bias for sign, part in parts))
        sandwich = self._variance(np.sum([sign * part.influence for sign, part in parts], axis=0))
        excess = max(sandwich - sum(part.even for _, part in parts), 0.0)
        own, se = np.sqrt(sum(part.posterior for _, part in parts) + excess), se / abs(unit)
        matters = self._matters(signs, abs(bias), own, se)
        by_feature = np.sign(bias) * sum(sign * part.by_feature for sign, part in parts)
        terms = _behind(by_feature, self._features, self._names) if matters else ()
        return ModelCheck(estimate, unit * bias, float(abs(unit) * own), matters, terms, places)

    def _matters(self, signs: Array, bias: float, own: float, se: float) -> bool:
        """Whether a `bias` with its `own` error is beyond what the estimate's `se` allows for."""
        # Rounding error is no bias, however exact the fit.
        if not bias > max(_LEAST_HARMFUL * se, _CLEAR * own, _ROUNDING):
            return False
        if (reach := bias + _HIDDEN * own) > _CRITICAL * se:
            return True
        # The error has room for chance imbalance, which is most of it where the covariates all but
        # fix the outcome. Where it is little, even a modest bias comes on top of the error.
        rest = np.sqrt(self._variance(self._remainder(signs)))
        chance = np.sqrt(max(se**2 - rest**2, 0.0))
        return bool(reach > min(_CRITICAL * se - _NOISE * rest, _BY_CHANCE * chance))

    def _variance(self, influence: Array) -> float:
        found = covariance(lambda rows: influence[rows, None], 1, self._sampling)
        return max(float(found[0, 0]), 0.0)

    def _remainder(self, signs: Array) -> Array:
        """The influence values of the estimate without its bias."""
        total = np.zeros(len(self._x))
        for j in np.flatnonzero(signs).tolist():
            mean = self._means[j]
            predicted = self._parts[j].fit.predict(self._x) if j in self._parts else 0.0
            whole = mean.own * (mean.left - predicted) + mean.target * (mean.modelled + predicted)
            total += signs[j] * (whole - mean.target * whole.sum())
        return total


def _part(
    features: Features, x: Array, mean: Reweighted, totals: Array, mass: float, sampling: Sampling
) -> _Part:
    sample = thin(x, mean.fitted, sampling.people, mean.left)
    values = features(take_rows(x, sample.rows))
    # Curves in what a cluster shares could fit its own noise, if its rows counted in full.
    effect = _design_effect(values[:, : x.shape[1]], sample, mean, sampling)
    fit = fit_thinned(features, values.T, replace(sample, squares=effect * sample.squares))
    gap, rows = totals - mass * fit.centre, sample.members
    # The bias is a weighted sum of the outcomes, with these loadings.
    direction = fit.size * fit.covariance @ gap / (fit.noise or 1.0)
    loadings = (values @ direction - fit.centre @ direction + mass)[sample.cells]
    loadings *= mean.fitted[rows] / sample.weights.sum()
    influence = np.zeros(len(x))
    influence[rows] = loadings * (mean.left[rows] - fit.at(values)[sample.cells])
    even = effect * fit.noise * float(sampling.people.take(rows).squares(loadings))
    bias = float(gap @ fit.slopes) + mass * fit.mean
    return _Part(fit, bias, gap * fit.slopes, fit.variance(totals, mass), even, influence)


def _design_effect(x: Array, sample: Thinned, mean: Reweighted, sampling: Sampling) -> float:
    """The most by which clusters raise the variance of a linear regression's scores."""
    if not sampling.clusters or not x.shape[1]:
        return 1.0
    shares, rows = sample.weights / sample.weights.sum(), sample.members
    x, root = x - shares @ x, np.sqrt(shares)
    y = sample.y - shares @ sample.y
    line = x @ np.linalg.lstsq(x * root[:, None], y * root, rcond=1e-9)[0] + shares @ sample.y
    errors, cells = np.zeros(len(mean.left)), np.zeros(len(mean.left), dtype=np.intp)
    errors[rows], cells[rows] = (mean.left[rows] - line[sample.cells]), sample.cells
    errors *= mean.fitted
    together = covariance(lambda own: x[cells[own]] * errors[own, None], x.shape[1], sampling)
    apart = np.bincount(cells, errors * sampling.people.per_person(errors)) @ x**2
    seen = apart > 1e-12 * apart.max()
    return float(np.max(np.diag(together)[seen] / apart[seen], initial=1.0))


def _behind(by_feature: Array, features: Features, names: Sequence[str]) -> tuple[str, ...]:
    """The terms and products with the largest parts in the bias, which is positive."""
    terms = [shorten(term_of(name)) for name in names]
    shares: dict[str, float] = defaultdict(float)
    for part, columns in zip(by_feature, features.sources, strict=True):
        joint = columns[0] < 0
        shares["" if joint else ":".join(dict.fromkeys(terms[j] for j in columns))] += part
    together = shares.pop("")
    ranked = sorted(shares, key=lambda term: -shares[term])[:_MOST_TERMS]
    named = [term for term in ranked if shares[term] > max(shares[ranked[0]] / 3, 0.0)]
    if not named or together > 3 * sum(shares[term] for term in named):
        named.append("the covariates together")
    return tuple(named)


def distinct_columns(parts: Sequence[tuple[Array, Sequence[str]]]) -> tuple[Array, list[str]]:
    """The columns of several models' matrices, once each by name and without the intercept."""
    (first, names), *others = parts
    x, names = first[:, 1:], list(names[1:])
    for matrix, own in others:
        if new := [j for j in range(1, len(own)) if own[j] not in names]:
            x, names = np.vstack([x.T, matrix.T[new]]).T, names + [own[j] for j in new]
    return x, names
