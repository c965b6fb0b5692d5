"""`collapse` in every engine, against exact arithmetic on the rows."""

import datetime
import math
import os
from collections import defaultdict
from decimal import Decimal
from fractions import Fraction

import dask
import dask.dataframe as dd
import distributed
import duckdb
import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import causalcombo as cc
from tests import named

NAN = math.nan


def in_pandas(table):
    nullable = {pa.int64(): pd.Int64Dtype(), pa.bool_(): pd.BooleanDtype()}
    return table.to_pandas(types_mapper=nullable.get)


def in_dask(frame):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(frame, npartitions=3)


def in_chunks(table):
    return pa.Table.from_batches(table.to_batches(max(1, len(table) // 3)), table.schema)


ENGINES = {
    "pandas": in_pandas,
    "pandas on Arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda table: pl.from_arrow(in_chunks(table), rechunk=False),
    "lazy polars": lambda table: pl.from_arrow(table).lazy(),
    "Arrow": in_chunks,
    "DuckDB": duckdb.from_arrow,
    "Dask": lambda table: in_dask(in_pandas(table)),
}


@pytest.fixture(params=ENGINES)
def load(request):
    return lambda columns: ENGINES[request.param](pa.table(columns))


def plain(values):
    values = values.to_pylist() if isinstance(values, pa.Array) else list(values)
    return [None if pd.isna(value) else value for value in values]


def check(cells, columns, by, outcomes=(), rtol=1e-12):
    """Compare keys, order, counts and moments with those that fractions give."""
    groups = defaultdict(list)
    for row in zip(*(plain(columns[name]) for name in (*by, *outcomes)), strict=True):
        values = row[len(by) :]
        groups[*row[: len(by)], *(value is None for value in values)].append(values)
    order = sorted(groups, key=lambda key: [(value is None, value) for value in key])
    for i, name in enumerate(by):
        assert plain(cells.frame[name]) == [key[i] for key in order]
    assert cells.frame[cells.count].tolist() == [len(groups[key]) for key in order]
    for j, name in enumerate(outcomes):
        means, sds = np.full((2, len(order)), NAN)
        for i, key in enumerate(order):
            y = [Fraction(float(row[j])) for row in groups[key] if row[j] is not None]
            if y:
                means[i] = mean = sum(y) / len(y)
            if len(y) > 1:
                sds[i] = math.sqrt(sum((value - mean) ** 2 for value in y) / (len(y) - 1))
        assert_allclose(cells.frame[cells.sd[name]], sds, rtol=rtol)
        assert_array_equal(cells.frame[name].isna(), np.isnan(means))
        slack = 1e-12 * np.nan_to_num(sds) + np.spacing(abs(means)) * (sds > 0)
        assert not (abs(cells.frame[name] - means) > slack).any()


def draw(values, n=300, seed=0):
    return [values[i] for i in np.random.default_rng(seed).integers(len(values), size=n)]


def test_missing_keys_and_outcomes_keep_their_people(load):
    columns = {
        "x": draw([1.5, 0.0, -0.0, NAN, None, -math.inf]),
        "g": draw(["b", "a", "", None], seed=1),
        "y": draw([1.0, 2.5, -7.0, NAN, None], seed=2),
        "v": draw([1, 2, 30, None], seed=3),
    }
    cells = cc.collapse(load(columns), ["x", "g"], ["y", "v"])
    assert list(cells.frame) == ["x", "g", "n", "y", "y_sd", "v", "v_sd"]
    assert (cells.count, cells.sd) == ("n", {"y": "y_sd", "v": "v_sd"})
    check(cells, columns, ["x", "g"], ["y", "v"])
    check(cc.collapse(load(columns), ["x", "g", "v"], "y"), columns, ["x", "g", "v"], ["y"])


def test_counts_alone_no_keys_and_an_outcome_that_is_a_key(load):
    columns = {"g": draw([3, 1, None]), "y": draw([0.0, 1.0, NAN], seed=1)}
    check(cc.collapse(load(columns), "g"), columns, ["g"])
    check(cc.collapse(load(columns), [], "y"), columns, [], ["y"])
    both = cc.collapse(load(columns), ["g", "y"], "y")
    assert both.sd is None and list(both.frame) == ["g", "y", "n"]
    check(both, columns, ["g", "y"])


NOON = datetime.datetime(2024, 3, 31, 12)
KEYS = {
    "big ids": ([10**17 + 1, 10**17, 10**17 + 2], pa.int64()),
    "int8": ([127, -128, 0], pa.int8()),
    "float32": ([0.5, -2.25], pa.float32()),
    "bool": ([True, False], pa.bool_()),
    "decimal": ([Decimal("10.10"), Decimal("9.25")], pa.decimal128(6, 2)),
    "time": ([NOON, NOON.replace(hour=1)], pa.timestamp("us")),
}


@pytest.mark.parametrize("kind", KEYS)
def test_keys_keep_their_values(load, kind):
    values, dtype = KEYS[kind]
    columns = {"k": pa.array(draw([*values, None]), dtype)}
    check(cc.collapse(load(columns), "k"), columns, ["k"])


def test_dates_and_zoned_times(load):
    zoned = pa.array([NOON, None, NOON], pa.timestamp("us", "Asia/Tokyo"))
    data = load({"when": zoned, "day": [NOON.date(), None, NOON.date()]})
    if isinstance(data, duckdb.DuckDBPyRelation):  # Its zone belongs to the connection.
        connection = duckdb.connect()
        connection.sql("SET TimeZone = 'Asia/Tokyo'")
        data = connection.from_arrow(nw.from_native(data).collect().to_native())
    frame = cc.collapse(data, ["when", "day"]).frame
    assert frame["n"].tolist() == [2, 1]
    assert plain(frame["when"].dt.hour) == [21, None]
    assert pd.Timestamp(frame["day"][0]) == pd.Timestamp("2024-03-31")


def test_narrow_and_wide_outcomes_are_computed_in_float64(load):
    columns = {
        "g": draw([0, 1], seed=1),
        "small": pa.array(draw([127, 100, -128]), pa.int8()),
        "single": pa.array(draw([1000.1, 1000.2, None]), pa.float32()),
        "flag": draw([True, False, None], seed=2),
        "money": draw([Decimal("1.25"), Decimal("80.50"), None]),
        "huge": draw([2**62 + 1, 2**61]),
    }
    outcomes = list(columns)[1:]
    check(cc.collapse(load(columns), "g", outcomes), columns, ["g"], outcomes, rtol=1e-10)


LEVELS, ARMS = ["placebo", "unused", "drug"], ["drug", "placebo", None, "drug"]


def enum_in_duckdb():
    return duckdb.from_arrow(pa.table({"arm": ARMS})).project(f"arm::ENUM{tuple(LEVELS)} AS arm")


@pytest.mark.parametrize(
    "make",
    [
        lambda frame: frame,
        in_dask,
        lambda frame: pa.table({"arm": frame["arm"].cat.as_ordered()}),
        lambda frame: pl.LazyFrame({"arm": pl.Series(ARMS, dtype=pl.Enum(LEVELS))}),
        lambda frame: enum_in_duckdb(),
    ],
    ids=["pandas", "Dask", "Arrow", "polars", "DuckDB"],
)
def test_declared_order_survives_and_unused_levels_make_no_cells(make):
    frame = cc.collapse(make(pd.DataFrame({"arm": pd.Categorical(ARMS, LEVELS)})), "arm").frame
    assert frame["arm"].cat.categories.tolist() == LEVELS
    assert plain(frame["arm"]) == ["placebo", "drug", None]
    assert frame["n"].tolist() == [1, 2, 1]


def test_pieces_with_dictionaries_of_their_own():
    pieces = [pa.array(piece).dictionary_encode() for piece in (["b", "c"], ["a", "b", "b"])]
    unknown = in_dask(pd.DataFrame({"g": list("bcabb")})).astype("category")
    table = pa.table({"g": pa.chunked_array(pieces)})
    for data in (table, pl.from_arrow(table), unknown):
        frame = cc.collapse(data, "g").frame
        assert dict(zip(frame["g"], frame["n"], strict=True)) == {"a": 1, "b": 3, "c": 1}


def test_odd_and_taken_names(load):
    by = ["a.b", 'q"r s', "*", "n", "y_sd", "k1", "select", "é"]
    columns = {name: draw([0, 1], 40, seed) for seed, name in enumerate(["y0", "y", *by])}
    cells = cc.collapse(load(columns), by, ["y", "y0"])
    assert (cells.count, cells.sd) == ("n_", {"y": "y_sd_", "y0": "y0_sd"})
    check(cells, columns, by, ["y", "y0"])


def test_keys_with_more_combinations_than_an_integer_holds():
    columns = {f"x{i}": draw(range(200), seed=i) for i in range(12)}
    check(cc.collapse(columns, list(columns)), columns, list(columns))


def test_pandas_with_mixed_objects_and_numbers_for_names_is_left_as_it_was():
    rows = pd.DataFrame({0: ["a", 2, None, NAN, 2], 1: [1, None, 2, 4, Decimal(5)]}, [7] * 5)
    before = rows.copy()
    for data in (rows, in_dask(rows)):
        frame = cc.collapse(data, "0", "1").frame
        assert plain(frame["0"]) == ["a", 2, 2, None]
        assert_array_equal(frame["1"], [1, 5, NAN, 3])
    pd.testing.assert_frame_equal(rows, before)


def test_variance_keeps_its_digits_whatever_the_means(load):
    # 2**40 + 2**16 lies midway between two float32 values, and 2**40 on one.
    means = np.array([0, 1e9, 1e12, -1e12, 2**40, 2**40 + 2**16, 1e14])
    rng = np.random.default_rng(0)
    g = rng.integers(len(means), size=2000)
    y = np.where(rng.random(len(g)) < 0.1, NAN, means[g] + rng.normal(size=len(g)))
    columns = {"g": g, "y": y, "v": 1e-3 + 1e-15 * rng.normal(size=len(g))}
    check(cc.collapse(load(columns), "g", ["y", "v"]), columns, ["g"], ["y", "v"], rtol=1e-10)
    check(cc.collapse(load(columns), "g", "y"), columns, ["g"], ["y"], rtol=1e-10)


@pytest.mark.parametrize("beside", [0.0, 1e12], ids=["one reading", "two"])
def test_a_constant_cell_has_its_value_and_no_spread(load, beside):
    values = np.array([0.1, 1e12 + 0.3, -1 / 3, 1e-20 / 3, 1e50 / 3, beside])
    g = np.arange(60_000) % len(values)
    y = values[g] + (g == 5) * np.random.default_rng(0).normal(size=len(g))
    frame = cc.collapse(load({"g": g, "y": y}), "g", "y").frame[:5]
    assert frame["y"].tolist() == values[:5].tolist()
    assert frame["y_sd"].tolist() == [0] * 5


def test_rounding_does_not_pile_up_in_a_long_cell():
    y = 9e5 + 0.1 + np.arange(3_000_000) % 2 * 2
    assert abs(cc.collapse(pa.table({"y": y}), [], "y").frame["y"][0] - 900_001.1) < 1e-9


def test_dask_partitions_may_be_empty():
    rows = in_dask(pd.DataFrame({"g": list("aabbcc"), "y": np.arange(6.0)}))
    check(cc.collapse(rows[rows.y > 3], "g", "y"), {"g": "cc", "y": [4, 5]}, ["g"], ["y"])


def stream(mean):
    """A relation that can be read only once."""
    columns = {"g": draw([0, 1]), "y": mean + np.random.default_rng(0).normal(size=300)}
    return duckdb.from_arrow(pa.table(columns).to_reader()), columns


def test_ordinary_rows_are_read_once():
    relation, columns = stream(100.0)
    check(cc.collapse(relation, "g", "y"), columns, ["g"], ["y"])


def test_rows_that_cannot_be_read_again_keep_their_counts_and_warn():
    drawn = duckdb.sql("SELECT floor(50 * random()) AS g, 1e12 + random() AS y FROM range(300)")
    for relation in (stream(1e12)[0], drawn):
        with pytest.warns(cc.CausalComboWarning, match="'y' may have lost digits"):
            assert cc.collapse(relation, "g", "y").frame["n"].sum() == 300


@pytest.mark.parametrize("engine", ["lazy polars", "DuckDB"])
def test_only_cells_are_fetched(engine, monkeypatch):
    fetched, collect = [], nw.LazyFrame.collect

    def spy(self, **options):
        fetched.append(len(frame := collect(self, **options)))
        assert options == ({} if engine == "DuckDB" else {"engine": "streaming"})
        return frame

    monkeypatch.setattr(nw.LazyFrame, "collect", spy)
    data = ENGINES[engine](pa.table({"g": np.arange(5000) % 4, "y": np.arange(5000.0)}))
    cc.collapse(data, "g", "y")
    with pytest.raises(cc.DataError, match="more than 10 cells"):
        cc.collapse(data, "y", max_cells=10)
    assert fetched == [4, 11]


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_rows_stay_on_the_workers_of_a_dask_cluster(tmp_path):
    rng = np.random.default_rng(0)
    columns = {"g": draw(["a", "b", None], 2000), "y": 1e12 + rng.normal(size=2000)}
    for i in range(20):
        pq.write_table(pa.table(columns).slice(100 * i, 100), tmp_path / f"{i}.parquet")
    caller, log = os.getpid(), tmp_path / "readings"

    def read(part):
        with log.open("a") as file:
            print(os.getpid(), file=file)
        return part

    # Given no dashboard, Dask still serves HTTP, so that too is bound to loopback.
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    options |= {"scheduler_kwargs": {"dashboard": False}, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        rows = dd.read_parquet(tmp_path)
        rows = rows.map_partitions(read, meta=rows._meta)
        gathered, gather = [], client.gather
        client.gather = lambda *a, **k: gathered.append(gather(*a, **k)) or gathered[-1]
        cells = cc.collapse(rows, "g", "y")
        readers = log.read_text().split()
        # No partition has 150 cells: the limit holds as they are merged.
        with pytest.raises(cc.DataError, match="more than 150 cells"):
            cc.collapse(rows, "y", max_cells=150)
    check(cells, columns, ["g"], ["y"])
    assert len(readers) == 20 and str(caller) not in readers
    assert [len(frame) for frame in dask.core.flatten(gathered)] == [3]


def test_a_fit_on_the_cells_is_the_fit_on_the_rows(load):
    rng, n = np.random.default_rng(0), 3000
    z, age, site = rng.integers(2, size=n), rng.choice([20, 60, 90], n), rng.integers(40, size=n)
    d = (z == 1) & (rng.random(n) < 0.7)
    y = 1000 + d + age / 30 + site / 40 + rng.normal(size=n)
    columns = {
        "z": z,
        "d": d,
        "age": pa.array(age, pa.int8(), mask=rng.random(n) < 0.02),
        "site": pa.array(10**17 + site, mask=rng.random(n) < 0.02),
        "y": np.where(rng.random(n) < 0.05, NAN, y).astype(np.float32),
    }
    cells = cc.collapse(load(columns), ["z", "d", "age", "site"], "y")
    for fit in (
        lambda data: named.nawt("d ~ I(age^2)", data, outcome="y", cluster="site", alpha=0),
        lambda data: named.sce("y ~ age + [d ~ z]", data, candidates="tsls", cov_type="HC0"),
    ):
        ours, rows = fit(cells), fit(pa.table(columns))
        assert ours.nobs == rows.nobs
        assert_allclose([ours.effect, ours.se], [rows.effect, rows.se], rtol=1e-8)


def test_nearly_as_many_cells_as_rows_warn():
    with pytest.warns(cc.CausalComboWarning, match="60,000 rows make 60,000 cells.*'x'.*cc.Large"):
        cc.collapse({"x": np.arange(60_000) / 7}, "x")
    assert len(cc.collapse({"x": np.arange(180_000) // 3}, "x").frame) == 60_000


FAULTS = {
    "g": [1, 1, 2],
    "up": [1.0, math.inf, 2.0],
    "down": [-math.inf, 1.0, NAN],
    "text": ["1", "2", "x"],
    "when": [NOON] * 3,
    "lists": [[1], [2], [1]],
}


@pytest.mark.parametrize(
    ("by", "outcome", "message"),
    [
        ("g", "up", "'up' is infinite.*Drop"),
        ("g", "down", "'down' is infinite"),
        ("g", "text", "'text' must be numeric.*Convert"),
        ("g", "when", "'when' must be numeric"),
        ("lists", None, "'lists' holds lists"),
        ("g", "dawn", "no column 'dawn'.*Did you mean 'down'"),
        ("G", None, "no column 'G'.*Did you mean 'g'"),
    ],
)
def test_faulty_columns(load, by, outcome, message):
    with pytest.raises(cc.DataError, match=message):
        cc.collapse(load(FAULTS), by, outcome)


def test_no_rows_and_the_limit_on_cells(load):
    with pytest.raises(cc.DataError, match="no rows"):
        cc.collapse(load({"g": np.zeros(0, int), "y": np.zeros(0)}), "g", "y")
    data = load({"g": np.arange(60) % 3, "y": 2.0**40 + np.arange(-30, 30)})
    assert len(cc.collapse(data, "g", "y", max_cells=3).frame) == 3
    with pytest.raises(cc.DataError, match=r"by=\['g'\] makes more than 2 cells.*max_cells"):
        cc.collapse(data, "g", "y", max_cells=2)


@pytest.mark.parametrize(
    ("scan", "content", "message"),
    [
        (pl.scan_csv, "g,y\n", "has no rows"),
        (dd.read_csv, "g,y\n", "has no rows"),
        (pl.scan_csv, "", "cannot be read.*not empty"),
        (pl.scan_parquet, "", "cannot be read.*not empty"),
    ],
)
def test_an_empty_lazy_file(scan, content, message, tmp_path):
    (path := tmp_path / "rows").write_text(content)
    with pytest.raises(cc.DataError, match=message):
        cc.collapse(scan(path), "g", "y")
    with pytest.raises(cc.DataError, match=message):
        named.nawt("g ~ 1", scan(path), outcome="y")


def test_only_a_used_name_must_be_unique():
    table = pa.table([[1], [2], [3]], names=["a", "a", "b"])
    frame = pd.DataFrame([[1, 2, 3]], columns=table.column_names)
    for data in (table, frame, duckdb.sql("SELECT 1 AS a, 2 AS a, 3 AS b")):
        assert cc.collapse(data, "b").frame.to_numpy().tolist() == [[3, 1]]
        with pytest.raises(cc.DataError, match="2 columns named 'a'"):
            cc.collapse(data, "a")


@pytest.mark.parametrize(
    ("data", "by", "message"),
    [
        (cc.Cells({"g": [1], "n": [2]}), "g", "cells already"),
        ("rows.parquet", "g", "not str. Open files"),
        (FAULTS, ["g", "g"], "'g' more than once"),
        (FAULTS, np.arange(3), "a column's name or a list"),
        (FAULTS, [], "both empty"),
    ],
)
def test_faulty_arguments(data, by, message):
    with pytest.raises(cc.DataError, match=message):
        cc.collapse(data, by)
