"""Two cluster variables and survey strata, as codes shared by all samples."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import causalcombo as cc
from causalcombo import DataError
from causalcombo.inputs import Source, caller_scope, prepare


def read(*frames, right="age", **groups):
    sources = [Source(frame, numeric={"outcome": "y"}, **groups) for frame in frames]
    return prepare(sources, {"x": right}, scope=caller_scope())


SPELLINGS = {
    "names": lambda f: ["g", "region"],
    "tuple": lambda f: ("g", f.region.iloc[::-1]),
    "arrays": lambda f: [f.g.tolist(), f.region.to_numpy()],
    "frame": lambda f: f[["g", "region"]].iloc[::-1],
    "polars": lambda f: pl.DataFrame({"g": f.g.tolist(), "region": f.region.tolist()}),
    "matrix": lambda f: f[["g", "region"]].to_numpy(),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_two_cluster_variables_in_any_spelling(trial, spelling):
    trial.index += 7
    design = read(trial, cluster=SPELLINGS[spelling](trial))
    sample = design.samples[0]
    assert design.labels["cluster"][sample.clusters].tolist() == trial.g.tolist()
    assert design.labels["cluster2"][sample.second_clusters].tolist() == trial.region.tolist()
    assert sample.strata is None and "strata" not in design.names


def test_one_cluster_variable_may_be_a_list_of_ids(trial):
    ids = trial.region.replace({"East": "age"})
    for given in (ids.tolist(), tuple(ids), [ids], ids.to_frame(), ids.to_numpy()[:, None]):
        design = read(trial, cluster=given)
        assert design.labels["cluster"][design.samples[0].clusters].tolist() == ids.tolist()
        assert design.samples[0].second_clusters is None


def test_other_numbers_of_cluster_variables_are_refused(trial):
    for given in (["g", "w", "z"], trial[["g", "w", "z"]], np.ones((len(trial), 3)), ["g", None]):
        with pytest.raises(DataError, match="one variable, or two"):
            read(trial, cluster=given)
    with pytest.raises(DataError, match="one value for each"):
        read(trial, cluster=trial.region.tolist()[1:])
    with pytest.raises(DataError, match="Did you mean 'region'"):
        read(trial, cluster=["g", "regoin"])


def test_strata_are_shared_lose_missing_rows_and_stay_out_of_the_dot(trial):
    trial = trial[["y", "age", "region", "g", "w"]].copy()
    trial.loc[0, "region"] = None
    trial.loc[1, "w"] = np.nan
    parts = trial[:400], trial[400:].sort_values("region", ascending=False)
    design = read(*parts, right=".", cluster=["g", "w"], strata="region")
    assert design.encoders["x"].names == ["Intercept", "age"]
    assert design.names == {"outcome": "y", "cluster": "g", "cluster2": "w", "strata": "region"}
    for part, sample in zip(parts, design.samples, strict=True):
        assert design.labels["strata"][sample.strata].tolist() == part.dropna().region.tolist()
    assert not read(trial, strata=pd.Series("all", trial.index)).samples[0].strata.any()


def test_a_long_column_of_sorted_ids_gives_the_clusters_that_shuffled_ones_do():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.sort(rng.integers(-50, 3000, 12_000)) ** 3})
    data = data.assign(t=rng.integers(0, 2, len(data)), y=rng.normal(size=len(data)) + data.id % 3)
    ours, shuffled = (
        cc.nawt("t ~ 1", own, outcome="y", cluster="id", method="score")
        for own in (data, data.sample(frac=1, random_state=0))
    )
    assert (ours.se, ours.df_resid) == pytest.approx((shuffled.se, shuffled.df_resid), rel=1e-9)
