"""What randomisation within blocks means for the rows that are used, and for the error's units."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inference import Sampling, Survey
from causalcombo.inputs import Design
from causalcombo.inputs.arguments import listing, rows_text

# Centring n units takes 1 / n of their variance, which only strata put back. Without those, blocks
# with fewer units than this in an arm may hold only the given share of the weight.
_AMPLE_UNITS = 10
_MOST_THIN = 0.1
# Two in each arm. A shorter list names variables, and cannot hold a label for each row.
_FEWEST_ROWS = 4


def check_blocks(blocks: Any) -> None:
    """Refuse a list of variables."""
    if isinstance(blocks, list | tuple) and len(blocks) < _FEWEST_ROWS:
        raise DataError(
            "blocks takes one variable. For a block of each combination, pass "
            f"data.groupby({list(blocks)!r:.60}).ngroup()."
        )


def with_every_arm(design: Design, arm: str, role: str = "blocks") -> tuple[Array, str | None]:
    """Mark the rows of the blocks that have every arm, with a warning if that is not all.

    With that `role`, the strata are the blocks.
    """
    (sample,), name = design.samples, design.names[role]
    blocks = getattr(sample, role)
    count = len(design.labels.get(arm, (0, 1)))
    cells = count * blocks + sample.values[arm].astype(np.intp)
    absent = np.bincount(cells, minlength=count * (blocks.max() + 1)).reshape(-1, count) == 0
    lone = absent.any(axis=1)
    kept = ~lone[blocks]
    if kept.all():
        return kept, None
    if lone.all() and count > 2 and (~absent).sum(axis=1).max() > 1:
        raise DataError(
            f"None of the {len(lone):,} {role} of {name!r} has all {count} levels of "
            f"{design.names[arm]!r}. Fit the rows of two levels at a time."
        )
    if lone.all():
        arms = "both arms" if count == 2 else "two levels"
        raise DataError(
            f"None of the {len(lone):,} {role} of {name!r} has {arms} of "
            f"{design.names[arm]!r}. If whole groups were assigned, pass them as cluster=."
        )
    ids = listing(map(repr, design.labels[role][lone].tolist()), 10)
    finding = "just one arm, and so no comparison"
    if count > 2:
        levels = listing(map(str, design.labels[arm][absent.any(axis=0)]))
        finding = f"nobody at some level of {design.names[arm]!r} ({levels})"
    warning = (
        f"{lone.sum():,} of the {len(lone):,} {role} of {name!r} ({ids}) "
        f"{'has' if lone.sum() == 1 else 'have'} {finding}. That leaves "
        f"out {rows_text(sample.rows.count(~kept))}; the effect is that of the other {role}."
    )
    return kept, warning


def _distinct(groups: Array, codes: Array) -> Array:
    """How many different codes each group has."""
    size = int(codes.max()) + 1
    pairs = pd.unique(groups.astype(np.int64) * size + codes)
    return np.bincount(pairs // size)


def _units_by_arm(sampling: Sampling, blocks: Array, arms: Array, clusters: Array | None) -> Array:
    """The clusters, or else people, in each arm of each block, shape (blocks, arms)."""
    cells = (n_arms := int(arms.max()) + 1) * blocks + arms
    counts = sampling.people.by(cells) if clusters is None else _distinct(cells, clusters)
    return counts.reshape(-1, n_arms)


def _survey(
    sampling: Sampling, blocks: Array, strata: Array, cells: Array, n_arms: int
) -> Survey | None:
    """The design around strata that are these `cells` of blocks, or -1 for all the small blocks.

    If only some of a block's units are used, their number is a matter of chance. The others' arms
    may be unknown, so they are shared out like those of the used ones.
    """
    if sampling.block_sizes is None:
        return None
    if sampling.clusters:
        present, in_block = (_distinct(codes, sampling.clusters[0]) for codes in (strata, blocks))
    else:
        present, in_block = (sampling.people.by(codes) for codes in (strata, blocks))
    if np.array_equal(in_block, sampling.block_sizes):
        return None
    ratio = np.where(cells < 0, 1.0, (sampling.block_sizes / in_block)[cells // n_arms])
    ids = sampling.labels["blocks"][cells // n_arms]
    keys = [
        (None, 0) if c < 0 else (block, c % n_arms) for block, c in zip(ids, cells, strict=True)
    ]
    return Survey(present * ratio, pd.Index(keys, tupleize_cols=False), centred=True)


def within_blocks(sampling: Sampling, blocks: Array, assigned: Array) -> Sampling:
    """The sampling with each arm of each block as a stratum, and small blocks as clusters.

    A block is small if an arm has one unit, and so no variance of its own. Where clusters or
    survey strata cut across the blocks they stay as they are, and the centring of the influence
    values alone brings the gain from blocking.
    """
    arms, n_blocks = assigned.astype(np.intp), int(blocks.max()) + 1
    units = sampling.clusters[0] if sampling.clusters else np.arange(len(blocks))
    if (
        len(sampling.clusters) > 1
        or (sampling.clusters and _distinct(units, blocks).max() > 1)
        or (sampling.strata is not None and _distinct(blocks, sampling.strata).max() > 1)
    ):
        _check_crossing(sampling, blocks, arms)
        return sampling
    counts = _units_by_arm(sampling, blocks, arms, sampling.coarsest)
    cells = counts.shape[1] * blocks + arms
    small = (counts.min(axis=1) == 1)[blocks]
    if sampling.clusters:
        # A cluster that holds several arms can be drawn only within its block.
        cells -= arms * (counts.sum(axis=1) > _distinct(blocks, units))[blocks]
    strata, kinds = pd.factorize(np.where(small, -1, cells))
    survey = _survey(sampling, blocks, strata, kinds, counts.shape[1])
    recast = replace(sampling, strata=strata, stated=sampling, survey=survey)
    if not small.any():
        return recast
    clusters, found = pd.factorize(np.where(small, blocks, n_blocks + units))
    (rows,) = sampling.rows.values()
    own = sampling.labels["cluster"] if sampling.clusters else rows.index[rows.positions]
    name = sampling.names["blocks"]
    ids = pd.Index([f"{name} {block}" for block in sampling.labels["blocks"]], dtype=object)
    ids = ids if small.all() else ids.append(own.to_flat_index().astype(object))
    return replace(
        recast,
        clusters=(clusters,),
        alone=None if sampling.independent.one_each else ~small,
        names={"cluster": name, **sampling.names, **({"cluster": name} if small.all() else {})},
        labels={**sampling.labels, "cluster": ids[found]},
    )


def _check_crossing(sampling: Sampling, blocks: Array, arms: Array) -> None:
    """Refuse blocks that are too small to be centred, unless each lies within a cluster."""
    thin = np.zeros(int(blocks.max()) + 1, dtype=bool)
    inside = thin.copy()
    for units in sampling.clusters or (None,):
        fewest = _units_by_arm(sampling, blocks, arms, units).min(axis=1)
        thin |= fewest < min(_AMPLE_UNITS, sampling.count_units(units) // 4 + 1)
        inside |= units is not None and _distinct(blocks, units) == 1
    thin &= ~inside
    if (share := np.average(thin[blocks], weights=sampling.weights)) <= _MOST_THIN:
        return
    names = sampling.names
    given = " and ".join(repr(names[r]) for r in ("cluster", "cluster2", "strata") if r in names)
    raise DataError(
        f"The blocks of {names['blocks']!r} cut across {given}, and {thin.sum():,} of them "
        f"({share:.0%} of the sample) have under {_AMPLE_UNITS} "
        f"{'clusters' if sampling.clusters else 'rows'} in an arm, so the error would be too "
        "small. Use one cluster variable that holds whole blocks or lies within them, merge like "
        "blocks, or leave blocks= out if every block had the same chance of assignment."
    )
