"""Lee's bounds, against trimming by hand and his formula for their errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy.stats import norm

import causalcombo as cc
from tests import named


def trial(n=1200, seed=0):
    rng = np.random.default_rng(seed)
    z, x = np.arange(n) % 2, rng.normal(size=n)
    data = pd.DataFrame({"z": z, "x": x, "d": z * (rng.random(n) < 0.7), "g": np.arange(n) // 20})
    y = np.where(rng.random(n) < 0.65 + 0.2 * z, x + rng.normal(size=n) + 0.4 * data.d, np.nan)
    return data.assign(y=y, w=rng.integers(1, 4, n))


def fit(data, right="1", outcome="y", **options):
    options = {"attrition": "~ 1", "cov_type": "HC0", "estimand": "ATE", "alpha": 0, **options}
    return named.nawt(f"z ~ {right}", data, outcome=outcome, **options)


def numbers(bounds):
    ends = [bounds.lower, bounds.upper, bounds.lower_se, bounds.upper_se]
    return np.r_[ends, bounds.conf_int().iloc[0]]


def by_hand(data, weights):
    """Walk along the sorted rows of the assigned arm, and stop part of the way through one."""
    one, other = (data.assign(m=weights)[data.z == arm].sort_values("y") for arm in (1, 0))
    one, other = (arm.assign(m=arm.m / arm.m.sum()).dropna() for arm in (one, other))
    kept, means = other.m.sum(), []
    for rows in (one, one[::-1]):
        means.append(np.diff(np.minimum(rows.m.cumsum(), kept), prepend=0) @ rows.y / kept)
    return np.array(means) - np.average(other.y, weights=other.m)


@pytest.mark.parametrize("outcome", ["y", "y.round()", "(y > 0) + 0 * y", "(y > -2) + 0 * y"])
def test_bounds_are_trimmed_means_with_ties_split(outcome):
    data = trial().eval(f"y = {outcome}", engine="python")
    found = fit(data, "x", weights="w", estimand="ATT")
    assert numbers(found.bounds())[:2] == approx(
        by_hand(data, data.w * fit(data.fillna(0), "x", weights="w", estimand="ATT").weights)
    )


def test_errors_are_lees():
    data = trial(20_000)
    one, other = (data.y[data.z == arm].dropna().to_numpy() for arm in (1, 0))
    s1, s0, n = len(one) / 10_000, len(other) / 10_000, 10_000
    found, p = fit(data).bounds(), 1 - s0 / s1
    for se, y in ((found.upper_se, one), (found.lower_se, -one)):
        cut = np.quantile(y, p)
        gap = (cut - y[y >= cut].mean()) ** 2
        # Proposition 3 of Lee (2009): the trimmed mean, its cut, the share, and the control mean.
        variance = (y[y >= cut].var() + gap * p) / (len(y) * (1 - p))
        variance += gap * ((1 - s0) / s0 + (1 - s1) / s1) / n + other.var() / len(other)
        assert se == approx(np.sqrt(variance), rel=2e-3)


def test_the_interval_runs_from_one_sided_to_two_sided():
    wide = fit(trial(20_000)).bounds()
    assert (wide.conf_int().iloc[0, 1] - wide.upper) / wide.upper_se == approx(1.645, abs=0.01)
    whole = fit(trial().dropna())
    found = whole.bounds()
    assert [found.lower, found.upper] == approx([whole.effect] * 2)
    assert found.conf_int(0.1).to_numpy() == approx(whole.conf_int(0.1).to_numpy())


def test_a_kink_gets_the_larger_error_of_its_two_sides():
    # Of the assigned, 70.5% are observed ones, and 70% of the controls are observed.
    y = np.r_[
        np.repeat([1, 0, np.nan], [705, 170, 125]), np.repeat([1, 0, np.nan], [490, 210, 300])
    ]
    found = fit(pd.DataFrame({"y": y, "z": np.repeat([1, 0], 1000)})).bounds()
    assert (found.upper, found.upper_se) == approx((0.3, np.sqrt(0.21 / 700)))
    assert found.conf_int().iloc[0, 1] > found.upper + 1.5 * norm.ppf(0.95) * found.upper_se


def test_arms_units_order_and_cells_change_nothing():
    data = trial().eval("y = y.round(1)", engine="python")
    plain = numbers(fit(data, cov_type="HC3").bounds())
    flipped = numbers(fit(data.eval("z = 1 - z"), cov_type="HC3").bounds())
    assert flipped == approx(plain[[1, 0, 3, 2, 5, 4]] * [-1, -1, 1, 1, -1, -1])
    assert numbers(fit(data.eval("y = 1e6 + 8 * y"), cov_type="HC3").bounds()) == approx(8 * plain)
    cells = cc.Cells(data.groupby(["z", "y"], dropna=False).size().reset_index(name="n"), count="n")
    assert numbers(fit(cells, cov_type="HC3").bounds()) == approx(plain)
    drawn = [fit(d, "x", cov_type="bootstrap", n_boot=300) for d in (data, data[::-1])]
    first, second = (numbers(pickle.loads(pickle.dumps(each)).bounds()) for each in drawn)
    assert first == approx(second)
    assert first[2:4] == approx(numbers(fit(data, "x").bounds())[2:4], rel=0.15)


def test_sce_bounds_the_intention_to_treat_under_its_design():
    data = trial()
    options = {"attrition": "~ x", "cov_type": "HC0", "candidates": "tsls"}
    found = named.sce("y ~ x + [d ~ z]", data, assignment="~ x", cluster="g", **options).bounds()
    assert numbers(found)[:4] == approx(numbers(fit(data, "x", cluster="g").bounds())[:4])
    uneven = data[(data.z == 1) | (data.g % 2 == 0) | (data.index % 4 == 0)]
    share = uneven.groupby("g").z.transform("mean")
    found = named.sce("y ~ [d ~ z]", uneven, blocks="g", **options).bounds()
    assert numbers(found)[:2] == approx(by_hand(uneven, 1 / share.where(uneven.z == 1, 1 - share)))


def test_groups_imputations_and_tables():
    data = trial().eval("half = g < 30")
    groups = fit(data, by="half")
    assert numbers(groups.bounds()[True]) == approx(numbers(fit(data[data.half]).bounds()))
    fits = [fit(data.assign(x=data.x + trial(seed=j).x), "x") for j in (1, 2)]
    pooled = cc.pool(fits).bounds()
    assert pooled.lower == approx(np.mean([each.bounds().lower for each in fits]))
    assert pooled.lower_se**2 > np.mean([each.bounds().lower_se ** 2 for each in fits])


def test_refusals():
    data = trial()
    with pytest.raises(cc.DataError, match="attrition='~ 1'"):
        fit(data.dropna(), attrition=None).bounds()
    with pytest.raises(cc.DataError, match="two levels"):
        fit(data.eval("z = z + d"), reference=0).bounds()
    means = data.groupby(["z", "g", data.y.isna().rename("lost")]).y.agg(["mean", "std", "size"])
    cells = cc.Cells(means.reset_index(), count="size", sd="std")
    with pytest.raises(cc.DataError, match="cells of means"):
        fit(cells, outcome="mean").bounds()
