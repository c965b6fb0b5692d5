"""A result of several estimates has no single effect."""

import pytest

import causalcombo as cc
from tests import named

pytestmark = pytest.mark.filterwarnings("ignore:.*No counterpart")

DATA = cc.datasets.simulate_kang_schafer(600).assign(arm=lambda d: d.index % 3)
ASK = {
    "groups": lambda fit: fit(by="arm"),
    "joint": lambda fit: cc.joint([fit(), fit(estimand="ATE")]),
    "pooled groups": lambda fit: cc.pool(
        [fit(data, by="arm") for data in (DATA, DATA.assign(y=DATA.y + DATA.x2))]
    ),
    "levels": lambda fit: named.nawt("arm ~ x1", DATA, outcome="y", reference=0),
    "quantiles": lambda fit: fit().quantiles([0.25, 0.75]),
    "projection": lambda fit: fit().projection("~ x1"),
}


def fit(data=DATA, **options):
    return named.nawt("t ~ x1", data, outcome="y", **options)


@pytest.mark.parametrize("kind", ASK)
def test_effect_and_se_of_several_point_to_all_of_them(kind):
    found = ASK[kind](fit)
    for name, instead in (("effect", "params"), ("se", "bse")):
        with pytest.raises(cc.DataError, match=f"has no {name}. Use {instead}"):
            getattr(found, name)
    assert repr(found) and found._repr_html_() and cc.table(found).as_text()


def test_one_estimate_is_the_effect():
    median = fit().quantiles(0.5)
    assert (median.effect, median.se) == (median.params.item(), median.bse.item())
