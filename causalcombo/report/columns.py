"""What a table shows of one model: a causalcombo result, or another library's."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence, ValuesView
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from causalcombo.errors import DataError
from causalcombo.report.result import Result, Term

_FIXEST = {"Feols": "OLS", "Feiv": "TSLS", "Fepois": "Poisson"}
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

    @classmethod
    def of(cls, fit: Result[Any], alpha: float) -> Column:
        found, ratios = fit._inference, bool(np.any(fit._inference.logged))
        rows = found.frame(alpha).to_dict("records")
        return cls(fit._terms(), rows, fit._table_rows(), fit._remarks(alpha), ratios)


def _foreign(name: str, model: Any, alpha: float) -> Column:
    library, kind = type(model).__module__.partition(".")[0], type(getattr(model, "model", model))
    if library == "statsmodels" and hasattr(model, "bse"):
        values = model.params, model.bse, model.pvalues, model.conf_int(alpha)
        names = getattr(model.params, "index", model.model.exog_names)
        facts = model.model.endog_names, kind.__name__, model.nobs, model.cov_type
    elif library == "linearmodels" and hasattr(model, "std_errors"):
        values = model.params, model.std_errors, model.pvalues, model.conf_int(1 - alpha)
        names, outcome = (
            model.params.index,
            model.model.dependent.pandas.columns[0]
            if hasattr(model, "cov_type")
            else model.model.dependent.vars[0],
        )
        method = kind.__name__.replace("IV2SLS", "TSLS")
        if method == "TSLS" and not model.model.endog.shape[1]:
            method = "OLS"
        facts = outcome, method, model.nobs, getattr(model, "cov_type", None) or model._cov_type
    elif library == "pyfixest" and hasattr(model, "coef"):
        values = model.coef(), model.se(), model.pvalue(), model.confint(alpha=alpha)
        method = _FIXEST.get(kind.__name__, kind.__name__)
        names, errors = values[0].index, getattr(model, "_vcov_type_detail", None)
        facts = model._depvar, method, model._N, errors
    else:
        raise DataError(
            f"Fit {name} is a {type(model).__name__}. A table takes the results of causalcombo, "
            "statsmodels, linearmodels and pyfixest."
        )
    if np.ndim(values[0]) != 1:
        raise DataError(f"Fit {name} has several equations, and a column has room for one.")
    frame = pd.DataFrame(
        np.column_stack(values), None, ["estimate", "se", "pvalue", "lower", "upper"]
    )
    known = dict(zip(("outcome", "method", "nobs", "cov_type"), facts, strict=True))
    terms = [Term(str(term), {}) for term in names]
    return Column(terms, frame.to_dict("records"), known | {"nobs": int(known["nobs"])})


def _beside(column: Column, fits: Sequence[Result[Any]]) -> Column:
    """Put the treatment's coefficient on the row of the effect, and hide the others."""
    instrumented, found = column.facts["method"] == "TSLS", []
    for fit in fits:
        (first, *others), sampling = fit._terms(), fit._inference.sampling
        if (
            sampling is None
            or first.by
            or first.name == "Intercept"
            or np.any(fit._inference.logged)
        ):
            continue
        name = re.escape(str(sampling.compared.names.get("treatment")))
        one = sampling.compared.codings.get("treatment", (0, 1))[1]
        # A dummy for the other level would have the other sign.
        level = r"1|1\.0|True" if one == 1 else re.escape(str(one))
        dummy = rf"(C\({name}\)|{name})(\[(T\.)?|::)({level})\]?"
        pattern = rf"{name}|{dummy}" if one == 1 else dummy
        for j, term in enumerate(column.terms):
            if re.fullmatch(pattern, term.name) and (not others or fit._headlined):
                found.append((("instrument" in first.meaning) != instrumented, j, first.name))
    if not found:
        return column
    _, place, row = min(found, key=lambda each: each[0])
    terms = [Term(row, {}) if j == place else term for j, term in enumerate(column.terms)]
    hidden = frozenset(term.name for term in terms) - {row}
    return replace(column, terms=terms, hidden=hidden, coefficient=column.terms[place].name)


def _named(fits: Any) -> Mapping[Any, Any]:
    if not isinstance(fits, Mapping):
        fits = fits if isinstance(fits, list | tuple | Iterator | ValuesView) else [fits]
        fits = {f"({j})": fit for j, fit in enumerate(fits, start=1)}
    if not fits:
        raise DataError("table needs at least one fit.")
    return fits


def _columns(fits: Any, alpha: float, by_group: bool) -> dict[Heading, Column]:
    alone, models = isinstance(fits, Result), dict[Heading, Any]()
    equalities: dict[Heading, Any] = {}
    for key, fit in _named(fits).items():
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
        if not isinstance(model, Result):
            columns[heading] = _beside(
                _foreign(", ".join(heading), model, alpha), [f for f in ours if len(f.params)]
            )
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
