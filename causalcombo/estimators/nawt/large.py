"""`nawt` on more rows than memory holds."""

from __future__ import annotations

from causalcombo.errors import DataError
from causalcombo.estimators.nawt.spec import read_formulas, read_method, read_spec
from causalcombo.large import Call, LargeResult, refusal, two_groups, where_it_lies

_NAMING = ("alpha", "combined", "estimator")


def _fit(call: Call) -> LargeResult:
    named, outcome = [call[name] for name in _NAMING], call["outcome"]
    method = read_method(call["method"], *named)
    alpha, combined, estimator = named
    spec = read_spec(
        call["estimand"] or "ATT", method, alpha, combined, estimator, None, None, None
    )
    learned = spec.method.learned
    for refused, what in (
        (len(spec.estimand.arms) == 1, "estimand='AO'"),
        (learned and spec.estimand.name == "ATO", "The ATO without method='score'"),
        (not learned and (spec.method.gmm or spec.method.kernel), f"method={method!r}"),
        (not learned and not spec.estimator.normalised, f"estimator={call['estimator']!r}"),
        (isinstance(outcome, str) and "Surv(" in outcome, "Surv()"),
    ):
        if refused:
            raise refusal(what)
    if outcome is None:
        raise DataError("A fit on large data hands back no weights, so it needs outcome=.")
    treatment, formulas = read_formulas(call["formula"], spec, outcome, None, None, None)
    frame = call.frame("data", {"outcome": outcome, "treatment": treatment}, "treatment")
    request = call.request([frame], formulas["propensity"], keeps_lost=learned)
    return two_groups(request, spec, spec.population)


on_large_data = where_it_lies(_fit, {"data", "outcome", "estimand", "method", *_NAMING})
