"""`model_check`: the bias that `nawt`'s weights leave, after any regression of its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from causalcombo.comparison.data import Data
from causalcombo.comparison.fit import Fit
from causalcombo.comparison.recipe import Recipe
from causalcombo.comparison.standing import reweighted
from causalcombo.engine.linalg import Array
from causalcombo.errors import Notes
from causalcombo.estimators.nawt.advice import safer_call
from causalcombo.inference import Inference
from causalcombo.inputs import Design, Encoder
from causalcombo.questions.diagnostics.model import (
    Imbalance,
    ModelCheck,
    distinct_columns,
)


def review_models(
    fits: Sequence[Fit], inference: Inference, design: Design, notes: Notes
) -> list[ModelCheck]:
    """A named model's `checks`, with a warning for each effect that they put in doubt."""
    if not fits[0].arms or fits[0].recipe.method.learned:
        return []
    found = checks(fits, inference, all_columns(fits[0].data, design.encoders))
    subjects = inference.names[: len(fits) - 1] or [f"the {fits[0].recipe.estimand.name}"]
    for check, subject in zip(found, subjects, strict=False):
        if check.matters:
            notes.warn(check.warning(subject, remedy(fits[0].recipe, fits[0].data)))
    return found


def checks(
    fits: Sequence[Fit], inference: Inference, columns: tuple[Array, Sequence[str]]
) -> list[ModelCheck]:
    """Of the effect; or of each level's contrast with the last, and then of each level's mean."""
    means = np.eye(len(fits))
    signs = np.vstack([means[:-1] - means[-1], means])
    if len(fits) == 1:
        signs = np.array([[arm.sign for arm in fits[0].recipe.estimand.arms]])
    assert inference.sampling is not None
    arms = [mean for fit in fits for mean in reweighted(fit)]
    imbalance = Imbalance(*columns, arms, inference.sampling)
    each = zip(signs, inference.estimates, inference.se, strict=False)
    return [imbalance.check(row, value, se, fits[0].data.unit) for row, value, se in each]


def all_columns(data: Data, encoders: Mapping[str, Encoder]) -> tuple[Array, list[str]]:
    """Those of all the formulas, once each."""
    x = {"propensity": data.x, "outcome": data.x_outcome, "balance": data.x_balance}
    return distinct_columns([(cast(Array, x[role]), own.names) for role, own in encoders.items()])


def remedy(spec: Recipe, data: Data) -> str:
    """What to do about a named model that leaves a bias."""
    return (
        f"Use {safer_call(spec, data)}, or add curves and products of those terms to the formula."
    )
