"""Refusals: samples that identify nothing, or that cannot give an honest error."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import independent_columns
from causalcombo.errors import DataError, EstimationError
from causalcombo.estimators.late_2rd.data import Data
from causalcombo.inference import refuse_constant, refuse_lone_groups
from causalcombo.inputs import Design
from causalcombo.inputs.arguments import rows_text
from causalcombo.questions.diagnostics.counterparts import share_beyond
from causalcombo.questions.effects.admissible import refuse_lone_units
from causalcombo.questions.effects.debiased import MOST_COLUMNS

# A level whose expected count in a sample is this large is not absent from it by chance.
NOT_BY_CHANCE = 10
_MOST_BEYOND = 0.25
NO_DIFFERENCE = 1e-10
# Noise can carry an estimated share flipped past one, but not this far.
_IMPOSSIBLE_SHARE = 2.0

NOT_IDENTIFIED = (
    "The effect's coefficients are not identified: for some term of the formula the regimes do "
    "not differ in uptake, or too few rows show that they do. Use fewer terms, merge rare levels, "
    "or use the default method with basis='kernel'."
)


def _check_uptake(data: Data, stated: str | None) -> None:
    treated = data.treating
    if not treated & {"regime1", "regime0"}:
        raise EstimationError(
            "Nobody is treated in either regime, so the regimes do not differ. Give at least one "
            "Regime treated= with share=, or an uptake= sample that has treated rows."
        )
    if stated == "one-sided" and len(treated) > 1:
        raise DataError(
            "design='one-sided' means that people are treated in one regime only, but "
            f"{' and '.join(sorted(treated)[:2])} both have treated people. If one regime assigns "
            "nobody, use design='one-experiment'."
        )


def check_width(basis: str, count: int) -> None:
    """Refuse a formula that has at least `count` columns, if the basis cannot take so many."""
    if basis == "kernel" and count > MOST_COLUMNS:
        raise DataError(
            f"The formula has at least {count:,} columns, and basis='kernel' takes at most "
            f"{MOST_COLUMNS}. Use fewer terms, or basis='linear'."
        )


def check_samples(
    data: Data, design: Design, basis: str, stated: str | None, default: bool
) -> None:
    """Refuse samples that contradict the `stated` design, or cannot give an honest estimate.

    The `default` method can leave out a level that one sample lacks.
    """
    _check_uptake(data, stated)
    for sample in data.drawn:
        if sample.seen is not None and data.n_units(sample, sample.seen) < 2:
            raise DataError(
                f"{design.names['outcome']!r} is seen in {rows_text(sample.count(sample.seen))} of "
                f"{sample.label}, which cannot stand for its regime. It needs many units."
            )
    refuse_lone_groups({sample.label: data.rows_of(sample) for sample in data.drawn}, data.sampling)
    names = design.encoders["covariates"].names
    check_width(basis, len(names) - 1)
    _check_outcome(data, design.names["outcome"])
    _check_overlap(data, design, basis == "linear" or data.target is not None, default)
    if default and basis == "linear" and data.sampling.clusters and len(names) > 1:
        x, rows = np.vstack([s.x for s in data.drawn]), np.arange(len(data.sampling))
        refuse_lone_units(x, names, data.sampling, [rows[data.rows_of(s)] for s in data.measured])
    if data.target is not None:
        _check_treated_range(data, names)
    one, other = (sample.x for sample in data.outcomes)
    apart = (one.min(axis=0) > other.max(axis=0)) | (other.min(axis=0) > one.max(axis=0))
    if apart.any():
        raise EstimationError(
            f"The regimes have no value of {names[int(apart.argmax())]!r} in common, so a "
            "difference between them cannot be told from its effect. Remove it from the formula "
            "if it only marks the regime."
        )
    if len(names) == 1 and data.target is not None:
        raise DataError(
            "target= reweights the samples on the formula's covariates, and this formula has none. "
            "Add those in which the regimes differ; the headline LATE is still one number."
        )


def check_gap(gap: float) -> None:
    """Refuse a gap in uptake that cannot be divided by."""
    if abs(gap) < NO_DIFFERENCE:
        raise EstimationError(
            "The two regimes do not differ in uptake: the same share is treated in both, and no "
            "group is treated clearly more in one than in the other. The LATE is not identified. "
            "Check that regime1 and regime0 are different samples, and check their shares."
        )


def check_flipped(share: float) -> None:
    """Refuse a share of people flipped that no population has."""
    if share > _IMPOSSIBLE_SHARE:
        raise EstimationError(
            "After reweighting, the regimes differ in uptake by more than the whole population. "
            "Check that all samples use the same units and coding, and that they overlap."
        )


def _check_outcome(data: Data, name: str) -> None:
    one, zero = (sample.y for sample in data.outcomes)
    assert one is not None and zero is not None
    seen = sum(sample.count(sample.seen) for sample in data.outcomes)
    refuse_constant(f"outcome {name!r}", np.r_[one, zero], seen, EstimationError)
    first, second = data.outcomes
    pairs = (one, zero), (first.x, second.x), (first.weights, second.weights)
    if all(np.array_equal(*pair, equal_nan=True) for pair in pairs):
        raise EstimationError(
            "regime1 and regime0 have the same outcome rows, so the two regimes do not differ. "
            "Each needs outcomes observed under its own regime."
        )


def _check_overlap(data: Data, design: Design, strict: bool, default: bool) -> None:
    """Refuse a level, or a direction of the covariates, that a population sample lacks.

    Unless `strict`, a level so rare that one outcome sample lacks it by chance may stay:
    the kernel fit needs no coefficient for it, and `predict` marks it as unsupported. The `default`
    method leaves out any other.
    """
    encoder = design.encoders["covariates"]
    populations = [s for s in data.everything if (s.share is None if strict else s.y is not None)]
    # An absent level shows as an empty column, which is far quicker to find than a rank.
    short = [s for s in populations if not (s.x.any(0).all() and independent_columns(s.x).all())]
    if not short:
        return
    counts = {}
    for sample, rows in zip(data.everything, design.samples, strict=True):
        columns, names = encoder.describe(rows.rows.select(rows.frame))
        counts[sample] = np.array([rows.rows.count(column != 0) for column in columns.T])
    conditions = encoder.conditions()
    for sample in short:
        for column in np.flatnonzero(counts[sample] == 0):
            witness = max(data.everything, key=lambda other: counts[other][column] / other.nobs)
            seen = counts[witness][column]
            by_chance = seen / witness.nobs * sample.nobs < NOT_BY_CHANCE
            rare = (by_chance or default) and any(counts[other][column] for other in data.outcomes)
            if seen and (strict or not rare):
                condition = conditions.get(names[column], f"{names[column]} != 0")
                raise EstimationError(
                    f"No row of {sample.label} has {condition} ({rows_text(seen)} of "
                    f"{witness.label} do), so the effect is not identified there. Drop those rows "
                    "from every sample, or merge the level."
                )
    if strict:
        where, lacking = short[0].label, ~independent_columns(short[0].x)
    else:
        where = "the outcome samples"
        lacking = ~independent_columns(np.vstack([sample.x for sample in data.outcomes]))
    if lacking.any():
        # Without the term, the other samples would no longer be narrowed to such a target.
        narrow = strict and short[0] is data.target
        remedy = (
            "Keep only the rows that are like the target's in every sample, then remove the term."
            if narrow
            else "Remove that term, or use more rows."
        )
        raise EstimationError(
            f"In {where}, {encoder.names[int(lacking.argmax())]!r} is constant or collinear with "
            f"earlier terms, so the regimes cannot be compared along it. {remedy}"
        )


def _check_treated_range(data: Data, names: list[str]) -> None:
    """Refuse treated rows that their population's density ratio says nothing about."""
    for sample in data.samples:
        if sample.share is not None:
            everyone = data.outcomes_of(sample)
            # Scaled to the population, a few rare takers beyond the range are no contradiction.
            beyond = sample.share * share_beyond(sample.x, sample.weights, everyone.x)
            if beyond.max() > _MOST_BEYOND + NOT_BY_CHANCE / everyone.nobs:
                raise EstimationError(
                    f"{beyond.max() / sample.share:.0%} of {sample.label} lies outside the range "
                    f"of {names[int(beyond.argmax())]!r} in {everyone.label}, so it cannot be "
                    "reweighted to the target. Check that both use the same units and coding."
                )
