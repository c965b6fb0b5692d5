"""The result of a fit on large data, and that of its groups."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from causalcombo.combining import JointResult
from causalcombo.combining.answers import Question
from causalcombo.combining.joint import join
from causalcombo.errors import DataError, Unanswered
from causalcombo.inference import shared_clusters
from causalcombo.inputs import caller_scope
from causalcombo.large import questions
from causalcombo.large.fit import Fit
from causalcombo.large.reading import Terms
from causalcombo.questions.balance.plots import love
from causalcombo.questions.balance.terms import stages, summary_tables
from causalcombo.questions.distribution.quantiles import read_levels
from causalcombo.questions.distribution.result import CurveResult
from causalcombo.questions.distribution.thresholds import thresholds_of
from causalcombo.questions.effects.projection import ProjectionResult
from causalcombo.questions.means.ratios import HasMeans, Means
from causalcombo.report import Measured, Result, Summary, Table, inference_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class LargeResult(Result[Fit], HasMeans):
    """The result of `nawt`, `sce` or `late_2rd` on a `Large` frame.

    It holds no rows, so it has no ``weights`` or ``influence``. `distribution`, `quantiles`,
    `projection` and `balance` of new terms read the frame again, which a pickle no longer can.
    ``plot()`` draws the ``"balance"``, or the effect (``"forest"``).

    Examples
    --------
    >>> import causalcombo as cc
    >>> data = cc.Large(cc.datasets.simulate_kang_schafer(n=20_000), sample=2000)
    >>> fit = cc.nawt("t ~ x1 + x2 + x3 + x4", data, outcome="y")
    >>> round(fit.effect), fit.nobs, bool(fit.allowance < fit.se)
    (10, 20000, True)
    """

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if name[:1] == "_" or hasattr(type(self), name):
                return object.__getattribute__(self, name)
            raise Unanswered(
                f"A fit on large data has no {name}. For what needs the rows together, fit a "
                "sample of them in memory."
            )

    @property
    def _comparison(self) -> Any:
        raise DataError("That needs the fit's rows, and a fit on large data holds none.")

    _frames = _comparison

    def _require_groups(self, asked: str) -> None:
        if not self._details.contrast.groups:
            raise Unanswered(
                f"{asked} needs each of the treated and the untreated outcome, and this design "
                "identifies only their difference. Use distribution(), which has that."
            )

    @property
    def _means(self) -> Means:
        self._require_groups("This")
        fit = self._details
        return Means(fit.found.select(slice(1, None)), fit.contrast.population, *fit.ends)

    @property
    def allowance(self) -> float:
        """What `se` allows for bias: its square is that of this and of the sampling error.

        It is how far the estimate moves under coarser models from a quarter of the sample, and 0
        for a named model.
        """
        return float(abs(self._details.tally.get("allowance", [0.0])[0]))

    @property
    def ess(self) -> pd.Series:
        """Each arm's effective sample size, ``sum(w)**2 / sum(w**2)``, with sampling weights."""
        return pd.Series(self._details.sizes, name="ess")

    @property
    def first_stage(self) -> pd.Series | None:
        """The gap in uptake, as ``estimate``, ``se``, ``F`` and ``pvalue``; None for `nawt`."""
        if (terms := self._details.terms) is None:
            return None
        own = terms.select([-1])
        values = [own.estimates[0], own.se[0], own.statistics[0] ** 2, own.pvalues[0]]
        return pd.Series(values, ["estimate", "se", "F", "pvalue"])

    def _learned(self, terms: Any) -> Terms:
        own = isinstance(terms, Terms)
        return terms if own else self._details.study.learn_terms(terms, caller_scope())

    def balance(self, terms: str | None = None) -> pd.DataFrame:
        """Compare the arms' covariates before and after weighting, as `NawtResult.balance` does.

        Parameters
        ----------
        terms : str, optional
            Terms to check besides those of the fit, from any columns of the frame.

        Returns
        -------
        pandas.DataFrame

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.Large(cc.datasets.simulate_kang_schafer(n=5000))
        >>> list(cc.nawt("t ~ x1", data, outcome="y", method="cb").balance("~ x2").index)
        ['x1', 'x2']
        """
        fit = self._details
        found = (
            fit.balance.copy() if terms is None else questions.balance(fit, self._learned(terms))
        )
        return self._cautioned(found)

    def distribution(self, at: Any = None) -> CurveResult:
        """Give the effect on the chance that the outcome is at most each of some thresholds.

        Parameters
        ----------
        at : float or list of float, optional
            The thresholds. By default, the sample's quantiles from 5% to 95%, 2.5% apart.

        Returns
        -------
        CurveResult

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.Large(cc.datasets.load_pension())
        >>> fit = cc.nawt("e401k ~ inc + age", data, outcome="nettfa")
        >>> list(fit.distribution(at=[0, 10]).params.index)
        [0, 10]
        """
        return questions.distribution(self._details, self._core, at)

    def quantiles(self, q: Any = (0.1, 0.25, 0.5, 0.75, 0.9), given: None = None) -> CurveResult:
        """Give the differences between the treated and the untreated outcome's quantiles.

        Parameters
        ----------
        q : float or list of float
            The levels, between 0 and 1.
        given : None
            A quantile regression needs the rows together, so terms are refused.

        Returns
        -------
        CurveResult

        Examples
        --------
        >>> import causalcombo as cc
        >>> data = cc.Large(cc.datasets.load_pension())
        >>> fit = cc.nawt("e401k ~ inc + age", data, outcome="nettfa")
        >>> bool(fit.quantiles(0.5).effect > 0)
        True
        """
        self._require_groups("quantiles()")
        if given is not None:
            raise DataError(
                "given= is a quantile regression, which needs the rows together. Use by= for a few "
                "groups, or fit a sample in memory."
            )
        return questions.quantiles(self._details, self._core, read_levels(q))

    def projection(self, terms: str) -> ProjectionResult:
        """Give the best linear fit to the effect, as it varies with some terms.

        It has the default method's weights and outcome models, even if the fit named others.

        Parameters
        ----------
        terms : str
            Such as ``"~ age + educ"``, from any columns that the treatment does not affect.

        Returns
        -------
        ProjectionResult

        Examples
        --------
        >>> import causalcombo as cc
        >>> fit = cc.nawt("e401k ~ inc", cc.Large(cc.datasets.load_pension()), outcome="nettfa")
        >>> list(fit.projection("~ inc").params.index)
        ['Intercept', 'inc']
        """
        contrast = self._details.contrast
        if not contrast.target or any(arm.treated for arm in contrast.arms):
            whom = "treated= and share=" if contrast.target else f"the {contrast.name}"
            raise DataError(
                f"On large data, projection() is not for {whom}. Fit a sample in memory for it."
            )
        return questions.projection(self._details, self._core, self._learned(terms))

    def _plot_balance(self, ax: Axes | None, terms: str | None = None) -> Axes:
        return love(ax, stages(self.balance(terms)))

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {
        "balance": _plot_balance,
        "forest": Result._plot_intervals,
    }

    @property
    def _clusters(self) -> str | None:
        if (clusters := self._details.study.clusters) is None:
            return None
        return f"{'over ' * bool(clusters.pools)}{len(clusters):,}"

    def _table_rows(self) -> dict[str, Any]:
        rows: dict[str, Any] = {"ess": list(self.ess), "clusters": self._clusters}
        if self._details.contrast.groups:
            rows["control_mean"] = Measured(self._details.found.estimates[-1])
        return super()._table_rows() | rows

    def _summary(self, alpha: float) -> Summary:
        fit, names, stage = self._details, self._details.study.names, self.first_stage
        facts = {
            "Dep. variable": names["outcome"],
            "Treatment": names.get("treatment"),
            "Instrument": names.get("instrument"),
            "Method": self._core.method,
            **self._sampling_facts(),
            "Sampling weights": names.get("weights"),
            "Clusters": self._clusters and f"{self._clusters} ({names['cluster']})",
            "First-stage F": None if stage is None else f"{stage['F']:,.1f}",
            "Allowance for bias": f"{self.allowance:.2g}" if "allowance" in fit.tally else None,
        }
        tables, notes = [inference_table(self._inference, alpha)], list(self._core.notes)
        if fit.contrast.groups:
            title = f"Mean outcome among {fit.contrast.population}"
            tables.append(inference_table(self._means.inference, alpha, title))
        tables.append(Table(self.ess.to_frame("effective rows"), title="Weights", digits=0))
        tables += summary_tables(fit.balance, notes)
        return Summary(fit.title, facts, tables, notes)


class LargeGroups(JointResult):
    """The groups of a large frame, which take their thresholds and terms from all of it."""

    def _member(self, name: str) -> Any:
        fits = list(self._details.fits.values())
        if name not in _SETTLED or not isinstance(first := fits[0], LargeResult):
            return super()._member(name)

        def settled(given: Any = None, **named: Any) -> Any:
            given = named.pop(argument := _SETTLED[name], given)
            if name == "distribution" and given is None:
                every = np.concatenate([fit._details.grid for fit in fits])
                sizes = [len(fit._details.grid) for fit in fits]
                given = thresholds_of(every, np.repeat(1 / np.array(sizes), sizes))
            elif name in ("balance", "projection") and given is not None:
                given = first._details.study.of_all_groups.learn_terms(given, caller_scope())
            named |= {} if given is None else {argument: given}
            return self._combined(name, Question(), named)

        return settled

    if not TYPE_CHECKING:
        __getattr__ = _member


_SETTLED = {"distribution": "at", "quantiles": "q", "balance": "terms", "projection": "terms"}


def join_groups(
    fits: Mapping[Hashable, Result[Any]],
    by: str,
    left_out: Mapping[Hashable, str],
    notes: Sequence[str],
    whole: bool = False,
) -> JointResult:
    """Groups share no rows, and are correlated only through any clusters that they share."""
    apart = join(fits, True, by, left_out, notes, whole)
    own = [fit._inference if whole else fit._joined() for fit in fits.values()]
    inference = replace(apart._inference, cov=shared_clusters(own))
    remark = "The groups share no rows, and any clusters that they share are allowed for."
    nobs = sum(fit.nobs or 0 for fit in fits.values())
    core = replace(apart._core, inference=inference, nobs=nobs, notes=[remark, *notes])
    again = partial(join_groups, by=by, whole=True)
    return LargeGroups(core, replace(apart._details, anchors=inference, again=again))
