"""Groups that lose their outcomes at different rates get a warning, and others only a count."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import causalcombo as cc
from causalcombo.inference import Sampling, ScoreTest
from tests import named

RATES = r"130 of 1,000 control rows \(13.0%\) and 380 of 1,000 treated rows \(38.0%\)"


def study(*losses, column="y"):
    """A thousand rows a group, of which each group's first `losses` lack the column."""
    rng, size = np.random.default_rng(0), 1000 * len(losses)
    t, place = np.divmod(np.arange(size), 1000)
    data = pd.DataFrame({"t": t, "x": rng.integers(0, 4, size), "place": place})
    data["y"] = data.t + data.x + rng.normal(size=size)
    return data.assign(**{column: data[column].mask(place < np.array(losses)[t])})


def said(*args, **options):
    with pytest.warns(cc.CausalComboWarning) as caught:
        named.nawt(*args, **{"outcome": "y"} | options)
    (warning,) = caught
    return str(warning.message)


def flat(fit):
    return " ".join(str(fit.summary()).split())


@pytest.mark.parametrize(
    "options",
    [{}, {"trim": (0.3, 0.7)}, {"outcome": "y - x"}, {"estimand": "ATE"}, {"missing": "indicator"}],
)
def test_unequal_losses_warn_and_the_remedy_ends_it(options):
    data = study(130, 380)
    with pytest.warns(cc.CausalComboWarning, match=f"different rates.*{RATES}.*attrition='~"):
        named.nawt("t ~ x", data, **{"outcome": "y"} | options)
    assert named.nawt("t ~ x", data, **{"outcome": "y"} | options, attrition="~ x").nobs == 2000


def test_cells_labels_and_lost_weights_or_clusters_give_the_same_warning():
    data = study(130, 380)
    rows, seen = said("t ~ x", data), data.y.notna()
    assert said("t ~ x", cc.collapse(data, ["t", "x"], "y")) == rows
    assert said("t ~ x", data.assign(t=data.t.map({0: "b", 1: "a"})), treated="a") == rows
    assert said("t ~ x", data.assign(w=np.where(seen, 2.0, np.nan)), weights="w") == rows
    assert said("t ~ x", data.assign(g=data.index.where(seen)), cluster="g") == rows
    assert said("t ~ x", data.assign(g=data.index.astype(str).where(seen)), cluster="g") == rows


def test_every_level_and_every_subgroup_is_counted():
    warning = said("t ~ x", study(100, 100, 300), reference=1)
    assert "100 of 1,000 t = 1 rows (10.0%) and 300 of 1,000 t = 2 rows (30.0%)" in warning
    data = pd.concat([study(130, 380).assign(s="a"), study(90, 90).assign(s="b")])
    assert said("t ~ x", data.reset_index(), by="s").endswith(said("t ~ x", study(130, 380)))


def test_sound_fits_stay_quiet():
    fit = named.nawt("t ~ x", study(100, 110), outcome="y")
    assert "'y' is missing in 100 of 1,000 control rows (10.0%) and 110 of" in flat(fit)
    # Groups that were not randomised differ at baseline, and so may their gaps there.
    assert named.nawt("t ~ x", study(130, 380, column="x"), outcome="y").nobs == 1490
    unweighted = study(0, 380).assign(w=lambda d: 1.0 * (d.place >= 380))
    assert named.nawt("t ~ x", unweighted, outcome="y", weights="w").nobs == 1240


def test_whole_clusters_that_are_lost_count_as_one_each():
    data = study(50, 150).assign(g=lambda d: d.index // 25)
    assert "different rates" in said("t ~ x", data)
    assert "150 of 1,000 treated" in flat(named.nawt("t ~ x", data, outcome="y", cluster="g"))


def test_the_statistic_is_n_less_the_residual_squares_of_ones_on_the_scores():
    data = study(100, 120, 150)
    lost, x = data.y.isna().to_numpy(float), pd.get_dummies(data.t).to_numpy(float)[:, 1:]
    scores, ones = (x - x.mean(axis=0)) * (lost - lost.mean())[:, None], np.ones(len(x))
    statistic = len(x) - np.linalg.lstsq(scores, ones, rcond=None)[1][0]
    assert ScoreTest(lost, ones, Sampling(ones))(x) == pytest.approx(stats.chi2.sf(statistic, 2))
