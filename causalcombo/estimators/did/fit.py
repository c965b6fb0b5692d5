"""One pass over the comparisons, which gives the headline and any other averages."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causalcombo.engine.linalg import Array
from causalcombo.engine.parallel import progress_bar
from causalcombo.errors import Notes
from causalcombo.estimators.did.adjusted import adjusted_effects, gaps_of
from causalcombo.estimators.did.averages import Average, Averages, Prepared, Way, infer_averages
from causalcombo.estimators.did.checks import check_lone, refuse_no_controls, review
from causalcombo.estimators.did.effects import Effects, plain_effects
from causalcombo.estimators.did.pairs import pairs_of
from causalcombo.estimators.did.reading import Study
from causalcombo.inference import ErrorSpec
from causalcombo.questions.diagnostics.counterparts import Gap


@dataclass(frozen=True)
class Spec:
    """The checked options."""

    method: str
    comparison: str
    errors: ErrorSpec


@dataclass(frozen=True, eq=False)
class Fit:
    """The headline, and the averages by ``"event time"`` and by ``"cohort"`` if they were made.

    With them, `shares` has each described row's weight in the headline, before and after weighting,
    and by group.
    """

    headline: Averages
    by: dict[str, Averages]
    shares: Array
    n_cohorts: int
    notes: Notes


def event_time(study: Study, cohort: int, period: int) -> Any:
    """The time since the treatment started, as a whole number if it is one."""
    time = round(float(study.calendar.numbers[period] - study.calendar.numbers[cohort]), 6)
    return int(time) if time.is_integer() else time


def fit(study: Study, spec: Spec, whole: bool) -> Fit:
    """Work out the headline, and if the `whole` is wanted the other averages too."""
    sampling, hc3 = study.sampling, spec.errors.cov_type == "HC3"
    ways = [Way(sampling, clusters) for _, clusters in sampling.clusterings]

    def new() -> Average:
        return Average(len(sampling), ways)

    overall, times, cohorts = new(), defaultdict[Any, Average](new), defaultdict[Any, Average](new)
    shares = np.zeros((1 + study.adjusted, 4 if study.unit is None else 2, len(study.x) * whole))
    # For each cohort that is compared, where it lies outside its controls' range.
    compared, treated = defaultdict[int, list[Gap]](list), 0
    for effects in _effects(study, spec, whole):
        found, pairs = Prepared.of(effects, ways, hc3), effects.pairs
        after = [j for j, period in enumerate(pairs.periods) if period >= pairs.cohort]
        for j, period in enumerate(pairs.periods if whole else ()):
            times[event_time(study, pairs.cohort, period)].add(found, [j])
        if not after:
            continue
        overall.add(found, after)
        compared[pairs.cohort] += gaps_of(study, pairs) if study.adjusted else []
        treated += len(after) * sampling.people.take(pairs.places).count(pairs.groups == 0)
        if whole:
            cohorts[pairs.cohort].add(found, after)
            for total, own in zip(shares, (effects.before, effects.after), strict=False):
                total[pairs.groups, pairs.described] += len(after) * pairs.sizes.sum() * own
    if not compared:
        refuse_no_controls(study, spec.comparison)
    check_lone(study, overall)
    # The spine counts each side's units for its cautions, and for the floor under its df.
    sampling = sampling.comparing(overall.mass > 0, ("the controls", "the treated"))

    def inferred(averages: dict[Any, Average]) -> Averages:
        return infer_averages(list(averages), list(averages.values()), sampling, spec.errors)

    notes, by = review(study, int(treated), compared), {}
    if whole:
        by["event time"] = inferred(dict(sorted(times.items())))
        by["cohort"] = inferred({study.calendar.labels[k]: v for k, v in cohorts.items()})
    return Fit(inferred({"ATT": overall}), by, shares, len(compared), notes)


def _effects(study: Study, spec: Spec, leads: bool) -> Iterator[Effects]:
    each, cohorts = pairs_of(study, spec.comparison, leads), list(study.bases)
    if not study.adjusted:
        yield from map(plain_effects, each)
        return
    errors = replace(spec.errors, progress=False)
    with progress_bar(len(cohorts), "Fitting", spec.errors.progress, "cohort") as bar:
        for pairs in each:
            bar.update(cohorts.index(pairs.cohort) - bar.n)
            yield adjusted_effects(study, pairs, spec.method, errors)
