"""The default errors hardly depend on the seed, and are those of a very long plain bootstrap."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import causalcombo as cc
from tests import named
from tests.release.fits import fitted, sce

pytestmark = pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")

# From 100,000 plain draws; see sce_bootstrap.py beside it.
LIMITS = pd.read_csv(Path(__file__).parents[2] / "reference" / "sce_bootstrap.csv", index_col=0)
SMOOTH, STRATIFIED = "iv tsls pp at ps aps".split(), ["ivs", "pps", "ats"]
FORMULA = "y ~ x1 + x2 + [d ~ z]"
ROW, RNG = np.arange(1200), np.random.default_rng(0)
TRIAL = cc.datasets.simulate_noncompliance(1200, "two-sided", seed=5)
TRIAL = TRIAL.assign(w=RNG.uniform(0.5, 2, 1200), g=ROW % 150, h=ROW // 12, s=ROW % 5, k=ROW // 600)
TRIAL["pair"] = TRIAL.groupby("z").cumcount()
TRIAL["high"], TRIAL["b"] = 1 * (TRIAL.y > TRIAL.y.median()), 1 * (TRIAL.x1 > 0)
CELLS = TRIAL.groupby(["high", "b", "d", "z"]).size().rename("n").reset_index()
DESIGNS = {
    "weights": {"weights": "w"},
    "clusters": {"cluster": "g"},
    "two ways": {"cluster": ["g", "h"]},
    "survey": {"weights": "w", "cluster": "g", "strata": "s"},
    "blocks": {"blocks": "s"},
    "pairs": {"blocks": "pair", "data": TRIAL[TRIAL.groupby("pair").z.transform("size") == 2]},
    "attrition": {"attrition": "~ x3", "data": TRIAL.assign(y=TRIAL.y.mask(ROW % 7 == 0))},
    "assignment": {"assignment": "~ x1 + x3"},
    "cells": {"formula": "high ~ b + [d ~ z]", "data": cc.Cells(CELLS, count="n")},
    "weak": {"data": TRIAL.assign(z=np.where(ROW % 4, RNG.integers(2, size=1200), TRIAL.z))},
}


def fit(formula=FORMULA, data=TRIAL, **options):
    return named.sce(formula, data, **{"candidates": ["iv", "tsls", "at"]} | options)


@pytest.mark.parametrize("name", LIMITS.index)
def test_the_pinned_fits_are_near_their_limits_with_only_200_draws(name):
    """A plain bootstrap of that length has 5% of noise."""
    found, limit = fitted(name), LIMITS.loc[name].dropna()
    assert found.effect == approx(limit["effect"], abs=0.02 * limit["se"])
    assert found.se == approx(limit["se"], rel=0.02)
    for candidate, se in found.candidates.se.items():
        assert se == approx(limit[candidate], rel=0.02 if candidate in SMOOTH else 0.07)


def test_many_draws_reach_the_limit_in_every_candidate():
    found, limit = sce(n_boot=5000), LIMITS.loc["sce"]
    assert found.candidates.se.to_numpy() == approx(limit[SMOOTH + STRATIFIED], rel=0.015)
    assert found.hausman["statistic"] == approx(limit["hausman"], rel=0.04)


@pytest.mark.parametrize("design", DESIGNS)
def test_errors_vary_by_under_one_percent_in_every_design(design):
    fits = [fit(seed=seed, **DESIGNS[design]) for seed in range(4)]
    errors = np.array([[each.se, *each.candidates.se] for each in fits])
    assert (errors.std(axis=0, ddof=1) < 0.01 * errors.mean(axis=0)).all()
    sandwich = fit(cov_type="HC0", **DESIGNS[design]).candidates.se.to_numpy()
    if design == "two ways":
        # The bootstrap never goes below either way by itself.
        ways = [fit(cov_type="HC0", cluster=way).candidates.se for way in "gh"]
        sandwich = np.max([sandwich, *ways], axis=0)
    assert errors.mean(axis=0)[1:] == approx(sandwich, rel=0.025)


def test_subgroups_that_miss_units_get_the_designs_errors():
    data = TRIAL.assign(k=1 * (TRIAL.g < 60), y=TRIAL.y + TRIAL.z * (TRIAL.s - 2))
    # With 60 clusters the ratio is curved enough to leave 1.7% of noise in 500 draws.
    options = {"data": data, "by": "k", "candidates": "tsls", "n_boot": 4000, **DESIGNS["survey"]}
    drawn, sandwich = (fit(cov_type=cov_type, **options).bse for cov_type in ("bootstrap", "HC0"))
    assert drawn.to_numpy() == approx(sandwich.to_numpy(), rel=0.03)


def test_a_users_function_is_steadied_by_the_candidates_that_it_resembles():
    def followers(y, d, z, x, weights):
        rows = d == z
        return np.linalg.lstsq(np.c_[d, x][rows], y[rows], rcond=None)[0][0]

    sandwich = fit(candidates="pp", cov_type="HC0").candidates.se["pp"]
    errors = [fit(candidates=[followers], n_boot=150, seed=s).candidates.se for s in range(3)]
    assert [se["followers"] for se in errors] == approx([sandwich] * 3, rel=0.015)


def test_tsls_for_jtpas_men_has_the_published_error(jtpa):
    terms = "hsorged + black + hispanic + married + wkless13 + age2225 + age2629 + age3035"
    terms += " + age3644 + age4554 + class_tr + ojt_jsa + f2sms"
    formula, men = f"earnings ~ {terms} + [training ~ assignmt]", jtpa.query("sex == 1")
    errors = [fit(formula, men, candidates="tsls", seed=seed).se for seed in range(3)]
    assert errors == approx([893.3] * 3, rel=0.01)
