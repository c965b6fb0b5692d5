"""What a result keeps of its fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array
from causalcombo.estimators.nawt.data import Data
from causalcombo.estimators.nawt.diagnostics import (
    Concentration,
    Diagnostics,
    risk_tables,
    row_weights,
)
from causalcombo.estimators.nawt.fit import Fit
from causalcombo.estimators.nawt.spec import Spec
from causalcombo.inference import ErrorSpec, Inference
from causalcombo.inputs import Covariates, Design, Rows
from causalcombo.nuisance.propensity.gmm import JTest
from causalcombo.nuisance.propensity.overlap import log_odds
from causalcombo.nuisance.propensity.scheme import Scheme
from causalcombo.questions.checks.model import ModelCheck
from causalcombo.questions.means.ratios import Means
from causalcombo.report import Core


@dataclass(frozen=True, eq=False)
class Details:
    """The fit without its design matrices, which are built again when they are needed.

    `bare` is the fit's `Data` without any. The `outcome` is as it was given, ties and all.
    """

    spec: Spec
    errors: ErrorSpec
    covariates: Covariates
    outcome: Array
    names: Mapping[str, str]
    bare: Data
    factors: Array | float
    alphas: Mapping[str, float]
    indices: Mapping[str, Array]
    logit_index: Array
    concentration: Mapping[str, Concentration]
    j_test: JTest | None
    means: Means
    propensity: Mapping[str, Inference]
    check: ModelCheck | None

    @property
    def logit(self) -> Scheme:
        """The scheme that `alphas` are about: under the default, that of its start."""
        return self.spec if self.bare.start is None else self.bare.start.scheme

    @property
    def departs(self) -> bool:
        """Whether the fit is the default, with covariates to make it differ from the textbook's."""
        return self.spec.method.learned and len(self.covariates.encoders["propensity"].names) > 1

    @property
    def t(self) -> Array:
        return self.bare.t

    @property
    def sampling_weights(self) -> Array:
        blocks = self.bare.blocks
        return self.bare.weights if blocks is None else self.bare.weights / blocks.factors

    @property
    def rows(self) -> Rows:
        return self.covariates.rows

    @property
    def weights(self) -> Array:
        return self.weights_at(self.indices)

    def weights_at(self, indices: Mapping[str, Array]) -> Array:
        """Each row's factor under these scores, with those of attrition and blocks."""
        weights = row_weights(self.spec.estimand, self.t, indices) * self.factors
        if self.bare.blocks is None:
            return weights
        # The blocks' weights leave even odds, at which the scores should change nothing.
        even = row_weights(self.spec.estimand, self.t, dict.fromkeys(indices, 0 * self.t))
        return np.asarray(weights / even * self.bare.blocks.factors)

    @property
    def scores(self) -> Array:
        index = next(iter(self.indices.values()))
        for arm in self.spec.estimand.arms:
            index = np.where(self.t == arm.tilt.group, self.indices[arm.model], index)
        if self.bare.blocks is not None:
            index = index + log_odds(self.bare.blocks.chances)
        scores = logistic(index)[0]
        return np.where(scores < 1e-100, 0.0, scores)

    def arrays(self, without: Sequence[str] = ()) -> Data:
        """The rows as they were fitted, less the columns made `without` some variables."""
        x = {}
        for role, encoder in self.covariates.encoders.items():
            x[role] = self.covariates.matrix(role)
            x[role] = x[role][:, ~encoder.made_from(without)] if without else x[role]
        outcome = x.get("outcome", x["propensity"]) if self.spec.estimator.regression else None
        return replace(self.bare, x=x["propensity"], x_outcome=outcome, x_balance=x.get("balance"))

    @cached_property
    def risks(self) -> dict[str, pd.DataFrame]:
        """Each model's risk by alpha. A sound fit never needed it, so it is made on demand."""
        return risk_tables(self.logit, replace(self.arrays(), start=None))


def _outcome(fit: Fit, given: Array | None) -> Array:
    seen = np.any([fit.data.seen(arm) for arm in fit.spec.estimand.arms], axis=0)
    return np.empty(0) if given is None else given if seen.all() else np.where(seen, given, np.nan)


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
    spec, sample = fit.spec, design.samples[0]
    start, overlap = fit.data.start, fit.propensity.overlap
    # The coefficients need no influence values, which are as long as the data.
    rest, n_effects = replace(inference, linear=None), min(len(fit.arms), 1)
    end = n_effects + len(fit.arms)
    logits = np.arange(end, len(inference.names))
    blocks = np.split(logits, len(fit.logits)) if len(logits) else []
    # A missing-outcome mean is the effect itself, and is about everyone, not one group.
    means = inference.select(slice(n_effects, end), ["all"] * (len(fit.arms) == 1))
    details = Details(
        spec=spec,
        errors=errors,
        covariates=Covariates.of(design, data, design.encoders),
        outcome=_outcome(fit, sample.values.get("outcome")),
        names=design.names,
        bare=replace(fit.data, x=np.empty((0, 0)), x_outcome=None, x_balance=None),
        factors=fit.factors,
        alphas=(start or fit.propensity).alphas,
        indices=fit.propensity.indices,
        logit_index=overlap.index(overlap.logit) if start is None else start.logit,
        concentration=diagnostics.concentration,
        j_test=diagnostics.j_test,
        means=Means(means, spec.population, *sample.outcome_range),
        propensity=dict(zip(fit.logits, map(rest.select, blocks), strict=False)),
        check=check,
    )
    effect, outcome = inference.select(slice(n_effects)), design.names.get("outcome", "")
    method = spec.full_label(fit.propensity.alphas)
    return Core(effect, sample.rows.nobs, errors.cov_type, outcome, method, notes), details
