"""Remarks on ``blocks=``, and on ``strata=`` where blocks may be meant."""

from __future__ import annotations

import numpy as np

from causalcombo.engine.linalg import whiten
from causalcombo.errors import Notes
from causalcombo.estimators.nawt.fit import Fit
from causalcombo.inference import Sampling, ScoreTest, pvalue_text
from causalcombo.inputs import Design
from causalcombo.nuisance.blocks.checks import CLEARLY_PREDICTED, describe_blocks, review_strata


def review_blocks(fit: Fit, design: Design, sampling: Sampling, notes: Notes) -> None:
    """Say what blocks assume, and warn if the covariates contradict that."""
    data, name = fit.data, design.names.get("treatment", "")
    if data.blocks is None:
        if sampling.strata is not None and len(fit.spec.estimand.arms) == 2:
            weights = data.weights * fit.propensity.weights().factors
            review_strata(sampling, data.t, weights, name, notes)
        return
    notes.add(describe_blocks(data.blocks, sampling, "Treatment", "treated"))
    if not (x := np.asarray(whiten(data.x, data.weights)[0][:, 1:])).shape[1]:
        return
    if (pvalue := ScoreTest(data.t, data.weights, sampling)(x)) < CLEARLY_PREDICTED:
        notes.warn(
            f"The covariates predict {name!r} even within blocks ({pvalue_text(pvalue)}), so it "
            "does not look randomised there, and the estimate may be biased. Leave blocks= out, "
            f"and add C({sampling.names['blocks']}) to the formula."
        )
