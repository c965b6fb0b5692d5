"""The named models, whose equations are sums, so that Newton's method solves them exactly."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array, Whitening, whiten
from causalcombo.errors import EstimationError
from causalcombo.inference import Model, Side
from causalcombo.inputs.arguments import listing
from causalcombo.large.arms import Weighed
from causalcombo.large.reading import Rows
from causalcombo.nuisance.propensity.estimands import Estimand
from causalcombo.nuisance.propensity.fit import Propensity
from causalcombo.nuisance.propensity.functions import Weighting
from causalcombo.nuisance.propensity.model import NoSolution
from causalcombo.nuisance.propensity.overlap import NoOverlap
from causalcombo.nuisance.propensity.scheme import Groups, Scheme
from causalcombo.nuisance.propensity.terms import Support

# The last step is taken into account, so what is left of the error is about its square.
_SOLVED = 1e-7
# In log odds. Far from the solution, as a rare level starts, Newton's step can overshoot.
_LONGEST = 2.0


@dataclass(frozen=True, eq=False)
class Logits:
    """A `Weighing` with a side for each arm of the `estimand`, under its model's `weightings`.

    Rows outside any `support` have no counterpart, and no weight. A step is measured by what it
    does to the index of the `probes`.
    """

    estimand: Estimand
    weightings: Mapping[str, Weighting]
    whitening: Whitening
    columns: Array
    support: Support | None
    probes: Array
    thetas: Sequence[Array | None]
    ridges: Sequence[float] = (0.0, 0.0)
    tables: None = None

    @classmethod
    def start(
        cls, scheme: Scheme, sample: Rows, names: Sequence[str]
    ) -> tuple[Self, dict[str, float]]:
        """At the sample's solution, and with its alphas."""
        estimand = scheme.estimand
        try:
            fit = Propensity.fit(scheme, Groups(sample.x, 1.0 * sample.kind, sample.weights))
        except NoOverlap as failure:
            raise no_overlap(names[int(failure.blame.argmax())], estimand.name) from None
        except NoSolution:
            raise EstimationError(
                "The propensity model has no solution in the sample. Use fewer terms, a larger "
                "sample=, or the default method."
            ) from None
        overlap = fit.overlap
        weightings = {name: model.weighting for name, model in fit.models.items()}
        thetas = [None if arm.tilt.is_constant else fit.betas[arm.model] for arm in estimand.arms]
        probes = overlap.z[np.r_[overlap.z.argmin(axis=0), overlap.z.argmax(axis=0)]]
        given = overlap.whitening, overlap.columns, overlap.support, probes
        return cls(estimand, weightings, *given, thetas), fit.alphas

    def __call__(self, rows: Rows) -> list[Weighed]:
        t, weights, sides = 1.0 * rows.kind, rows.weights, []
        if self.support is not None:
            apart = self.support.lacks(rows.x)
            if not np.isin(t[apart], self.estimand.dispensable).all():
                raise EstimationError(
                    "Some kind of row is in one group alone in the sample, and in the other too "
                    "beyond it. Merge rare levels, or use a larger sample=."
                )
            weights = weights * ~apart
        z = self.whitening(rows.x if self.support is None else rows.x[:, self.columns])
        for arm, theta in zip(self.estimand.arms, self.thetas, strict=True):
            if theta is None:
                sides.append(Side(weights * arm.tilt.values(t, t, t)))
                continue
            scores = logistic(index := z @ theta)
            residual, slope = self.weightings[arm.model].derivatives(index, t)
            loading = weights * arm.tilt.values(t, *scores)
            moves = loading * arm.tilt.log_slope(*scores)
            sides.append(Side(loading, Model(z, weights * residual, weights * slope, moves)))
        return [Weighed(sides, {})]

    def moved(self, steps: Sequence[Array | None]) -> tuple[Self, bool]:
        thetas, longest = list(self.thetas), 0.0
        for j, (theta, step) in enumerate(zip(self.thetas, steps, strict=True)):
            if theta is not None and step is not None:
                length = float(np.abs(self.probes @ step).max())
                thetas[j] = theta + step / max(length / _LONGEST, 1.0)
                longest = max(longest, length)
        return replace(self, thetas=thetas), longest < _SOLVED

    @property
    def alone(self) -> Self:
        return self


def no_overlap(term: str, estimand: str) -> EstimationError:
    """The error for rows of the target that no weights can stand for."""
    return EstimationError(
        f"Some rows have no counterpart in the other group, going by {listing([term])}, so the "
        f"{estimand} is not identified there. Leave those rows out, or merge rare levels."
    )


@dataclass(frozen=True, eq=False)
class TwoStage:
    """A `Weighing` with one side: what the covariates leave of the instrument, per treatment."""

    whitening: Whitening
    thetas: Sequence[Array | None]
    ridges: Sequence[float] = (0.0,)
    tables: None = None

    @classmethod
    def start(cls, sample: Rows) -> Self:
        """At the sample's solution, so that large sums do not cancel."""
        z, whitening = whiten(sample.x, sample.weights)
        return cls(whitening, [np.average(z.T * sample.values["instrument"], 1, sample.weights)])

    def __call__(self, rows: Rows) -> list[Weighed]:
        z, weights = self.whitening(rows.x), rows.weights
        loading = weights * (rows.values["instrument"] - z @ self.thetas[0])
        model = Model(z, loading, -weights, -weights)
        return [Weighed([Side(loading, model, rows.values["treatment"])], {})]

    def moved(self, steps: Sequence[Array | None]) -> tuple[Self, bool]:
        assert steps[0] is not None
        return replace(self, thetas=[self.thetas[0] + steps[0]]), True

    @property
    def alone(self) -> Self:
        return self
