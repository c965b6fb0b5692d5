"""Who complies: each kind of person's mean covariates (Abadie 2003).

Treated controls are always-takers, and the untreated among the assigned are never-takers.
The compliers are everyone less those two, which is what Abadie's kappa weights compute.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.counts import (
    tally,
)
from causalcombo.engine.linalg import Array
from causalcombo.engine.regression import HeldOut
from causalcombo.errors import DataError, EstimationError, warn
from causalcombo.estimators.sce.trial import Trial
from causalcombo.inference import ErrorSpec, Estimate, Inference, critical_value, infer
from causalcombo.inputs import Source, caller_scope, prepare, right_side
from causalcombo.inputs.arguments import mentions, rows_text
from causalcombo.report.table import WITH_ERRORS

KINDS = ("everyone", "compliers", "always_takers", "never_takers")
_HEADINGS = ("Everyone", "Compliers", "Always-takers", "Never-takers")
# Fewer people often share a value by chance, and their error would then be zero.
_FEWEST_ROWS = 10


@dataclass(frozen=True, eq=False)
class Profile:
    """For each term, the four kinds' `means` and its standard deviation among everyone."""

    terms: Sequence[str]
    means: Sequence[Inference]
    spreads: Array
    scarce: Array  # the kinds with too few rows for an error

    def table(self) -> pd.DataFrame:
        """The means, and then their errors."""
        values = np.array([each.estimates for each in self.means])
        errors = np.where(np.isnan(values) | self.scarce, np.nan, [each.se for each in self.means])
        columns = [*KINDS, *(f"{kind}_se" for kind in KINDS)]
        frame = pd.DataFrame(np.hstack([values, errors]), list(self.terms), columns)
        frame.attrs[WITH_ERRORS] = dict(zip(KINDS, _HEADINGS, strict=True))
        return frame

    def gaps(self, alpha: float) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Each kind less everyone, and half the length of its interval, in standard deviations."""
        contrasts, gaps, reach = np.c_[-np.ones(3), np.eye(3)], [], []
        for each in self.means:
            gap = each.transform(KINDS[1:], each.estimates[1:] - each.estimates[0], contrasts)
            gaps.append(gap.estimates)
            reach.append(np.where(self.scarce[1:], np.nan, critical_value(alpha, gap.df) * gap.se))
        unit = np.where(self.spreads > 0, self.spreads, 1.0)[:, None]
        first, second = (pd.DataFrame(v / unit, list(self.terms), KINDS[1:]) for v in (gaps, reach))
        return first, second


class Kinds:
    """What a result keeps of its trial in order to describe the kinds of people."""

    def __init__(self, trial: Trial, cov_type: str) -> None:
        assert trial.data.source is not None
        self._reweighting, self._treated = trial.reweighting, trial.treated == 1
        self._sampling, self._assigned = trial.sampling, trial.assigned
        self._retained, self._encoder = trial.data.source
        self._errors = ErrorSpec("HC3" if cov_type == "HC3" else "HC0")
        self._names = trial.names.covariates[1:]
        # A term that depends on the sample as a whole cannot be computed again.
        whole = not all(factor.rowwise for factor in self._encoder.factors)
        self._x = trial.data.x[:, 1:] if whole or trial.names.borrowed else None

    def profile(self, terms: Any, data: Any) -> Profile:
        """Profile the terms, or else the fit's covariates."""
        x, names, known = self._columns(terms, data)
        if not len(names):
            raise DataError(
                "There are no covariates to describe people by. Name some terms, as in "
                "profile('~ age + sex')."
            )
        sampling = self._sampling
        columns = dict(zip(names, x[sampling.order].T, strict=True))
        means, spreads = [], []
        for name, column in columns.items():
            seen = known[sampling.order]
            for variable in self._encoder.filled:
                # A filled value describes nobody.
                mark = f"missing({variable})"
                if name != mark and mentions(name, variable):
                    seen = seen & (columns.get(mark, 0) == 0)
            share = sampling.weights * seen / (sampling.weights @ seen)
            means.append(self._means(column, seen))
            spreads.append(np.sqrt(share @ (column - share @ column) ** 2))
        return Profile(names, means, np.array(spreads), self._scarce(known[sampling.order]))

    def _scarce(self, known: Array) -> Array:
        """Mark the kinds that only a few rows show, and warn of them."""
        assigned, scarce = self._assigned == 1, np.zeros(len(KINDS), dtype=bool)
        for kind, rows in ((2, ~assigned & self._treated), (3, assigned & ~self._treated)):
            if 0 < (count := tally(rows & known, self._sampling.counts)) < _FEWEST_ROWS:
                scarce[kind] = True
                warn(
                    f"The {_HEADINGS[kind].lower()} are seen in only {rows_text(count)}, so their "
                    "means say little and have no errors."
                )
        return scarce

    def _columns(self, terms: Any, data: Any) -> tuple[Array, Sequence[str], Array]:
        """The terms' values and names, and which of the fit's rows have them."""
        (rows,) = self._sampling.rows.values()
        known = np.ones(len(rows), dtype=bool)
        if terms is None and self._x is not None:
            return self._x, self._names, known
        if terms is None:
            return *self._encoder.describe(rows.select(self._retained.frame)), known
        formulas = {"terms": right_side(terms, "terms")}
        source = Source.again(self._retained.with_columns_of(formulas["terms"], data), rows)
        design = prepare([source], formulas, scope=caller_scope(), screen=False)
        found = design.samples[0].rows
        if found.n_missing:
            warn(
                f"The terms are missing in {rows_text(found.n_missing)} of the {rows.nobs:,} that "
                "were fitted, so the profile is that of the others."
            )
        x, names = design.encoders["terms"].describe(found.select(source.data))
        return np.nan_to_num(found.expand(x)), names, found.kept

    def _means(self, column: Array, known: Array) -> Inference:
        reweighting, treated = self._reweighting, self._treated
        sampling, assigned = self._sampling, self._assigned == 1
        # The five means: of the column for everyone, always-takers and never-takers; and of being
        # either of those, in the arm that shows it.
        groups = [~assigned & treated, assigned & ~treated, ~assigned, assigned]
        weights = known * np.array(
            [sampling.weights, *(reweighting.full * rows for rows in groups)]
        )
        present: Array = weights.sum(axis=1) > 0
        weights[present] /= weights[present].sum(axis=1, keepdims=True)
        origin = weights[0] @ column
        values = np.array([*[column - origin] * 3, treated, ~treated])
        everyone, always, never, always_share, never_share = means = (weights * values).sum(axis=1)
        errors, share = values - means[:, None], 1 - always_share - never_share
        if not (present[3:].all() and share > 0):
            raise EstimationError(
                "Among the rows that have these terms, assignment does not raise uptake, so there "
                "are no compliers to describe."
            )
        compliers = (everyone - always_share * always - never_share * never) / share
        slopes = np.eye(5)[[0, 0, 1, 2]]
        slopes[1] = 1, -always_share, -never_share, compliers - always, compliers - never
        slopes[1] /= share

        def by_row(held: HeldOut | None) -> Array:
            direct = weights * errors
            if held is not None:
                ones = np.ones((len(column), 1))
                for j in np.flatnonzero(present):
                    direct[j] = weights[j] * held(errors[j], ones, weights[j][:, None])
            direct[1:] = reweighting.influence(direct[1:], held)
            return np.asarray(direct.T @ slopes.T)

        kinds = origin + np.array([everyone, compliers, always, never])
        kinds[2:][~present[1:3]] = np.nan
        estimate = Estimate.from_rows(KINDS, kinds, by_row(None), by_row)
        found = infer(estimate, sampling, self._errors)
        return Inference(KINDS, kinds, found.cov, found.df)
