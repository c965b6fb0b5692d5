"""The options that a type checker sees are those that the estimators take."""

import inspect
from importlib import import_module
from typing import get_args, get_type_hints

import pytest

import causalcombo as cc
from causalcombo.estimators.did.adjusted import RECIPES
from causalcombo.estimators.late_2rd.methods import METHODS as REGIME_METHODS
from causalcombo.nuisance.propensity.estimands import ESTIMANDS
from causalcombo.nuisance.propensity.scheme import METHODS


def front_end(name):
    return import_module(f"causalcombo.estimators.{name}.api")


@pytest.mark.parametrize("name", ["nawt", "sce", "late_2rd", "did"])
def test_the_overloads_have_every_option_with_its_type(name):
    estimator = inspect.unwrap(getattr(cc, name))
    hints, parameters = get_type_hints(estimator), inspect.signature(estimator).parameters
    options = {k: hints[k] for k, p in parameters.items() if p.kind is p.KEYWORD_ONLY}
    # These choose among the overloads, or are required, so each overload lists them itself.
    apart = ("by", "reference", "time", "outcome")
    declared = {k: v for k, v in options.items() if k not in apart}
    assert get_type_hints(front_end(name).Options) == declared


def test_the_literals_are_the_choices():
    assert set(get_args(front_end("nawt").Method)) == set(METHODS)
    assert set(get_args(front_end("nawt").Estimand)) == set(ESTIMANDS)
    assert set(get_args(front_end("late_2rd").Method)) == set(REGIME_METHODS)
    assert set(get_args(front_end("did").Method)) == set(RECIPES)
