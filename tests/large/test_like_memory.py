"""A design that a fit in memory refuses, or warns of, gets the same on `Large` data."""

import re
import warnings

import numpy as np
import pandas as pd
import pytest

import causalcombo as cc
from tests.large.rows import quietly, study

DATA = study(5000).assign(z=np.arange(5000) % 2)
DATA["took"] = DATA.z * (DATA.w > 1.5)
ROW, CB, TSLS = DATA.index, {"method": "cb"}, {"candidates": "tsls"}
HIGH = {"t": DATA.t.mask(DATA.a > 1.45, 1), "estimand": "ATE"}
LOST = DATA.y.mask((DATA.w > 2) & (DATA.z == 1))


def nawt(formula="t ~ a + b", outcome="y", estimand=None, **given):
    return case(cc.nawt, formula, {"outcome": outcome, "estimand": estimand}, given)


def sce(formula="y ~ a + [took ~ z]", **given):
    return case(cc.sce, formula, {}, given)


def case(estimator, formula, options, given):
    columns = {name: given.pop(name) for name in list(given) if np.ndim(given[name])}
    return lambda wrap: estimator(formula, wrap(DATA.assign(**columns)), **options, **given)


def projection(terms, **given):
    return lambda wrap: quietly(nawt(estimand="ATE", **given), wrap).projection(terms)


def shares(wrap):
    treated = wrap(DATA[(DATA.t == 1) & (DATA.a > 1)])
    first = cc.Regime(wrap(DATA[::2]), treated=treated, share=0.6, share_n=9000)
    return cc.late_2rd("y ~ a", first, cc.Regime(wrap(DATA[1::2])))


CASES = {
    "one treated row": (nawt("t ~ 1", t=ROW == 5), "only one row"),
    "one treated cluster": (nawt(t=DATA.site == 0, cluster="site"), "only one cluster"),
    "two treated clusters": (nawt(t=DATA.site < 2, cluster="site", **CB), "few clusters"),
    "clusters are the groups": (nawt(cluster="t", **CB), "only one cluster"),
    "one assigned cluster": (sce(z=DATA.site == 0, cluster="site"), "only one cluster"),
    "arithmetic on ids": (nawt(cluster="site + z", **CB), "arithmetic on the ids"),
    "no counterpart": (nawt(**HIGH), r"No counterpart: \d%"),
    "no counterpart, named": (nawt(**HIGH, **CB), r"No counterpart: \d%"),
    "unequal losses": (nawt("z ~ a", y=LOST, **CB), "missing at different rates"),
    "unequal losses, TSLS": (sce(y=LOST, **TSLS), "missing at different rates"),
    "a copy of the instrument": (sce("y ~ k + [took ~ z]", k=DATA.z, **TSLS), "instrument 'z'"),
    "a determined instrument": (sce(z=DATA.a > 0, took=(DATA.a > 0) & (DATA.w > 2)), "determine"),
    "a reversed instrument": (sce(z=1 - DATA.z, **TSLS), "lowers"),
    "groups read the outcome": (nawt(outcome="I(y * z)", by="z", **CB), "by= reads"),
    "codings differ by group": (
        nawt(t=DATA.t.mask((DATA.t == 0) & (DATA.g == "p"), 2), by="g", treated=1, **CB),
        "must have two values",
    ),
    "a level of one arm": (projection("~ k", k=DATA.t * (DATA.w > 2.9)), "k is constant"),
    "a copy of the treatment": (projection("~ k", k=DATA.t), "k is constant"),
    "a level of one row": (
        projection("~ k", k=ROW.isin(DATA.groupby("t").head(1).index)),
        "one row",
    ),
    "a level of one small cluster": (
        projection("~ k", k=ROW < 8, site=DATA.site.mask(ROW < 8, -1), cluster="site"),
        "one cluster",
    ),
    "too large a share": (shares, r"more treated people|100%"),
}


@pytest.mark.parametrize("name", CASES)
def test_the_same_refusal_or_warning(name):
    (fit, message), refused = CASES[name], []
    for wrap in (lambda rows: rows, lambda rows: cc.Large(rows, 1000)):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                fit(wrap)
                refused.append(None)
            except cc.CausalComboError as error:
                refused.append(str(error))
        said = refused[-1] or " ".join(str(warning.message) for warning in caught)
        assert re.search(message, said)
    assert bool(refused[0]) == bool(refused[1])


def test_witnesses_stand_for_themselves_alone():
    data = study(30_000).assign(t=np.arange(30_000) % 40 == 0)
    fit = cc.nawt("t ~ a", cc.Large(data.assign(a=(60 * data.a).round()), 3000), outcome="y")
    sample = fit._details.study.sample()
    assert sample.weights[sample.kind == 1].sum() == pytest.approx(750, rel=0.15)


def test_a_dose_has_one_unit_in_all_groups():
    data = DATA.assign(took=DATA.took * np.where((DATA.g == "p") | (DATA.b > 0), 10, 5))
    fits = [
        quietly(cc.sce, "y ~ [took ~ z]", own, by="g", **TSLS) for own in (data, cc.Large(data))
    ]
    np.testing.assert_allclose(fits[1].params, fits[0].params, rtol=1e-8)


def test_ids_that_are_text_in_one_partition_only():
    dd = pytest.importorskip("dask.dataframe")
    parts = [DATA[:2500], DATA[2500:].astype({"site": str})]
    rows = dd.from_map(lambda j: parts[j], range(2), meta=DATA[:0], enforce_metadata=False)
    both = cc.Large(rows), pd.concat(parts)
    ours, theirs = (cc.nawt("t ~ a", own, outcome="y", cluster="site", **CB) for own in both)
    assert ours.se == pytest.approx(theirs.se, rel=1e-6)
