"""Cases that stand for a whole product of options, at a part of its cost."""

from itertools import cycle, product


def pairs(first, second, third, turn=0):
    """Triples in which every two options of different lists meet. `third` is the shortest list.

    Each `turn` gives other triples, so tests that share the lists cover more of them.
    """
    assert len(third) <= min(len(first), len(second))
    both = product(enumerate(first), enumerate(second))
    return [(a, b, list(third)[(i + j + turn) % len(third)]) for (i, a), (j, b) in both]


def in_turn(cases, others):
    """Each case with the next of the `others`, for options that do not bear on each other."""
    spread = (case if isinstance(case, tuple) else (case,) for case in cases)
    return [(*case, other) for case, other in zip(spread, cycle(others), strict=False)]
