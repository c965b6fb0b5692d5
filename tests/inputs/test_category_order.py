"""The order in which a library meets a treatment's labels never decides which of them is 1."""

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import causalcombo as cc
from tests import named

FIRST_SEEN = ["drug", "care"]
ROWS = pd.DataFrame({"t": np.repeat(FIRST_SEEN, 150), "g": np.arange(300) % 3})
ROWS["y"] = 2 * (ROWS.t == "drug") + np.random.default_rng(0).normal(size=300)
# The groups are balanced in g, so the effect is the difference of their means.
EFFECT = ROWS.y[:150].mean() - ROWS.y[150:].mean()


def declared(levels, ordered=False):
    return ROWS.assign(t=pd.Categorical(ROWS.t, levels, ordered))


def dask_csv(folder):
    ROWS.to_csv(folder / "rows.csv", index=False)
    return dd.read_csv(folder / "rows.csv", dtype={"t": "category"}, blocksize=2000)


def parquet(folder, *parts):
    for j, part in enumerate(parts):
        part.to_parquet(folder / f"{j}.parquet", index=False, row_group_size=100)
    return folder


def halves(ordered):
    return [h.astype({"t": pd.CategoricalDtype(None, ordered)}) for h in (ROWS[:150], ROWS[150:])]


def unknown(ordered, npartitions=3):
    return dd.from_pandas(ROWS, npartitions).astype({"t": pd.CategoricalDtype(None, ordered)})


def made_known():
    frame = unknown(False, 2)
    return frame.assign(t=frame.t.cat.as_known())


def set_by_hand():
    frame = unknown(False, 2)
    return frame.assign(t=frame.t.cat.set_categories(FIRST_SEEN))


def enum(levels):
    return duckdb.from_arrow(pa.table(ROWS)).project(f"t::ENUM{tuple(levels)} AS t, g, y")


def dictionary():
    return pa.table({"t": pa.array(list(ROWS.t)).dictionary_encode(), "g": ROWS.g, "y": ROWS.y})


def dask_dictionary(folder):
    pq.write_table(dictionary(), folder / "rows.parquet")
    return dd.read_parquet(folder / "rows.parquet")


SORTED = {
    "Dask ordered astype": lambda _: unknown(True),
    "Dask, ordered files": lambda f: dd.read_parquet(parquet(f, *halves(True))),
    "Arrow, ordered files": lambda f: pq.read_table(parquet(f, *halves(True))),
    "DuckDB enum": lambda _: enum(FIRST_SEEN[::-1]),
}
REVERSED = {
    "Dask set_categories": lambda _: set_by_hand(),
    "Dask known": lambda _: dd.from_pandas(declared(FIRST_SEEN), 3),
    "Dask Parquet": lambda f: dd.read_parquet(parquet(f, declared(FIRST_SEEN))),
    "Dask, one file with both": lambda f: dd.read_parquet(
        parquet(f, declared(FIRST_SEEN)[:200], ROWS[200:].astype({"t": "category"}))
    ),
    "DuckDB enum": lambda _: enum(FIRST_SEEN),
    "polars Enum": lambda _: pl.from_pandas(ROWS).cast({"t": pl.Enum(FIRST_SEEN)}).lazy(),
}
NO_ORDER = {
    "Dask CSV": dask_csv,
    "Dask astype": lambda _: unknown(False),
    "Dask astype, in a tree of partitions": lambda _: unknown(False, 20),
    "Dask categorize": lambda _: dd.from_pandas(ROWS, 3).categorize(["t"]),
    "Dask, a file for each arm": lambda f: dd.read_parquet(parquet(f, *halves(False))),
    "Dask as_known": lambda _: made_known(),
    "Arrow dictionary": lambda _: dictionary(),
    "polars Categorical": lambda _: pl.from_arrow(dictionary()).lazy(),
    "Dask on an Arrow dictionary": dask_dictionary,
    "Dask files that disagree": lambda f: dd.read_parquet(
        parquet(f, declared(FIRST_SEEN)[:200], declared(FIRST_SEEN[::-1])[200:])
    ),
    "Arrow files that disagree": lambda f: pq.read_table(
        parquet(f, declared(FIRST_SEEN, True)[:200], declared(FIRST_SEEN[::-1], True)[200:])
    ),
}


def as_rows_and_cells(data):
    return data, cc.collapse(data, ["t", "g"], "y")


@pytest.mark.parametrize(
    ("make", "sign"),
    [pytest.param(make, 1, id=name) for name, make in SORTED.items()]
    + [pytest.param(make, -1, id=f"{name}, reversed") for name, make in REVERSED.items()],
)
def test_a_declared_order_holds(make, sign, tmp_path):
    for data in as_rows_and_cells(make(tmp_path)):
        assert named.nawt("t ~ g", data, outcome="y").effect == pytest.approx(sign * EFFECT)


@pytest.mark.parametrize("make", NO_ORDER.values(), ids=NO_ORDER)
def test_without_an_order_the_treated_label_is_asked_for(make, tmp_path):
    for data in as_rows_and_cells(make(tmp_path)):
        with pytest.raises(cc.DataError, match="nothing says which stands for 1"):
            named.nawt("t ~ g", data, outcome="y")
        assert named.nawt("t ~ g", data, outcome="y", treated="drug").effect == pytest.approx(
            EFFECT
        )


def test_dask_cells_are_those_of_pandas():
    rows = ROWS.assign(t=ROWS.t.mask(ROWS.index % 7 == 0), g=9 - ROWS.index // 60)
    kinds = dict.fromkeys(["t", "g"], "category")
    ours, theirs = (
        cc.collapse(data.astype(kinds), ["t", "g"], "y").frame
        for data in (dd.from_pandas(rows, 4), rows)
    )
    pd.testing.assert_frame_equal(ours, theirs, check_dtype=False, check_categorical=False)
    assert ours.g.cat.categories.tolist() == [5, 6, 7, 8, 9]
