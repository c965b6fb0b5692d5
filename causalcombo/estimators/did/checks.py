"""Refusals, and remarks on what the comparisons leave out or assume."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NoReturn

import numpy as np
import pandas as pd

from causalcombo.errors import DataError, EstimationError, Notes
from causalcombo.estimators.did.averages import Average
from causalcombo.estimators.did.reading import Study
from causalcombo.inputs.arguments import rows_text
from causalcombo.questions.diagnostics.counterparts import Gap, review_gaps

_MOST_JOINING = 0.05
_MOST_REWEIGHTED = 0.1


def refuse_no_controls(study: Study, comparison: str) -> NoReturn:
    if comparison == "never" and study.start.max() < study.calendar.never:
        raise EstimationError("Nobody is never treated. Use comparison='not yet'.")
    raise EstimationError(
        "No cohort has controls: rows that are still untreated in one of its treated periods, and "
        "that are also seen in its last untreated one."
    )


def check_lone(study: Study, overall: Average) -> None:
    """Refuse an ATT that the data cannot give an error."""
    if (lone := overall.lone()) is None:
        return
    sampling, (way, unit) = study.sampling, lone
    rows = sampling.clusterings[way][1] == unit if sampling.clusters else unit
    side = "treated" if np.max(overall.mass[rows]) > 0 else "control"
    kind = "cluster" if sampling.clusters else "row"
    raise EstimationError(
        f"Every comparison rests on one {side} {kind}, {sampling.unit_name(way, unit)}, so the "
        f"data cannot tell the effect from that {kind}'s own noise. An error needs several."
    )


def check_no_panel(study: Study) -> None:
    """Refuse cross sections whose clusters look like units.

    A balanced panel without covariates may pass, as it gives the same answer either way.
    """
    sampling, periods = study.sampling, len(pd.unique(study.period))
    for role, codes in zip(("cluster", "cluster2"), sampling.clusters, strict=False):
        count, rows = int(codes.max()) + 1, sampling.nobs
        if not 1.2 * count <= rows < count * periods + study.adjusted:
            continue
        if pd.Index(codes * study.calendar.never + study.period).is_unique and rows == len(codes):
            name = sampling.names[role]
            raise DataError(
                f"Each {name!r} has one row in a period, as in a panel. To compare each with its "
                f"past, pass unit={name!r}. To take the rows as cross sections, pass unit=False."
            )


def review(study: Study, compared: int, gaps: Mapping[int, list[Gap]]) -> Notes:
    """Remark on a fit that `compared` so many treated rows, and found each cohort's `gaps`."""
    notes, on = Notes(), study.period >= study.start
    total = np.count_nonzero(on) if study.unit is not None else study.sampling.people.count(on)
    if total > compared:
        (notes.warn if total > 2 * compared else notes.add)(
            f"The ATT leaves out {total - compared:,} of {rows_text(int(total))} under treatment, "
            "which have no controls at that time or no row in their cohort's last untreated period."
        )
    if found := [(gap, cohort) for cohort, own in gaps.items() for gap in own]:
        widest, cohort = max(found, key=lambda each: (each[0].clear, each[0].share))
        review_gaps([widest], notes, f"cohort {study.calendar.labels[cohort]}")
    if study.unit is None:
        _review_sections(study, notes)
    return notes


def _review_sections(study: Study, notes: Notes) -> None:
    on, weights, sampling = study.period >= study.start, study.weights, study.sampling
    cells = pd.Series(weights[on]).groupby([study.start[on], study.period[on]]).sum()
    sizes = np.bincount(study.start, weights)[cells.index.get_level_values(0)]
    if (cells / cells.sum() - sizes / sizes.sum()).abs().sum() > 2 * _MOST_REWEIGHTED:
        notes.add(
            "The samples' sizes change over time. Each period of a cohort counts by the cohort's "
            "rows in all periods, so the ATT is not the mean over the treated rows."
        )
    if (codes := sampling.coarsest) is None:
        notes.add(
            "The errors take every row as independent. If rows share a place's shocks, pass "
            "cluster=; if they follow the same people, pass unit=."
        )
        return
    older = (np.bincount(codes, ~on) > 0)[codes]
    joining = np.average(~older[on], weights=weights[on])
    recur = pd.Series(study.period[older]).groupby(codes[older]).nunique() > 1
    # Where clusters are drawn afresh in each period, all are new, and that is no change.
    if _MOST_JOINING < joining < 1 - _MOST_JOINING and recur.mean() > 0.9:
        notes.warn(
            f"{joining:.0%} of the treated rows are of clusters that were not seen before their "
            "treatment, while the others recur. If those differ in level, the estimate is biased. "
            "Keep the clusters that are seen both before and after."
        )
