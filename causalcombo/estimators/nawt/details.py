"""What a result keeps of its fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd

from causalcombo.comparison import Comparison
from causalcombo.comparison.core import Named
from causalcombo.comparison.data import Data
from causalcombo.comparison.fit import Fit
from causalcombo.comparison.standing import comparison_of
from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array
from causalcombo.estimators.nawt.alphas import risk_tables
from causalcombo.estimators.nawt.bias import all_columns, remedy
from causalcombo.estimators.nawt.concentration import Concentration, row_weights
from causalcombo.estimators.nawt.diagnostics import Diagnostics
from causalcombo.estimators.nawt.spec import Spec
from causalcombo.inference import ErrorSpec, Inference, Sampling
from causalcombo.inputs import Covariates, Design, Rows
from causalcombo.nuisance.propensity.gmm import JTest
from causalcombo.nuisance.propensity.overlap import log_odds
from causalcombo.nuisance.propensity.scheme import Scheme
from causalcombo.questions.diagnostics.model import ModelCheck
from causalcombo.questions.means.ratios import Means
from causalcombo.report import Core


@dataclass(frozen=True, eq=False)
class Details:
    """The `fit`, which questions go on from, with what was found about it."""

    fit: Fit
    errors: ErrorSpec
    covariates: Covariates
    names: Mapping[str, str]
    concentration: Mapping[str, Concentration]
    j_test: JTest | None
    means: Means
    propensity: Mapping[str, Inference]
    check: ModelCheck | None

    @property
    def spec(self) -> Spec:
        return cast(Spec, self.fit.recipe)

    @property
    def data(self) -> Data:
        return self.fit.data

    @property
    def logit(self) -> Scheme:
        """The scheme that `alphas` are about: under the default, that of its start."""
        return self.spec if self.data.start is None else self.data.start.scheme

    @property
    def alphas(self) -> Mapping[str, float]:
        return (self.data.start or self.fit.propensity).alphas

    @property
    def indices(self) -> Mapping[str, Array]:
        return self.fit.propensity.indices

    @property
    def logit_index(self) -> Array:
        """Each row's index in the plain logit."""
        start, overlap = self.data.start, self.fit.propensity.overlap
        return overlap.index(overlap.logit) if start is None else start.logit

    @property
    def departs(self) -> bool:
        """Whether the fit is the default, with covariates to make it differ from the textbook's."""
        return self.spec.method.learned and len(self.covariates.encoders["propensity"].names) > 1

    @property
    def t(self) -> Array:
        return self.data.t

    @property
    def rows(self) -> Rows:
        return self.covariates.rows

    @property
    def weights(self) -> Array:
        return self.weights_at(self.indices)

    def weights_at(self, indices: Mapping[str, Array]) -> Array:
        """Each row's factor under these scores, with those of attrition and blocks."""
        weights = row_weights(self.spec.estimand, self.t, indices) * self.fit.factors
        if self.data.blocks is None:
            return weights
        # At the odds that the blocks' weights leave, the scores should change nothing.
        left = np.full(len(self.t), self.data.blocks.log_odds)
        even = row_weights(self.spec.estimand, self.t, dict.fromkeys(indices, left))
        return np.asarray(weights / np.where(even > 0, even, 1.0) * self.data.blocks.factors)

    @property
    def scores(self) -> Array:
        index = next(iter(self.indices.values()))
        for arm in self.spec.estimand.arms:
            index = np.where(self.t == arm.tilt.group, self.indices[arm.model], index)
        if self.data.blocks is not None:
            index = index + log_odds(self.data.blocks.chances) - self.data.blocks.log_odds
        scores = logistic(index)[0]
        return np.where(scores < 1e-100, 0.0, scores)

    @property
    def columns(self) -> tuple[Array, list[str]]:
        """Those of all the formulas, once each."""
        return all_columns(self.data, self.covariates.encoders)

    @cached_property
    def risks(self) -> dict[str, pd.DataFrame]:
        """Each model's risk by alpha. A sound fit never needed it, so it is made on demand."""
        return risk_tables(self.logit, replace(self.data, start=None))

    def comparison(self, sampling: Sampling) -> Comparison:
        """What the questions read."""
        spec, named = self.spec, None
        if not spec.method.learned and self.data.x.shape[1] > 1:
            named = Named(*self.columns, remedy(spec, self.data))
        return comparison_of(
            self.fit,
            sampling,
            spec.traits,
            errors=self.errors,
            terms=self.covariates,
            population=spec.population,
            remarks=[_adjustment(spec)] if spec.estimator.regression else [],
            named=named,
        )


def _adjustment(spec: Spec) -> str:
    """What takes the place of the fit's outcome model."""
    start = "Beside the weights, a linear regression in each reweighted group"
    if spec.regressor is not None:
        also = "a broken line in " if spec.method.learned else "the covariates and on "
        return (
            f"{start} adjusts each point, on {also}{spec.outcome_model}'s "
            "cross-fitted prediction of the mean outcome. The learner is not fitted again."
        )
    unused = f" The {spec.outcome_model} model of the mean plays no part." * bool(
        spec.outcome_model
    )
    return f"{start} adjusts each point for the covariates.{unused}"


def keep(
    fit: Fit,
    design: Design,
    diagnostics: Diagnostics,
    inference: Inference,
    errors: ErrorSpec,
    data: Any,
    notes: Sequence[str],
    check: ModelCheck | None,
) -> tuple[Core, Details]:
    """The parts of a result. `inference` is that of `Fit.values`, or of its effect and means."""
    spec, sample = cast(Spec, fit.recipe), design.samples[0]
    # The coefficients need no influence values, which are as long as the data.
    rest, n_effects = replace(inference, linear=None), min(len(fit.arms), 1)
    end = n_effects + len(fit.arms)
    logits = np.arange(end, len(inference.names))
    blocks = np.split(logits, len(fit.logits)) if len(logits) else []
    # A missing-outcome mean is the effect itself, and is about everyone, not one group.
    means = inference.select(slice(n_effects, end), ["all"] * (len(fit.arms) == 1))
    fit.shed()
    details = Details(
        fit=fit,
        errors=errors,
        covariates=Covariates.of(design, data, design.encoders),
        names=design.names,
        concentration=diagnostics.concentration,
        j_test=diagnostics.j_test,
        means=Means(means, spec.population, *sample.outcome_range),
        propensity=dict(zip(fit.logits, map(rest.select, blocks), strict=False)),
        check=check,
    )
    effect, outcome = inference.select(slice(n_effects)), design.names.get("outcome", "")
    method = spec.full_label(fit.propensity.alphas)
    return Core(effect, sample.rows.nobs, errors.cov_type, outcome, method, notes), details
