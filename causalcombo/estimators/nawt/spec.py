"""The options of `nawt`, checked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from causalcombo.comparison.abilities import Trait, marked, require_given
from causalcombo.comparison.recipe import ESTIMATORS, Recipe
from causalcombo.errors import DataError
from causalcombo.inputs import check_flag, check_number, choose, parse_formula, right_side
from causalcombo.nuisance.blocks.units import check_blocks
from causalcombo.nuisance.censoring import Surv
from causalcombo.nuisance.learners import (
    STACK,
    Learner,
    is_learner,
    read_learner,
    read_outcome_model,
)
from causalcombo.nuisance.outcome.regression import FAMILIES
from causalcombo.nuisance.propensity.estimands import COMBINED_ATE, ESTIMANDS, Estimand
from causalcombo.nuisance.propensity.scheme import METHODS, Method

_LARGEST_ALPHA = 100


@dataclass(frozen=True)
class Spec(Recipe):
    """What to fit, after any `trim`, and what tables call it."""

    trim: tuple[float, float] | str | None = None
    aimed: bool = False

    @property
    def outcome_model(self) -> str | None:
        """Its name, unless it is the usual linear one."""
        if self.regressor is not None:
            return self.regressor.name
        return None if self.family.loss is None else self.family.name

    @property
    def cross_fitted(self) -> str | None:
        """The first argument that is the user's own learner, which needs a row for each person."""
        learners = (own for own in (self.classifier, self.regressor) if own)
        return next((own.argument for own in learners if not own.built_in), None)

    def label(self, alphas: Mapping[str, float]) -> str:
        return self.classifier.name if self.classifier else super().label(alphas)

    def full_label(self, alphas: Mapping[str, float]) -> str:
        """The name in a table: `label`, and whatever else is not the default."""
        if self.method.learned and self.outcome_model in (None, "auto"):
            return self.label(alphas) + ", AIPW" * self.estimator.regression + self.whose
        name = self.label(alphas) + f", {self.estimator.label}" * (not self.estimator.normalised)
        return name + f" ({self.outcome_model})" * bool(self.outcome_model) + self.whose

    @property
    def population(self) -> str:
        """Whom the means are about."""
        if self.aimed:
            return "the target"
        whom = {"ATT": "the treated", "ATC": "the controls", "ATO": "the overlap population"}
        return whom.get(self.estimand.name, "everyone") + " after trimming" * bool(self.trim)

    @property
    def whose(self) -> str:
        """What follows a name, if the population is not the sample's."""
        return ", for the target" if self.aimed else "" if self.trim is None else ", trimmed"

    @property
    def traits(self) -> frozenset[Trait]:
        return marked(
            {
                Trait.ONE_GROUP: len(self.estimand.arms) == 1,
                Trait.OVERLAP: self.estimand.name == "ATO",
                Trait.OUTSIDE_SCORES: self.outside_scores,
                Trait.TARGET: self.aimed,
                Trait.LEARNED: self.method.learned,
                Trait.GIVEN_SCORES: self.outside_scores and self.classifier is None,
            }
        )


def check_together(
    spec: Spec, combined: Any, reference: Any, blocks: Any, attrition: Any, surv: Surv | None
) -> None:
    """Refuse the options that the design or the estimand rules out."""
    check_blocks(blocks)
    design = {Trait.LEVELS: reference is not None, Trait.BLOCKS: blocks is not None}
    options = {
        "another estimand": spec.estimand.name != "ATE",
        "a part of the study": spec.estimand.name not in ("ATE", "AO"),
        "combined=True": combined,
        "Surv()": surv,
        "blocks=": blocks is not None,
        "given scores": Trait.GIVEN_SCORES in spec.traits,
        "propensity_model=": spec.outside_scores,
        "trim=": spec.trim,
        "attrition=": attrition is not None,
    }
    require_given(spec.traits | marked(design), options)


def read_method(method: Any, alpha: Any, *named: Any) -> Any:
    """The default, unless the call has named `alpha` or another part of the paper's model."""
    if method is not None:
        return method
    if _read_alpha(alpha) in (0.01, 0.05):
        raise DataError(
            f"alpha={alpha} would set the exponent of the weighting function. For the level of an "
            "interval, pass alpha to summary() or conf_int(). If you do mean the exponent, add "
            "method='score'."
        )
    return "auto" if all(option is None for option in (alpha, *named)) else "score"


def read_spec(
    estimand: Any,
    method: Any,
    alpha: Any,
    combined: Any,
    estimator: Any,
    gmm: Any,
    penalty: Any,
    trim: Any,
) -> Spec:
    """Check the options, alone and against each other."""
    chosen = ESTIMANDS[choose("estimand", estimand, ESTIMANDS)]
    if combined is not None and check_flag("combined", combined) and chosen.name != "ATE":
        raise DataError(f"combined=True is for estimand='ATE'; the {chosen.name} has one model.")
    method = choose("method", method, METHODS)
    updated = gmm is not None and choose("gmm", gmm, ("two-step", "cue")) == "cue"
    if updated and not METHODS[method].gmm:
        raise DataError(f"gmm='cue' is for method='both', but method is {method!r}.")
    usual = "aipw" if METHODS[method].learned else "hajek"
    estimator = usual if estimator is None else choose("estimator", estimator, ESTIMATORS)
    if METHODS[method].learned:
        given = {"penalty=": penalty is not None, "combined=True": combined}
        require_given([Trait.LEARNED], given | {"estimator=": estimator != "aipw"})
    return Spec(
        COMBINED_ATE if combined else chosen,
        METHODS[method],
        _read_alpha(alpha),
        updated,
        _read_penalty(penalty, METHODS[method]),
        estimator=ESTIMATORS[estimator],
        trim=_read_trim(trim, chosen),
    )


def _read_trim(trim: Any, estimand: Estimand) -> tuple[float, float] | str | None:
    if trim is None:
        return None
    if isinstance(trim, str) and trim.casefold() == "optimal":
        require_given([Trait.OVERLAP], {"trim='optimal'": estimand.name == "ATO"})
        return "optimal"
    if isinstance(trim, tuple | list | np.ndarray) and np.shape(np.array(trim, object)) == (2,):
        low, high = (check_number("Each end of trim", end, 0, 1) for end in trim)
        if low < high:
            return low, high
    raise DataError(
        f"trim takes 'optimal', or the range of scores to keep, as in (0.1, 0.9), not {trim!r:.60}."
    )


def read_models(spec: Spec, outcome: Any, outcome_model: Any, propensity_model: Any) -> Spec:
    """Add the outcome model, and any other source of the propensity."""
    if spec.method.learned and outcome_model is None:
        if outcome is None:
            spec = replace(spec, estimator=ESTIMATORS["hajek"])
        else:
            spec = replace(spec, regressor=STACK)
    elif outcome_model is not None:
        if isinstance(model := read_outcome_model(outcome_model, [*FAMILIES, "auto"]), Learner):
            spec = replace(spec, regressor=model)
        elif spec.method.learned:
            raise DataError(
                "method='auto' cross-fits its own outcome models, which serve 0/1 and count "
                f"outcomes too. Leave outcome_model={model!r} out, or use method='kernel', "
                "estimator='aipw'."
            )
        else:
            spec = replace(spec, family=FAMILIES[model])
    if spec.outcome_model and (outcome is None or not spec.estimator.regression):
        raise DataError("outcome_model needs outcome=, and estimator='aipw' or 'wls'.")
    if propensity_model is None:
        return spec
    given = {"alpha=": spec.alpha is not None, "penalty=": spec.penalty is not None}
    require_given([Trait.OUTSIDE_SCORES], given | {"method=": spec.method is not METHODS["score"]})
    if is_learner(propensity_model):
        classifier = read_learner("propensity_model", propensity_model, probabilities=True)
        spec = replace(spec, classifier=classifier)
    estimand = COMBINED_ATE if len(spec.estimand.models) > 1 else spec.estimand
    return replace(spec, estimand=estimand, outside_scores=True)


def _read_penalty(penalty: Any, method: Method) -> float | None:
    if penalty is None:
        return method.penalty
    number = check_number("penalty", penalty, 0, open_low=method.kernel)
    if number and method.gmm:
        raise DataError(
            "penalty= is not for method='both': its weighting matrix and J test need conditions "
            "that hold exactly. Use method='kernel', 'cb' or 'score'."
        )
    return number or None


def _read_alpha(alpha: Any) -> float | None:
    if alpha is None or (isinstance(alpha, str) and alpha.casefold() == "auto"):
        return None
    try:
        number = check_number("alpha", alpha, 0, _LARGEST_ALPHA)
    except DataError as error:
        raise DataError(f"{error} To choose it from the data, pass alpha='auto'.") from None
    return number


def read_formulas(
    formula: Any, spec: Spec, outcome: Any, outcome_formula: Any, balance: Any, attrition: Any
) -> tuple[str | None, dict[str, str]]:
    """The treatment, and each model's terms."""
    parts = parse_formula(formula)
    if parts.left is None and (spec.estimand.name != "AO" or outcome is None):
        raise DataError(
            "The formula needs the treatment on its left, as in 'treat ~ age'. Only estimand='AO' "
            "with an outcome can do without."
        )
    if attrition is not None and outcome is None:
        raise DataError("attrition= reweights for missing outcomes, so it needs outcome=.")
    formulas = {"propensity": parts.right}
    if outcome_formula is not None:
        if not spec.estimator.regression or outcome is None:
            raise DataError("outcome_formula needs outcome=, and estimator='aipw' or 'wls'.")
        left = outcome if isinstance(outcome, str) else getattr(outcome, "name", None)
        formulas["outcome"] = right_side(outcome_formula, "outcome_formula", left)
    if balance is not None:
        if not spec.method.gmm:
            raise DataError(
                "balance= adds conditions to method='both'. To balance those terms exactly, add "
                "them to the formula with method='cb'; to inspect them, use fit.balance(terms)."
            )
        formulas["balance"] = right_side(balance, "balance", parts.left)
    return parts.left, formulas
