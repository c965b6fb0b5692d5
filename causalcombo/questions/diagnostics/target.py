"""How far a study is from its ``target=``."""

from __future__ import annotations

import numpy as np

from causalcombo.comparison.aim import REMEDY
from causalcombo.comparison.target import Target, target_of
from causalcombo.errors import EstimationError, Notes
from causalcombo.inference import Sampling
from causalcombo.inputs.arguments import listing
from causalcombo.questions.diagnostics.counterparts import MOST_BEYOND, find_gaps, review_gaps

_FEWEST_EFFECTIVE, _UNBALANCED = 30, 0.1
_HOPELESS = 0.5


def review_target(sampling: Sampling, notes: Notes) -> None:
    """Say whom the estimate is for, and warn if the study has too few people like them."""
    if (target := target_of(sampling)) is None:
        return
    size = sampling.people.effective(sampling.weights)
    people, lacking = target.people, target.lacking
    shared = people.count(target.hosts >= 0)
    given = f" The target lacks {listing(lacking)}, which the effect must not vary with."
    notes.add(
        *target.notes,
        f"The estimate is for the population of the target's {people.behind(target.hosts):,} rows"
        + f", {shared:,} of them in the study's own units" * bool(shared)
        + f". Weighted to it, the study has {size:,.0f} effective rows. People with like "
        f"covariates are taken to have like outcomes in both.{given * bool(lacking)}",
    )
    count = people.behind(target.hosts)
    if (share := target.dropped / (target.dropped + count)) > MOST_BEYOND:
        notes.warn(
            f"{share:.0%} of the target lacks a value and is left out, so the estimate is for the "
            "rest, who may differ."
        )
    if count < _FEWEST_EFFECTIVE:
        notes.warn(
            f"The target has only {count} rows, and the error takes each for one sampled person. "
            "If they stand for many, pass them as cc.Cells with their counts."
        )
    outside = _review_counterparts(target, notes)
    after = np.abs(target.sides().differences(target.x)[1])
    if not outside and after.max() > max(_UNBALANCED, 1.5 / size**0.5):
        notes.warn(
            f"The weighted study still differs from the target in {target.names[after.argmax()]}, "
            f"by {after.max():.2f} standard deviations, so they overlap little and the estimate "
            "may be biased. Narrow the target."
        )
    if size < min(_FEWEST_EFFECTIVE, sampling.nobs / 2):
        notes.warn(
            f"Few of the study's rows are like the target: they have an effective size of "
            f"{size:.1f}. The interval may be unreliable."
        )


def _review_counterparts(target: Target, notes: Notes) -> bool:
    """Warn, and say so, if a part of the target is unlike the whole study. Refuse if most is."""
    groups, names = target.propensity.groups, np.array(target.names)
    study, weights = groups.t == 0, groups.weights * groups.t / (groups.weights @ groups.t)
    # Many levels that the study lacks can each be rare.
    absent = ~target.x[study].any(axis=0) & target.x.any(axis=0)
    unseen = float(weights @ target.x[:, absent].any(axis=1))
    gaps = find_gaps(
        target.x[:, ~absent], list(names[~absent]), weights, [("study", study)], groups.people
    )
    found = [(unseen, listing(names[absent])), *((gap.share, gap.column) for gap in gaps)]
    if (worst := max(found))[0] > _HOPELESS:
        raise EstimationError(
            f"{worst[0]:.0%} of the target is unlike everyone in the study in {worst[1]}, so no "
            f"weights can take the study there. {REMEDY}"
        )
    if absent.any():
        (notes.warn if unseen > MOST_BEYOND else notes.add)(
            f"No counterpart: {unseen:.1%} of the target has {listing(names[absent])}, which "
            "nobody in the study has. Those people are taken to be like the others."
        )
    review_gaps(gaps, notes, "the target", frame="target")
    return unseen > MOST_BEYOND or any(gap.clear for gap in gaps)
