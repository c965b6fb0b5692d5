"""Randomisation within blocks, against the textbook formulas."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats

import causalcombo as cc
from tests import named

PLAIN, ADJUSTED = "y ~ [d ~ z]", "y ~ x + [d ~ z]"


def blocked(sizes, assigned, seed=0, members=1, compliers=0.75):
    rng = np.random.default_rng(seed)
    block = np.repeat(np.arange(len(sizes)), sizes)
    z = pd.Series(block).groupby(block).cumcount() < np.broadcast_to(assigned, len(sizes))[block]
    unit = np.repeat(np.arange(len(block)), members)
    block, z, x = block[unit], 1 * z.to_numpy()[unit], rng.normal(size=len(unit))
    d = z * (rng.random(len(z)) < compliers)
    y = 2 * rng.normal(size=len(sizes))[block] + x + d + rng.normal(size=len(z))
    frame = pd.DataFrame({"y": y, "x": x, "d": d, "z": z, "block": block, "unit": unit})
    return frame.assign(w=rng.integers(1, 4, len(z)))


SITES = blocked([80, 200, 120, 100], [40, 40, 90, 50])
MIXED = blocked([2] * 40 + [4] * 10 + [30, 5], [1] * 40 + [2] * 10 + [10, 1], members=2)


def neyman(data, column):
    cells = data.groupby(["block", "z"])[column]
    share = data.block.value_counts(normalize=True)
    gaps = cells.mean().unstack().diff(axis=1)[1]
    return share @ gaps, np.sqrt(share**2 @ (cells.var() / cells.size()).groupby("block").sum())


@pytest.mark.parametrize("data", [SITES, blocked([4] * 30, 2)], ids=["sites", "fours"])
@pytest.mark.parametrize("cov_type", ["HC0", "HC3", "bootstrap"])
def test_estimates_and_errors_are_neymans(data, cov_type):
    fit = named.sce(PLAIN, data, blocks="block", candidates="tsls", cov_type=cov_type, n_boot=1000)
    uptake = neyman(data, "d")[0]
    assert fit.effect == approx(neyman(data, "y")[0] / uptake)
    expected = neyman(data.assign(e=data.y - fit.effect * data.d), "e")[1] / uptake
    assert fit.se == approx(expected, rel={"HC0": 1e-9, "HC3": 0.03, "bootstrap": 0.06}[cov_type])
    if cov_type != "HC3":
        assert_allclose(fit.intention_to_treat, neyman(data, "y"))
        assert_allclose(fit.first_stage.iloc[:2], neyman(data, "d"))


@pytest.mark.parametrize("members", [1, 3])
def test_pairs_give_the_paired_t_test(members):
    data = blocked([2] * 60, 1, members=members, compliers=1)
    fit = named.sce(PLAIN, data, blocks="block", cluster="unit", cov_type="HC0")
    means = data.groupby(["block", "z"]).y.mean().unstack()
    assert_allclose(
        fit.conf_int().iloc[0], stats.ttest_rel(means[1], means[0]).confidence_interval()
    )
    assert_allclose(fit.anderson_rubin().iloc[0], fit.conf_int().iloc[0])
    text = fit.summary().as_text()
    assert "60 (block)" in text and "120 (unit)" in text and "Strata" not in text


def test_tsls_and_means_are_those_under_the_block_weights():
    totals = SITES.eval("wz = w * z").groupby("block")[["wz", "w"]].transform("sum")
    share = totals.wz / totals.w
    weights = SITES.w * (SITES.z / share + (1 - SITES.z) / (1 - share))
    fit = named.sce(ADJUSTED, SITES, blocks="block", weights="w", cov_type="HC0")
    for left, own in (("y", fit.candidates.estimate["tsls"]), ("I(y * d)", fit.means["treated"])):
        peer = IV2SLS.from_formula(f"{left} ~ 1 + x + [d ~ z]", SITES, weights=weights).fit()
        assert own == approx(peer.params["d"])
    repeated = named.sce(
        ADJUSTED, SITES.loc[SITES.index.repeat(SITES.w)], blocks="block", n_boot=20
    )
    assert_allclose(repeated.candidates.estimate, fit.candidates.estimate)


def test_influence_is_the_derivative():
    def fit(weights):
        options = {"anchor": "aps", "candidates": "aps", "cov_type": "HC0", "weights": weights}
        return named.sce(ADJUSTED, SITES, blocks="block", **options)

    step = 1e-5 * np.random.default_rng(0).normal(size=len(SITES))
    moved = (fit(SITES.w * (1 + step)).effect - fit(SITES.w * (1 - step)).effect) / 2
    assert fit("w").influence["CACE"] @ step == approx(moved, rel=1e-4)


def test_hc3_is_the_stratified_jackknife():
    data = blocked([8] * 5, 4, members=3).sample(frac=0.8, random_state=0)
    options = {"blocks": "block", "candidates": "tsls", "weights": "w"}
    fit = named.sce(ADJUSTED, data, cluster="unit", cov_type="HC3", **options)
    units = data.groupby("unit")[["block", "z"]].first()
    # The jackknife keeps each block's weight, and shares it among the units that are left.
    total = data.groupby(["block", "z"]).w.transform("sum")
    for unit in units.index:
        rest = data[data.unit != unit]
        rest = rest.assign(w=rest.w * total / rest.groupby(["block", "z"]).w.transform("sum"))
        units.loc[unit, "effect"] = named.sce(ADJUSTED, rest, cov_type="HC0", **options).effect
    cells = units.groupby(["block", "z"]).effect
    assert fit.se == approx(
        np.sqrt((cells.var() * (cells.size() - 1) ** 2 / cells.size()).sum()), 0.1
    )


@pytest.mark.parametrize("bias", ["raw", "split"])
def test_row_order_and_labels_do_not_matter(bias):
    other = MIXED.sample(frac=1, random_state=1).assign(
        block=lambda f: "b" + (99 - f.block).astype(str)
    )
    options = {"blocks": "block", "cluster": "unit", "bias": bias, "n_boot": 50}
    first, second = (named.sce(ADJUSTED, data, **options) for data in (MIXED, other))
    assert (first.effect, first.se) == approx((second.effect, second.se))


BIG = blocked([150] * 8, [50, 75] * 4).assign(
    g=lambda f: f.index % 60, h=lambda f: f.index % 47, s=lambda f: f.index % 3
)
DESIGNS = {
    "both arms in a cluster": (BIG.assign(g=BIG.block * 15 + BIG.index % 15), {"cluster": "g"}),
    "crossing clusters": (BIG, {"cluster": "g"}),
    "two-way": (BIG, {"cluster": ["g", "h"]}),
    "crossing strata": (BIG, {"strata": "s"}),
    "strata of blocks": (BIG.assign(s=BIG.block % 2), {"strata": "s"}),
    "clusters of pairs": (blocked([2] * 300, 1).assign(g=lambda f: f.block // 5), {"cluster": "g"}),
}


@pytest.mark.parametrize(("data", "options"), DESIGNS.values(), ids=DESIGNS)
def test_every_design_keeps_the_gain_from_blocking(data, options):
    options = options | {"blocks": "block", "candidates": "tsls", "n_boot": 200}
    errors = [
        named.sce(ADJUSTED, data, cov_type=c, **options).se for c in ("HC0", "HC3", "bootstrap")
    ]
    # The noise has variance 1 within blocks, and 5 in all.
    assert_allclose(errors, 2 / 0.75 / np.sqrt(len(data)), rtol=0.3)


def test_a_block_with_one_arm_is_named_and_left_out():
    data = SITES[(SITES.block != 1) | (SITES.z == 1)]
    formula, options = "y ~ x + C(block) + [d ~ z]", {"blocks": "block", "n_boot": 30}
    with pytest.warns(cc.CausalComboWarning, match=r"1 of the 4 blocks of 'block' \(1\).* 40 rows"):
        fit = named.sce(formula, data, **options)
    clean = named.sce(formula, data[data.block != 1], **options)
    assert (fit.effect, fit.se, fit.nobs) == approx((clean.effect, clean.se, clean.nobs))
    assert fit.influence["CACE"].isna().equals(data.block == 1)


def test_refusals():
    pairs = blocked([2] * 60, 1).assign(g=lambda f: f.index % 7)
    with pytest.raises(cc.DataError, match="cut across 'g', and 60 of them"):
        named.sce(PLAIN, pairs, blocks="block", cluster="g")
    with pytest.raises(cc.DataError, match=r"None of the 120 blocks .* cluster="):
        named.sce(PLAIN, pairs, blocks="unit")
    with pytest.raises(cc.DataError, match="block of each combination"):
        named.sce(PLAIN, pairs, blocks=["block", "g"])
    with pytest.raises(cc.DataError, match="add the blocks to assignment="):
        named.sce(PLAIN, pairs, blocks="block", assignment="~ x")


@pytest.mark.parametrize("term", ["C(block)", "block", "name"])
def test_the_warning_points_to_the_factor(term):
    data = SITES.assign(name="site" + SITES.block.astype(str))
    column = "name" if term == "name" else "block"
    with pytest.warns(cc.CausalComboWarning, match=f"blocks='{column}'"):
        named.sce(f"y ~ x + {term} + [d ~ z]", data, cov_type="HC0")
    named.sce(f"y ~ x + {term} + [d ~ z]", data, cov_type="HC0", blocks=column)


def test_joint_fits_line_up_their_blocks():
    options = {"candidates": "tsls", "cov_type": "HC0"}
    data = blocked([2] * 200, 1)
    fits = {
        "once": named.sce(PLAIN, data, blocks="block", **options),
        "twice": named.sce(PLAIN, data.assign(y=2 * data.y).iloc[::-1], blocks="block", **options),
    }
    cov = cc.joint(fits, independent=False).cov_params()
    assert_allclose(cov.iloc[0, 1:] / np.sqrt(cov.iloc[0, 0] * np.diag(cov)[1:]), 1)
    with pytest.raises(cc.DataError, match="not on one footing"):
        cc.joint(fits | {"unblocked": named.sce(PLAIN, data, **options)})
