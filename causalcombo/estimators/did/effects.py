"""The effects of some two-by-two comparisons, with each row's part in their errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import HeldOut
from causalcombo.estimators.did.pairs import Pairs
from causalcombo.inference import ByRow, Rowwise, by_row


@dataclass(frozen=True, eq=False)
class Effects:
    """An effect for each period of some `pairs`, with the allowance for its `bias`.

    `before` and `after` are each row's share of its group, without and with fitted weights.
    """

    pairs: Pairs
    rowwise: Rowwise
    bias: Array
    before: Array
    after: Array

    @property
    def mass(self) -> Array:
        """Those shares, with a minus sign for the controls."""
        return np.asarray(self.after * (1 - 2 * self.pairs.dummies[1::2].sum(axis=0)))


def shares_of(pairs: Pairs, weights: Array) -> Array:
    """Each row's share of its group's `weights`."""
    return np.asarray(weights / (pairs.dummies @ weights @ pairs.dummies))


def plain_effects(pairs: Pairs) -> Effects:
    """Compare the groups as they are."""
    shares, none = shares_of(pairs, pairs.weights), np.zeros(len(pairs.periods))
    return Effects(pairs, own_means(pairs, shares, pairs.signs), none, shares, shares)


def own_means(pairs: Pairs, shares: Array, signs: Array) -> Rowwise:
    """For each period, the sum of the groups' own means times their `signs`."""
    means = pairs.values * shares @ pairs.dummies.T
    influence = -means @ pairs.dummies
    influence += pairs.values
    influence *= shares * (signs @ pairs.dummies)

    def parts(held: HeldOut | None) -> ByRow:
        if held is None:
            return by_row(influence)
        gone = held.people.per_person(shares)
        if held.clusters is not None:
            cells = held.clusters * len(signs) + pairs.groups
            gone = np.bincount(cells, gone)[cells]
        # A unit that is all of its group takes the comparison with it, so its value is not used.
        return by_row(influence / np.maximum(1 - gone, 1e-12))

    return Rowwise(means @ signs, parts)
