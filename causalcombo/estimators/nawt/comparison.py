"""The covariates of several `nawt` designs, under each one's weights."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from causalcombo.engine.counts import (
    tally,
)
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.estimators.nawt.result import NawtResult
from causalcombo.inputs import (
    Source,
    caller_scope,
    choose,
    prepare,
    right_side,
)
from causalcombo.report import named_fits

UNWEIGHTED = "Unweighted"


@dataclass(frozen=True, eq=False)
class Covariate:
    """A variable, or one `level` of a factor. Its values are NaN where it is missing.

    Each value is that of `counts` people.
    """

    name: str
    level: str | None
    values: Array
    counts: Array | None

    @property
    def is_dummy(self) -> bool:
        return bool(np.isin(self.values[~np.isnan(self.values)], (0, 1)).all())

    def label(self, labels: Mapping[str, str]) -> str:
        name = labels.get(self.name, self.name)
        if self.level is None:
            return name
        own = f"{name}: {labels.get(self.level, self.level)}"
        return labels.get(f"{self.name}[{self.level}]", own)


@dataclass(frozen=True, eq=False)
class Comparison:
    """The covariates, and the two groups' row weights before weighting and under each design."""

    covariates: list[Covariate]
    groups: tuple[str, str]
    stages: dict[str, tuple[Array, Array]]
    standardiser: str
    counts: Array | None

    def differences(self, stage: str) -> list[float]:
        """The standardised mean differences."""
        found = []
        for covariate in self.covariates:
            (mean1, own1), (mean0, own0) = (moments(covariate, w) for w in self.stages[stage])
            first, second = (moments(covariate, w)[1] for w in self.stages[UNWEIGHTED])
            variance = {"first": first, "second": second}.get(self.standardiser, 0.0)
            variance = (own1 + own0) / 2 if self.standardiser == "pooled" else variance
            variance = variance or (first + second) / 2
            found.append((mean1 - mean0) / np.sqrt(variance or 1.0))
        return found

    def distances(self, stage: str) -> list[float]:
        """The largest gap between the groups' weighted distribution functions."""
        found = []
        for covariate in self.covariates:
            seen = ~np.isnan(covariate.values)
            codes = np.unique(covariate.values[seen], return_inverse=True)[1]
            with np.errstate(invalid="ignore"):
                one, other = (
                    np.bincount(codes, w[seen]) / w[seen].sum() for w in self.stages[stage]
                )
            found.append(float(np.abs((one - other).cumsum()).max()))
        return found


def moments(covariate: Covariate, weights: Array) -> tuple[float, float]:
    """The weighted mean, and the weighted variance with the factor n / (n - 1)."""
    rows = ~np.isnan(covariate.values) & (weights > 0)
    if not (n := tally(rows, covariate.counts)):
        return np.nan, np.nan
    values, weights = covariate.values[rows], weights[rows]
    mean = values[0] + np.average(values - values[0], weights=weights)
    return float(mean), float(np.average((values - mean) ** 2, weights=weights) * n / max(n - 1, 1))


def compare(fits: Any, caller: str, terms: Any, data: Any, standardiser: Any) -> Comparison:
    """Check the arguments of `caller`, and line the fits up on their common rows."""
    single = isinstance(fits, NawtResult)
    named = named_fits({"Weighted": fits} if single else fits, caller, "({})", effects=False)
    for name, fit in named.items():
        if not isinstance(fit, NawtResult):
            raise DataError(
                f"{caller} compares the weights of nawt fits, and {name!r} is a "
                f"{type(fit).__name__}. For a trial's arms, pass nawt('z ~ x', data, alpha=0); for "
                "the result of by= or reference=, pass one of its .fits."
            )
    if UNWEIGHTED in named:
        raise DataError(f"{UNWEIGHTED!r} heads the figures before weighting. Rename that fit.")
    base = max(named.values(), key=lambda fit: fit.nobs)
    details = base._details
    kept, t = details.rows.kept, details.rows.gather(details.t)
    sampling = details.rows.gather(details.sampling_weights, total=True)
    contrast = len(details.spec.estimand.arms) == 2
    stages = {UNWEIGHTED: (sampling * (t if contrast else 1), sampling * (1 - t))}
    for name, fit in named.items():
        own = fit._details
        if (
            not own.rows.index.equals(details.rows.index)
            or (own.rows.kept & ~kept).any()
            or not np.array_equal(own.rows.gather(own.t), t[own.rows.kept[kept]])
            or (len(own.spec.estimand.arms) == 2) != contrast
        ):
            raise DataError(
                f"Fit {name!r} has other rows or another treatment than the rest, so they have no "
                "unweighted column in common. Fit all on the same complete rows."
            )
        weights = np.nan_to_num(
            own.rows.expand(own.sampling_weights * own.weights, total=True)[kept]
        )
        everyone = np.nan_to_num(own.rows.expand(own.sampling_weights, total=True)[kept])
        stages[str(name)] = (weights * t if contrast else everyone, weights * (1 - t))
    targets = {fit._details.spec.estimand.target.group for fit in named.values()}
    kind = "first" if targets == {1} else "second" if targets == {0} else "mean"
    if choose("standardiser", standardiser, ("target", "pooled")) == "pooled":
        kind = "pooled"
    unit = details.spec.estimand.groups[0]
    return Comparison(
        _covariates(base, list(named.values()), terms, data),
        ("Treated", "Control") if contrast else ("All", unit[0].upper() + unit[1:]),
        stages,
        kind if contrast or kind == "pooled" else "first",
        details.rows.sizes,
    )


def _covariates(base: NawtResult, fits: list[NawtResult], terms: Any, data: Any) -> list[Covariate]:
    """The given terms, or else the columns behind the fits' terms: income, not its spline."""
    if terms is not None:
        return _read(base, right_side(terms, "terms"), data, base)
    found: dict[str, list[Covariate]] = {}
    for fit in fits:
        needs = dict.fromkeys(
            n for encoder in fit._details.encoders.values() for n in encoder.needs
        )
        for name in dict.fromkeys(name for name, _ in needs if name not in found):
            term = f"`{name}`" if (name, False) in needs else f"C(`{name}`)"
            found[name] = _read(fit, term, None, base)
    if not found:
        raise DataError("The fits have no covariates. Name some, as in terms='~ age + educ'.")
    return [covariate for own in found.values() for covariate in own]


def _read(fit: NawtResult, right: str, data: Any, base: NawtResult) -> list[Covariate]:
    source = Source.again(fit._details.data.with_columns_of(right, data), base._details.rows.whole)
    counts = source.counts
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
        plain = (
            re.fullmatch(r"(?:C|factor|as\.factor)\(.*\)", factor.text) and len(factor.needs) == 1
        )
        name = factor.needs[0][0] if plain or factor.expression is None else factor.text
        if factor.levels is not None:
            # Two levels say one thing, and 0 and 1 need no name.
            for level, column in list(zip(factor.levels, own, strict=True))[len(own) == 2 :]:
                shown = None if factor.levels == [0, 1] else str(level)
                found.append(Covariate(name, shown, columns.pop(column), counts))
            columns.pop(own[0], None)
        elif len(own) == 1 and not name.startswith("missing("):
            marks = [m for v, _ in factor.needs if (m := f"missing({v})") in names]
            absent = x[:, [names.index(mark) for mark in marks]].any(axis=1)
            found.append(
                Covariate(name, None, np.where(absent, np.nan, columns.pop(own[0])), counts)
            )
    for name, values in columns.items():
        marked = re.fullmatch(r"missing\((.*)\)", name)
        name, shown = (marked[1], "(missing)") if marked else (name, None)
        found.append(Covariate(name, shown, values, counts))
    return found
