"""The refusals and warnings of a fit in memory, put to the sample that stands for the rows.

Its witnesses make that exact where it matters: it has each group's range of every column, two units
of any level that has two, and all of a small group.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from causalcombo.engine.linalg import Array, independent_columns
from causalcombo.engine.people import ONE_EACH
from causalcombo.errors import DataError, Notes
from causalcombo.inference import Sampling, few_units, least_df, refuse_lone_groups
from causalcombo.large.arms import Arm
from causalcombo.large.effects import Contrast
from causalcombo.large.reading import Rows
from causalcombo.large.study import Study
from causalcombo.nuisance.attrition import Losses
from causalcombo.questions.diagnostics.counterparts import find_gaps, review_gaps


class _OfSample(Sampling):
    def unit_name(self, way: int, unit: int) -> str:
        return "which a large frame cannot name"


def sampling_of(study: Study, sample: Rows) -> Sampling:
    """How the `sample`'s rows were drawn, as far as the checks ask."""
    ids = sample.values.get("cluster")
    clusters = () if ids is None else (np.unique(ids, return_inverse=True)[1],)
    return _OfSample(sample.weights, clusters, names=study.names)


def members(arm: Arm, sample: Rows) -> Array:
    """Mark the rows whose values an arm averages."""
    return sample.among(arm.kinds if arm.treated is None else (arm.treated.kind,))


def review_units(study: Study, sample: Rows, contrast: Contrast, notes: Notes) -> float:
    """Refuse an arm of one row or cluster, and warn of few. Gives HC3's least df."""
    sampling, (first, second) = sampling_of(study, sample), contrast.arms[:2]
    names = [f"the {arm.name} group" for arm in (second, first)]
    refuse_lone_groups({f"The {a.name} group": members(a, sample) for a in contrast.arms}, sampling)
    compared = sample[np.flatnonzero(sample.among(first.kinds + second.kinds))]
    sampling = sampling_of(study, compared).comparing(compared.among(first.kinds), names)
    notes.warn(*filter(None, [few_units(sampling, 0, study.errors.cov_type)]))
    return least_df(sampling)


def review_ranges(study: Study, sample: Rows, contrast: Contrast, notes: Notes) -> None:
    """Warn where the target lies outside the range of an arm that is to stand for it."""
    if contrast.target:
        groups = [(a.name, members(a, sample)) for a in contrast.arms if a.powers and not a.treated]
        names, target = study.readers[0].covariates.names[1:], sample.among(contrast.target)
        gaps = find_gaps(sample.x[:, 1:], names, sample.weights * target, groups, ONE_EACH)
        review_gaps(gaps, notes, "the target population")


def check_instrument(study: Study, sample: Rows) -> None:
    """Refuse an instrument or a treatment that the formula's own columns give."""
    for role in ("instrument", "treatment"):
        if not independent_columns(np.c_[sample.x, sample.values[role]])[-1]:
            raise DataError(
                f"The {role} {study.names[role]!r} is a linear combination of the covariates. "
                "Remove those that repeat it."
            )


def review_losses(
    outcome: str, lost: Sequence[int], kept: Sequence[int], contrast: Contrast, notes: Notes
) -> None:
    """Count by arm the rows that a named model dropped for lack of the outcome."""
    from scipy.stats import chi2_contingency

    pvalue = float(chi2_contingency([lost, kept], correction=False).pvalue)
    remedy = "The default method weights the others to stand for them."
    losses = Losses(list(lost), np.add(lost, kept).tolist(), pvalue, repr(outcome), remedy)
    noun = "arm" if contrast.instrumented else "group"
    losses.review(notes, noun, [arm.name for arm in contrast.arms[::-1]], "the estimate")
