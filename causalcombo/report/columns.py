"""What a table shows of one model: a causalcombo result, or another library's."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence, ValuesView
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from causalcombo.errors import DataError
from causalcombo.report.foreign import read_model
from causalcombo.report.placing import place
from causalcombo.report.result import Result, Term

#: A column's heading, below those of any spanners.
Heading: TypeAlias = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Column:
    """Estimates with an ``estimate``, ``se``, ``pvalue``, ``lower`` and ``upper`` each.

    `facts` are by the keys of `table.ROWS`. Those terms that are `hidden` show only on request.
    """

    terms: Sequence[Term]
    estimates: Sequence[Mapping[str, float]]
    facts: Mapping[str, Any]
    remarks: Sequence[str] = ()
    ratios: bool = False
    hidden: frozenset[str] = frozenset()
    #: For another library's model, the coefficient that stands on the row of an effect.
    coefficient: str | None = None
    #: Marks the estimates whose tests and intervals are not made from their errors.
    inverted: Sequence[bool] = ()

    @classmethod
    def of(cls, fit: Result[Any], alpha: float) -> Column:
        found, ratios = fit._inference, bool(np.any(fit._inference.logged))
        rows = found.frame(alpha).to_dict("records")
        held = fit._terms(), rows, fit._table_rows(), fit._remarks(alpha), ratios
        return cls(*held, inverted=found.inverted.tolist())

    @classmethod
    def of_test(cls, name: str, test: Any, alpha: float) -> Column:
        """The contrasts of a ``t_test``, ours or statsmodels', each less its null value."""
        if test.effect is None:
            raise DataError(f"Fit {name} is a joint test, which has no estimate. Use t_test.")
        effect, se, t, p = map(np.ravel, (test.effect, test.sd, test.statistic, test.pvalue))
        # statsmodels keeps the null values only within its statistics.
        nulls = getattr(test, "_nulls", np.where(np.isclose(effect / se, t), 0.0, effect - t * se))
        lower, upper = test.conf_int(alpha).T - nulls
        values = {"estimate": effect - nulls, "se": se, "pvalue": p, "lower": lower, "upper": upper}
        less = (f" {'-' if null > 0 else '+'} {abs(null):g}" if null else "" for null in nulls)
        terms = [Term(own + null, {}) for own, null in zip(test.c_names, less, strict=True)]
        facts, remarks = getattr(test, "_source", ({}, ()))
        # Each contrast has degrees of freedom of its own, which are not the fit's.
        facts = {key: value for key, value in facts.items() if key not in ("df", "least_df")}
        inverted = [j in getattr(test, "_inverted", ()) for j in range(len(terms))]
        return cls(
            terms, pd.DataFrame(values).to_dict("records"), facts, remarks, inverted=inverted
        )

    @classmethod
    def beside(cls, name: str, result: Any, alpha: float, fits: Sequence[Result[Any]]) -> Column:
        """Another library's result, in the rows that suit our `fits`."""
        model = read_model(name, result, alpha)
        terms, hidden, coefficient = place(model, fits)
        shown = terms, model.estimates, model.facts
        return cls(*shown, hidden=frozenset(hidden), coefficient=coefficient)


def by_name(fits: Any, caller: str, pattern: str) -> Mapping[Any, Any]:
    """A dict of fits as it is, and others by their number in `pattern`."""
    if not isinstance(fits, Mapping):
        fits = fits if isinstance(fits, list | tuple | Iterator | ValuesView) else [fits]
        fits = {pattern.format(j): fit for j, fit in enumerate(fits, start=1)}
    if not fits:
        raise DataError(f"{caller} needs at least one fit.")
    return fits


def _columns(fits: Any, alpha: float, by_group: bool) -> dict[Heading, Column]:
    alone, models = isinstance(fits, Result), dict[Heading, Any]()
    equalities: dict[Heading, Any] = {}
    for key, fit in by_name(fits, "table", "({})").items():
        heading = tuple(map(str, key)) if isinstance(key, tuple) else (str(key),)
        groups = fit._groups() if by_group and isinstance(fit, Result) else None
        own = {(*heading[alone:], k): v for k, v in groups.items()} if groups else {heading: fit}
        if own.keys() & models.keys():
            raise DataError(f"Two columns are both headed {', '.join(heading)!r}. Rename one.")
        models |= own
        if groups:
            equalities[next(reversed(own))] = fit._table_rows().get("equality")
    ours, columns = [fit for fit in models.values() if isinstance(fit, Result)], {}
    for heading, model in models.items():
        if type(model).__name__ == "ContrastResults":
            columns[heading] = Column.of_test(", ".join(heading), model, alpha)
            continue
        if not isinstance(model, Result):
            columns[heading] = Column.beside(", ".join(heading), model, alpha, ours)
            continue
        columns[heading] = column = Column.of(model, alpha)
        if equalities.get(heading):
            facts = {**column.facts, "equality": equalities[heading]}
            columns[heading] = replace(column, facts=facts)
    return columns


def read_panels(fits: Any, alpha: float, by_group: bool) -> dict[str, dict[Heading, Column]]:
    """The columns of each panel, with headings of one depth. A lone panel is called ``""``."""
    nested = (
        [isinstance(v, Mapping | list | tuple) for v in fits.values()]
        if isinstance(fits, Mapping)
        else []
    )
    if any(nested) and not all(nested):
        raise DataError("For panels, give every key a dict or a list of fits.")
    given = fits if any(nested) else {"": fits}
    panels = {str(name): _columns(own, alpha, by_group) for name, own in given.items()}
    depth = max(len(heading) for own in panels.values() for heading in own)
    return {
        name: {("",) * (depth - len(heading)) + heading: column for heading, column in own.items()}
        for name, own in panels.items()
    }
