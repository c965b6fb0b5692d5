"""Whether the target population lies within the range of the rows that stand for it."""

from __future__ import annotations

import keyword
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from causalcombo.engine.linalg import Array, row_blocks
from causalcombo.engine.people import People
from causalcombo.errors import Notes
from causalcombo.inputs.arguments import listing, shorten

MOST_BEYOND = 0.05
_FALSE_ALARM_RATE = 0.01
_SCREENED = 2000


def _range(x: Array) -> tuple[Array, Array]:
    """Each column's range, with some slack for rounding."""
    low, high = x.min(axis=0), x.max(axis=0)
    return low - 1e-6 * (high - low), high + 1e-6 * (high - low)


def share_beyond(x: Array, weights: Array, reference: Array) -> Array:
    """By column, the share of the `weights` on rows of `x` outside the range of `reference`."""
    low, high = _range(reference)
    sums = (weights[b] @ ((x[b] < low) | (x[b] > high)) for b in row_blocks(*x.shape))
    return np.asarray(sum(sums) / weights.sum())


@dataclass(frozen=True)
class Gap:
    """The `share` of the target that lies outside a `group`'s range of a column.

    The other rows meet the conditions in `within`. It is `clear` if groups that were alike would
    seldom leave so many outside.
    """

    group: str
    column: str
    share: float
    within: tuple[str, ...]
    clear: bool


def find_gaps(
    x: Array,
    names: Sequence[str],
    target: Array,
    groups: Sequence[tuple[str, Array]],
    people: People,
) -> list[Gap]:
    """The gaps of over 5%, widest first. `target` has weights, and a group marks its rows."""
    gaps = []
    for group, own in groups:
        rows = np.flatnonzero(own)
        # Some rows' range lies within that of all, and most often clears every column.
        shares = share_beyond(x, target, x[rows[:: 1 + len(rows) // _SCREENED]])
        for j in np.flatnonzero(shares > MOST_BEYOND).tolist():
            value = x[:, j]
            low, high = _range(value[rows])
            sides = [(side & (target > 0)) for side in (value < low, value > high)]
            beyond = sides[0] | sides[1]
            if (share := target[beyond].sum() / target.sum()) <= MOST_BEYOND:
                continue
            within = tuple(
                f"{names[j]} {relation} {_edge(sign * value[rows], sign * value[side], sign)}"
                for side, sign, relation in zip(sides, (1, -1), (">=", "<="), strict=True)
                if side.any()
            )
            # The chance that so many of the outermost people all come from the other rows.
            outside, others = people.count(beyond), people.count(~own & (target > 0))
            chance = (outside + 1) * (others / (others + people.count(own))) ** outside
            clear = chance * len(names) < _FALSE_ALARM_RATE
            gaps.append(Gap(group, names[j], float(share), within, clear))
    return sorted(gaps, key=lambda gap: -round(gap.share, 9))


def _edge(inside: Array, below: Array, sign: int) -> str:
    """A short number that parts the values `inside` from those `below`, in the column's sign."""
    first, last = float(inside.min()), float(below.max())
    rounded = (float(f"{first:.{digits}g}") for digits in range(4, 17))
    edge = next((value for value in rounded if last < value <= first), first)
    return repr(sign * edge + 0.0).removesuffix(".0")


def review_gaps(
    gaps: Sequence[Gap], notes: Notes, population: str, instead: str = "", frame: str = "data"
) -> None:
    """Name the gaps and the rows to keep. `instead` is a remedy that needs no rows dropped."""
    if not gaps:
        return
    clear = [gap for gap in gaps if gap.clear]
    widest, *others = clear or gaps
    finding = (
        f"{widest.share:.0%} of {population} lies outside the {widest.group} rows' range of "
        f"{shorten(widest.column)}"
    )
    if also := [gap.column for gap in others if gap.column != widest.column]:
        finding += f" (and over {MOST_BEYOND:.0%} for {listing(dict.fromkeys(also), 3)})"
    if not clear:
        notes.add(f"{finding}. With so few rows, that may be chance.")
        return
    # Most often a term's gap is that of a plain column, such as the square's of age.
    plain = [gap for gap in clear if _is_name(gap.column)]
    alone = [gap for gap in clear if not any(other.column in gap.column for other in plain)]
    kept = " and ".join(dict.fromkeys(text for gap in plain + alone for text in gap.within))
    verb = "fit" if frame == "data" else "take as the target"
    keep = f"the rows with {shorten(kept, 200)}" if alone else f"{frame}.query({kept!r})"
    notes.warn(
        f"No counterpart: {finding}, so the estimate there is an extrapolation that no weights can "
        f"support. Narrow the population: {verb} {keep}{instead and ', or use '}{instead}."
    )


def _is_name(column: str) -> bool:
    return column.isidentifier() and not keyword.iskeyword(column)
