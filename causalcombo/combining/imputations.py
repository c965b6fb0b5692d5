"""The check that fits are one analysis of one sample, imputed several times."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from causalcombo.combining.matching import divided_unalike
from causalcombo.combining.meanings import difference, headline_meanings
from causalcombo.combining.people import Identities
from causalcombo.comparison.target import target_of
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.inference import COMPARED_ROLES, Fingerprint, Sampling
from causalcombo.inputs.arguments import listing
from causalcombo.report import Result

_DESIGN = {
    "weights": "weights",
    "cluster": "clusters",
    "cluster2": "second clusters",
    "strata": "strata",
    "blocks": "blocks",
}
# Imputations of one column agree in more than this share of rows, beyond what chance gives.
_LEAST_AGREEMENT = 0.1
_MOST_COLUMNS_TRIED = 20


def check_imputations(results: Sequence[Result[Any]]) -> None:
    """Refuse fits that differ in more than their imputed values."""
    if len(results) < 2:
        raise DataError("pool needs a fit on each of at least two imputed data sets.")
    for j, result in enumerate(results[1:], start=2):
        for mine, theirs in _differences(results[0], result):
            raise DataError(
                "pool needs the same fit on each imputed copy of one data set, but fit 1 has "
                f"{mine}, and fit {j} has {theirs}. To compare different fits, use joint, and to "
                "average separate studies, joint(fits, independent=True).precision_weighted()."
            )
        for pair in zip(headline_meanings(results[0]), headline_meanings(result), strict=False):
            if found := difference(*pair):
                raise DataError(
                    f"pool needs answers to one question, but fit 1 {found[0]}, and fit {j} "
                    f"{found[1]}. Pool the fits first and then ask, as in "
                    "pool(fits).projection(terms), so that all are asked the same."
                )


def _differences(one: Any, other: Any) -> Iterator[tuple[str, str]]:
    first, second = (f"{list(fit.params.index)} for {fit._core.outcome!r}" for fit in (one, other))
    if first != second:
        yield first, second
    mine, theirs = one._inference.sampling, other._inference.sampling
    if mine is not None and theirs is not None:
        yield from _of_samplings(mine.stated or mine, theirs.stated or theirs)
        aims = target_of(mine), target_of(theirs)
        if aims[0] and aims[1] and not aims[0].noise.same_sample(aims[1].noise):
            yield "one target", "another"
    elif all(isinstance(getattr(fit, "fits", None), Mapping) for fit in (one, other)):
        mine, theirs = one.fits, other.fits
        for label in filter(theirs.__contains__, mine):
            yield from _differences(mine[label], theirs[label])


def _of_samplings(one: Sampling, other: Sampling) -> Iterator[tuple[str, str]]:
    if found := one.compared.difference(other.compared):
        yield found
    if one.rows.keys() != other.rows.keys():
        yield f"the samples {listing(one.rows)}", listing(other.rows)
    for role, noun in _DESIGN.items():
        sources = one.sources.get(role), other.sources.get(role)
        if (role in one.names) != (role in other.names) or (all(sources) and len(set(sources)) > 1):
            first, second = (
                f"the {noun} {s.names[role]!r}" if role in s.names else f"no {noun}"
                for s in (one, other)
            )
            yield first, second
    frames = list(zip(one.fingerprints.values(), other.fingerprints.values(), strict=False))
    pairs = [_paired(*both) for both in frames]
    for (mine, theirs), rows in zip(frames, pairs, strict=True):
        if rows is None and _other_people(mine, theirs):
            yield "some people", "others, going by their data"
    yield from _of_covariates(one, other, frames[0], pairs[0])
    for (mine, theirs), rows in zip(frames, pairs, strict=True):
        for role in filter(one.names.__contains__, COMPARED_ROLES):
            names = one.names[role], other.names[role]
            if rows and _unrelated(mine, theirs, names, rows):
                yield f"the {role} {names[0]!r}", "one whose values are unrelated or the reverse"
    if all(
        mine.index.equals(theirs.index) and mine.resembles(theirs, *mine.by_label(theirs))
        for mine, theirs in frames
    ):
        ours, others = Identities.of({1: one, 2: other}, True).fitted(by_part=False)
        if not np.isin(ours, others).any():
            yield "some rows of the data", "other rows"
        if kind := divided_unalike(one, other, ours, others):
            yield f"the {_DESIGN[kind]} {one.names[kind]!r}", "ones that divide the rows otherwise"


def _paired(one: Fingerprint, other: Fingerprint) -> tuple[Array, Array] | None:
    """The rows that are the same people, if their labels or their order show that."""
    found = (way(other) for way in (one.by_label, one.by_position))
    return next((rows for rows in found if one.resembles(other, *rows)), None)


def _other_people(one: Fingerprint, other: Fingerprint) -> bool:
    """Whether no rows recur, even allowing for a column that was imputed throughout."""
    names = sorted(one.columns.keys() & other.columns.keys())
    tried = names[:_MOST_COLUMNS_TRIED]
    choices = [*([name] for name in tried), *(set(names) - {name} for name in tried)]
    return one.shares_people(other) is False and not any(
        one.shares_people(other, choice) for choice in choices
    )


def _unrelated(
    one: Fingerprint, other: Fingerprint, names: tuple[str, str], rows: tuple[Array, Array]
) -> bool:
    if names[0] not in one.columns or names[1] not in other.columns:
        return False
    excess, noise = one.beyond_chance(other, names, *rows)
    # Without noise the two have no value in common, as when labels were recoded to 0 and 1.
    return noise > 0 and (excess < -3 * noise or max(excess, 2 * noise) < _LEAST_AGREEMENT)


def _of_covariates(
    one: Sampling,
    other: Sampling,
    frames: tuple[Fingerprint, Fingerprint],
    rows: tuple[Array, Array] | None,
) -> Iterator[tuple[str, str]]:
    """Covariates may differ in name only, as when one frame holds age_1 and age_2."""
    mine, theirs = (set().union(*s.compared.covariates.values()) for s in (one, other))
    extra, lacking = sorted(mine - theirs), sorted(theirs - mine)

    def renamed(name: str, new: str) -> bool:
        if rows is None:
            return True
        excess, noise = frames[0].beyond_chance(frames[1], (name, new), *rows)
        return excess > 4 * noise

    if len(extra) != len(lacking) or not all(any(renamed(a, b) for b in lacking) for a in extra):
        first, second = (
            f"the covariates {listing(sorted(own), 12)}" if own else "no covariates"
            for own in (mine, theirs)
        )
        yield first, second
