"""Whether each weighted group has counterparts for the whole of `nawt`'s target."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from causalcombo.comparison.fit import Fit
from causalcombo.engine.linalg import Array
from causalcombo.errors import Notes
from causalcombo.inputs import Design
from causalcombo.inputs.arguments import listing, rows_text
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


def described(design: Design, role: str = "propensity") -> tuple[Array, list[str]]:
    """A formula's columns with each factor's base level, which may be the one at fault."""
    sample, encoder = design.samples[0], design.encoders[role]
    if not encoder.conditions():
        return sample.x[role][:, 1:], encoder.names[1:]
    return encoder.describe(sample.rows.select(sample.frame))


def unmatched(design: Design, t: Array, group: int) -> list[tuple[bool, int, str, bool]]:
    """The conditions on one column that only rows of `group` meet.

    Each comes as: whether it marks high values, its count of rows, its text, and whether it is
    about a factor's level.
    """
    (x, names), levels = described(design), design.encoders["propensity"].conditions()
    found, people = [], design.samples[0].rows.people.take(t == group)
    for name, own, other in zip(names, x[t == group].T, x[t != group].T, strict=True):
        for sign, relation in ((1.0, ">"), (-1.0, "<")):
            mine, edge = sign * own, (sign * other).max()
            if mine.min() >= edge and (count := people.count(mine > edge)):
                condition = f"{name} {relation} {sign * edge:g}"
                if len(np.union1d(own, other)) == 2:
                    condition = f"{name} == {sign * mine.max():g}"
                if name in levels:
                    condition = levels[name] if sign > 0 else levels[name].replace("==", "!=", 1)
                found.append((sign > 0, count, condition, name in levels))
    return found


def left_unbalanced(fit: Fit, design: Design) -> Iterator[tuple[str, float]]:
    """What would have ended a fit without a penalty, and the share of its group that it takes."""
    estimand, t = fit.recipe.estimand, fit.data.t
    for group in (
        {0, 1} - set(estimand.dispensable) if fit.propensity.overlap.ridge is not None else ()
    ):
        own, other = estimand.groups[group], estimand.groups[1 - group]
        if found := sorted(unmatched(design, t, group), reverse=True):
            conditions = listing((f"{text} ({count:,})" for _, count, text, _ in found), 5)
            sentence = (
                f"No {other} row is like the {own} rows with {conditions}, so no weights can "
                "balance that. The estimate takes it to have no bearing on the outcome; otherwise "
                "drop those rows."
            )
            yield sentence, sum(count for _, count, _, _ in found) / fit.data.count(t == group)
        elif count := fit.data.start.separated[group] if fit.data.start else 0:
            sentence = (
                f"A combination of the covariates separates {count:,} {own} rows from every "
                f"{other} row, so no weights can balance them, and the estimate extrapolates there."
            )
            yield sentence, count / fit.data.count(t == group)


def overlap_notes(fit: Fit, design: Design) -> list[str]:
    overlap = fit.propensity.overlap
    if overlap.free.all():
        return []
    lost = list(compress(design.encoders["propensity"].names, ~overlap.columns))
    certain = rows_text(fit.data.count(~overlap.free))
    return [
        f"The covariates predict the group of {certain} perfectly, "
        f"which the {fit.recipe.estimand.name} allows. Their propensity is 0 or 1, and the "
        f"model is fitted on the other rows, without {listing(lost)}."
    ]
