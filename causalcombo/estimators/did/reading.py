"""From a long frame to the checked arrays of a study."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError, EstimationError
from causalcombo.estimators.did.timeline import Timeline, first_change, read_timeline
from causalcombo.estimators.did.times import Calendar
from causalcombo.inference import Sampling, refuse_constant
from causalcombo.inputs import (
    Cells,
    Covariates,
    Design,
    FormulaParts,
    Scope,
    Source,
    as_frame,
    prepare,
    read_people,
)
from causalcombo.inputs.arguments import listing, mentions, rows_text
from causalcombo.inputs.frames.groups import once
from causalcombo.inputs.frames.roles import Variable

MOST_COMPARISONS = 50_000


@dataclass(frozen=True, eq=False)
class Study:
    """The rows that have an outcome, each with its `period` and the `start` of its treatment.

    Attributes
    ----------
    sampling, unit
        In a panel the sampling has a row for each unit, and `unit` leads there. Cross sections
        have no `unit`, and the sampling's rows are the study's.
    bases
        For each cohort, by its start, the last period before that in which it has rows.
    x, described
        The covariates, and in a panel where each row stands among theirs, or -1. They are then read
        only in the `bases`, so that later values can move nothing, not even a spline's knots.
    """

    calendar: Calendar
    y: Array
    weights: Array
    period: Array
    start: Array
    unit: Array | None
    sampling: Sampling
    bases: Mapping[int, int]
    covariates: Covariates
    x: Array
    described: Array | None
    nobs: int

    @property
    def adjusted(self) -> bool:
        return self.x.shape[1] > 1


def _timeline(
    source: Source, right: str, roles: Any, treated: Any, missing: str, scope: Scope
) -> Any:
    """Collect the frame once for every use, and read its timeline."""
    by = source.by.by if source.by else ()
    uses = [right, *source.roles().values(), source.cluster, *roles.values(), *by]
    data = source.data if isinstance(source.data, Cells) else as_frame(source.data, "data", uses)
    if not len(frame := as_frame(data)):
        raise DataError("data has no rows.")

    def read(given: Any, role: str) -> Variable:
        return Variable(given, role, frame, "data", scope, raw=True, people=read_people(data))

    variables = {role: read(given, role) for role, given in roles.items()}
    for role, variable in variables.items():
        if role != "cluster" and (right == "." or mentions(right, variable.name)):
            raise DataError(
                f"The formula reads the {role}, {variable.name!r}. did takes out the units and the "
                "periods by itself: list only covariates that the trends may depend on, or write "
                "'~ 1'."
            )
    timeline = read_timeline(variables, [read(each, "by") for each in by], treated, missing)
    return data, timeline, {role: v.name for role, v in variables.items() if role != "cluster"}


def _in_frame(timeline: Timeline, values: Array) -> Array:
    """Values of the known rows, on all the frame's."""
    if timeline.known.all():
        return values
    full = np.zeros(len(timeline.known), values.dtype)
    full[timeline.known] = values
    return full


def read_study(
    formula: FormulaParts,
    source: Source,
    roles: Mapping[str, Any],
    treated: Any,
    missing: str,
    scope: Scope,
) -> tuple[Study, list[str]]:
    """Read the frame, given the `roles` of `read_timeline`, and say what was left out."""
    given = source, formula.right, roles, treated, missing, scope
    data, timeline, names = once(source.by, "timeline", lambda: _timeline(*given))
    panel = timeline.unit is not None
    period, start = (_in_frame(timeline, own) for own in (timeline.period, timeline.start))
    original, source = source.data, replace(source, data=data)

    def read(formulas: Mapping[str, str], within: Array) -> Design:
        own = replace(source, within=None if within.all() else within)
        return prepare([own], formulas, scope=scope, missing=missing)

    throughout = timeline.known & (start <= timeline.calendar.periods[0])
    if not (timeline.known & ~throughout).any():
        raise EstimationError(
            f"Everyone is treated in every period. Check {listing(names.values())}."
        )
    terms = {} if formula.right == "1" else {"covariates": formula.right}
    design = read({} if panel else terms, timeline.known & ~throughout)
    [sample], notes = design.samples, [*timeline.notes, *design.notes]
    every = len(sample.rows) == len(period) and sample.rows.members is None
    own = slice(None) if every else sample.rows.positions
    if count := _left_out(timeline, source, throughout):
        notes.append(f"Left out as treated throughout: {count}.")
    y = sample.values["outcome"]
    refuse_constant(f"outcome {design.names['outcome']!r}", y, sample.rows.nobs)
    bases = _bases(timeline.calendar, period[own], start[own], names)
    described, covariates, unit = None, design, None
    if panel and terms:
        before = np.isin(period, list(bases.values())) & (period < start)
        covariates = read(terms, before & sample.rows.kept)
        notes += [
            note.replace("with missing", "of base periods with missing")
            for note in covariates.notes
        ]
        kept = covariates.samples[0].rows.kept[own]
        described = np.where(kept, kept.cumsum() - 1, -1)
    design = replace(design, names=design.names | names)
    if timeline.unit is not None:
        unit, present = timeline.unit, own
        if not every:
            unit, present = pd.factorize(_in_frame(timeline, unit)[own], size_hint=1024)
        design = _by_unit(design, unit, timeline.ids[present], notes)
    study = Study(
        timeline.calendar,
        y,
        sample.weights,
        period[own],
        start[own],
        unit,
        Sampling.of(replace(design, encoders=covariates.encoders)),
        bases,
        Covariates.of(covariates, original, terms),
        covariates.samples[0].x.get("covariates", np.empty((len(y), 0))),
        described,
        sample.rows.nobs,
    )
    return study, notes


def _left_out(timeline: Timeline, source: Source, marked: Array) -> str:
    """Count the `marked` rows, and their units. Under ``by=`` they are those of all groups."""
    if not marked.any():
        return ""
    found = rows_text(read_people(source.data).count(marked))
    if timeline.unit is not None:
        units = len(np.unique(timeline.unit[marked[timeline.known]]))
        found = f"{units:,} unit{'s' * (units > 1)}, with {found}"
    return found + ", in all groups" * bool(source.by)


def _bases(
    calendar: Calendar, period: Array, start: Array, names: Mapping[str, str]
) -> dict[int, int]:
    present = np.zeros(len(calendar.numbers), dtype=bool)
    present[start] = True
    if (count := int(present.sum())) * len(calendar.periods) > MOST_COMPARISONS:
        raise DataError(
            f"There are {count:,} cohorts and {len(calendar.periods):,} periods, which make over "
            f"{MOST_COMPARISONS:,} comparisons. Round both to longer periods."
        )
    bases = {}
    for cohort in np.flatnonzero(present[:-1]).tolist():
        seen = period[start == cohort]
        if seen.min() < cohort <= seen.max():
            bases[cohort] = int(seen[seen < cohort].max())
    if not bases:
        raise EstimationError(
            "Nobody is seen both before and after their treatment starts. Check "
            f"{listing(map(repr, names.values()))}."
        )
    return bases


def _by_unit(design: Design, unit: Array, ids: pd.Index, notes: list[str]) -> Design:
    """A panel's design on the first row of each unit, with the unit's mean weight."""
    [sample], names = design.samples, design.names
    ways = sample.clusters, sample.second_clusters, sample.strata
    for role, codes in zip(("cluster", "cluster2", "strata"), ways, strict=True):
        if codes is None or np.array_equal(codes, unit):
            continue
        if (row := first_change(unit, codes)) is not None:
            raise DataError(
                f"{names[role]!r} changes within {names['unit']} {ids[unit[[row]]].tolist()[0]!r}. "
                f"A unit's changes are compared, so {role.rstrip('2')}= must hold whole units."
            )
    # Units are numbered as they first appear.
    units = sample.take(np.maximum.accumulate(unit).searchsorted(np.arange(len(ids))))
    if "weights" in names and first_change(unit, sample.weights) is not None:
        notes.append(
            "The weights change within units. A comparison takes those of its base period."
        )
        units = replace(units, weights=np.bincount(unit, sample.weights) / np.bincount(unit))
    return replace(design, samples=[units])
