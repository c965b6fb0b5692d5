"""The levels' fits, and their means and contrasts as one estimate."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from causalcombo.comparison.data import Data
from causalcombo.comparison.fit import Fit
from causalcombo.comparison.pipeline import compare
from causalcombo.comparison.predict import with_stack
from causalcombo.engine.linalg import Array
from causalcombo.errors import Caution, DataError
from causalcombo.estimators.nawt.bias import review_models
from causalcombo.estimators.nawt.blocks import review_blocks
from causalcombo.estimators.nawt.checks import blame_draws, explained
from causalcombo.estimators.nawt.data import review_losses
from causalcombo.estimators.nawt.details import keep
from causalcombo.estimators.nawt.diagnostics import diagnose, remarks
from causalcombo.estimators.nawt.levels.result import Levels, LevelsResult
from causalcombo.estimators.nawt.result import NawtResult
from causalcombo.estimators.nawt.spec import Spec
from causalcombo.inference import ErrorSpec, Estimate, Inference, Rowwise, Sampling, infer
from causalcombo.inputs import Design
from causalcombo.inputs.arguments import listing
from causalcombo.inputs.frames.columns import clean_label
from causalcombo.nuisance.propensity.estimands import level_mean
from causalcombo.report.remarks import attributed

_MOST_LEVELS = 20


@dataclass(frozen=True)
class Level:
    """A value of the treatment, its `code` in the data, and what messages call it."""

    label: Hashable
    code: int
    text: str


def compare_levels(
    spec: Spec,
    arrays: Data,
    design: Design,
    sampling: Sampling,
    errors: ErrorSpec,
    data: Any,
    reference: Any,
    treated: Any,
) -> LevelsResult:
    """The same steps for each level of the treatment, with one joint error."""
    levels = read_levels(design, reference, treated)
    against = {"treatment": (levels[-1].label, None)}
    sampling = replace(sampling, compared=replace(sampling.compared, codings=against))
    fits = fit_levels(levels, spec, arrays, design, sampling, errors)
    inference = Inference.empty(sampling)
    first = len(levels) - 1
    if arrays.y is not None:
        estimate = estimate_levels(levels, fits, arrays, design, sampling)
        inference = infer(estimate, sampling, errors, normal=True)
    notes, results, plain = remarks(fits, design, inference), {}, {}
    review_blocks(fits[-1], design, sampling, notes, arrays.t)
    review_losses(spec, arrays, design, notes)
    checks = review_models(fits, inference, design, notes)
    for j, (level, fit) in enumerate(zip(levels, fits, strict=True)):
        found = diagnose(fit, design, sampling)
        plain[level.text] = found.notes
        notes.warn(*(f"For {level.text}: {caution}" for caution in found.cautions))
        own = inference.select([first + j] * 2, ["mean"] * 2) if fit.arms else inference
        said = (*design.notes, *found.notes, *map(Caution, found.cautions))
        check = checks[first + j] if checks else None
        results[level.label] = NawtResult(*keep(fit, design, found, own, errors, data, said, check))
    notes.add(*attributed(plain))
    base = results[levels[-1].label]
    alphas = {
        str(k.label): a
        for k, f in zip(levels, fits, strict=True)
        for a in f.propensity.alphas.values()
    }
    core = replace(
        base._core,
        inference=inference.select(slice(first)),
        method=spec.full_label(alphas),
        notes=notes.issued(),
    )
    means = replace(base._details.means, inference=inference.select(slice(first, None)))
    headlined = treated is not None or first == 1
    return LevelsResult(
        core, Levels(results, design.names["treatment"], means, headlined, checks[:first])
    )


def read_levels(design: Design, reference: Any, treated: Any) -> list[Level]:
    """The levels, with any `treated` one first and the `reference` last."""
    name, labels = design.names["treatment"], design.labels["treatment"].tolist()
    found = listing(map(repr, labels))
    if not 2 <= len(labels) <= _MOST_LEVELS:
        remedy = (
            "Check the filter." if len(labels) < 2 else f"Bin it, as in 'cut({name}, 4) ~ ...'."
        )
        raise DataError(
            f"reference= takes a treatment with 2 to {_MOST_LEVELS} levels, and {name!r} has "
            f"{len(labels):,} ({found}). {remedy}"
        )

    def code(argument: str, given: Any) -> int:
        label = clean_label(given) if np.isscalar(given) or isinstance(given, Hashable) else None
        if label not in labels:
            raise DataError(f"{argument}={given!r:.60} is not a value of {name!r}: it has {found}.")
        return int(labels.index(label))

    last, first = (
        code("reference", reference),
        None if treated is None else code("treated", treated),
    )
    if first == last:
        raise DataError(f"treated= and reference= are both {reference!r}. Name two levels.")
    order = sorted(range(len(labels)), key=lambda j: (j == last) - (j == first))
    return [Level(labels[j], j, f"{name} = {labels[j]}") for j in order]


def fit_levels(
    levels: Sequence[Level],
    spec: Spec,
    data: Data,
    design: Design,
    sampling: Sampling,
    errors: ErrorSpec,
) -> list[Fit]:
    """Weight each level's rows to everyone. In `data`, t holds each row's level."""
    if spec.outcome_model == "auto":
        # The levels learn from each other, so they share one stack.
        members = {level.text: (data.t == level.code) & data.observed for level in levels}
        data = with_stack(spec, data, members, sampling, errors)
    return [_fit_level(level, spec, data, design, sampling, errors) for level in levels]


def _fit_level(
    level: Level, spec: Spec, data: Data, design: Design, sampling: Sampling, errors: ErrorSpec
) -> Fit:
    own = data.t == level.code
    data = replace(data, t=1.0 * ~own, y=None if data.y is None else data.y * own)
    data = replace(data, blocks=data.blocks and data.blocks.against(level.code))
    spec = replace(spec, estimand=level_mean(level.text))
    with explained(spec, data, design):
        return compare(spec, data, sampling, errors)


def estimate_levels(
    levels: Sequence[Level], fits: Sequence[Fit], data: Data, design: Design, sampling: Sampling
) -> Estimate:
    """Each level's contrast with the last, and then each level's mean."""
    means = np.eye(len(fits))
    matrix = np.hstack([means[:, :-1] - means[:, -1:], means])
    names = [f"ATE[{level.label}]" for level in levels[:-1]] + [
        str(level.label) for level in levels
    ]

    each = data.with_blocks(Rowwise.stack([fit.arms[0].rowwise() for fit in fits]))
    values = np.array([fit.values[0] for fit in fits]) @ matrix
    doubts = [fit.doubt[0] for fit in fits if fit.doubt is not None]
    outside = np.array([doubts]) @ matrix if doubts else None
    return replace(
        each.transform(values, data.unit * matrix.T).estimate(names, len(data.t)),
        refit=partial(_refit, fits, matrix, outside),
        outside=outside,
        keys=lambda: data.keys,
        covariates=lambda: data.x,
        blame=partial(blame_draws, fits[0].recipe, design),
        tolerance=min(fit.tolerance(bool(sampling.clusters)) for fit in fits),
    )


def _refit(
    fits: Sequence[Fit],
    matrix: Array,
    outside: Array | None,
    counts: Array,
    rng: np.random.Generator | None,
) -> Array:
    """As `Fit.refit`, with the cause from the first level that failed."""
    parts = np.array([fit.refit(counts)[:, [0, -2, -1]] for fit in fits])
    failed = np.isnan(parts[:, :, 0]).argmax(axis=0)
    values = parts[:, :, 0].T @ matrix
    if rng is not None and outside is not None:
        values += rng.standard_normal((len(counts), 1)) * outside
    return np.hstack([values, parts[failed, np.arange(len(counts)), 1:]])
