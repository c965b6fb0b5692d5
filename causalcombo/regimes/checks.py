"""Refusals before the fit: settings that make no sense, and samples that identify nothing."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from causalcombo.design import Design, check_number, choose
from causalcombo.design.arguments import listing, rows_text
from causalcombo.engine.linalg import independent_columns
from causalcombo.errors import DataError, EstimationError
from causalcombo.regimes.methods import BASES, METHODS, STAGES, Settings
from causalcombo.regimes.psd import PSD_LEARNERS
from causalcombo.regimes.samples import Sample, Study

# Beyond this, distances between rows say little and the grid of priors outgrows memory.
_MOST_KERNEL_COLUMNS = 200
# A level whose expected count in a sample is this large is not absent from it by chance.
_NOT_BY_CHANCE = 10


def read_settings(
    method: Any, basis: Any, design: Any, bandwidth: Any, penalty: Any, trim: Any
) -> Settings:
    """Check the method's keywords. The design stays empty until the samples settle it."""
    method, basis = choose("method", method, METHODS), choose("basis", basis, BASES)
    entry = METHODS[method]
    if basis not in entry.bases:
        raise DataError(f"method={method!r} needs basis={entry.bases[0]!r}.")
    for name, value in (("penalty", penalty), ("trim", trim)):
        if value is not None and name not in entry.options:
            takers = [other for other in METHODS if name in METHODS[other].options]
            raise DataError(
                f"method={method!r} has no {name}=; it is for {listing(map(repr, takers))}."
            )
    return Settings(
        method,
        basis,
        "" if design is None else choose("design", design, PSD_LEARNERS),
        0.0 if trim is None else check_number("trim", trim, 0, 0.5),
        _by_stage("bandwidth", bandwidth, 1e-6),
        _by_stage("penalty", penalty, 1e-12),
    )


def _by_stage(argument: str, value: Any, least: float) -> dict[str, list[float]]:
    """Read a number or several, or a dict of those by stage."""
    given = value if isinstance(value, Mapping) else dict.fromkeys(STAGES, value)
    grids = {}
    for stage, entry in given.items():
        if entry is None:
            continue
        several = np.iterable(entry) and not isinstance(entry, str)
        numbers = {check_number(argument, v, least, 1e12) for v in (entry if several else [entry])}
        if not numbers:
            raise DataError(f"{argument} is empty. Give a number, or several to choose from.")
        grids[choose(f"A key of {argument}", stage, STAGES)] = sorted(numbers)
    return grids


def settle_design(study: Study, stated: str) -> str:
    """Return the stated design, or the one that the samples show."""
    treated = {s.sign for s in study.samples if s.d is not None and s.d.any()}
    if not treated:
        raise EstimationError(
            "Nobody is treated in either regime, so the regimes do not differ. Give at least one "
            "Regime treated= with share=, or an uptake= sample that has treated rows."
        )
    if stated == "one-sided" and len(treated) == 2:
        raise DataError(
            "design='one-sided' means that nobody is treated in one regime, but both have treated "
            "people. If one regime assigns nobody, use design='one-experiment'."
        )
    return stated or ("one-sided" if len(treated) == 1 else "general")


def count_units(sample: Sample) -> int:
    """Count the sample's independent units: its clusters, or else its rows."""
    if sample.clusters is None:
        return len(sample)
    return int(np.count_nonzero(np.bincount(sample.clusters)))


def check_samples(study: Study, design: Design, basis: str) -> None:
    """Refuse samples that cannot give an estimate with an honest error."""
    for sample in study.everything:
        if count_units(sample) < 2:
            unit = "row" if len(sample) == 1 else "cluster"
            raise DataError(
                f"{sample.label} has only one {unit}, so its sampling error cannot be estimated. "
                f"Each sample needs many {unit}s."
            )
    names = design.encoders["covariates"].names
    if basis == "kernel" and len(names) - 1 > _MOST_KERNEL_COLUMNS:
        raise DataError(
            f"The formula has {len(names) - 1:,} columns, and basis='kernel' takes at most "
            f"{_MOST_KERNEL_COLUMNS}. Use fewer terms, or basis='linear'."
        )
    _check_outcome(study, design.names["outcome"])
    _check_overlap(study, design, strict=basis == "linear" or study.target is not None)
    one, other = (sample.x for sample in study.outcomes)
    apart = (one.min(axis=0) > other.max(axis=0)) | (other.min(axis=0) > one.max(axis=0))
    if apart.any():
        raise EstimationError(
            f"The regimes have no value of {names[int(apart.argmax())]!r} in common, so a "
            "difference between them cannot be told from its effect. Remove it from the formula "
            "if it only marks the regime."
        )


def _check_outcome(study: Study, name: str) -> None:
    one, zero = (sample.y for sample in study.outcomes)
    assert one is not None and zero is not None
    low, high = min(one.min(), zero.min()), max(one.max(), zero.max())
    if low == high:
        raise EstimationError(
            f"The outcome {name!r} is {low:g} on every row, so it has no effect to estimate."
        )
    first, second = study.outcomes
    pairs = (one, zero), (first.x, second.x), (first.weights, second.weights)
    if all(np.array_equal(*pair) for pair in pairs):
        raise EstimationError(
            "regime1 and regime0 have the same outcome rows, so the two regimes do not differ. "
            "Each needs outcomes observed under its own regime."
        )


def _check_overlap(study: Study, design: Design, strict: bool) -> None:
    """Refuse a level, or a direction of the covariates, that a population sample lacks.

    Unless `strict`, a level so rare that one outcome sample lacks it by chance may stay:
    the kernel fit needs no coefficient for it, and `predict` marks it as unsupported.
    """
    encoder = design.encoders["covariates"]
    populations = [s for s in study.everything if (s.share is None if strict else s.y is not None)]
    ranks = {sample: independent_columns(sample.x) for sample in populations}
    short = [sample for sample in populations if not ranks[sample].all()]
    if not short:
        return
    counts = {}
    for sample, rows in zip(study.everything, design.samples, strict=True):
        columns, names = encoder.describe(rows.frame[rows.rows.kept])
        counts[sample] = np.count_nonzero(columns, axis=0)
    conditions = encoder.conditions()
    for sample in short:
        for column in np.flatnonzero(counts[sample] == 0):
            witness = max(study.everything, key=lambda other: counts[other][column] / len(other))
            seen = counts[witness][column]
            by_chance = seen / len(witness) * len(sample) < _NOT_BY_CHANCE
            rare = by_chance and any(counts[other][column] for other in study.outcomes)
            if seen and (strict or not rare):
                condition = conditions.get(names[column], f"{names[column]} != 0")
                raise EstimationError(
                    f"No row of {sample.label} has {condition} ({rows_text(seen)} of "
                    f"{witness.label} do), so the effect is not identified there. Drop those rows "
                    "from every sample, or merge the level."
                )
    if strict:
        where, lacking = short[0].label, ~ranks[short[0]]
    else:
        where = "the outcome samples"
        lacking = ~independent_columns(np.vstack([sample.x for sample in study.outcomes]))
    if lacking.any():
        raise EstimationError(
            f"In {where}, {encoder.names[int(lacking.argmax())]!r} is constant or collinear with "
            "earlier terms, so the regimes cannot be compared along it. Remove that term, or use "
            "more rows."
        )
