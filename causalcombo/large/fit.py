"""One large fit, from its frames to what its result keeps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from causalcombo.comparison.sides import Sides
from causalcombo.engine.linalg import Array
from causalcombo.errors import EstimationError, Notes
from causalcombo.inference import WEAK_F, Inference
from causalcombo.inputs.arguments import listing, rows_text
from causalcombo.inputs.cuts import as_typed
from causalcombo.large.arms import Weighed, Weighing
from causalcombo.large.checks import review_losses, review_ranges, review_units
from causalcombo.large.default import Calibrated
from causalcombo.large.effects import Contrast
from causalcombo.large.engines import Tally
from causalcombo.large.named import TwoStage
from causalcombo.large.reading import LOST, Rows, Terms
from causalcombo.large.solving import Solution
from causalcombo.large.study import Study, dropped_notes
from causalcombo.large.teaching import learn
from causalcombo.questions.distribution.thresholds import thresholds_of
from causalcombo.report import Core

PLAIN = "calibrated AIPW"
_GRID = 2**15
# Shares of the target that the learned weights reach, before calibration makes up the rest.
_ENOUGH, _MOST = 0.9, 0.5
# Between them, two arms that the covariates part reach the target just once.
_ONCE = 1.1
_UNBALANCED = 0.1


@dataclass(frozen=True, eq=False)
class Fit:
    """What a result keeps. None of it grows with the rows.

    `found` has the effect and each group's mean, and `terms` those and any gap in uptake. The
    `grid` has the outcome's quantiles in the sample, and the `ends` are those of all rows.
    """

    title: str
    contrast: Contrast
    solution: Solution
    found: Inference
    terms: Inference | None
    tally: Tally
    balance: pd.DataFrame
    grid: Array
    thresholds: Array
    sampled: int

    @property
    def study(self) -> Study:
        return self.solution.study

    @property
    def ends(self) -> tuple[float, float]:
        return self.tally["ends"].low, self.tally["ends"].high

    @property
    def sizes(self) -> dict[str, float]:
        """The first two arms' effective numbers of rows."""
        sums = self.tally["moments"]
        each = zip(self.contrast.arms, sums["mass"][2:4], sums["squares"][2:4], strict=False)
        return {arm.name: float(mass**2 / squares) for arm, mass, squares in each}


@dataclass(frozen=True)
class _Ends:
    low: float
    high: float

    def __add__(self, other: _Ends) -> _Ends:
        return _Ends(min(self.low, other.low), max(self.high, other.high))


def default_weights(study: Study, sample: Rows, contrast: Contrast) -> Calibrated:
    """The default's weights, as the sample teaches them."""
    scales = {"outcome": (study.origin, study.unit)}
    if contrast.instrumented:
        scales["treatment"] = 0.0, float(np.ptp(sample.values["treatment"])) or 1.0
    return learn(sample, contrast.arms, contrast.target, scales, study.errors.seed)


def _centred(origin: float, rows: Rows) -> Array:
    return np.asarray(rows.values["outcome"] - origin)[None]


def moments(target: Sequence[int], centre: Array, rows: Rows, weighed: Weighed) -> Tally:
    """Sums of the `terms` in two groups before and after weighting, and in the target."""
    assert rows.terms is not None
    before = [rows.weights * rows.among((group, group + LOST)) for group in (1, 0)]
    after = [side.loading for side in weighed.sides[:2]] if weighed.sides[1:] else before
    weights, x = np.array([*before, *after, rows.weights * rows.among(target)]), rows.terms - centre
    sums = {"mass": weights.sum(axis=1), "squares": np.einsum("ij,ij->i", weights, weights)}
    sums |= {"first": weights @ x, "second": weights @ x**2}
    having = (1.0 * (weights[2:] != 0)) @ np.hstack([rows.terms != 0, rows.terms != 1])
    return {"moments": sums | {"having": having}}


def _described(target: Sequence[int], centre: Array, rows: Rows, weighed: Weighed) -> Tally:
    y = rows.values["outcome"][rows.kind < LOST]
    ends = _Ends(y.min(initial=np.inf), y.max(initial=-np.inf))
    found = {"kinds": np.bincount(rows.kind, minlength=8), "ends": ends}
    return found | moments(target, centre, rows, weighed)


def balance_table(sums: Tally, terms: Terms, contrast: Contrast) -> pd.DataFrame:
    """From the `moments`. Two rows, a standard deviation to either side, stand for each group."""
    means, squares = (sums[key][:4] / sums["mass"][:4, None] for key in ("first", "second"))
    variances = squares - means**2
    spread = np.sqrt(np.where(variances > 1e-11 * squares, variances, 0.0))
    x, each = terms.centre + np.vstack([means - spread, means + spread]), np.tile(np.eye(4), 2)
    names = contrast.arms[0].name, contrast.arms[1].name
    sides = Sides((each[0], each[1]), (each[2], each[3]), contrast.reference, names)
    return sides.table(x, terms.labels)


def fit_large(
    title: str,
    study: Study,
    sample: Rows,
    contrast: Contrast,
    weigh: Callable[[], tuple[Weighing, str]],
    notes: Notes,
) -> tuple[Core, Fit]:
    """Check the sample, solve on all rows, and give the effect its error.

    `weigh` gives the weighing to start from, and what tables call it.
    """
    study = replace(study, least_df=review_units(study, sample, contrast, notes))
    weighing, label = weigh()
    if not isinstance(weighing, TwoStage):
        review_ranges(study, sample, contrast, notes)
    errors, covariates = study.errors, replace(study.readers[0].covariates, described=True)
    values = contrast.values(partial(_centred, study.origin))
    solution = Solution.of(study, weighing, values, errors.cov_type == "HC3")
    _review_reach(contrast, solution, sample, notes)
    also = partial(_described, contrast.target, covariates.centre)
    found, terms, tally = contrast.answer(
        replace(solution, study=study.reading(covariates)), [contrast.name], also
    )
    shift = study.origin * (np.arange(len(found.names)) > 0)
    found = replace(
        found, names=[contrast.name, *contrast.groups], estimates=found.estimates + shift
    )
    balance = balance_table(tally["moments"], covariates, contrast)
    seen = sample.kind < LOST
    y = as_typed(sample.values["outcome"][seen])
    grid = np.unique(np.r_[np.sort(y)[:: -(-len(y) // _GRID)], tally["ends"].high])
    kept = found, terms, tally, balance, grid, thresholds_of(y, sample.weights[seen])
    fit = Fit(title, contrast, solution, *kept, len(sample))
    notes.add(*dropped_notes(tally["dropped"]))
    notes.warn(*found.cautions)
    _review(fit, notes)
    nobs, outcome = int(tally["kinds"].sum()), study.names["outcome"]
    return Core(found.select([0]), nobs, errors.cov_type, outcome, label, notes.issued()), fit


class Unreached(EstimationError):
    """Most of the target has no counterpart in some arm. If all is `determined`, none has both."""

    determined = False


def _review_reach(contrast: Contrast, solution: Solution, sample: Rows, notes: Notes) -> None:
    """Where an arm has no rows, its learned weights sum to less than the target does."""
    if not isinstance(solution.weighing, Calibrated):
        return
    whole = solution.sides[len(contrast.arms)].totals[0]
    reaches = [
        1.0 if s.information is None else s.information[0, 0] / whole for s in solution.sides
    ]
    determined = sum(reaches[:2]) < _ONCE
    # Weights from a small sample miss their total by chance.
    slack = 2 / np.sqrt(min(sample.among(arm.kinds).sum() for arm in contrast.arms))
    for arm, reach in zip(contrast.arms, reaches, strict=False):
        if reach < _ENOUGH - slack:
            finding = (
                f"About {1 - reach:.0%} of the target has no counterpart among the {arm.name} rows"
            )
            if reach < _MOST - slack or determined:
                failure = Unreached(
                    f"{finding}, so the {contrast.name} is not identified. Keep the rows where the "
                    "groups overlap, or leave out the covariate that parts them."
                )
                failure.determined = determined
                raise failure
            notes.warn(
                f"{finding}, so there the estimate rests on the outcome models alone. Keep the "
                "rows where the groups overlap."
            )


def _review(fit: Fit, notes: Notes) -> None:
    contrast, tally, study = fit.contrast, fit.tally, fit.study
    if isinstance(fit.solution.weighing, Calibrated):
        notes.add(
            f"The models were learned on {fit.sampled:,} of the rows, and calibrated on all. The "
            "standard error includes an allowance for the bias that they leave, which a larger "
            "sample= lessens."
        )
        _review_levels(fit, notes)
    elif not contrast.instrumented:
        notes.add(
            "No check of the model is made on large data, where its bias can be many standard "
            "errors. The default method is that check."
        )
        if len(gaps := fit.balance["smd_after"].abs().pipe(lambda s: s[s > _UNBALANCED])):
            notes.warn(
                f"The weights leave {listing(gaps.index)} unbalanced, by up to {gaps.max():.2f} "
                "standard deviations. Use method='cb', or the default."
            )
    elif fit.balance["smd_before"].abs().max() > _UNBALANCED:
        notes.warn(
            "The covariates predict the instrument, so TSLS rests on the formula's form, and "
            "favours the rows whose chance of assignment is near a half."
        )
    if lost := int(tally["kinds"][LOST : LOST + 2].sum()):
        notes.add(
            f"{study.names['outcome']!r} is missing in {rows_text(lost)}. The others are weighted "
            "to stand for them, which assumes that only the group and the covariates bear on both "
            "the outcome and its loss."
        )
    if np.any(unseen := tally["dropped"].get("unseen", 0)):
        review_losses(study.names["outcome"], unseen, tally["kinds"][:2], contrast, notes)
    if (units := tally["units"]) is not None and units.pools:
        notes.add(
            f"The clusters were joined at random into {units.pools:,} for the standard error, "
            "which leaves it valid."
        )
    if fit.terms is not None and (f := fit.terms.statistics[-1] ** 2) < WEAK_F:
        notes.warn(f"The first stage is weak (F = {f:.1f}), so the estimate is unreliable.")
    elif fit.terms is not None and fit.terms.estimates[-1] < 0 and not contrast.unlinked:
        notes.warn(
            f"The instrument {study.names['instrument']!r} lowers {study.names['treatment']!r}, so "
            "the compliers are those who take it when not assigned. Check how both are coded."
        )


def _review_levels(fit: Fit, notes: Notes) -> None:
    """Name the levels that the target has and an arm lacks."""
    *arms, target = fit.tally["moments"]["having"]
    labels = [*fit.balance.index, *(f"not {label}" for label in fit.balance.index)]
    for arm, own in zip(fit.contrast.arms, arms, strict=False):
        if len(lacking := np.flatnonzero((own == 0) & (target > 0))):
            names = (f"{labels[j]} in {rows_text(int(target[j]))}" for j in lacking)
            notes.warn(
                f"No {arm.name} row has some of the target's levels ({listing(names)}), so there "
                "the estimate rests on the outcome models alone. Merge rare levels, or leave "
                "those rows out."
            )
