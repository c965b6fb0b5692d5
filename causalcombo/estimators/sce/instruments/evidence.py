"""What a fit without arms can still be asked, each worked out on first use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from causalcombo.engine.linalg import Array
from causalcombo.estimators.sce.instruments.fit import Equation
from causalcombo.estimators.sce.instruments.leave_out import Instrument, hansen
from causalcombo.inference import (
    ByRow,
    Estimate,
    Inference,
    Rowwise,
    Test,
    anderson_rubin,
    hotelling_test,
    ratio,
)
from causalcombo.report import textbook_frame

# HC3 takes a pass over the units for each instrument, so more than these have HC0.
_MOST_HELD_OUT = 20


@dataclass(frozen=True, eq=False)
class Evidence:
    """An `equation`, whose answers are by the candidate `method`."""

    equation: Equation
    method: str
    fitted_terms: Inference | None

    @cached_property
    def terms(self) -> Inference:
        """The top and the bottom of the ratio whose test is inverted."""
        equation = self.equation
        return self.fitted_terms or equation.terms(equation.with_slopes(equation.robust, {}))

    @cached_property
    def j_test(self) -> Test | None:
        equation, sampling = self.equation, self.equation.study.sampling
        if not equation.several:
            return None
        statistic, count = np.nan, equation.span.n_instruments
        # The instruments' covariance needs more clusters than it has rows, and none to itself.
        if all(n > count for n in sampling.n_clusters) and not any(equation.nested):
            both = np.array([equation.outcome, equation.treatment])
            top, bottom = both @ self._instrument.values
            statistic = hansen(
                equation.span, both[0], both[1], top / bottom, equation.ways, equation.plain
            )
        return hotelling_test(statistic, count - 1, np.inf)

    @cached_property
    def each(self) -> dict[str, Inference]:
        """The same `terms` for each instrument by itself."""
        equation, span = self.equation, self.equation.span
        if len(places := np.flatnonzero(span.varies).tolist()) > _MOST_HELD_OUT:
            equation = replace(equation, errors=replace(equation.errors, cov_type="HC0"))
        labels, d = equation.study.labels, equation.treatment
        found = (equation.with_slopes(Instrument(span, span.instrument(j), d), {}) for j in places)
        return {labels[j]: equation.terms(own) for j, own in zip(places, found, strict=True)}

    def frame(self, effect: float, se: float) -> pd.DataFrame:
        """The fit's own `effect`, and then OLS and TSLS of the formula as written."""
        plain = Equation.of(replace(self.equation.study, reweighting=1.0), self.equation.errors)
        parts = [plain.instrument(name).effects(plain.outcome[None]) for name in ("at", "tsls")]
        found = plain.infer(Rowwise.stack(parts), ["OLS", "TSLS"])
        pairs = zip(found.estimates, found.se, strict=True)
        return textbook_frame((effect, se), dict(zip(found.names, pairs, strict=True)))

    @cached_property
    def _instrument(self) -> Instrument:
        several = self.method == "ujive" and self.equation.several
        return self.equation.robust if several else self.equation.instrument(self.method)

    def _ratios(self, values: Array) -> Rowwise:
        """The effects on some values, and then their divisor."""
        instrument = self._instrument
        slopes = instrument.slopes(np.vstack([instrument.left(values), instrument.treatment]))
        unit = np.eye(len(slopes.values))
        effects, rows = ratio(slopes.values, unit[:-1], unit[-1])
        return slopes.transform(np.r_[effects, slopes.values[-1]], np.vstack([rows, unit[-1]]))

    def means(self, values: ByRow, names: Sequence[str], divisor: bool) -> Estimate:
        """As `Comparison.means`: the effects alone, since there are no groups."""
        found = self._ratios(values(slice(None)))
        kept = np.eye(len(names) + divisor, len(found.values))
        names = [*names, *["first stage"] * divisor]
        return found.transform(kept @ found.values, kept).estimate(
            names, len(self.equation.outcome)
        )

    def of_covariates(self, values: ByRow) -> Rowwise:
        """The effect on ``v d`` is the mean of ``v`` among those whom the instruments move."""
        equation, given = self.equation, values(slice(None))
        origin = np.average(given, axis=1, weights=(weights := equation.study.sampling.weights))
        # Less its fit on the covariates, a row's treatment would hold those of its neighbours.
        taken = equation.study.treatment - np.average(equation.study.treatment, weights=weights)
        found = self._ratios((given - origin[:, None]) * taken)
        return found.transform(found.values[:-1] + origin, np.eye(len(given), len(given) + 1))


def by_instrument(each: dict[str, Inference], scale: float = 1.0) -> pd.DataFrame:
    """Each instrument's own estimate, and its effects on the treatment and the outcome."""
    rows = []
    for terms in each.values():
        (top, bottom), errors = terms.estimates[:2], terms.se
        with np.errstate(divide="ignore", invalid="ignore"):
            effect, slopes = ratio(terms.estimates[:2], *np.eye(2))
            se, strength = np.sqrt(slopes @ terms.cov[:2, :2] @ slopes), (bottom / errors[1]) ** 2
        rows.append([scale * effect, scale * se, bottom, errors[1], strength, scale * top])
    columns = ["estimate", "se", "first_stage", "first_stage_se", "F", "reduced_form"]
    return pd.DataFrame(rows, list(each), columns)


def own_intervals(each: dict[str, Inference], scale: float, alpha: float) -> pd.DataFrame:
    """The ``lower`` and ``upper`` end of each instrument's own Anderson-Rubin set."""
    sets = (anderson_rubin(terms, alpha, scale) for terms in each.values())
    ends = [(pieces.lower.min(), pieces.upper.max()) for pieces in sets]
    return pd.DataFrame(ends, list(each), ["lower", "upper"])
