"""A subgroup, or what is left of the rows, is the whole design with some zero weights."""

import warnings

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import causalcombo as cc
from tests.inference.test_contract import REFERENCE, every_estimator, fit

pytestmark = pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")
SURVEY = pd.read_csv(REFERENCE / "subpopulations.csv").set_index(["design", "statistic"])
every_design = pytest.mark.parametrize("design", SURVEY.index.levels[0])


def survey(design, name="nawt"):
    """The data and the arguments of subpopulations.R."""
    data = pd.read_csv(REFERENCE / "nawt_sample.csv")
    rank = pd.factorize(data.g, sort=True)[0]
    data["y"] += 8 * (rank // 4) * data.t
    data["s"], data["psu"], data["k"] = {
        "rows": (rank // 4, data.index, data.x3 > 0),
        "some_units": (rank // 4, rank, (data.x3 > 0) & (rank % 3 != 0)),
        "whole_units": (rank // 4, rank, rank % 3 == 0),
        "one_of_a_pair": (rank // 2, rank, rank % 2 == 0),
    }[design]
    data["z"] = data.t
    data["d"] = data.t if name == "nawt" else 1 * ((data.t == 1) & (data.x1 > -1) | (data.x2 > 1.2))
    return data, {"weights": "w", "strata": "s", "cluster": None if design == "rows" else "psu"}


def expected(design, name="nawt"):
    row = SURVEY.loc[design, "difference" if name == "nawt" else "wald"]
    return np.array([[row.var_first, row["cov"]], [row["cov"], row.var_second]])


@every_estimator
@every_design
def test_subgroups_equal_svyby(name, design):
    data, options = survey(design, name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        groups = fit(name, data, "1", by="k", cov_type="HC0", **options)
    assert not any("just one" in str(warning.message) for warning in caught)
    if (name, design) != ("late_2rd", "rows"):
        assert groups.cov_params().to_numpy() == approx(expected(design, name))
        return
    # Samples that share no unit were drawn apart, as if the arms were strata.
    apart = fit("sce", data.assign(s=2 * data.s + data.z), "1", by="k", cov_type="HC0", **options)
    assert groups.cov_params().to_numpy() == approx(apart.cov_params().to_numpy())


@every_design
@pytest.mark.parametrize("column", ["y", "w"])
def test_dropped_rows_are_a_subpopulation(design, column):
    data, options = survey(design)
    lost = np.nan if column == "y" else 0.0
    frames = [data.assign(**{column: data[column].where(data.k == k, lost)}) for k in (0, 1)]
    fits = [fit("nawt", frame, "1", cov_type="HC0", **options) for frame in frames]
    assert cc.joint(fits).cov_params().to_numpy() == approx(expected(design))


def test_trimmed_rows_are_a_subpopulation():
    data, options = survey("rows")
    trimmed = fit("nawt", data, "x1", trim=(0.3, 0.7), **options)
    same = fit("nawt", data.assign(y=data.y.where(trimmed.weights.notna())), "x1", **options)
    alone = fit("nawt", data[trimmed.weights.notna()], "x1", **options)
    assert trimmed.se == approx(same.se) and trimmed.se > alone.se


@every_design
def test_hc3_is_the_designs_variance_of_the_leave_one_out_values(design):
    data, options = survey(design)
    cell = [data.k, data.t]
    total = data.w.groupby(cell).transform("sum")
    error = data.w * (data.y - (data.w * data.y).groupby(cell).transform("sum") / total)
    held = error / (total - data.w.groupby([*cell, data.psu]).transform("sum")) * (2 * data.t - 1)
    units = held.groupby([data.s, data.psu, data.k]).sum().unstack(fill_value=0.0)
    cov = sum(len(own) * own.cov() for _, own in units.groupby("s"))
    groups = fit("sce", data, "1", by="k", cov_type="HC3", **options)
    assert groups.cov_params().to_numpy() == approx(cov.to_numpy())


@pytest.mark.parametrize("design", ["rows", "whole_units", "one_of_a_pair"])
def test_the_bootstrap_draws_from_the_whole_design(design):
    data, options = survey(design)
    groups = fit("nawt", data, "1", by="k", cov_type="bootstrap", n_boot=1500, **options)
    assert groups.cov_params().to_numpy() == approx(expected(design), rel=0.15)


@pytest.mark.parametrize("options", [{"cov_type": "HC3"}, {"cov_type": "bootstrap"}])
def test_cells_give_what_rows_give(options):
    data = survey("rows")[0].assign(y=lambda frame: frame.y // 20)
    cells = cc.Cells(data.groupby(["s", "k", "d", "y"]).size().reset_index(name="n"))
    found, rows = (fit("nawt", each, "1", by="k", strata="s", **options) for each in (cells, data))
    tolerance = 1e-6 if options["cov_type"] == "HC3" else 0.2
    assert found.cov_params().to_numpy() == approx(rows.cov_params().to_numpy(), rel=tolerance)


@pytest.mark.parametrize("cov_type", ["HC0", "HC3", "bootstrap"])
def test_a_subgroups_share_of_each_block_is_a_matter_of_chance(cov_type):
    rng, rows = np.random.default_rng(0), np.arange(1200)
    data = pd.DataFrame(
        {"b": rows // 100, "z": rows % 2, "d": rows % 2, "k": rng.random(1200) < 0.3}
    )
    data["y"] = data.b * data.z + 0.01 * rng.normal(size=1200)
    groups = fit("sce", data, "1", blocks="b", by="k", cov_type=cov_type)
    # With next to no noise, the estimate is the mean of b in the subgroup: 1,200 coins decide it.
    truth = data.b.var() / 1200 * np.array([[0.3 / 0.7, -1], [-1, 0.7 / 0.3]])
    assert groups.cov_params().to_numpy() == approx(truth, rel=0.2)
