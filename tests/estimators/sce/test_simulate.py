"""The simulated trials have the properties that their documentation states."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import causalcombo as cc
from causalcombo.datasets import simulate_noncompliance
from tests import named


@pytest.mark.parametrize("mechanism", ["ding-lu", "stuart-jo", "two-sided"])
@pytest.mark.parametrize("violation", [0.0, 2.0])
def test_a_violation_biases_only_the_candidates_that_assume_it_away(mechanism, violation):
    data = simulate_noncompliance(60_000, mechanism, violation=violation, effect=-2.0)
    table = named.sce("y ~ . + [d ~ z]", data, cov_type="HC0").candidates
    biased = abs(table.estimate - data.attrs["effect"]) > 4 * table.se
    assert set(table.index[~biased]) == ({"iv", "tsls", "ivs"} if violation else set(table.index))


def test_the_papers_compliance_models():
    assigned = simulate_noncompliance(60_000).query("z == 1")
    logit = smf.logit("d ~ x1 + x2 + x3 + x4", assigned).fit(disp=0)
    np.testing.assert_allclose(logit.params, [0, 0.5, 0.5, 1, 1], atol=0.06)
    assigned = simulate_noncompliance(60_000, "stuart-jo", uptake_shift=-1).query("z == 1")
    logit = smf.logit("d ~ x1", assigned).fit(disp=0)
    np.testing.assert_allclose(logit.params, [-0.59, 2], atol=0.08)


def test_clusters_share_their_assignment_and_part_of_the_outcome():
    data = simulate_noncompliance(20_000, "stuart-jo", clusters=400, effect=0)
    assert data.groupby("cluster").z.nunique().tolist() == [1] * 400
    shared = (data.y - data.x1).groupby(data.cluster).mean().var()
    assert shared == pytest.approx(0.2 + 0.8 / 50, rel=0.25)


@pytest.mark.parametrize("options", [{"mechanism": 3}, {"n": 0}, {"clusters": 1}])
def test_bad_arguments_are_named(options):
    with pytest.raises(cc.DataError, match=f"{next(iter(options))} must be"):
        simulate_noncompliance(**options)
