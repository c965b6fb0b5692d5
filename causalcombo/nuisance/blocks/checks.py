"""Whether strata look like randomisation blocks, and whether stated blocks look randomised."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.errors import Notes
from causalcombo.inference import Sampling, pvalue_text
from causalcombo.nuisance.blocks.weights import BlockWeights

CLEARLY_PREDICTED = 1e-3
_MOST_ONE_ARMED = 0.1


def describe_blocks(model: BlockWeights, sampling: Sampling, subject: str, verb: str) -> str:
    """What is assumed, as in "Assignment is ..., where 40% are assigned"."""
    shares = model.shares()
    low, high = f"{shares.min():.0%}", f"{shares.max():.0%}"
    role = "blocks" if "blocks" in sampling.names else "strata"
    note = (
        f"{subject} is taken to be random within the {role} of {sampling.names[role]!r}, "
        f"where {low if low == high else f'{low} to {high}'} are {verb}. Each arm is weighted to "
        "stand for its whole block."
    )
    if sampling.stated is not None and sampling.n_clusters != sampling.stated.n_clusters:
        note += " Blocks with a single unit in an arm count as clusters."
    return note


def strata_test(sampling: Sampling, arms: Array, weights: Array) -> float | None:
    """The p-value for the `arms` being in like strata under the `weights`.

    None unless the strata could be blocks. A survey's come with sampling weights.
    """
    from scipy.special import chdtrc

    strata = sampling.strata
    if strata is None or "blocks" in sampling.names or "weights" in sampling.names:
        return None
    # Each arm's share of every stratum differs by nothing, when the strata are balanced.
    signed = weights * np.where(arms == 1, 1 / (weights @ arms), -1 / (weights @ (1 - arms)))
    both = (np.bincount(strata, signed > 0) > 0) & (np.bincount(strata, signed < 0) > 0)
    if both.sum() < 2 or np.average(~both[strata], weights=sampling.weights) > _MOST_ONE_ARMED:
        return None
    if sampling.clusters:
        squares = np.bincount(sampling.clusters[0], signed) ** 2
        variances = np.bincount(sampling.unit_strata, squares)
    else:
        variances = np.bincount(strata, signed * sampling.people.per_person(signed))
    varies = variances > 1e-12 * variances.max()
    statistic = float((np.bincount(strata, signed)[varies] ** 2 / variances[varies]).sum())
    return float(chdtrc(max(varies.sum() - 1, 1), statistic))


def review_strata(sampling: Sampling, arms: Array, weights: Array, name: str, notes: Notes) -> None:
    """Point to ``blocks=`` if the strata could be those, and warn if the `arms` differ in them."""
    if (pvalue := strata_test(sampling, arms, weights)) is None:
        return
    column = sampling.names["strata"]
    if pvalue < CLEARLY_PREDICTED:
        notes.warn(
            f"The share with {name!r} differs between the strata of {column!r} "
            f"({pvalue_text(pvalue)}), and strata= changes only the error, as for a survey. If "
            f"{name!r} was randomised within them, pass blocks={column!r} in its place. Otherwise "
            "they may confound, so add them to the covariates."
        )
    else:
        notes.add(
            f"strata= is for a survey's design. If {name!r} was randomised within {column!r}, "
            f"pass blocks={column!r} in its place."
        )
