"""What each design and method cannot do, in one table. Whatever it does not list works.

A fit has some *traits*. Each rules out some questions or options, and gives the reason with its
remedy, in which ``{}`` stands for what was asked.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from enum import Enum, auto

from causalcombo.errors import DataError, EstimationError


class Trait(Enum):
    """What sets a fit apart from two groups of people who each have a number for an outcome."""

    UNLINKED = auto()  # outcomes and treatments come from separate samples
    ONE_GROUP = auto()  # a mean with missing outcomes, or one level's
    LEVELS = auto()  # a treatment with a `reference` level
    CENSORED = auto()  # a time to an event
    UNCENSORED = auto()
    CELL_MEANS = auto()
    COMPLETE = auto()  # the rows that lack the outcome were dropped, if there were any
    BLOCKS = auto()
    DETERMINED = auto()  # the covariates determine the instrument
    OVERLAP = auto()  # the estimand is the ATO
    LEARNED = auto()  # the weights are the default's
    GIVEN_SCORES = auto()
    OUTSIDE_SCORES = auto()  # they were given, or are a classifier's
    PENALISED_CURVE = auto()  # one of Shinoda and Hoshino's, with a kernel
    TUNED_CURVE = auto()  # any of theirs
    TARGET = auto()  # the rows are weighted to another population
    DOSE = auto()  # the treatment has more than two values
    NO_ARMS = auto()  # the instruments make no two arms, or factors are absorbed
    SEVERAL = auto()  # there are several instruments
    TREND = auto()  # a comparison population's change is taken out
    COHORTS = auto()  # a difference in differences


_DISTRIBUTIONS = ("distribution()", "quantiles()")
_CENSORED = "{} is not for a Surv outcome, which the censored rows lack. "
_TWO_LEVELS = " For that option, keep the rows of two levels and name one as treated=."
_KERNEL = " Leave {} out, or use method='kernel'."

LIMITS: Mapping[Trait, Mapping[tuple[str, ...], str]] = {
    Trait.DOSE: {
        ("compliance", "means", "quantiles()", "Surv()", "share="): "{} is for a treatment with "
        "two values. With more, only the effect of one more unit is identified, and no level of "
        "the outcome by itself.",
        ("The paper's method",): "{} is for a treatment with two values. Leave method= out.",
    },
    Trait.NO_ARMS: {
        (
            *("compliance", "means", "quantiles()", "bounds()", "projection()", "effect_curve()"),
            *("weights", "ess", "balance()", "intention_to_treat", "Surv()", "assignment="),
            *("attrition=", "target=", "a learner of your own"),
        ): "{} needs two arms: one instrument with two values, and no factor that is absorbed. "
        "Groups can be compared through by=.",
        ("blocks=",): "{} needs two arms. Absorb the blocks instead, as in 'y ~ [d ~ z] | block'.",
        ("the bootstrap", "bias='split'"): "{} needs two arms to draw from, and would undo what "
        "UJIVE leaves out. Leave it out, and n_boot= too.",
    },
    Trait.SEVERAL: {
        ("adjusted_intention_to_treat", "A direct effect"): "{} is for one instrument. Each one's "
        "own effects are in .instruments.",
    },
    Trait.TREND: {
        ("distribution()",): "Means that change alike do not make the shares below each threshold "
        "change alike, so trend= gives no distribution. To assume it of one threshold, fit that as "
        "the outcome, as in 'I(y <= 10) ~ x'.",
        ("The paper's method",): "{} has no trend. Leave method= out.",
    },
    Trait.COHORTS: {
        ("the bootstrap",): "did has no bootstrap, as draws would lose small cohorts. Its default "
        "error is the jackknife, and conf_int(simultaneous=True) gives bands.",
        ("cells with unit=",): "Cells do not follow a unit over time. Leave unit= out and pass it "
        "as cluster=, which takes them as cross sections.",
    },
    Trait.UNLINKED: {
        ("quantiles()",): "Unlinked samples do not identify quantiles: they give the difference "
        "between the two distributions, and neither by itself. Use distribution(), which has that.",
    },
    Trait.CENSORED: {
        _DISTRIBUTIONS: _CENSORED + "Use survival(), which has the times' distribution.",
        ("bounds()",): _CENSORED + "To let censoring depend on terms, pass attrition=.",
        ("sensitivity()",): _CENSORED
        + "Fit a 0/1 outcome, at a time to which everyone was followed.",
    },
    Trait.UNCENSORED: {
        ("survival()", "restricted_mean()"): "{} is for a time to an event. Fit the outcome "
        "'Surv(time, event)', with horizon=.",
    },
    Trait.DETERMINED: {
        ("target=",): "The covariates determine the instrument, so only the formula's own form "
        "identifies an effect, and weights cannot take it to a {}.",
        ("projection()", "effect_curve()", "bounds()"): "The covariates determine the instrument, "
        "so the arms have no like people from whom {} could learn. Groups can be compared through "
        "by=.",
    },
    Trait.COMPLETE: {
        ("bounds()",): "{} needs the rows that lack the outcome, which this fit does not keep. Fit "
        "a treatment and an outcome with attrition='~ 1', or with any other terms there.",
    },
    Trait.ONE_GROUP: {
        ("effect_curve()", "given="): "{} is for the contrast of two groups, and this fit weights "
        "one. For a treatment with several levels, use projection(), or fit the rows of two.",
        ("ratio", "odds ratio"): "This fit has one mean, and a {} needs two.",
        ("bounds()",): "{} trims one of two arms. Fit the rows of two levels.",
        ("blocks=", "Surv()"): "{} is for comparing groups, and estimand='AO' has only one.",
        ("attrition=",): "{} is for a treatment and missing outcomes together. With "
        "estimand='AO' the formula already models who is missing.",
    },
    Trait.LEVELS: {
        ("effect_curve()", "bounds()"): "A contrast of levels has no {}, as it is not one level's "
        "less another's. Fit the rows of two levels.",
        ("another estimand",): "reference= weights every level to everyone, so its estimand is "
        "'ATE'." + _TWO_LEVELS,
        ("combined=True",): "reference= fits a model for each level, so it cannot be {}."
        + _TWO_LEVELS,
        ("trim=",): "reference= has a score for each level, and so no one range to {} on."
        + _TWO_LEVELS,
        ("given scores",): "reference= needs a score for each level, so its propensity_model must "
        "be a classifier." + _TWO_LEVELS,
    },
    Trait.CELL_MEANS: {
        (*_DISTRIBUTIONS, "bounds()"): "{} needs the outcome's distribution, which cells of means "
        "have lost. Fit the rows, or cells that count the people with each value of the outcome, "
        "without sd=.",
    },
    Trait.BLOCKS: {
        ("target=",): "Blocks weight each arm to its own block, which undoes the weights for {}. "
        "Leave blocks= out. If the chance of treatment differs by block, add the blocks to the "
        "formula as a factor, which the target may lack; for pairs, pass cluster=.",
        ("sensitivity()",): "{} is about confounders, which randomisation in blocks= rules out. If "
        "you doubt that, leave blocks= out and add the blocks to the formula as a factor.",
        ("propensity_model=", "trim="): "blocks= says that everyone in a block had the same chance "
        "of treatment, so {} has nothing to act on. If covariates set that chance, leave blocks= "
        "out and add the blocks to the formula as a factor, as in 't ~ C(site) + x'.",
    },
    Trait.OVERLAP: {
        ("sensitivity()",): "The ATO's population is set by the propensity, so a confounder would "
        "change the estimand itself and there is no bound. Use estimand='ATE' with trim='optimal'.",
        ("trim='optimal'",): "{} is not for the ATO, whose weights already give the least "
        "variance.",
    },
    Trait.LEARNED: {
        ("penalty=",): "method='auto' sets its own penalties." + _KERNEL,
        ("combined=True",): "method='auto' weights each group to everyone." + _KERNEL,
        ("estimator=",): "method='auto' adds outcome models, as 'aipw' does." + _KERNEL,
    },
    Trait.TARGET: {
        ("a part of the study",): "target= names the population, so its estimand is 'ATE'. For "
        "the target's treated, pass only those rows as the target.",
        ("trim=",): "target= names the population, so leave {} out, and narrow the target.",
        ("sensitivity()",): "{} is about the study's own people. Ask a fit without target=.",
    },
    Trait.OUTSIDE_SCORES: {
        ("plot('omega')",): "With propensity_model= there is no weighting function to plot.",
        ("method=", "alpha=", "penalty="): "propensity_model= takes the place of the logit, so "
        "method=, alpha= and penalty= have nothing to act on. Leave them out.",
    },
    Trait.PENALISED_CURVE: {
        ("mean_effect()",): "The penalty of this method biases a mean by more than its error "
        "shows. Use the default method, or basis='linear'.",
    },
    Trait.TUNED_CURVE: {
        ("a ranking",): "This method's curve is tuned on all rows, so it cannot rank them fairly. "
        "Use the default method.",
    },
    Trait.GIVEN_SCORES: {
        ("benchmark=",): "A benchmark refits the propensity without a covariate, which given "
        "scores do not allow. Pass the classifier as propensity_model, or state the shares.",
    },
}
# These are found in the data, where the others follow from the call.
_FOUND = {Trait.DETERMINED}
_KNOWN = {name for limits in LIMITS.values() for names in limits for name in names}


def marked(traits: Mapping[Trait, object]) -> frozenset[Trait]:
    """Those of the `traits` whose value is true."""
    return frozenset(trait for trait, holds in traits.items() if holds)


def objections(traits: Collection[Trait], asked: str) -> Iterator[tuple[Trait, str]]:
    """Each of the `traits` that rules out what was `asked`, with its reason."""
    for trait, limits in LIMITS.items():
        for ruled_out, reason in limits.items() if trait in traits else ():
            if asked in ruled_out:
                yield trait, reason.format(asked)


def require(traits: Collection[Trait], *asked: str) -> None:
    """Refuse the first of the questions or options that one of the `traits` rules out."""
    assert _KNOWN.issuperset(asked), asked
    for trait, reason in (found for each in asked for found in objections(traits, each)):
        raise (EstimationError if trait in _FOUND else DataError)(reason)


def require_given(traits: Collection[Trait], options: Mapping[str, object]) -> None:
    """The same for those of the `options` whose value is true."""
    require(traits, *(name for name, given in options.items() if given))
