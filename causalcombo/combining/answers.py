"""How the answers of several fits become one: the rule for each question, declared once.

A question is any public member of a single result. One that is not in `QUESTIONS` needs no code:

========================== ================================ ===============================
its answer                 by group or by name              over imputed data sets
========================== ================================ ===============================
a result                   a joint result of all `params`   a pooled result
a frame, Series or number  one with a level for the group   refused, as errors have no mean
anything else              a dict                           its class's ``_pooled(answers)``
========================== ================================ ===============================
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.combining.curves import pooled_curves, pooled_tests
from causalcombo.errors import Caution, DataError
from causalcombo.inference import Pooled, critical_value, rubins_rules, wald
from causalcombo.questions.distribution.asking import one_grid
from causalcombo.questions.effects.projection import ProjectionResult, no_slopes
from causalcombo.questions.survival.curves import default_times
from causalcombo.report import Caption, Table, Tabled
from causalcombo.report.remarks import CAUTIONS, attributed, of_imputations

Answers = Iterable[tuple[Hashable, Any]]


@dataclass(frozen=True)
class Asked:
    """A question's `name` and `arguments`, and the `fits` that it was put to."""

    name: str
    arguments: Mapping[str, Any]
    fits: Sequence[Any]


class Tables(Tabled, dict[Any, Any]):
    """A dict of answers by group, which prints and exports as one table."""

    def __init__(self, answers: Any = (), by: str | None = None) -> None:
        super().__init__(answers)
        self._by = by

    def _table(self) -> Table:
        start = f"{self._by} = " * bool(self._by)
        tables = {f"{start}{label}": answer._table() for label, answer in self.items()}
        first, *others = tables.values()
        alike = all(table._caption.text == first._caption.text for table in others)
        notes = attributed({label: table._caption.notes for label, table in tables.items()})
        return Table(
            pd.concat({label: table.as_frame() for label, table in tables.items()}),
            Caption(first._caption.text * alike, tuple(notes)),
            digits=first._digits if alike else None,
            same_scale=first._same_scale,
        )


def stacked(answers: Answers, by: str | None) -> Any:
    """Frames, Series and numbers gain an index level for the group. Others come as a dict."""
    found = dict(answers)

    def all_are(kind: Any) -> bool:
        return all(isinstance(answer, kind) for answer in found.values())

    labels = pd.Index(list(found), name=by, tupleize_cols=False)
    if all_are(pd.DataFrame) and len({frame.index.nlevels for frame in found.values()}) == 1:
        frame = pd.concat(found.values(), keys=labels, names=[by])
        start = f"{by} = " * bool(by)
        said = attributed({f"{start}{k}": f.attrs.get(CAUTIONS, ()) for k, f in found.items()})
        frame.attrs = next(iter(found.values())).attrs | {CAUTIONS: said}
        return frame
    if all_are(pd.Series):
        return pd.DataFrame(list(found.values())).set_axis(labels)
    if all_are(Real | str):
        return pd.Series(list(found.values()), labels)
    return None if all_are(type(None)) else Tables(found, by) if all_are(Tabled) else found


def by_row(answers: Answers, by: str | None) -> Any:
    """Values for each row: in one column if the groups part the rows, and else side by side."""
    if by is None:
        found = dict(answers)
        index = next(iter(found.values())).index
        aligned = all(answer.index.equals(index) for answer in found.values())
        return pd.concat(found, axis=1 if aligned else 0)
    # One group at a time, as each answer is as long as the whole frame.
    (_, whole) = next(answers := iter(answers))
    for _, answer in answers:
        whole = whole.where(whole.notna(), answer)
    return whole


def side_by_side(answers: Sequence[Any], asked: Asked) -> Any:
    """A column for each data set: weights that were averaged over them would balance none."""
    return by_row(enumerate(answers, start=1), None)


def _aligned(answers: Sequence[Any], name: str) -> list[Any]:
    first = answers[0]
    for j, other in enumerate(answers, start=1):
        if odd := list(first.index.symmetric_difference(other.index, sort=False)):
            raise DataError(
                f"{name} cannot be pooled: only one of data sets 1 and {j} has the row {odd[0]!r}. "
                "Give the sets the same levels, or see each of .fits."
            )
    return [each if each.index.equals(first.index) else each.loc[first.index] for each in answers]


def averaged(answers: Sequence[Any], asked: Asked) -> Any:
    """The mean over the data sets, for what describes the data and has no error."""
    return sum(_aligned(answers, asked.name)) / len(answers)


def with_errors(answers: Sequence[Any], asked: Asked) -> Any:
    """Rubin's rules for each column that has one of errors, and the mean of the others.

    The errors of ``estimate`` or ``effect`` are in ``se``, and those of any ``x`` in ``x_se``.
    """
    if isinstance(first := answers[0], pd.Series):
        return (
            with_errors([each.to_frame().T for each in answers], asked).iloc[0].rename(first.name)
        )
    if asked.arguments.get("simultaneous"):
        raise DataError("A pooled band holds at each point by itself. Leave simultaneous= out.")
    frames, alpha = _aligned(answers, asked.name), asked.arguments.get("alpha", 0.05)
    each = {name: np.array([frame[name] for frame in frames], float) for name in first}
    pooled = {name: values.mean(axis=0) for name, values in each.items()}
    for name in (name for name in first if f"{name}_se" in each):
        pooled[f"{name}_se"] = np.sqrt(rubins_rules(each[name], each[f"{name}_se"] ** 2, np.inf)[1])
    if "se" in each:
        from scipy.special import stdtr, stdtridf

        values, errors = each["estimate" if "estimate" in each else "effect"], each["se"]
        complete: Any = np.mean([fit.df_resid for fit in asked.fits])
        with np.errstate(divide="ignore", invalid="ignore"):
            if "upper" in each and np.isfinite(complete):
                # An interval shows the degrees of freedom that it was made with.
                own = stdtridf(1 - alpha / 2, (each["upper"] - values) / errors).mean(axis=0)
                complete = np.where(own > 0, own, complete)
            mean, variance, df, _ = rubins_rules(values, errors**2, complete)
            se = np.sqrt(variance)
            half, t = critical_value(alpha, df) * se, mean / se
        pooled |= {"se": se, "statistic": t, "F": t**2, "lower": mean - half, "upper": mean + half}
        pooled["pvalue"] = 2 * stdtr(np.minimum(df, 1e12), -np.abs(t))
    columns = {n: pooled[n] == 1 if first[n].dtype == bool else pooled[n] for n in first}
    frame = pd.DataFrame(columns, first.index)
    said = of_imputations([list(map(Caution, each.attrs.get(CAUTIONS, ()))) for each in frames])
    frame.attrs = first.attrs | {CAUTIONS: list(map(str, said))}
    return frame


def _tested(answers: Sequence[Any], asked: Asked) -> Any:
    hypotheses = [fit._equality() for fit in asked.fits]
    return wald(Pooled.of([inference for inference, _ in hypotheses]), hypotheses[0][1])


def _like(first: pd.DataFrame, parts: Sequence[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat(parts).set_axis(first.index)


def _curves(answers: Sequence[Any], asked: Asked) -> Any:
    return _like(answers[0], pooled_curves(asked.fits, asked.arguments))


def _curve_tests(answers: Sequence[Any], asked: Asked) -> Any:
    return _like(answers[0], pooled_tests(asked.fits))


def _model_check(answers: Sequence[Any], asked: Asked) -> Any:
    if answers[0] is None:
        return None
    pooled = averaged(answers, asked)
    bias, se = (np.array([each[name] for each in answers]) for name in ("bias", "se"))
    pooled["se"] = np.sqrt(rubins_rules(bias, se**2, np.inf)[1])
    return pooled


def _means_table(answers: Sequence[Any], asked: Asked) -> Any:
    # The means themselves are pooled, since an interval that inverts a test shows no error.
    pooled = (Pooled.of([fit._means.inference for fit in same]) for same in _alike(asked.fits))
    return _like(answers[0], [each.frame() for each in pooled])


def _alike(fits: Sequence[Any]) -> list[Sequence[Any]]:
    """For each group, its fits on all the data sets."""
    if hasattr(type(fits[0]), "_means"):
        return [fits]
    inner = zip(*(fit._fits().values() for fit in fits), strict=True)
    return [same for each in inner for same in _alike(each)]


def _no_slopes(answers: Sequence[Any], asked: Asked) -> Any:
    if isinstance(answers[0], dict):
        groups = {label: [fit.fits[label] for fit in asked.fits] for label in answers[0]}
        return {k: _no_slopes([None], replace(asked, fits=own)) for k, own in groups.items()}
    if not isinstance(asked.fits[0], ProjectionResult):
        raise DataError(
            "This test is pooled only for the projection() of two groups. Use wald_test, or see "
            "each of .fits."
        )
    return no_slopes(Pooled.of([fit._details.tested for fit in asked.fits]))


def _one_timetable(fits: Sequence[Any], arguments: Mapping[str, Any]) -> Mapping[str, Any]:
    each = [fit._timed("survival()").follow_up for fit in fits]
    alike = len({follow_up.horizon for follow_up in each}) == 1
    return {"at": default_times(each)} if alike and arguments.get("at") is None else {}


def _merged(answers: Sequence[Any], asked: Asked) -> Any:
    return {key: value for answer in answers[::-1] for key, value in answer.items()}


def _common(answers: Sequence[Any], asked: Asked) -> Any:
    if any(np.any(answer != answers[0]) for answer in answers):
        raise DataError(f"The fits differ in their {asked.name}. See each of .fits.")
    return answers[0]


@dataclass(frozen=True)
class Question:
    """How one question's answers combine.

    Attributes
    ----------
    pooled
        The rule over imputed data sets, or the reason why there is none.
    grouped
        The rule over groups, named fits or levels.
    settle
        Given all the single fits and the call's arguments by name, the arguments to put to each
        in their place, such as one grid for all.
    terms
        The argument that holds terms, which then learn once from the rows of all the fits.
    subtracts
        Whether it gives a result for one level of a treatment, such that one level's less
        another's is their contrast. That holds for quantiles, say, and not for bounds.
    """

    pooled: Callable[[Sequence[Any], Asked], Any] | str | None = None
    grouped: Callable[[Answers, str | None], Any] = stacked
    settle: Callable[[Sequence[Any], Mapping[str, Any]], Mapping[str, Any]] | None = None
    terms: str | None = None
    subtracts: bool = False


QUESTIONS = {
    **dict.fromkeys(["means", "ess", "compliance", "at_risk"], Question(averaged)),
    **dict.fromkeys(["predict", "mean_effect", "first_stage", "textbook"], Question(with_errors)),
    **dict.fromkeys(["intention_to_treat", "adjusted_intention_to_treat"], Question(with_errors)),
    **dict.fromkeys(["weights", "propensity_scores"], Question(side_by_side, by_row)),
    "means_table": Question(_means_table),
    "balance": Question(averaged, terms="terms"),
    "profile": Question(with_errors, terms="terms"),
    "distribution": Question(settle=one_grid, subtracts=True),
    "quantiles": Question(terms="given", subtracts=True),
    "survival": Question(settle=_one_timetable, subtracts=True),
    "restricted_mean": Question(subtracts=True),
    "projection": Question(terms="terms", subtracts=True),
    "effect_curve": Question(terms="terms"),
    "heterogeneity": Question(_no_slopes),
    "targeting": Question("each data set ranks people its own way, so the rules differ"),
    "curves": Question(_curves),
    "tests": Question(_curve_tests),
    "model_check": Question(_model_check),
    "equality": Question(_tested),
    "left_out": Question(_merged),
    "anchor": Question(_common),
    "anderson_rubin": Question("Rubin's rules take a normal estimate, which this set does without"),
    "pre_trends": Question("tests do not average, but event_study() pools, and has a band"),
    "ranked_groups": Question("each data set ranks people its own way, so the groups differ"),
    "propensity": Question("each data set has its own splines and alpha, so the terms differ"),
}
