"""Fits of several estimates each, and of different kinds of error, in one covariance."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import causalcombo as cc
from causalcombo.combining.joint import stack_of
from tests import named
from tests.inputs.harness import make_trial

DATA = make_trial(900)


def together(**parts):
    stack = stack_of(parts, None)[0]
    names = [f"{key} {name}" for key, part in parts.items() for name in part.names]
    return stack.of_estimates(names, list(parts.values()))


def levels(data, outcome="y", **options):
    return named.nawt("region ~ age", data, outcome=outcome, reference="East", **options)._inference


@pytest.mark.parametrize("options", [{"cov_type": "HC0"}, {"cluster": "g"}])
def test_every_estimate_of_each_fit_is_stacked(options):
    both = together(a=levels(DATA, **options), b=levels(DATA, "income", **options))
    gap, contrast = levels(DATA, "y - income", **options), np.c_[np.eye(2), -np.eye(2)]
    assert contrast @ both.cov @ contrast.T == approx(gap.cov)
    assert both.contrast_df(contrast) == approx(gap.each_df)


def test_a_bootstrap_keeps_its_covariance_and_its_copy_adds_nothing():
    drawn = levels(DATA, cov_type="bootstrap", n_boot=40)
    assert together(a=drawn, b=drawn).cov == approx(np.tile(drawn.cov, (2, 2)))


def test_sparse_stacks_have_the_degrees_of_freedom_of_their_values():
    fits = [named.nawt("d ~ 1", DATA[100 * j :][:150], outcome="y") for j in range(8)]
    values = [fit._inference.linear.held_out[0][:, 0] for fit in fits]
    series = [pd.Series(v, fit.influence.index) for v, fit in zip(values, fits, strict=True)]
    weights = np.arange(8.0) - 3
    summed = pd.concat(series, axis=1).fillna(0) @ weights
    test = cc.joint(fits).t_test(weights)
    assert test.sd.item() ** 2 == approx(summed @ summed)
    assert test.df_denom == approx((summed @ summed) ** 2 / (summed**4).sum())


@pytest.mark.parametrize("other", [{"cov_type": "HC0"}, {"cov_type": "bootstrap", "n_boot": 20}])
def test_a_fit_is_perfectly_correlated_with_itself_under_another_error(other):
    fits = [named.nawt("d ~ age + income", DATA, outcome="y", **own) for own in ({}, other)]
    assert cc.joint(fits).cov_params().iloc[0, 1] == approx(fits[0].se * fits[1].se)


def test_a_result_records_what_it_compared():
    data = DATA.assign(arm=np.where(DATA.d, "drug", "placebo"))

    def compared(treatment, **options):
        return named.nawt(f"{treatment} ~ age", data, **options)._inference.sampling.compared

    drug = compared("arm", treated="drug")
    assert drug.codings == {"treatment": ("placebo", "drug")} and not drug.difference(drug)
    assert "'placebo' against 'drug'" in drug.difference(compared("arm", treated="placebo"))[1]
    assert "the treatment 'z'" in compared("d").difference(compared("z"))[1]
