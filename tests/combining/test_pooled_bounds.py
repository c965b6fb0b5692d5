"""Sensitivity of pooled results and of a treatment's levels."""

import numpy as np
import pytest
from pytest import approx

import causalcombo as cc
from tests import named
from tests.combining.test_composite import SCE, SETS, TRIAL, imputed, levels, rubin


@pytest.mark.parametrize("options", [{"alpha": 0}, {"method": "cb", "cluster": "g"}])
def test_two_levels_have_the_bounds_of_the_ate(options):
    def bounds(**more):
        fit = named.nawt("d ~ age + income", TRIAL, outcome="y", **options, **more)
        return fit.sensitivity([0.02, 0.1], benchmark="age")

    own, expected = bounds(reference=0)[1], bounds(estimand="ATE")
    assert own.table.to_numpy() == approx(expected.table.to_numpy())
    assert own.breakdown == approx(expected.breakdown)


def test_a_contrasts_bias_has_the_scale_of_its_two_levels():
    fit = levels(method="cb")
    x, squares = np.c_[np.ones(len(TRIAL)), TRIAL[["age", "income"]]], np.zeros(2)
    for level in ("North", "East"):
        rows = (TRIAL.region == level).to_numpy()
        residual, weights = np.linalg.lstsq(x[rows], TRIAL.y[rows], None)[1][0], fit.weights[rows]
        squares[0] += residual * rows.sum() / (rows.sum() - 3) / len(TRIAL)
        squares[1] += len(TRIAL) * (weights**2).sum() / weights.sum() ** 2
    most = fit.sensitivity(0.2, 0.5)["North"].table.most.item()
    assert most - fit.params["ATE[North]"] == approx(np.sqrt(0.2 * squares.prod()))


def test_pooled_bounds_are_the_pool_of_each_data_sets():
    fits = imputed()
    pooled, each = cc.pool(fits), [fit.sensitivity([0, 0.05]).table for fit in fits]
    table = pooled.sensitivity([0, 0.05]).table
    assert table[["lower", "upper"]].iloc[0].tolist() == approx(pooled.conf_int().iloc[0].tolist())
    quantiles = [(fit.conf_int()[1].item() - fit.effect) / fit.se for fit in (*fits, pooled)]
    errors = np.array([(t.upper - t.most)["5%"] for t in (*each, table)]) / quantiles
    assert (table.most["5%"], errors[-1]) == approx(
        rubin([t.most["5%"] for t in each], errors[:-1] ** 2)
    )
    shares = [fit.sensitivity(benchmark="income").table.outcome.item() for fit in fits]
    assert pooled.sensitivity(benchmark="income").table.outcome.item() == approx(np.mean(shares))
    nested = cc.pool([levels(data, by="odd", alpha=0) for data in SETS[:2]]).sensitivity(0.05)
    assert cc.table(nested).as_frame().shape == (4, 6)


def test_pooled_direct_effects_are_near_the_pool_of_each_data_sets():
    fits = imputed(SCE)
    each, table = [fit.sensitivity(0.3).table for fit in fits], cc.pool(fits).sensitivity(0.3).table
    expected = rubin([t.estimate.item() for t in each], [t.se.item() ** 2 for t in each])
    # It is a ratio of pooled terms, and so is their pooled ratio only to first order.
    assert (table.estimate.item(), table.se.item()) == approx(expected, rel=1e-3)
