"""UJIVE, TSLS and OLS of one study, their errors, and their combination."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from causalcombo.combining import Synthesis, synthesize
from causalcombo.engine.absorb import Span, singletons
from causalcombo.engine.linalg import Array
from causalcombo.engine.people import ONE_EACH
from causalcombo.engine.regression import COLLINEAR, HeldOut
from causalcombo.errors import EstimationError
from causalcombo.estimators.sce.instruments.leave_out import (
    Instrument,
    Ways,
    effective_f,
    sharpening,
)
from causalcombo.estimators.sce.instruments.reading import Study
from causalcombo.estimators.sce.spec import Spec
from causalcombo.inference import ErrorSpec, Inference, Rowwise, infer, ratio, refuse_constant
from causalcombo.inputs.arguments import rows_text

# Where clusters hold this share of the instruments whole, leaving them out would leave nothing.
_NESTED = 0.9
# One unit with four fifths of the instruments' variation makes them count as this many.
_FEWEST_CARRIERS = 1.55
_TERMS = ("outcome", "treatment")


@dataclass(frozen=True, eq=False)
class Equation:
    """A study's `outcome` and `treatment`, less their fits on the covariates of a `span`."""

    study: Study
    span: Span
    errors: ErrorSpec
    outcome: Array
    treatment: Array

    @classmethod
    def of(cls, study: Study, errors: ErrorSpec, *more: Array) -> Equation:
        """With any `more` covariates. It refuses one that identifies no effect."""
        span, given = study.span(*more), np.array([study.outcome, study.treatment])
        given -= np.average(given, axis=1, weights=study.sampling.weights)[:, None]
        found = cls(study, span, errors, *span.residuals(given * span.root))
        _check(found, given**2 @ study.sampling.weights)
        return found

    @property
    def several(self) -> bool:
        return self.span.n_instruments > 1

    @property
    def plain(self) -> bool:
        """Whether residuals are taken as they are, as textbooks take them."""
        return self.errors.cov_type == "HC0"

    @cached_property
    def carriers(self) -> float:
        """The effective number of independent units over which the instruments vary."""
        sampling, squares = self.study.sampling, self.span.fitted(self.treatment) ** 2
        if not sampling.clusters:
            return sampling.people.effective(squares)
        return min(ONE_EACH.effective(np.bincount(codes, squares)) for codes in sampling.clusters)

    @property
    def spare(self) -> int:
        """The people beyond the number of coefficients."""
        return self.study.sampling.nobs - self.span.basis.shape[1] - int(self.span.codes.max()) - 1

    @cached_property
    def confined(self) -> list[Array]:
        """For each way of clustering, marks the instruments that one cluster holds whole."""
        return [
            np.concatenate(
                [_within_one(codes, term.codes, term.values) for term in self.study.instruments]
            )[self.span.varies]
            for codes in self.study.sampling.clusters
        ]

    @cached_property
    def nested(self) -> list[bool]:
        return [bool(marked.mean() >= _NESTED) for marked in self.confined]

    @cached_property
    def ways(self) -> Ways:
        """The units to leave out: the clusters, but not any in which the instruments are nested."""
        sampling = self.study.sampling
        if not any(self.nested):
            return [
                (sign, HeldOut(codes, sampling.independent)) for sign, codes in sampling.clusterings
            ]
        usable = [c for c, nested in zip(sampling.clusters, self.nested, strict=True) if not nested]
        return [(1, HeldOut(usable[0]) if usable else HeldOut(None, sampling.people))]

    def instrument(self, name: str) -> Instrument:
        """A candidate's. A single instrument keeps its own units."""
        span, d = self.span, self.treatment
        if name == "ujive":
            return Instrument.leaving_out(span, d, self.ways, any(self.nested))
        if name == "at" or self.several:
            return Instrument(span, d if name == "at" else span.fitted(d), d)
        return Instrument(span, self._single, d)

    @cached_property
    def _single(self) -> Array:
        return self.span.instrument(int(self.span.varies.argmax()))

    @cached_property
    def robust(self) -> Instrument:
        """The one whose test holds however many and weak the instruments are."""
        return self.instrument("ujive" if self.several else "tsls")

    @cached_property
    def strength(self) -> float:
        """The effective F."""
        return effective_f(self.span, self.treatment, self.ways, self.plain)

    def infer(self, parts: Rowwise, names: Sequence[str]) -> Inference:
        return infer(parts.estimate(names, len(self.outcome)), self.study.sampling, self.errors)

    def with_slopes(self, instrument: Instrument, effects: dict[str, Rowwise]) -> Inference:
        """Some `effects`, and then the slopes of the outcome and the treatment on an instrument."""
        slopes = instrument.slopes(np.array([self.outcome, self.treatment]))
        found = self.infer(Rowwise.stack([*effects.values(), slopes]), [*effects, *_TERMS])
        if len(instrument.learned) != 1:
            return found
        matrix, twice = np.eye(len(found.names)), instrument.counted_twice(self.outcome)
        matrix[-2:, -2:] = sharpening(found.cov[-2:, -2:], twice, self.span.n_instruments)
        return replace(
            found.transform(found.names, found.estimates, matrix), cautions=found.cautions
        )

    def terms(self, found: Inference) -> Inference:
        """The two slopes among what was `found`, as `anderson_rubin` takes them."""
        pair = found.select([-2, -1])
        df = pair.contrast_df(ratio(pair.estimates, np.eye(2)[:1], np.eye(2)[1])[1])[0]
        # Where the instruments determine the treatment, what is left is rounding error.
        cov = pair.cov * np.outer(*[np.diag(pair.cov) > 1e-22 * pair.estimates**2] * 2)
        if self.several and pair.estimates[1] <= 0:
            # What the instruments explain cannot be negative, so they show nothing at all.
            cov[1, 1] = max(cov[1, 1], (1e3 * pair.estimates[1]) ** 2)
        return replace(pair, cov=cov, df=df, sampling=None, linear=None)


def _within_one(clusters: Array, codes: Array | None, values: Array | None) -> Array:
    codes = np.zeros(len(clusters), np.intp) if codes is None else codes
    rows = slice(None) if values is None else values != 0
    least, most = np.full(codes.max() + 1, len(clusters)), np.zeros(codes.max() + 1, np.intp)
    np.minimum.at(least, codes[rows], clusters[rows])
    np.maximum.at(most, codes[rows], clusters[rows])
    return least >= most


def _check(equation: Equation, totals: Array) -> None:
    study, span, names = equation.study, equation.span, equation.study.names
    for role, values in zip(_TERMS, (study.outcome, study.treatment), strict=True):
        refuse_constant(f"{role} {getattr(names, role)!r}", values, study.sampling.nobs)
    given = "The covariates" + " and the absorbed factors" * bool(study.factors)
    if not span.n_instruments:
        alone = int(singletons(study.codes, study.sampling.people).sum()) if study.factors else 0
        raise EstimationError(
            f"{given} absorb the instrument {names.instrument!r}, so it has no variation of its "
            "own. Take out the term that it is constant within; if whole levels were assigned, "
            "pass that variable as cluster= instead."
            + f" {rows_text(alone)} are alone in a level."
            * (alone > 1)
        )
    y, d = equation.outcome, equation.treatment
    if (fitted := span.fitted(d)) @ fitted <= COLLINEAR**2 * totals[1]:
        raise EstimationError(
            f"Given {given.lower()}, the instrument {names.instrument!r} does not move the "
            f"treatment {names.treatment!r}. Check the columns, and that no term repeats it."
        )
    if (left := y - d * (y @ d) / (d @ d)) @ left <= COLLINEAR**2 * totals[0]:
        raise EstimationError(
            f"The formula fits {names.outcome!r} exactly, so the effect shows no sampling error."
        )
    if equation.carriers < _FEWEST_CARRIERS:
        unit = "cluster" if study.sampling.clusters else "row"
        raise EstimationError(
            f"Nearly all that is left of the instrument {names.instrument!r} lies in one {unit}, "
            f"and a standard error needs it to vary over many {unit}s."
        )
    if equation.spare < 1:
        raise EstimationError(
            "The instruments and covariates have as many coefficients as there are rows, so they "
            "fit any treatment exactly. Use fewer, or merge levels."
        )


@dataclass(frozen=True, eq=False)
class Fit:
    """The `candidates` and their combination, and the `terms` of any test that is inverted."""

    spec: Spec
    equation: Equation
    candidates: Inference
    synthesis: Synthesis
    terms: Inference | None


def fit(spec: Spec, equation: Equation) -> Fit:
    """Estimate each candidate, have the spine give their covariance, and combine them."""
    if not equation.several and "ujive" not in spec.named:
        anchor = "tsls" if spec.anchor == "ujive" else spec.anchor
        spec = replace(spec, names=[name for name in spec.names if name != "ujive"], anchor=anchor)
    names, y = spec.names, equation.outcome[None]
    # Under a weak instrument a ratio's leave-one-out values are erratic, and its terms' are not.
    linear = "ujive" if "ujive" in names else "tsls" if spec.auto and not equation.several else None
    effects = {name: equation.instrument(name).effects(y) for name in names if name != linear}
    if linear is None:
        candidates, terms = equation.infer(Rowwise.stack([*effects.values()]), names), None
    else:
        robust = linear == "tsls" or equation.several
        own = equation.robust if robust else equation.instrument(linear)
        found = equation.with_slopes(own, effects)
        terms, unit = equation.terms(found) if robust else None, np.eye(len(found.names))
        each = dict(zip(effects, zip(found.estimates, unit, strict=False), strict=False))
        each[linear] = ratio(found.estimates, unit[-2], unit[-1])
        values, rows = (np.array([each[name][j] for name in names]) for j in (0, 1))
        candidates = replace(found.transform(names, values, rows), cautions=found.cautions)
    synthesis = synthesize(
        candidates.estimates,
        candidates.cov,
        names.index(spec.anchor),
        spec.bias,
        "widened",
        max_risk=spec.max_risk,
    )
    return Fit(spec, equation, candidates, synthesis, terms)
