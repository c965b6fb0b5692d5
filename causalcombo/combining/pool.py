"""`pool`, Rubin's rules for fits on imputed data sets."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from causalcombo.combining.answers import QUESTIONS, Asked, Question, Tables
from causalcombo.combining.composite import Composite
from causalcombo.combining.curves import Lines, pooled_lines
from causalcombo.combining.imputations import check_imputations
from causalcombo.combining.joint_result import design_tables, equality_text
from causalcombo.combining.meanings import Meaning, meanings
from causalcombo.combining.members import Members
from causalcombo.errors import DataError, Notes, Unanswered
from causalcombo.inference import Pooled, rubins_rules
from causalcombo.report import Measured, Result, Summary, Table, inference_table, named_fits
from causalcombo.report.facts import fact_at
from causalcombo.report.formats import format_pvalue
from causalcombo.report.plots import interval_plot
from causalcombo.report.remarks import of_imputations
from causalcombo.report.result import Term

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class PooledResult(Composite[Sequence[Result[Any]]], Members):
    """The result of `causalcombo.pool`. ``plot()`` sets it below the fits that it pools.

    It answers what its fits answer, and ``dir()`` lists that. ``ratio()``, ``means_table``,
    ``equality``, ``sensitivity()`` and other estimates are pooled by Rubin's rules. ``balance()``
    and ``ess`` are means over the data sets, and ``weights`` has a column for each. Where a
    question takes ``data=``, pass a list with each fit's.

    Examples
    --------
    >>> import causalcombo as cc
    >>> whole = cc.datasets.simulate_kang_schafer()  # random draws stand for imputations
    >>> draws = [whole.x4.sample(frac=1, random_state=seed).to_numpy() for seed in (1, 2, 3)]
    >>> sets = [whole.assign(x4=whole.x4.mask(whole.index < 200, each)) for each in draws]
    >>> pooled = cc.pool([cc.nawt("t ~ x1 + x2 + x3 + x4", data, outcome="y") for data in sets])
    >>> len(pooled.fits), bool(0 < pooled.missing_information["ATT"] < 1)
    (3, True)
    >>> list(pooled.ratio().params.index), list(pooled.means.index)
    (['ratio'], ['treated', 'control'])
    """

    def _fits(self) -> Mapping[Any, Result[Any]]:
        return dict(enumerate(self._details, start=1))

    def _subject(self, label: Hashable) -> str:
        return f"data set {label}"

    def _lines(self) -> Lines:
        return pooled_lines(self._details)

    def _data_of(self, data: Any) -> list[Any]:
        if not isinstance(data, list | tuple):
            return super()._data_of(data)
        if len(data) != len(self._details):
            raise DataError(f"data needs one frame for each of the {len(self._details)} data sets.")
        return list(data)

    def _meanings(self) -> list[Meaning]:
        return meanings(self._details[0])[: len(self._inference.names)]

    def _offers(self, name: str, member: Any) -> bool:
        rule = QUESTIONS.get(name, Question()).pooled
        return callable(member if rule is None else rule)

    def _combined(self, name: str, question: Question, arguments: dict[str, Any] | None) -> Any:
        if isinstance(question.pooled, str):
            raise _refusal(name, question.pooled)
        each = dict.fromkeys(self._fits(), arguments)
        if arguments and "data" in arguments:
            frames = zip(each, self._data_of(arguments["data"]), strict=True)
            each = {j: arguments | {"data": frame} for j, frame in frames}
        answers = [answer for _, answer in self._answers(name, each.__getitem__)]
        if question.pooled:
            return question.pooled(answers, Asked(name, arguments or {}, self._details))
        return _pooled(answers, name)

    @property
    def _headlined(self) -> bool:
        return self._details[0]._headlined

    @property
    def fits(self) -> list[Any]:
        """The results on each imputed data set."""
        return list(self._details)

    @property
    def missing_information(self) -> pd.Series:
        """The share of the information about each of `params` that the missing values cost."""
        assert isinstance(self._inference, Pooled)
        return self._series(self._inference.missing_information)

    def _remarks(self, alpha: float | None) -> list[str]:
        return [*of_imputations([fit._remarks(alpha) for fit in self._details]), *self._core.notes]

    def _groups(self) -> Mapping[str, Result[Any]] | None:
        each = [fit._groups() or {} for fit in self._details]
        return {name: _pool([own[name] for own in each], False) for name in each[0]} or None

    def _terms(self) -> list[Term]:
        return self._details[0]._terms()[: len(self._inference.names)]

    def _summary(self, alpha: float) -> Summary:
        core, shares = self._core, self.missing_information
        facts = {
            "Dep. variable": core.outcome or "none",
            "Method": core.method,
            "Imputations": len(self._details),
            "No. observations": self.nobs,
            "Covariance type": self.cov_type,
            "Equal effects": equality_text(self) if len(shares) > 1 else None,
        }
        frame = pd.DataFrame({"missing information": shares, "df": self._inference.each_df})
        shown = Table(frame, digits={"missing information": 3, "df": 1})
        tables = (
            [inference_table(self._inference, alpha), shown] if len(shares) else design_tables(self)
        )
        return Summary("Pooled over imputed data sets", facts, tables, self._remarks(alpha))

    def _table_rows(self) -> dict[str, Any]:
        each = [fit._table_rows() for fit in self._details]

        def pooled(key: str, alpha: float) -> Any:
            if groups := self._groups():
                return {k: fact_at(own._table_rows().get(key), alpha) for k, own in groups.items()}
            if key == "bounds":
                return self.bounds()._fact(alpha)
            if key == "ess":
                return list(self.ess)
            if key == "first_stage":
                # The mean of the fits' F would leave out their disagreement.
                return Measured(self.first_stage["F"], places=1)
            if key == "compliers":
                return Measured(*self.first_stage[["estimate", "se"]], places=3)
            return _pooled_fact([fact_at(own[key], alpha) for own in each])

        keys = set.intersection(*map(set, each)) - {"anderson_rubin"}
        rows = {key: partial(pooled, key) for key in keys} | super()._table_rows()
        if "equality" in keys:
            rows["equality"] = lambda alpha: format_pvalue(self.equality.pvalue)
        return rows | {"clusters": each[0]["clusters"]}

    def _forest(self, ax: Axes | None, alpha: float = 0.05) -> Axes:
        self._require_outcome()
        rows, wider = self._inference.frame(alpha), None
        if len(self._joined().names) == 1:
            each = {f"set {j}": fit for j, fit in self._fits().items()} | {"pooled": self}
            rows = pd.DataFrame({k: f._inference.frame(alpha).iloc[0] for k, f in each.items()}).T
        else:
            rows.index = [f"{t.by} = {t.name}" if t.by else t.name for t in self._terms()]
            wider = self.conf_int(alpha, simultaneous=True)
        ratios = bool(np.ravel(self._inference.logged)[0])
        return interval_plot(ax, rows, self._core.outcome, alpha, ratios, wider)

    _plots: ClassVar[Mapping[str, Callable[..., Axes]]] = {"forest": _forest}


def _refusal(name: str, reason: str) -> Unanswered:
    return Unanswered(f"A pooled result has no {name}: {reason}. Each of .fits has its own.")


def _pooled(answers: Sequence[Any], name: str) -> Any:
    """The answers to a question that has no rule of its own, by their kind."""
    first = answers[0]
    if all(answer is None for answer in answers):
        return None
    if isinstance(first, Result):
        # An answer may well be untouched by the imputed values.
        return _pool(answers, suspect_copies=False)
    if isinstance(first, dict) and all(answer.keys() == first.keys() for answer in answers):
        found = {key: _pooled([answer[key] for answer in answers], name) for key in first}
        return Tables(found, first._by) if isinstance(first, Tables) else found
    if hasattr(type(first), "_pooled"):
        return type(first)._pooled(answers)
    raise _refusal(name, "it is not an estimate with an error, to which Rubin's rules would apply")


def _pooled_fact(facts: Sequence[Any]) -> Measured | None:
    """A row of a table, from its value on each data set."""
    if not isinstance(first := facts[0], Measured):
        return None
    values = np.array([[fact.value, fact.se or 0.0] for fact in facts])
    mean, variance, *_ = rubins_rules(values[:, 0], values[:, 1] ** 2, np.inf)
    se = None if first.se is None else float(variance) ** 0.5
    return Measured(float(mean), se, places=first.places)


def pool(fits: Sequence[Result[Any]]) -> PooledResult:
    """Combine the same fit on several imputed data sets by Rubin's rules.

    The variance is the fits' mean variance, plus ``1 + 1/m`` times the variance between the ``m``
    estimates. Degrees of freedom are Barnard and Rubin's. Ratios are pooled on the log scale.
    A test of several restrictions is Li, Raghunathan and Rubin's, with Reiter's degrees of freedom.

    Parameters
    ----------
    fits : list of results
        One for each imputed data set, with the same `params`. Joint results can be pooled too.
        Fits that differ in their question, people, treatment, coding, covariates or sampling are
        refused.

    Returns
    -------
    PooledResult

    References
    ----------
    Barnard, J. and Rubin, D. B. (1999). Small-sample degrees of freedom with multiple imputation.

    Examples
    --------
    >>> import numpy as np
    >>> import causalcombo as cc
    >>> data, rng = cc.datasets.load_pension(), np.random.default_rng(0)
    >>> lost = rng.random(len(data)) < 0.2  # stands for a real imputation model
    >>> sets = [data.assign(age=data.age.mask(lost, rng.permutation(data.age))) for _ in range(5)]
    >>> fits = [cc.nawt("e401k ~ bs(inc, df=5) + age", each, outcome="pira") for each in sets]
    >>> bool(cc.pool(fits).se > np.mean([fit.se for fit in fits]))
    True
    """
    return _pool(list(named_fits(fits, "pool", "{}", effects=False).values()))


def _pool(results: Sequence[Result[Any]], suspect_copies: bool = True) -> PooledResult:
    check_imputations(results)
    first, notes, parts = results[0]._core, Notes(), [fit._inference for fit in results]
    if any(meanings(fit) != meanings(results[0]) for fit in results):
        parts = [fit._joined() for fit in results]
        notes.add(
            "Each data set has its own knots, scales or base levels, so only the overall effect "
            "is pooled. projection() codes the terms alike in all."
        )
    pooled = Pooled.of(parts)
    estimates = np.array([fit._inference.estimates for fit in results])
    if suspect_copies and estimates.size and np.all(estimates == estimates[0]):
        notes.warn(
            "The fits have exactly the same estimates, so the error has nothing for the missing "
            "values. That is right only if the fit uses no imputed column."
        )
    if len({fit.nobs for fit in results}) > 1:
        notes.add("The fits use different numbers of rows; the least is shown.")
    nobs = min((fit.nobs for fit in results if fit.nobs is not None), default=None)
    methods = {fit._core.method for fit in results}
    method = (first.method if len(methods) == 1 else "several") + ", pooled"
    core = replace(first, inference=pooled, nobs=nobs, method=method, notes=notes.issued())
    return PooledResult(core, tuple(results))
