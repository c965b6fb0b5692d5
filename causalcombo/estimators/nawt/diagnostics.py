"""How well the weights balance the groups, and the cautions and notes that follow."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from causalcombo.comparison.fit import Fit
from causalcombo.comparison.sides import Sides
from causalcombo.comparison.standing import side_names
from causalcombo.engine.index import logistic
from causalcombo.engine.linalg import Array
from causalcombo.errors import Notes
from causalcombo.estimators.nawt.alphas import alpha_note
from causalcombo.estimators.nawt.concentration import (
    Concentration,
    concentration,
    few_rows,
    row_weights,
)
from causalcombo.estimators.nawt.data import group_names
from causalcombo.estimators.nawt.support import (
    described,
    left_unbalanced,
    overlap_notes,
    review_support,
)
from causalcombo.inference import Inference, Sampling
from causalcombo.inputs import Design
from causalcombo.inputs.arguments import listing, shorten
from causalcombo.nuisance.propensity.estimands import COMBINED_ATE
from causalcombo.nuisance.propensity.gmm import JTest
from causalcombo.nuisance.propensity.scheme import METHODS
from causalcombo.nuisance.split import FOLDS, fold_count

# Standardised differences: the usual marks of good balance and of bad, and one that not even a
# small sample excuses.
_BALANCED, _UNBALANCED, _INEXCUSABLE = 0.1, 0.25, 0.5
# Ratios of the weights' sum to their target, either way round, in the same roles.
_FAR_SUM, _INEXCUSABLE_SUM = 1.25, 2.0
# The share of a group that may lack a counterpart with no more than a note.
_NEGLIGIBLE_SHARE = 0.01
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Diagnostics:
    """What was measured about a fit. `cautions` are also issued as warnings."""

    concentration: Mapping[str, Concentration]
    j_test: JTest | None
    notes: tuple[str, ...]
    cautions: tuple[str, ...]


def diagnose(fit: Fit, design: Design, sampling: Sampling) -> Diagnostics:
    """Measure the weights, without looking at the outcome."""
    spec, data = fit.recipe, fit.data
    weights = row_weights(spec.estimand, data.t, fit.propensity.indices) * fit.factors
    groups = concentration(spec.estimand, data, data.weights * weights)
    # What chance alone would leave of a standardised difference between groups of these sizes.
    noise = float(np.sqrt(sum(1 / group.ess for group in groups.values())))
    faults = [*_imbalance(fit, design, weights, noise), *_missed_sums(fit, weights, noise)]
    cautions = [" ".join([*faults, _next_call(fit)])] if faults else []
    j_test, j_notes = _j_test(fit, sampling)
    made = fit.propensity.choices
    screened = all(why.risks is None for why in made.values())
    choices = [
        alpha_note("all" if screened else name, fit.propensity.alphas[name], why)
        for name, why in made.items()
    ]
    notes = [
        *overlap_notes(fit, design),
        *dict.fromkeys(choices),
        *j_notes,
        *_assumed(fit, sampling),
    ]
    for sentence, share in left_unbalanced(fit, design):
        (cautions if share > _NEGLIGIBLE_SHARE else notes).append(sentence)
    support = review_support(fit, *described(design))
    notes, cautions = notes + support.plain, support.urgent + cautions
    return Diagnostics(groups, j_test, tuple(notes), (*cautions, *few_rows(fit, groups)))


def remarks(fits: Sequence[Fit], design: Design, inference: Inference) -> Notes:
    """What there is to say about the rows and the error. There is a fit for each level, or one."""
    notes, fit = Notes(design.notes), fits[0]
    groups = [{arm.name: own.data.seen(arm) for arm in own.recipe.estimand.arms} for own in fits]
    if fit.retention.censoring is not None:
        everyone = {name: rows for own in groups for name, rows in own.items()}
        notes.add(fit.retention.censoring.describe(everyone, "each group"))
        for each, own in zip(fits, groups, strict=True):
            notes.warn(*each.retention.censoring.doubts(own) if each.retention.censoring else ())
    if fit.retention.attrition is not None:
        consequence = "The estimate leaves them out, unless an outcome model predicts for them."
        fit.retention.attrition.review(notes, group_names(fit.recipe, design), consequence)
    notes.warn(*inference.cautions)
    return notes


def _imbalance(fit: Fit, design: Design, weights: Array, noise: float) -> list[str]:
    """A sentence on the worst term, if the weights leave one far off or make one clearly worse."""
    estimand, data = fit.recipe.estimand, fit.data
    groups = Sides.of(data.t, data.weights, weights, estimand.target, *side_names(estimand))
    parts = []
    for role in design.encoders:
        if role == "outcome":
            continue
        x, names = described(design, role)
        parts += list(zip(names, *groups.differences(x), strict=True))
    far = min(max(_UNBALANCED, 1.5 * noise), _INEXCUSABLE)
    faulty = {
        name: (before, after)
        for name, before, after in sorted(parts, key=lambda part: -abs(part[2]))
        if abs(after) > min(far, max(abs(before) + _BALANCED, 3 * noise))
    }
    if not faulty:
        return []
    (name, (before, after)), *others = faulty.items()
    verdict = "less balanced than it was" if abs(after) > abs(before) else "badly unbalanced"
    rest = f" Also off: {listing((other for other, _ in others), 3)}." if others else ""
    return [
        f"The weights leave {shorten(name)} {verdict}: its standardised difference is "
        f"{after:.2f}, and was {before:.2f} before weighting.{rest}"
    ]


def _missed_sums(fit: Fit, weights: Array, noise: float) -> list[str]:
    """A sentence for each group whose weights do not add up to the population it stands for."""
    estimand, data, sentences = fit.recipe.estimand, fit.data, []
    scores = (
        (data.t,) * 2 if estimand.target.is_constant else logistic(fit.propensity.indices["all"])
    )
    target = data.weights @ estimand.target.values(data.t, *scores)
    far = min(max(np.log(_FAR_SUM), 2 * noise), np.log(_INEXCUSABLE_SUM))
    for arm in estimand.arms:
        ratio = (data.weights * weights) @ (data.t == arm.tilt.group) / target
        if not np.exp(-far) <= ratio <= np.exp(far):
            meaning = "they stand for only part of it" if ratio < 1 else "some are far too large"
            sentences.append(
                f"The {arm.name} rows' weights sum to {ratio:.0%} of the {estimand.name}'s "
                f"population, so {meaning}."
            )
    return sentences


def _next_call(fit: Fit) -> str:
    """What to try when the weights miss their target."""
    spec, estimand, narrower = fit.recipe, fit.recipe.estimand, "drop the rows without overlap"
    if len(estimand.arms) == 2 and estimand.name != "ATO":
        narrower = "try estimand='ATO'"
    if spec.outside_scores:
        advice = f"other scores, or method='kernel' in their place; if that fails, {narrower}"
    elif spec.method.learned:
        return f"The groups overlap little, so the estimate extrapolates. To avoid it, {narrower}."
    elif spec.penalty is not None:
        advice = f"a smaller penalty; if that fails, {narrower}"
    elif estimand.name == "ATO":
        advice = "method='cb' with more terms, such as squares and interactions"
    elif estimand is COMBINED_ATE and spec.method is METHODS["cb"]:
        advice = f"combined=False, which weights each group to the whole; if that fails, {narrower}"
    else:
        advice = "alpha='auto', or " * (spec.uses_alpha and spec.alpha is not None)
        risks = fit.propensity.choices["all"].risks if "all" in fit.propensity.choices else None
        if risks and (least := min(risks, key=risks.__getitem__)) != fit.propensity.alphas["all"]:
            advice = f"alpha={least:g}, the least risky, or "
        advice += f"method='cb', which balances the means exactly; if it cannot, {narrower}"
    return f"The estimate may be far off. Try {advice}."


def _assumed(fit: Fit, sampling: Sampling) -> Iterator[str]:
    """What the standard error takes for granted about learners and given scores."""
    spec, start = fit.recipe, fit.data.start
    if start is not None and fit.data.x.shape[1] > 1:
        yield (
            f"The weights start from a logit ({start.scheme.label(start.alphas)}), and are moved "
            "to balance the covariates' curves, products and steps too."
        )
    for learner in filter(None, (spec.classifier, spec.regressor)):
        if not learner.built_in:
            yield f"{learner.argument}={learner.name} is cross-fitted in {FOLDS} folds."
        elif fit.data.x_outcome is not None and fit.data.x_outcome.shape[1] > 1:
            models = "ridges" + " and boosted trees" * fit.data.trees
            yield f"The outcome is predicted by {models}, in {fold_count(sampling)} folds."
    if spec.outside_scores and fit.arms:
        if spec.estimand.name == "ATO":
            caveat = "They also define the ATO's population."
        elif spec.estimator.regression:
            caveat = "That is right if they and the outcome model are both close to the truth."
        elif spec.classifier is None:
            caveat = "That is exact if they are; if you estimated them, their error is left out."
        else:
            caveat = "That leaves out the learner's bias, which estimator='aipw' would offset."
        yield f"The standard error takes the scores as known. {caveat}"
    if fit.doubt is not None and abs(fit.doubt[0]) > _ROUNDING * fit.data.unit:
        yield (
            f"Another outcome model would move the {spec.estimand.name} by "
            f"{float(f'{fit.doubt[0]:.2g}'):,g}. Standard errors allow for such moves."
        )
    elif spec.regressor is not None and fit.doubt is None:
        yield (
            "The standard error holds the predicted outcomes fixed. It assumes that the product of "
            "their error and the weights' is small."
        )


def _j_test(fit: Fit, sampling: Sampling) -> tuple[JTest | None, list[str]]:
    """Hansen's J, and what the summary should say about it."""
    if not fit.recipe.method.gmm:
        return None, []
    fits = [(model.gmm, model.beta) for model in fit.propensity.models.values()]
    tests = [gmm.j_test(beta, fit.recipe.updated, sampling) for gmm, beta in fits if gmm]
    if not tests:
        return None, ["The balance conditions repeat the score's, so there is no J test."]
    if not (done := [test for test in tests if test]) or len(done) < len(tests):
        return None, ["There are too few clusters for the J test."]
    worst = min(done, key=lambda test: test.pvalue)
    notes = ["J is that of the worse-fitting model, with its p-value doubled."] * (len(done) > 1)
    return JTest(worst.statistic, worst.df, min(1.0, len(done) * worst.pvalue)), notes
