"""`sce` on more rows than memory holds."""

from __future__ import annotations

from causalcombo.estimators.sce.model import read_roles
from causalcombo.inputs import choose, parse_formula
from causalcombo.inputs.formulas.compact import as_factors
from causalcombo.large import Call, LargeResult, instrumented, refusal, where_it_lies


def _fit(call: Call) -> LargeResult:
    method, candidates = call["method"], call["candidates"]
    method = method and choose("method", method, ("auto", "paper"))
    listed = list(candidates) if isinstance(candidates, list | tuple | set) else [candidates]
    as_written = method == "paper" or (method is None and candidates is not None)
    if listed != ["tsls"] and (as_written or candidates is not None):
        raise refusal("The paper's synthesis, unlike candidates='tsls',")
    parts = parse_formula(call["formula"], brackets=True, named=call["instrument"] is not None)
    treatment, instrument = read_roles(parts, call["treatment"], call["instrument"])
    if instrument is None:
        raise refusal("A fit with several instruments")
    if "Surv(" in str(parts.left):
        raise refusal("Surv()")
    roles = {"outcome": parts.left, "treatment": treatment, "instrument": instrument}
    terms = (
        parts.right if parts.absorbed is None else f"{parts.right} + {as_factors(parts.absorbed)}"
    )
    request = call.request(
        [call.frame("data", roles, "instrument")], terms, keeps_lost=not as_written
    )
    return instrumented(request, as_written=as_written)


on_large_data = where_it_lies(_fit, {"data", "treatment", "instrument", "method", "candidates"})
