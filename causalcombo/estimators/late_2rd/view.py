"""What `late_2rd` hands to the questions: a difference of two means, and neither by itself."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causalcombo.comparison import Comparison
from causalcombo.comparison.abilities import Trait, marked
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.estimators.late_2rd.headline import Headline
from causalcombo.estimators.late_2rd.population import Population
from causalcombo.estimators.late_2rd.regressions.adjust import adjust
from causalcombo.estimators.late_2rd.regressions.moments import Library
from causalcombo.estimators.late_2rd.samples import Variables
from causalcombo.estimators.late_2rd.signal import Unlinked
from causalcombo.estimators.late_2rd.spec import Spec
from causalcombo.inference import ByRow, Estimate, Inference, over_last
from causalcombo.inputs import Encoder, Frames, TermDesign, read_terms
from causalcombo.inputs.arguments import listing
from causalcombo.questions.effects.features import Features
from causalcombo.questions.effects.signal import Rows
from causalcombo.questions.effects.statistics import Statistic, estimate, mean_effects


@dataclass(frozen=True, eq=False)
class Flipped:
    """The people whose treatment the change of regime flips, treated against untreated."""

    signal: Unlinked
    headline: Headline
    observed: Variables
    candidates: Sequence[Features]  # of the regressions on the covariates
    direction: int  # -1 if the fit swapped the regimes
    stands_for: Population | None
    spec: Spec
    frames: Frames
    encoder: Encoder

    def comparison(self) -> Comparison:
        data = self.signal.samples.data
        outcomes = [np.full(len(s), np.nan) if s.y is None else s.y for s in data.drawn]
        remark = (
            "Unlinked samples identify the difference between the treated and the untreated, and "
            "neither by itself. Each point has its own cross-fitted regression on the covariates."
        )
        return Comparison(
            sampling=self.signal.sampling,
            errors=self.spec.errors,
            terms=self,
            outcome=np.concatenate(outcomes),
            averages=self,
            population="compliers",
            groups=(),
            inverts=self.spec.default,
            method="debiased",
            remarks=[remark],
            stated=marked({Trait.DOSE: data.dose, Trait.TREND: data.trend}),
        )

    def means(self, values: ByRow, names: Sequence[str], divisor: bool) -> Estimate:
        """Each function has its own regression, in the fit's folds and with the fit's signs."""
        effects = self._effects(values)
        named = replace(effects, names=[*effects.names, *["divisor"] * divisor]).named()
        return estimate(self.signal, [named])

    def _effects(self, values: ByRow) -> Statistic:
        """Return the effects, and then their common divisor."""
        signal, samples = self.signal, self.signal.samples
        given = [np.nan_to_num(values(samples.data.rows_of(s))) for s in samples.data.outcomes]
        centre = given[0].mean(axis=1, keepdims=True)
        scaled = [(own - centre) / signal.scale for own in given]
        outcomes = [dict(zip(samples.outcomes, y, strict=True)) for y in zip(*scaled, strict=True)]
        names = [f"difference {j}" for j in range(len(outcomes))]
        library = Library(samples, outcomes, self.observed)
        fitted = adjust(library, self.candidates, self.direction, self.stands_for)
        adjusted = [own.averaged for own in fitted]

        def terms(rows: Rows) -> Array:
            block = signal.block(rows)
            return np.array([*(signal.signed(own.u, block) for own in adjusted), rows.bottom]).T

        doubt = self.headline.doubt(samples, adjusted, signal.adjusted.psd)
        effects = mean_effects(signal, terms, signal.total(terms), names, doubt)
        return effects.take(np.r_[: len(names), -1])

    def doses(self) -> tuple[Array, Array]:
        """Return the treatment in all samples that show it, and weights that count each alike."""
        data = self.signal.samples.data
        own = [(s.d, s.weights / s.total) for s in data.samples if s.d is not None]
        doses, weights = map(np.concatenate, zip(*own, strict=True))
        # Those of whom only a share is known to be treated leave the others at 0.
        doses, weights = (doses, weights) if data.dose else (np.array([0.0, 1.0]), np.ones(2))
        return doses + (data.origin or 0.0), weights

    def on_dose(self, comparison: Comparison, taken: Callable[[Array], Array]) -> Inference:
        """Return the effects on some parts of the dose, as shares of their sum."""
        signal, data = self.signal, self.signal.samples.data
        origin, adjusted = data.origin or 0.0, []
        parts = {
            s: taken(s.d + origin) - taken(np.array([origin]))
            for s in data.samples
            if s.d is not None
        }
        for step in zip(*parts.values(), strict=True):
            # Each has its own regressions, as the whole dose had.
            t = {s.label: self.direction * s.sign * own for s, own in zip(parts, step, strict=True)}
            library = Library(signal.samples, [self.observed.u], Variables(self.observed.u, t))
            [fitted] = adjust(library, self.candidates, self.direction, self.stands_for)
            adjusted.append(fitted.averaged.t)

        def terms(rows: Rows) -> Array:
            steps = np.array([signal.signed(t, signal.block(rows)) for t in adjusted])
            return np.vstack([steps / signal.scale, steps.sum(axis=0)]).T

        names = [*map(str, range(len(adjusted))), "divisor"]
        found = mean_effects(signal, terms, signal.total(terms), names, np.zeros(len(adjusted)))
        shares = found.take(np.r_[: len(adjusted), -1]).named()
        return over_last(comparison.infer(estimate(signal, [shares])))

    def design(self, terms: Any, data: Any, order: Array | None) -> TermDesign:
        """`data` is a dict of frames by sample."""
        samples, own = self.signal.samples.data, self.encoder.variables
        if not (data is None or (isinstance(data, Mapping) and data.keys() <= self.frames.keys())):
            raise DataError(f"data must be a dict of frames, for some of {listing(self.frames)}.")
        if terms is None:
            frames = [rows.select(kept.frame) for kept, rows in self.frames.values()]
            x = np.vstack([sample.x for sample in samples.drawn])
            return TermDesign(self.encoder, x, True, frames, order)
        found = read_terms(terms, self.frames, data or {}, own, order)
        if (
            new := [name for name in found.encoder.variables if name not in own]
        ) and samples.target:
            raise DataError(
                f"With target=, the samples are reweighted on the formula's covariates alone. Add "
                f"{listing(new)} to the formula."
            )
        if new and samples.trend:
            raise DataError(
                "With trend=, the comparison population is reweighted on the formula's covariates "
                f"alone. Add {listing(new)} to the formula."
            )
        if new and len(samples.drawn) < len(samples.everything):
            raise DataError("A share= alone does not say who was treated. Pass treated= too.")
        return found
