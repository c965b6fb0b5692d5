"""A named model on `Large` data is the one in memory, errors and all."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import causalcombo as cc
from causalcombo.inference import summed
from tests.large.rows import TERMS, both, quietly, study

pytestmark = pytest.mark.usefixtures("small_blocks")
FORMULA, IV = f"t ~ {TERMS}", f"v ~ {TERMS} + [d ~ t]"


def check(ours, theirs):
    assert ours.nobs == theirs.nobs and list(ours.params.index) == list(theirs.params.index)
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "cb"},
        {"method": "cb", "estimand": "ATE", "weights": "w", "cluster": "site"},
        {"alpha": 0, "estimand": "ATC", "cov_type": "HC0"},
        {"alpha": 2, "cluster": "site"},
        {"alpha": 1, "estimand": "ATE", "combined": True, "weights": "w"},
        {"method": "score", "estimand": "ATO", "cov_type": "HC0", "cluster": "site"},
    ],
    ids=str,
)
def test_logits_and_balancing(options):
    theirs, ours = both(cc.nawt, FORMULA, study(), outcome="y", **options)
    assert isinstance(ours, cc.LargeResult)
    check(ours, theirs)
    assert_frame_equal(ours.balance(), theirs.balance(), rtol=1e-6)
    assert_allclose(ours.ess, theirs.ess, rtol=1e-6)
    assert_allclose(
        ours.means_table[["estimate", "se"]], theirs.means_table[["estimate", "se"]], 1e-6
    )
    if "cov_type" not in options:
        assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (IV, {}),
        (IV, {"weights": "w", "cluster": "site"}),
        ("v ~ poly(a, 2) + [I(d + (b > 1)) ~ t] | g", {"cov_type": "HC0"}),
        ("v ~ 1", {"treatment": "d", "instrument": "t"}),
    ],
)
def test_two_stage_least_squares(formula, options):
    theirs, ours = both(cc.sce, formula, study(), candidates="tsls", **options)
    check(ours, theirs)
    assert_allclose(ours.first_stage[:2], theirs.first_stage[:2], rtol=1e-3)


def test_questions():
    theirs, ours = both(cc.nawt, FORMULA, study().round({"y": 3}), outcome="y", method="cb")
    for ask in (
        lambda fit: fit.ratio(),
        lambda fit: fit.distribution([-2.5, 0.3, 2]),
    ):
        check(mine := ask(ours), other := quietly(ask, theirs))
        assert_allclose(mine.conf_int(), other.conf_int(), rtol=1e-3)
    mine, other = (quietly(fit.quantiles, [0.1, 0.5]) for fit in (ours, theirs))
    assert_allclose(mine.params, other.params)
    assert_allclose(mine.conf_int(), other.conf_int(), rtol=0.005)
    assert_frame_equal(ours.balance("~ a:b + w"), theirs.balance("~ a:b + w"), rtol=1e-6)


def test_compliers_distribution_and_quantiles():
    theirs, ours = both(cc.sce, "v ~ [d ~ t]", study(), candidates="tsls")
    assert_allclose(ours.means, theirs.means, rtol=1e-6)
    assert_allclose(ours.distribution([0, 2]).params, theirs.distribution([0, 2]).params, rtol=1e-6)
    assert_allclose(
        ours.quantiles(0.5).tidy().iloc[:, 1:3], theirs.quantiles(0.5).tidy().iloc[:, 1:3], 0.05
    )


@pytest.mark.parametrize("cluster", [None, "site"])
def test_groups_and_the_clusters_that_they_share(cluster):
    data = study()
    data["y"] += data.t * np.random.default_rng(1).normal(size=40)[data.site]
    data["g"] = data.g.mask(data.index < 9).where(data.index % 2 == 0, data.g + " ")
    options = {"outcome": "y", "method": "cb", "by": "g", "cluster": cluster}
    theirs, ours = both(cc.nawt, "t ~ a + b", data, **options)
    check(ours, theirs)
    assert_allclose(ours.cov_params(), theirs.cov_params(), rtol=1e-6, atol=1e-12)
    assert_allclose(ours.ratio().cov_params(), theirs.ratio().cov_params(), rtol=1e-6, atol=1e-12)
    assert_allclose(ours.quantiles(0.5).params, theirs.quantiles(0.5).params)
    assert len(set(map(len, (fit.params for fit in ours.distribution().fits.values())))) == 1
    assert "Dropped 5 rows in which g is missing" in str(ours.summary())


def test_rare_levels_gaps_and_separated_rows():
    data = study()
    data.loc[5990:, "g"], data.loc[5990:, "t"] = "late", [0, 0, 0, 0, 0, 0, 0, 1, 1, 0]
    data.loc[5980:5984, ["g", "t"]] = "controls", 0
    data = data.assign(a=data.a.mask(data.index % 50 == 1), w=data.w * (data.index % 70 > 0))
    data = data.assign(y=1e9 + data.y.mask(data.index % 60 == 2), twice=2 * data.b)
    options = {"outcome": "y", "method": "cb", "weights": "w", "cov_type": "HC0"}
    theirs, ours = both(cc.nawt, f"{FORMULA} + twice", data, **options)
    check(ours, theirs)
    for said in ("220 rows with missing values (a 120, y 100)", "zero weight", "collinear"):
        assert said in " ".join(str(ours.summary()).split())


def test_identical_rows_and_a_rare_treatment():
    rng = np.random.default_rng(2)
    a, b = rng.integers(3, size=(2, 30_000))
    t = 1 * (rng.random(30_000) < 0.001 * (1 + a))
    data = pd.DataFrame({"a": a, "b": b, "t": t, "y": rng.random(30_000) < 0.1 * (1 + a + t)})
    theirs, ours = both(cc.nawt, "t ~ a * b", data, outcome="y", alpha=0)
    check(ours, theirs)
    check(ours.odds_ratio(), theirs.odds_ratio())


@pytest.mark.parametrize(("size", "room", "pools"), [(3, 2**12, False), (20, 2**14, True)])
def test_more_clusters_than_there_is_room_for(size, room, pools, monkeypatch):
    monkeypatch.setattr(summed, "_ROOM", 2**13 if not pools else room)
    data = study().assign(family=np.arange(6000) // size)
    data["y"] += data.t * np.random.default_rng(3).normal(size=6000)[data.family]
    formula = "t ~ a * b * g" if pools else FORMULA
    theirs, ours = both(cc.nawt, formula, data, outcome="y", method="cb", cluster="family")
    assert ours.se == pytest.approx(theirs.se, rel=0.2 if pools else 0.005)
    assert ("joined at random into 64" in " ".join(ours._core.notes)) == pools
