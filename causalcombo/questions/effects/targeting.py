"""What is gained by offering the treatment to those who gain most from an offer."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, Notes, warn
from causalcombo.inference import ErrorSpec, Inference, Test, infer
from causalcombo.inputs import Encoder, check_number, choose
from causalcombo.nuisance.outcome.flexible import fit_flexible
from causalcombo.questions.effects import plots
from causalcombo.questions.effects.along import Along
from causalcombo.questions.effects.curves import RANKED_BY, Ranking
from causalcombo.questions.effects.ranking import Groups, cut_points
from causalcombo.questions.effects.signal import Rows, Signal
from causalcombo.questions.effects.statistics import Statistic, estimate
from causalcombo.report import Core, Result, Summary, Table
from causalcombo.report.formats import decimals_from_errors, format_level

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STEPS = 10
_SHARES = np.arange(1, _STEPS + 1) / _STEPS
_QUANTILES = 1001
_SIGNS = {"higher": 1.0, "lower": -1.0}


@dataclass(frozen=True, eq=False)
class Targeting:
    """The gains at `random` and the `advantage` over them, last on average; and the rule."""

    cost: float
    better: str
    random: Inference
    advantage: Inference
    encoder: Encoder
    gain: Callable[[Array], Array]
    quantiles: Array  # of that gain in the population, evenly from the least to the most
    estimand: str


class TargetingResult(Result[Targeting]):
    """The gain from offering the treatment to the best tenth, fifth and so on.

    `params` has that gain, less the cost, for each person in the population, by the share that
    gets an offer. ``plot()`` draws it beside offering at random, and takes ``alpha``.

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.datasets.load_pension()
    >>> fit = cc.nawt("e401k ~ inc + age", data, outcome="nettfa")
    >>> found = fit.effect_curve().targeting(cost=10)
    >>> bool(found.params[0.5] > found.params[1.0])
    True
    >>> found.rule({"inc": [15, 90], "age": [30, 50]}).offer.tolist()
    [False, True]
    """

    def _series(self, values: Array) -> pd.Series:
        return super()._series(values).rename_axis("share")

    def gains(self, alpha: float = 0.05) -> pd.DataFrame:
        """Set the gain from targeting beside that from offering at random.

        Parameters
        ----------
        alpha : float
            The advantage's intervals have level ``1 - alpha``.

        Returns
        -------
        DataFrame
            By share: the ``gain``, the gain at ``random`` and the ``advantage`` of the first, each
            with its error under the suffix ``_se``; and the advantage's ``lower`` and ``upper``.

        Examples
        --------
        >>> import causalcombo as cc
        >>> fit = cc.sce("y ~ x1 + [d ~ z]", cc.datasets.simulate_noncompliance(), cov_type="HC0")
        >>> float(fit.effect_curve().targeting().gains().advantage[1.0])
        0.0
        """
        details = self._details
        columns: dict[str, Array] = {}
        advantage = details.advantage.select(slice(_STEPS))
        parts = {"gain": self._inference, "random": details.random, "advantage": advantage}
        for name, part in parts.items():
            columns |= {name: part.estimates, f"{name}_se": part.se}
        columns |= zip(("lower", "upper"), advantage.interval(alpha).T, strict=True)
        return self._cautioned(pd.DataFrame(columns, pd.Index(_SHARES, name="share")))

    @property
    def test(self) -> Test:
        """The one-sided test that targeting does no better than chance.

        Its ``statistic`` is the t ratio of the mean advantage: the area between the two curves.
        """
        area = self._details.advantage.select([_STEPS])
        if not area.se[0] > 0:
            return Test(0.0, 1, 1.0)
        statistic, half = float(area.statistics[0]), float(area.pvalues[0]) / 2
        return Test(statistic, 1, half if statistic > 0 else 1 - half)

    def rule(self, newdata: Any, share: float | None = None) -> pd.DataFrame:
        """Say who should get an offer, by the curve that was fitted to all rows.

        Parameters
        ----------
        newdata : DataFrame or dict of columns
            The curve's covariates.
        share : float, optional
            Offer to those who would be among this best share of the fit's population. By default,
            to all whose gain is more than the cost.

        Returns
        -------
        DataFrame
            On the index of `newdata`: the ``gain`` from an offer less its cost, and whether to
            ``offer``. A row with a missing covariate has neither.

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.datasets.load_pension()
        >>> fit = cc.nawt("e401k ~ inc + age", data, outcome="nettfa")
        >>> offers = fit.effect_curve().targeting().rule(data[data.e401k == 1], share=0.2).offer
        >>> round(float(offers.mean()), 1)
        0.2
        """
        details, least = self._details, self._details.cost
        x, rows = details.encoder.transform(newdata)
        if share is not None:
            share = check_number("share", share, 0, 1, open_low=True)
            levels = np.linspace(0, 1, len(details.quantiles))
            least = np.interp(1 - share, levels, details.quantiles) if share < 1 else -np.inf
            tied = np.mean(np.isclose(details.quantiles, least, 1e-9, 0.0))
            if tied > 0.05:
                warn(
                    f"About {tied:.0%} of the population have the very gain at which the best "
                    f"{share:.0%} end. The covariates cannot choose among them, so the rule offers "
                    "to none of them, and the rest of the share is yours to give by lot."
                )
        gain = rows.expand(details.gain(x))
        offer = pd.array(gain > least + 1e-9 * abs(np.nan_to_num(least)), dtype="boolean")
        offer[np.isnan(gain)] = pd.NA
        return pd.DataFrame({"gain": gain - details.cost, "offer": offer}, rows.index.copy())

    def _summary(self, alpha: float) -> Summary:
        core, level = self._core, format_level(alpha)
        facts: dict[str, Any] = {"Dep. variable": core.outcome, "Method": core.method}
        facts |= {"Better is": self._details.better, "Cost of an offer": f"{self._details.cost:g}"}
        facts |= self._sampling_facts()
        facts |= {"Effective df": None, "No better than chance, p": f"{self.test.pvalue:.3f}"}
        shown = self.gains(alpha).drop(columns=["random_se", "advantage_se"])
        headings = ["targeted", "std err", "at random", "advantage", f"[{level}", "interval]"]
        shown = shown.set_axis(headings, axis=1).set_axis([f"{share:.0%}" for share in _SHARES])
        title = "Gain for each person, by the share that gets an offer"
        digits = decimals_from_errors(self._inference.se[::-1], self._inference.estimates)
        return Summary("Targeting", facts, [Table(shown, title=title, digits=digits)], core.notes)

    def _plot_gains(self, ax: Axes | None, alpha: float = 0.05) -> Axes:
        change = "Gain" if self._details.better == "higher" else "Fall"
        return plots.gains(self.gains(alpha), ax, f"{change} in {self._core.outcome}", alpha)

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {"gains": _plot_gains}


def _key(signal: Signal, ranking: Ranking, sign: float) -> Callable[[Rows, int], Array]:
    """The gain from an offer: the effect, times the gap in uptake that the offer makes."""
    overall, gaps = signal.effect, {}
    if signal.instrumented and signal.linked:
        # The rows' own gaps have seen all other folds, so two folds would rank each other.
        for fold, others in enumerate(RANKED_BY):
            if own := [rows for rows in signal.blocks() if others[rows.fold]]:
                parts = zip(*((r.x[:, 1:], r.bottom, r.mass) for r in own), strict=True)
                x, bottom, mass = map(np.concatenate, parts)
                gaps[fold] = fit_flexible(x, bottom, mass)

    def key(rows: Rows, fold: int) -> Array:
        gap = rows.gap * rows.sign if signal.instrumented else 1.0
        if fold in gaps:
            gap = np.maximum(gaps[fold].predict(rows.x[:, 1:]).round(9), 0.0)
        return np.asarray(sign * (overall + ranking.of_fold(rows.x, fold)) * gap)

    return key


def _gains(
    signal: Signal, ranking: Ranking, sign: float, cost: float, errors: ErrorSpec
) -> Inference:
    """The targeted gains, those at random, the advantages, and the mean advantage."""
    groups = Groups.of(signal, _key(signal, ranking, sign), _STEPS)

    everyone = sum(np.sum(r.mass * r.share) for r in signal.blocks() if r.population)

    def terms(rows: Rows) -> Array:
        members = groups.members(rows)[:, ::-1]
        people = np.broadcast_to(rows.share * rows.population / everyone, len(members))
        gains = sign * rows.sign * rows.top
        return np.hstack([members * gains[:, None], members * people[:, None]])

    total = signal.total(terms)
    gains, sizes = np.split(total.value, 2)
    # Chance moves each cut. The rows that it takes in or leaves out gain about as their neighbours.
    margin = np.r_[(gains[:-1] + gains[1:]) / np.maximum(sizes[:-1] + sizes[1:], 1e-12), 0.0]
    below = np.tri(_STEPS)
    slopes = -margin[:, None] * (below - _SHARES[:, None]) - (below @ gains)[:, None]
    targeted = signal.scale * np.hstack([below, slopes])
    values = signal.scale * (below @ gains - margin * (below @ sizes - _SHARES))
    matrix = np.vstack([np.eye(_STEPS), np.outer(_SHARES, np.eye(_STEPS)[-1])])
    advantage = matrix[:_STEPS] - matrix[_STEPS:]
    matrix = np.vstack([matrix, advantage, advantage.mean(axis=0)])
    values, gain = matrix @ (values - cost * _SHARES), matrix @ targeted

    def refit(draws: Any) -> Array:
        return np.asarray(values + (signal.means(terms, draws) - total.value) @ gain.T)

    names: list[Any] = _SHARES.tolist()
    found = Statistic(values, total, refit, gain, names)
    return infer(estimate(signal, [found]), signal.sampling, errors)


def _read_better(better: Any, signal: Signal, outcome: str) -> str:
    if better is None and "event" in signal.sampling.names:
        raise DataError(
            f"The outcome is the risk of an event ({outcome}), which may be good or bad. Pass "
            "better='lower' to prevent it, as for a death, or better='higher' to bring it about."
        )
    return "higher" if better is None else choose("better", better, _SIGNS)


def _signed(gain: Callable[[Array], Array], sign: float, x: Array) -> Array:
    return sign * gain(x)


def targeting(
    signal: Signal,
    ranking: Ranking,
    gain: Callable[[Array], Array],
    encoder: Encoder,
    cost: Any,
    better: Any,
    errors: ErrorSpec,
    core: Core,
) -> TargetingResult:
    """Evaluate the out-of-fold `ranking`, and keep the whole sample's `gain` as the rule."""
    cost = check_number("cost", cost, -np.inf, np.inf, open_low=True, open_high=True)
    better = _read_better(better, signal, core.outcome)
    gain = partial(_signed, gain, _SIGNS[better])
    narrowed = isinstance(signal, Along) and signal.gaps is not None
    if narrowed and any(np.any(np.less(rows.sign, 0)) for rows in signal.blocks()):
        raise DataError(
            "The offer lowers uptake for some people, whom these terms need not tell from the "
            "rest. Target on a curve with all the formula's covariates."
        )
    found = _gains(signal, ranking, _SIGNS[better], cost, errors)
    others = replace(found, linear=None)
    random, advantage = (
        others.select(slice(_STEPS, 2 * _STEPS)),
        others.select(slice(2 * _STEPS, None)),
    )
    own = [(gain(r.x), r.mass * r.share) for r in signal.blocks() if r.population]
    levels = np.linspace(1e-6, 1 - 1e-6, _QUANTILES)
    scores, mass = np.hstack(own)
    quantiles = cut_points(scores, mass, levels, 0.0)[0]
    notes = Notes(
        [
            "Each row is ranked by a curve fitted to other rows, so the gains are "
            f"free of its overfitting. A gain is a {better} outcome."
        ]
    )
    overall = core.inference.names[0]
    core = replace(
        core, inference=found.select(slice(_STEPS)), notes=[*notes.issued(), *core.notes]
    )
    details = Targeting(cost, better, random, advantage, encoder, gain, quantiles, overall)
    return TargetingResult(core, details)
