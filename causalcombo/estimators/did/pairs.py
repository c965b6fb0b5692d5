"""The two-by-two comparisons of each cohort's periods with its base."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.estimators.did.reading import Study

#: The groups of a comparison, and their signs. A panel has the first two, whose values are changes.
GROUPS = ("treated", "controls", "treated before", "controls before")
SIGNS = np.array([1.0, -1.0, -1.0, 1.0])


@dataclass(frozen=True, eq=False)
class Pairs:
    """One cohort's comparisons that have the same rows, with a row of `values` for each period.

    Attributes
    ----------
    places, described
        Where the rows stand in the sampling, and among those of the covariates.
    members, sizes
        The sampling's rows that make up the cohort's size, and their weights.
    """

    cohort: int
    periods: list[int]
    places: Array
    described: Array
    weights: Array
    groups: Array
    values: Array
    members: Array
    sizes: Array

    @cached_property
    def dummies(self) -> Array:
        """For each group, 1 in its rows."""
        return np.equal(self.groups, np.c_[: self.groups.max() + 1]).astype(float)

    @property
    def signs(self) -> Array:
        return SIGNS[: len(self.dummies)]


def pairs_of(study: Study, comparison: str, leads: bool) -> Iterator[Pairs]:
    """Yield those that have rows in every group. With `leads`, periods before the base count too.

    Controls are untreated in both periods, or with the `comparison` ``"never"`` in all.
    """
    calendar, order = study.calendar, np.argsort(study.period, kind="stable")
    ticks = np.arange(1, calendar.never, dtype=study.period.dtype)
    rows_in = np.split(order, study.period[order].searchsorted(ticks))
    if study.unit is None:
        make = partial(_of_sections, study, rows_in)
    else:
        # Each period is read by every cohort, and is quicker to read once its rows lie together.
        make = partial(
            _of_panel, study, rows_in, [(study.unit.take(r), study.y.take(r)) for r in rows_in]
        )
    for cohort, base in study.bases.items():
        periods = [t for t in calendar.periods if t >= cohort or (leads and t < base)]
        until = {
            t: max(t, base) if comparison == "not yet" else calendar.never - 1 for t in periods
        }
        yield from make(cohort, until)


def _of_sections(
    study: Study, rows_in: list[Array], cohort: int, until: dict[int, int]
) -> Iterator[Pairs]:
    members, before = np.flatnonzero(study.start == cohort), rows_in[study.bases[cohort]]
    sizes = study.weights[members]
    for period, time in until.items():
        rows = np.r_[rows_in[period], before]
        start = study.start[rows]
        groups = (start != cohort) + 2 * (np.arange(len(rows)) >= len(rows_in[period]))
        kept = (start == cohort) | (start > time)
        rows, groups = rows[kept], groups[kept]
        if np.bincount(groups, minlength=4).all():
            own = study.weights[rows], groups, study.y[rows][None]
            yield Pairs(cohort, [period], rows, rows, *own, members, sizes)


def _of_panel(
    study: Study,
    rows_in: list[Array],
    seen: list[tuple[Array, Array]],
    cohort: int,
    until: dict[int, int],
) -> Iterator[Pairs]:
    before, (units, baseline) = rows_in[study.bases[cohort]], seen[study.bases[cohort]]
    start, weights, described = study.start[before], study.weights[before], before
    if study.described is not None:
        baseline = np.where((described := study.described[before]) >= 0, baseline, np.nan)

    def changes(period: int) -> tuple[int, Array, Array]:
        y = np.full(len(study.sampling), np.nan)
        y[seen[period][0]] = seen[period][1]
        change = y.take(units) - baseline
        return period, ((start == cohort) | (start > until[period])) & ~np.isnan(change), change

    for _, alike in groupby(map(changes, until), lambda each: each[1].tobytes()):
        periods, (marked, *_), values = zip(*alike, strict=True)
        kept = np.flatnonzero(marked)
        places, own, treated = units.take(kept), weights.take(kept), start.take(kept) == cohort
        if treated.any() and not treated.all():
            changed = np.empty((len(values), len(kept)))
            for change, out in zip(values, changed, strict=True):
                change.take(kept, out=out, mode="clip")
            rows = places, described[kept], own, 1 - treated, changed
            members = np.flatnonzero(treated)
            yield Pairs(cohort, list(periods), *rows, places[members], own[members])
