"""What a fit compares, which outlives the outcome that it was fitted with."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NoReturn

import numpy as np

from causalcombo.comparison import Comparison
from causalcombo.engine.linalg import Array
from causalcombo.errors import DataError
from causalcombo.estimators.late_2rd.headline import Headline
from causalcombo.estimators.late_2rd.population import Population
from causalcombo.estimators.late_2rd.regressions.adjust import adjust
from causalcombo.estimators.late_2rd.regressions.moments import Library
from causalcombo.estimators.late_2rd.samples import Variables
from causalcombo.estimators.late_2rd.signal import Unlinked
from causalcombo.estimators.late_2rd.spec import Spec
from causalcombo.inference import ByRow, Estimate, Inference, infer_lightly, over_last
from causalcombo.inputs import Encoder, Frames, TermDesign, read_terms
from causalcombo.inputs.arguments import listing
from causalcombo.questions.effects.features import Features
from causalcombo.questions.effects.signal import Rows
from causalcombo.questions.effects.statistics import Statistic, estimate, mean_effects


def _taken(whole: Statistic, chosen: Array) -> Statistic:
    assert whole.gain is not None
    return replace(
        whole,
        values=whole.values[chosen],
        refit=lambda draws: whole.refit(draws)[:, chosen],
        gain=whole.gain[chosen],
        doubt=None if whole.doubt is None else whole.doubt[chosen],
    )


@dataclass(eq=False)
class RegimeComparison(Comparison):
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

    groups = ()
    population = "compliers"
    method = "debiased"
    remarks = (
        "Unlinked samples identify the difference between the treated and the untreated, and "
        "neither by itself. Each point has its own cross-fitted regression on the covariates.",
    )

    def __post_init__(self) -> None:
        self.sampling, self.errors = self.signal.sampling, self.spec.errors

    @property
    def outcome(self) -> Array:
        """The outcome in its own units, with NaN in the samples that lack it."""
        drawn = self.signal.samples.data.drawn
        return np.concatenate([np.full(len(s), np.nan) if s.y is None else s.y for s in drawn])

    def means(self, values: ByRow) -> Estimate:
        """Return the effect on k functions of the outcome; neither mean is identified by itself.

        Each has its own regression on the covariates, in the fit's folds and with the fit's signs.
        """
        return estimate(self.signal, [self._effects(values).named()])

    def answer(self, values: ByRow) -> Inference:
        if not self.spec.default:
            return super().answer(values)
        found = infer_lightly(partial(self._with_divisor, values), self.sampling, self.infer)
        return over_last(found)

    def _with_divisor(self, values: ByRow) -> Estimate:
        effects = self._effects(values)
        named = replace(effects, names=[*effects.names, "divisor"]).named()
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
        return _taken(effects, np.r_[: len(names), -1])

    def loadings(self) -> NoReturn:
        raise DataError("Unlinked samples give a difference between two groups, and not each one.")

    def sides(self) -> NoReturn:
        raise DataError("Unlinked samples have no two groups to compare. Use balance().")

    def design(self, terms: Any, data: Any) -> TermDesign:
        """`data` is a dict of frames by sample."""
        samples, own = self.signal.samples.data, self.encoder.variables
        if not (data is None or (isinstance(data, Mapping) and data.keys() <= self.frames.keys())):
            raise DataError(f"data must be a dict of frames, for some of {listing(self.frames)}.")
        if terms is None:
            frames = [rows.select(kept.frame) for kept, rows in self.frames.values()]
            x = np.vstack([sample.x for sample in samples.drawn])
            return TermDesign(self.encoder, x, True, frames, self.sampling.order)
        found = read_terms(terms, self.frames, data or {}, own, self.sampling.order)
        if (
            new := [name for name in found.encoder.variables if name not in own]
        ) and samples.target:
            raise DataError(
                f"With target=, the samples are reweighted on the formula's covariates alone. Add "
                f"{listing(new)} to the formula."
            )
        if new and len(samples.drawn) < len(samples.everything):
            raise DataError("A share= alone does not say who was treated. Pass treated= too.")
        return found

    def columns(self, terms: Any = None, data: Any = None) -> NoReturn:
        raise DataError("Unlinked samples have no one frame from which to read terms.")
