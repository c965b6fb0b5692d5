"""Formulas span what R's model.matrix spans. r/make.R wrote the reference."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import causalcombo as cc
from causalcombo.inputs import Source, prepare
from tests import named

FOLDER = Path(__file__).parent / "r"
GRADES = pd.CategoricalDtype(["low", "mid", "high", "top"], ordered=True)
DATA = pd.read_csv(FOLDER / "data.csv", dtype={"grade": GRADES})
SPACES = pd.read_csv(FOLDER / "spaces.csv", index_col="formula")
PROBES = ["probe1", "probe2", "probe3"]

pytestmark = pytest.mark.filterwarnings("ignore:Dropped as constant or collinear")


def encode(right, data=DATA):
    design = prepare([Source(data)], {"x": right}, scope={})
    return design.samples[0].x["x"], design.encoders["x"]


def test_the_reference_covers_every_listed_formula():
    assert SPACES.index.tolist() == (FOLDER / "formulas.txt").read_text().splitlines()


@pytest.mark.parametrize("right", SPACES.index)
def test_same_column_space_as_r(right):
    x, encoder = encode(right)
    basis, probes = np.linalg.qr(x)[0], DATA[PROBES].to_numpy()
    left = ((probes - basis @ (basis.T @ probes)) ** 2).sum(axis=0)
    assert x.shape[1] == SPACES.loc[right, "rank"]
    assert left == approx(SPACES.loc[right, PROBES].to_numpy(), rel=1e-8)
    assert encoder.transform(DATA.iloc[[7, 2]])[0] == approx(x[[7, 2]], abs=1e-10)


@pytest.mark.parametrize(
    ("right", "names"),
    [
        ("flag * a", "flag a flag:a"),
        ("flag / a", "flag flag[False]:a flag[True]:a"),
        ("g:ns(x,2)", " ".join(f"g[{g}]:ns(x,2)[{j}]" for g in sorted(set(DATA.g)) for j in "12")),
        ("cut(k,c(0,2,4,Inf))", "cut(k,c(0,2,4,Inf))[T.(2,4]] cut(k,c(0,2,4,Inf))[T.(4,Inf]]"),
        ("C(relevel(h,'q'))", "C(relevel(h,'q'))[T.p]"),
    ],
)
def test_column_names(right, names):
    assert encode(right)[1].names == ["Intercept", *names.split()]


def test_a_factor_keeps_every_slope_where_r_loses_one():
    # R takes a:b for the margin a, and codes g against a reference level.
    assert encode("a:b + g:a")[1].names[2:] == ["g[east]:a", "g[north]:a", "g[south]:a"]


def test_a_natural_spline_works_when_every_quantile_is_zero():
    data = DATA.assign(rare=DATA["b"] * (DATA["k"] == 1))
    knots = np.quantile(np.sort(data["rare"][data["rare"] > 0])[:-1], [1 / 3, 2 / 3]).tolist()
    assert encode("ns(rare, 3)", data)[0] == approx(encode(f"ns(rare, knots={knots})", data)[0])


@pytest.mark.parametrize(("term", "expected"), [("ns(re75, 3)", 883.1), ("bs(re75, df=5)", 883.6)])
def test_splines_of_earnings_with_many_zeros(lalonde, term, expected):
    fit = named.nawt(f"treat ~ {term}", lalonde[lalonde["exper"] == 1], outcome="re78", alpha=0)
    assert fit.effect == approx(expected, abs=0.05)


@pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
def test_the_order_of_knots_does_not_matter():
    data = cc.datasets.load_pension()
    fit = named.nawt("e401k ~ bs(inc, knots=c(60, 30))", data, outcome="nettfa", alpha=0)
    assert fit.effect == approx(9.969, abs=5e-4)
