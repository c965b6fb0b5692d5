"""From formulas and a frame to the arrays that `nawt` hands to the pipeline."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from causalcombo.comparison.data import Data
from causalcombo.comparison.read import read, whole_blocks
from causalcombo.comparison.recipe import Recipe
from causalcombo.engine.linalg import Array
from causalcombo.engine.people import People
from causalcombo.errors import Caution, DataError, Notes, warn
from causalcombo.estimators.nawt.spec import Spec
from causalcombo.inference import Sampling
from causalcombo.inputs import Design, Source, caller_scope
from causalcombo.inputs.arguments import rows_text
from causalcombo.inputs.frames.binary import NotBinary, SeveralLevels
from causalcombo.nuisance.blocks.units import within_blocks
from causalcombo.nuisance.blocks.weights import BlockWeights
from causalcombo.nuisance.censoring import Surv
from causalcombo.nuisance.learners import Columns

SCORES = "propensity_model"


def read_data(
    spec: Spec,
    source: Source,
    formulas: Mapping[str, str],
    attrition: Any,
    surv: Surv | None,
    **options: Any,
) -> tuple[Data, Design]:
    """The arrays, and the design that knows their names and their rows in the frame."""
    if spec.estimand.name == "AO":
        source = replace(source, optional=["outcome"])
    scope, one_group = caller_scope(), spec.estimand.name == "AO"
    mends = spec.method.learned and spec.regressor is not None and not one_group
    try:
        design, lost, times, losses = read(
            source,
            formulas,
            arm=None if one_group else "treatment",
            attrition=attrition,
            surv=surv,
            covariates="propensity" if mends else None,
            scope=scope,
            **options,
        )
    except SeveralLevels as error:
        hint = " To compare all its levels, name the base one as reference=."
        hint *= spec.estimand.name != "AO"
        if isinstance(error, NotBinary):
            hint += " In nawt the treatment stands left of the ~; pass the outcome as outcome=."
        raise DataError(f"{error}{hint}") from None
    if source.blocks is not None:
        kept, warning = whole_blocks(design, lost, "treatment")
        if warning is not None:
            # Read again, so that levels and splines are those of the rows that stay.
            source = replace(source, within=design.samples[0].rows.expand(kept) == 1)
            data, design = read_data(spec, source, formulas, attrition, surv, **options)
            warn(warning)
            return data, replace(design, notes=[*design.notes, Caution(warning)])
    return _arrays(spec, design, formulas, attrition=lost, losses=losses, follow_up=times)


def _arrays(
    spec: Spec, design: Design, formulas: Mapping[str, str], **lost: Any
) -> tuple[Data, Design]:
    # Attrition may depend on the treatment and on what follows it, which nothing should balance.
    sample = replace(design.samples[0], x={role: design.samples[0].x[role] for role in formulas})
    design = replace(design, samples=[sample], encoders={r: design.encoders[r] for r in formulas})
    x, balance = sample.x["propensity"], sample.x.get("balance")
    scores, people = sample.values.get(SCORES), sample.rows.people
    if scores is not None and (count := people.count((scores < 0) | (scores > 1))):
        raise DataError(
            f"The scores {design.names[SCORES]!r} lie outside 0 to 1 in {rows_text(count)}. Pass "
            "probabilities, not log odds, percentages or weights."
        )
    learned = design.encoders if spec.classifier or spec.regressor else {}
    columns = {role: Columns.of(encoder) for role, encoder in learned.items()}
    if "outcome" not in sample.values:
        t = sample.values["treatment"]
        return Data(x, t, sample.weights, people, balance, scores, columns=columns), design
    if lost["follow_up"] is not None:
        lost["follow_up"].check_horizon(_groups(spec, design))
    t, y = _treatment_and_outcome(design, spec)
    seen = ~np.isnan(y)
    if sample.bounds is not None and spec.regressor and spec.regressor.classifies:
        raise DataError(
            f"{spec.regressor.name} is a classifier, and the means and standard deviations of "
            f"{design.names['outcome']!r} are not exactly those of a 0/1 outcome. Use a regressor, "
            "or count the people with 1 and with 0 in cells of their own."
        )
    possible = y[seen] if sample.bounds is None else y[seen].clip(*sample.bounds)
    _check_range(spec, possible, people.take(seen), design.names["outcome"])
    data = Data(x, t, sample.weights, people, balance, scores, columns=columns, **lost)
    return data.with_outcome(spec, y, sample.x.get("outcome")), design


def _check_range(spec: Spec, y: Array, people: People, name: str) -> None:
    family, learner = spec.family, spec.regressor
    if count := people.count((y < family.low) | (y > family.high)):
        where = "is negative" if np.isinf(family.high) else "lies outside 0 to 1"
        raise DataError(
            f"The outcome {name!r} {where} in {rows_text(count)}, which a {family.name} outcome "
            "model cannot fit. Recode it, or use outcome_model='linear'."
        )
    if learner is not None:
        learner.check_outcome(y, name)


def in_groups(spec: Spec, data: Data, design: Design, sampling: Sampling) -> tuple[Data, Sampling]:
    """The `sampling` with its groups and any blocks. Draws do not keep the groups' sizes."""
    data = replace(data, weights=sampling.weights)
    if len(spec.estimand.arms) == 1:
        return data, sampling
    if (blocks := sampling.blocks) is not None:
        sampling, target = within_blocks(sampling, blocks, data.t), spec.estimand.target
        powers = target.a + (target.group == 1), target.b + (target.group == 0)
        model = BlockWeights(blocks, data.t, sampling, powers)
        data = replace(data, weights=data.weights * model.factors, blocks=model)
    names = [f"the {name} group" for name in group_names(spec, design)]
    return data, sampling.comparing(data.t, names)


def _groups(spec: Spec, design: Design) -> dict[str, Array]:
    t = design.samples[0].values["treatment"]
    return {name: t == code for code, name in enumerate(group_names(spec, design))}


def group_names(spec: Recipe, design: Design) -> Sequence[str]:
    """What messages call the rows with each value of t."""
    if "treatment" not in design.labels:
        return spec.estimand.groups
    return [f"{design.names['treatment']} = {label}" for label in design.labels["treatment"]]


def review_losses(spec: Spec, data: Data, design: Design, notes: Notes) -> None:
    """Say how many of each group were dropped for lack of an outcome."""
    if data.losses is not None:
        data.losses.review(notes, "group", group_names(spec, design), "the estimate")


def _treatment_and_outcome(design: Design, spec: Spec) -> tuple[Array, Array]:
    """The indicator t, and the outcome with NaN where it is not to be used."""
    sample, names = design.samples[0], design.names
    t, y = sample.values.get("treatment"), sample.values["outcome"]
    if t is None:
        t = np.isnan(y).astype(float)
        if t.min() == t.max():
            raise DataError(
                f"The outcome {names['outcome']!r} is missing in {'every' if t[0] else 'no'} row, "
                "so there is nothing to reweight. Missing outcomes must be NaN."
            )
    if spec.estimand.name == "AO":
        if count := sample.rows.count(np.isnan(y) & (t == 0)):
            raise DataError(
                f"{names['treatment']!r} must be 1 where the outcome is missing, but is 0 in "
                f"{rows_text(count)} without one. With '~ ...' the outcome itself says so."
            )
        y = np.where(t == 0, y, np.nan)
    if np.nanmin(y) == np.nanmax(y):
        raise DataError(f"The outcome {names['outcome']!r} has the same value in every row.")
    return t, y
