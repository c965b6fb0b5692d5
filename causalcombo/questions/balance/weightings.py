"""The covariates of several designs on one set of rows, under each one's weights."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.comparison import Comparison
from causalcombo.comparison.sides import Pair, yardstick
from causalcombo.comparison.sides import moments as column_moments
from causalcombo.engine.linalg import Array
from causalcombo.engine.people import People
from causalcombo.errors import DataError
from causalcombo.inputs import Rows, Source, caller_scope, prepare, right_side
from causalcombo.inputs.arguments import listing
from causalcombo.inputs.formulas.parsing import DECLARES

UNWEIGHTED = "Unweighted"


@dataclass(frozen=True, eq=False)
class Covariate:
    """A variable, or one `level` of a factor. Its values are NaN where it is missing.

    Each value is that of `people`.
    """

    name: str
    level: str | None
    values: Array
    people: People

    @property
    def is_dummy(self) -> bool:
        return bool(np.isin(self.values[~np.isnan(self.values)], (0, 1)).all())

    @property
    def key(self) -> tuple[str, str | None]:
        return self.name, self.level


@dataclass(frozen=True, eq=False)
class Balanced:
    """The two groups' covariates, and their balance before weighting and under each design.

    `figures` has a row for each of `keys`. Its columns are ``n``, ``mean`` and ``sd`` under each
    group's number, ``dummy``, and ``SMD`` and ``KS`` under each stage. `sizes` has a row for each
    group, with its count under ``""`` and its effective size under each stage.
    """

    keys: list[tuple[str, str | None]]
    figures: pd.DataFrame
    sizes: pd.DataFrame
    groups: tuple[str, str]
    standardiser: str
    sampling_weights: bool
    notes: list[str]


def moments(covariate: Covariate, weights: Array) -> tuple[float, float]:
    """The weighted mean, and the weighted variance with the factor n / (n - 1)."""
    rows = ~np.isnan(covariate.values) & (weights > 0)
    if not (n := covariate.people.count(rows)):
        return np.nan, np.nan
    (mean,), (variance,) = column_moments(covariate.values[rows, None], weights[rows])
    return mean, variance * n / max(n - 1, 1)


def _difference(covariate: Covariate, weights: Pair, before: Pair, standardiser: str) -> float:
    """The standardised mean difference."""
    (first, one), (second, other) = (moments(covariate, w) for w in weights)
    variances = [one, other]
    if standardiser != "pooled" or not one + other:
        variances = [moments(covariate, w)[1] for w in before]
    reference = {"first": 0, "second": 1}.get(standardiser)
    return float((first - second) / yardstick(variances, reference))


def _totals(fit: Comparison, weights: Array) -> Array:
    """Weights by fitted row, as totals on each of the frame's rows."""
    given = fit.sampling.in_given_order(weights)
    return np.nan_to_num(fit.covariates.rows.expand(given, total=True))


def _distance(covariate: Covariate, weights: Pair) -> float:
    """The largest gap between the groups' weighted distribution functions."""
    seen = ~np.isnan(covariate.values)
    codes = np.unique(covariate.values[seen], return_inverse=True)[1]
    with np.errstate(invalid="ignore"):
        one, other = (np.bincount(codes, w[seen]) / w[seen].sum() for w in weights)
    return float(np.abs((one - other).cumsum()).max())


def compare(
    fits: Mapping[str, Comparison], terms: Any, data: Any, pooled: bool, ks: bool
) -> Balanced:
    """Line the fits up on their common rows, and measure each on its own covariates."""
    widest = max(fits, key=lambda name: fits[name].sampling.nobs)
    sides, base = {name: fit.sides() for name, fit in fits.items()}, fits[widest]
    places, notes = {name: _places(name, fit, base) for name, fit in fits.items()}, []

    def lined_up(name: str, pair: Pair) -> Pair:
        first, second = (_totals(fits[name], side)[places[name]] for side in pair)
        return first, second

    stages, people = (
        {UNWEIGHTED: lined_up(widest, sides[widest].before)},
        base.covariates.rows.whole.people,
    )
    for name in fits:
        stages[name] = lined_up(name, sides[name].after)
        own, theirs = np.add(*lined_up(name, sides[name].before)), np.add(*stages[UNWEIGHTED])
        ratios = own[own > 0] / theirs[own > 0]
        if np.ptp(ratios) > 1e-9 * ratios.max():
            notes = [f"The fits' sampling weights differ. Those before weighting are {widest}'s."]
    references = {each.reference for each in sides.values()}
    kind = "first" if references == {0} else "second" if references == {1} else "mean"
    kind = "pooled" if pooled else kind
    covariates, remarks = _covariates(fits, places, widest, terms, data)
    rows, before = [], stages[UNWEIGHTED]
    for key, covariate in covariates[UNWEIGHTED].items():
        row: dict[tuple[Any, str], float] = {("", "dummy"): float(covariate.is_dummy)}
        for j, group in enumerate(before):
            row[j, "mean"], variance = moments(covariate, group)
            row[j, "sd"] = np.sqrt(variance)
            row[j, "n"] = people.count((covariate.values == 1) & (group > 0))
        for stage, pair in stages.items():
            found = covariates[stage].get(key)
            row[stage, "SMD"] = _difference(found, pair, before, kind) if found else np.nan
            row[stage, "KS"] = _distance(found, pair) if found and ks else np.nan
        rows.append(row)
    sizes = {stage: [people.effective(w) for w in pair] for stage, pair in stages.items()}
    single = people.per_person(before[1])[before[1] > 0]
    return Balanced(
        list(covariates[UNWEIGHTED]),
        pd.DataFrame(rows),
        pd.DataFrame({"": [people.count(w > 0) for w in before], **sizes}),
        sides[widest].headings,
        kind,
        bool(np.ptp(single) > 1e-12 * single.max()),
        notes + remarks,
    )


def _places(name: str, fit: Comparison, base: Comparison) -> Array:
    """Where each of the rows of `base` stands in the frame of `fit`."""
    own, details = fit.covariates, base.covariates
    rows, places = own.rows, np.flatnonzero(details.rows.kept)
    if rows.index.equals(details.rows.index):
        within = not (rows.kept & ~details.rows.kept).any()
    else:
        # The same rows in another order, or in a frame from which the incomplete ones are gone.
        labels, kept = rows.index[rows.kept], np.flatnonzero(rows.kept)
        within = labels.is_unique and len(labels) == len(places)
        if within:
            found = labels.get_indexer(details.rows.index[places])
            within, places = np.array_equal(np.sort(found), np.arange(len(found))), kept[found]
    if not within:
        raise DataError(
            f"Fit {name!r} has other rows than the rest, so they have no unweighted column in "
            "common. Fit all on the same complete rows."
        )
    sides, used = (fit.sides(), base.sides()), rows.kept[places]
    mine = (_totals(fit, sides[0].before[1]) > 0)[places][used]
    theirs = (_totals(base, sides[1].before[1]) > 0)[details.rows.kept][used]
    if len(fit.groups) != len(base.groups) or (mine != theirs).any():
        if (mine != theirs).all():
            raise DataError(
                f"Fit {name!r} has another treatment than the rest: its treated rows are their "
                "controls. Give all the same treated=."
            )
        raise DataError(
            f"Fit {name!r} has another treatment than the rest, or other rows under the same "
            "labels, so they have no unweighted column in common. Make a table for each."
        )
    return places


def _covariates(
    fits: Mapping[str, Comparison], places: Mapping[str, Array], widest: str, terms: Any, data: Any
) -> tuple[dict[str, dict[Any, Covariate]], list[str]]:
    """Each stage's covariates by key, and a note on those in which the fits differ."""

    def read(name: str, right: str) -> list[Covariate]:
        rows, base = fits[name].covariates.rows, fits[widest].covariates.rows
        if rows.index.equals(base.index):
            return read_covariates(fits[name], right, data, base)
        order = (rows.kept.cumsum() - 1)[places[name]]
        own = read_covariates(fits[name], right, data, rows)
        return [replace(each, values=each.values[order], people=base.whole.people) for each in own]

    wanted = variables(fits) if terms is None else {right_side(terms, "terms"): widest}
    found: dict[str, dict[Any, Covariate]] = {stage: {} for stage in (UNWEIGHTED, *fits)}
    differing: dict[str, dict[str, None]] = {}
    for right, first in wanted.items():
        shown = {each.key: each for each in read(first, right)}
        found[UNWEIGHTED] |= shown
        for name, fit in fits.items():
            try:
                own = shown if name == first else {each.key: each for each in read(name, right)}
            except DataError as error:
                # Its frame lacks the column, as a pickle's may. Another's serves if they agree.
                if not _agree(fit, places[name], fits[first], places[first]):
                    raise DataError(
                        f"Fit {name!r} is on other data than {first!r}. {error}"
                    ) from None
                own = shown
            for key, each in shown.items():
                if key in own and _same(own[key].values, each.values):
                    found[name][key] = each
                else:
                    found[name] |= {key: own[key]} if key in own else {}
                    differing.setdefault(first, {})[each.name] = None
    return found, [
        f"The fits differ in their values of {listing(names)}. Each design is measured on its own, "
        f"and the figures before weighting are those of {first}."
        for first, names in differing.items()
    ]


def _same(one: Array, other: Array) -> bool:
    return bool(np.allclose(one, other, rtol=1e-9, atol=0, equal_nan=True))


def _agree(one: Comparison, here: Array, other: Comparison, there: Array) -> bool:
    """Whether two fits' frames are equal in the columns that both have and either used."""
    mine, theirs = one.covariates.data, other.covariates.data
    names = [n for n in {*mine.used, *theirs.used} if n in mine.frame and n in theirs.frame]
    first, second = (
        frame[names].iloc[rows].astype(object).reset_index(drop=True)
        for frame, rows in ((mine.frame, here), (theirs.frame, there))
    )
    return bool(first.equals(second))


def variables(fits: Mapping[str, Comparison]) -> dict[str, str]:
    """The columns behind the fits' terms (income, not its spline), and the first to use each."""
    found: dict[str, tuple[str, str]] = {}
    for user, fit in fits.items():
        needs = [need for encoder in fit.covariates.encoders.values() for need in encoder.needs]
        for name, _ in needs:
            found.setdefault(
                name, (f"`{name}`" if (name, False) in needs else f"C(`{name}`)", user)
            )
    if not found:
        raise DataError("The fits have no covariates. Name some, as in terms='~ age + educ'.")
    return dict(found.values())


def read_covariates(fit: Comparison, right: str, data: Any, rows: Rows) -> list[Covariate]:
    source = Source.again(fit.covariates.data.with_columns_of(right, data), rows.whole)
    people = source.people
    design = prepare(
        [source], {"x": right}, scope=caller_scope(), missing="indicator", screen=False
    )
    encoder = design.encoders["x"]
    x, names = encoder.describe(source.data)
    columns, found = dict(zip(names, x.T, strict=True)), []
    for factor in encoder.factors:
        own = factor.names(factor.levels is None)
        if not set(own) <= set(columns):
            continue
        plain = re.fullmatch(rf"{DECLARES}\(.*\)", factor.text) and len(factor.needs) == 1
        name = factor.needs[0][0] if plain or factor.expression is None else factor.text
        if factor.levels is not None:
            # Two levels say one thing, and 0 and 1 need no name.
            for level, column in list(zip(factor.levels, own, strict=True))[len(own) == 2 :]:
                shown = None if factor.levels == [0, 1] else str(level)
                found.append(Covariate(name, shown, columns.pop(column), people))
            columns.pop(own[0], None)
        elif len(own) == 1 and not name.startswith("missing("):
            marks = [m for v, _ in factor.needs if (m := f"missing({v})") in names]
            absent = x[:, [names.index(mark) for mark in marks]].any(axis=1)
            found.append(
                Covariate(name, None, np.where(absent, np.nan, columns.pop(own[0])), people)
            )
    for name, values in columns.items():
        marked = re.fullmatch(r"missing\((.*)\)", name)
        name, shown = (marked[1], "(missing)") if marked else (name, None)
        found.append(Covariate(name, shown, values, people))
    return found
