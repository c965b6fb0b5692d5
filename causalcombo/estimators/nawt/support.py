"""Whether each weighted group has counterparts for the whole of `nawt`'s target."""

from __future__ import annotations

from collections.abc import Sequence

from causalcombo.comparison.fit import Fit
from causalcombo.engine.linalg import Array
from causalcombo.errors import Notes
from causalcombo.nuisance.propensity.estimands import ESTIMANDS
from causalcombo.questions.diagnostics.counterparts import find_gaps, review_gaps


def review_support(fit: Fit, x: Array, names: Sequence[str]) -> Notes:
    """A warning if much of the target lies outside a group's range of a column of `x`."""
    data, estimand = fit.data, fit.recipe.estimand
    target = fit.propensity.weights((estimand.arms[0].model, estimand.target)).factors
    groups = [
        (arm.name, data.seen(arm)) for arm in estimand.arms if data.reweights(arm, fit.recipe)
    ]
    gaps, instead = find_gaps(x, names, data.weights * target, groups, data.people), ""
    lacking = {gap.group for gap in gaps if gap.clear}
    if len(lacking) == 1 and estimand.name in ("ATE", "ATO"):
        # The group that lacks them can be the target, if the other has counterparts for it.
        other = ESTIMANDS["ATT" if lacking == {"treated"} else "ATC"]
        own = data.weights * (data.t == other.target.group)
        if not any(gap.clear for gap in find_gaps(x, names, own, groups, data.people)):
            instead = f"estimand={other.name!r}"
    review_gaps(gaps, notes := Notes(), "the target population", instead)
    return notes
