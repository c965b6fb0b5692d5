"""`late_2rd` on more rows than memory holds."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from causalcombo.errors import DataError
from causalcombo.estimators.late_2rd.regime import Regime
from causalcombo.inputs import Large, choose, parse_formula
from causalcombo.large import APART, Call, LargeResult, Treated, refusal, unlinked, where_it_lies

_REGIMES = {"regime1": 1, "regime0": 0}


def _frames(arguments: Mapping[str, Any]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for name in _REGIMES:
        if not isinstance(regime := arguments[name], Regime):
            raise DataError(f"{name} must be a Regime, not {type(regime).__name__}.")
        own = {part: getattr(regime, part) for part in ("outcomes", "uptake", "treated")}
        found |= {f"{name}.{part}": data for part, data in own.items() if data is not None}
    return found


def _bare(data: Any) -> Any:
    return data.frame if isinstance(data, Large) else data


def _fit(call: Call) -> LargeResult:
    parts, treatment = parse_formula(call["formula"]), call["treatment"]
    if parts.left is None:
        raise DataError("The formula needs the outcome on its left, as in 'y ~ x'.")
    frames, uptakes = [], list[str | Treated | None]()
    for name, group in _REGIMES.items():
        regime, roles = call[name], {"outcome": parts.left}
        if regime.uptake is not None and treatment is None:
            raise DataError(f"{name} has uptake=, so treatment= must name its treatment column.")
        if regime.uptake is not None and _bare(regime.uptake) is _bare(regime.outcomes):
            roles["treatment"] = treatment
            uptakes.append("linked")
        elif regime.uptake is not None:
            frames.append(
                call.frame(f"{name}.uptake", {"treatment": treatment}, None, APART + group)
            )
            uptakes.append("apart")
        elif regime.treated is not None:
            frames.append(call.frame(f"{name}.treated", {}, None, APART + group))
            uptakes.append(Treated(APART + group, regime.share, regime.share_n or math.inf))
        elif regime.share is not None:
            raise refusal("share= without treated=")
        else:
            uptakes.append(None)
        frames.insert(1 - group, call.frame(f"{name}.outcomes", roles, None, group))
    if not any(uptakes):
        raise DataError("Neither regime says who was treated. Give one uptake=, or treated=.")
    if call["by"] is not None and any(isinstance(own, Treated) for own in uptakes):
        raise DataError("by= needs each group's own share. Fit each group, or use uptake= samples.")
    design = call["design"] and choose("design", call["design"], ("general", "one-experiment"))
    one_sign = design == "one-experiment" or not all(uptakes)
    return unlinked(call.request(frames, parts.right, keeps_lost=True), uptakes, one_sign=one_sign)


on_large_data = where_it_lies(_fit, {*_REGIMES, "treatment", "design"}, _frames)
