"""Any result as JSON, from what every result has and from a list of members without rows."""

from __future__ import annotations

import inspect
from functools import partial
from typing import Any

from causalcombo.errors import CausalComboError
from causalcombo.report.facts import fact_at
from causalcombo.report.result import Result, Term
from causalcombo.report.stored.estimates import estimates
from causalcombo.report.stored.levels import ALPHAS, asked
from causalcombo.report.stored.pages import page
from causalcombo.report.stored.values import note, value

#: The members that are kept where a result has them. Only what is listed can be known to hold no
#: row. A method is kept as a function of alpha alone.
KEPT = (
    "adjusted_intention_to_treat",
    "adjusted_pvalues",
    "anchor",
    "anderson_rubin",
    "at_risk",
    "candidates",
    "candidates_cov",
    "compliance",
    "curves",
    "equality",
    "ess",
    "first_stage",
    "gains",
    "hausman",
    "heterogeneity",
    "intention_to_treat",
    "j_test",
    "left_out",
    "means",
    "means_table",
    "missing_information",
    "pre_trends",
    "test",
    "tests",
    "textbook",
    "validity",
)


def record(fit: Result[Any]) -> dict[str, Any]:
    """All that a file holds of a result."""
    core, own = fit._core, [name for name in dir(fit) if name[0] != "_"]
    members = {name: found for name in KEPT if name in own and (found := _member(fit, name))}
    treatment = fit._treatment()
    return {
        "description": repr(fit).strip("<>"),
        "outcome": core.outcome,
        "method": core.method,
        "nobs": value(core.nobs),
        "cov_type": core.cov_type,
        "treatment": treatment and value(list(treatment)),
        "headline": fit._headlined,
        "index_name": value(fit.params.index.name),
        "estimates": estimates(fit._inference),
        "terms": list(map(_term, fit._terms())),
        "remarks": asked(lambda alpha: list(map(note, fit._remarks(alpha)))),
        "summary": page([fit.summary(alpha) for alpha in ALPHAS], fit._inference),
        "rows": {
            key: {"on_request": callable(row), "answers": asked(partial(_row, row))}
            for key, row in sorted(fit._table_rows().items())
        },
        "members": members,
        "not_kept": [name for name in own if name not in members and not hasattr(Result, name)],
        "groups": _groups(fit),
    }


def _term(term: Term) -> dict[str, Any]:
    place = {"by": term.by, "group": term.group, "kind": term.kind}
    return {"name": term.name, "meaning": dict(term.meaning), **place}


def _row(row: Any, alpha: float) -> Any:
    return value(fact_at(row, alpha))


def _member(fit: Result[Any], name: str) -> dict[str, Any] | None:
    try:
        found = getattr(fit, name)
    except CausalComboError as error:
        return {"method": False, "answers": asked(partial(_raise, error))}
    if not inspect.isroutine(found):
        return {"method": False, "answers": asked(lambda _: value(found), ALPHAS[:1])}
    if "alpha" not in inspect.signature(found).parameters:
        return None
    return {"method": True, "answers": asked(lambda alpha: value(found(alpha=alpha)))}


def _raise(error: Exception, alpha: float) -> None:
    raise error


def _groups(fit: Result[Any]) -> list[dict[str, Any]]:
    groups, fits = fit._groups() or {}, getattr(fit, "fits", None)
    keys = fits if isinstance(fits, dict) and len(fits) == len(groups) else groups
    return [
        {"heading": heading, "key": value(key), "result": record(own)}
        for key, (heading, own) in zip(keys, groups.items(), strict=True)
    ]
