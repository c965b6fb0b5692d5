"""How far a study is from its ``target=``."""

from __future__ import annotations

import numpy as np

from causalcombo.comparison.aim import REMEDY
from causalcombo.comparison.target import target_of
from causalcombo.errors import EstimationError, Notes
from causalcombo.inference import Sampling
from causalcombo.inputs.arguments import listing
from causalcombo.questions.checks.counterparts import find_gaps, review_gaps

_FEWEST_EFFECTIVE, _UNBALANCED = 30, 0.1
_MOST_BEYOND = 0.5


def review_target(sampling: Sampling, notes: Notes) -> None:
    """Say whom the estimate is for, and warn if the study has too few people like them."""
    if (target := target_of(sampling)) is None:
        return
    groups, size = target.propensity.groups, sampling.people.effective(sampling.weights)
    people, lacking = target.people, target.lacking
    shared = people.count(target.hosts >= 0)
    given = f" It lacks {listing(lacking)}, which the effect must not vary with." * bool(lacking)
    notes.add(
        *target.notes,
        f"The estimate is for the population of the target's {people.behind(target.hosts):,} rows"
        + f", {shared:,} of them in the study's own units" * bool(shared)
        + f". Weighted to it, the study has {size:,.0f} effective rows. People with like "
        f"covariates are taken to have like outcomes in both.{given}",
    )
    own = [("study", groups.t == 0)]
    gaps = find_gaps(target.x, target.names, groups.weights * groups.t, own, groups.counts)
    for gap in (gap for gap in gaps if gap.share > _MOST_BEYOND):
        raise EstimationError(
            f"{gap.share:.0%} of the target is unlike everyone in the study in {gap.column}, so no "
            f"weights can take the study there. {REMEDY}"
        )
    review_gaps(gaps, notes, "the target", frame="target")
    after = np.abs(target.sides().differences(target.x)[1])
    if not any(gap.clear for gap in gaps) and after.max() > max(_UNBALANCED, 1.5 / size**0.5):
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
