"""pandas, polars and Arrow give one result, and only the columns that are used are touched."""

import copy
import pickle
from contextlib import suppress
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import causalcombo as cc
from causalcombo.inputs import Source, prepare
from tests import named
from tests.inputs.harness import RIGHT, Estimator, same

GRADES = ["none", "low", "mid", "high"]
NUMBERS = "v + I(v^2) + C(v):a"
TIMES = "I(v.dt.hour >= 18) + I(v.dt.day)"


def times(k, unit, zone=None):
    # They span the night in which New York changes its clocks.
    return pd.Series(pd.Timestamp("2021-03-13", tz=zone) + pd.to_timedelta(7 * k, "h")).dt.as_unit(
        unit
    )


#: For each type: the pandas column made from small whole numbers, and terms that read it.
TYPES = {
    **{
        name: (lambda k, name=name: pd.Series(k * 15, dtype=name), NUMBERS)
        for name in "Int8 Int16 Int32 Int64 UInt8 UInt16 UInt32 UInt64 float32 float64".split()
    },
    "long id": (lambda k: pd.Series(10**17 + k, dtype="Int64"), "C(v)"),
    "longer id": (lambda k: pd.Series([2**63 + int(j) for j in k], dtype="UInt64"), "C(v)"),
    "decimal": (lambda k: pd.Series([Decimal(int(j)) / 4 for j in k]), NUMBERS),
    "decimal id": (lambda k: pd.Series([Decimal(10**20 + int(j)) for j in k]), "C(v)"),
    "bool": (lambda k: pd.Series(k % 2 == 0, dtype="boolean"), "v / a"),
    "yes or no": (lambda k: pd.Series(np.where(k % 2, "Yes", "no"), dtype=object), "v / a"),
    "text": (lambda k: pd.Series([f"é{j % 3}" for j in k]), "v * a + I(v == 'é1'):I(a^2)"),
    "bytes": (lambda k: pd.Series([b"x%d" % j for j in k]), "v"),
    "codes": (lambda k: pd.Series(np.array(["17.0", "17.00", "23"])[k % 3]), "C(v)"),
    "category": (lambda k: pd.Series([f"g{j % 3}" for j in k], dtype="category"), "v / a"),
    "numbered category": (lambda k: pd.Series(k.astype(str), dtype="category"), "v"),
    "ordered": (
        lambda k: pd.Series(pd.Categorical.from_codes(1 + k % 3, GRADES, ordered=True)),
        "I(v > 'low') + I(v > 'none'):a + v:I(a^2)",
    ),
    "date": (lambda k: times(4 * k, "s").dt.date, "I(pd.to_datetime(v).dt.day)"),
    "time of day": (lambda k: times(k, "us").dt.time, "C(v)"),
    "duration": (lambda k: times(k, "us") - times(0 * k, "us"), "I(v.dt.total_seconds())"),
    **{unit: (lambda k, unit=unit: times(k, unit), TIMES) for unit in ("ms", "us", "ns")},
    **{
        zone: (lambda k, zone=zone: times(k, "us", zone), TIMES)
        for zone in ("America/New_York", "Asia/Kolkata", "UTC")
    },
}


def versions(frame):
    table = pa.Table.from_pandas(frame)
    polars = pl.from_arrow(table)
    if getattr(frame["v"].dtype, "ordered", False):
        polars = polars.with_columns(pl.col("v").cast(pl.String).cast(pl.Enum(GRADES)))
    chunked = pa.concat_tables([table[:11], table[11:]])
    return [table, chunked, polars, polars.lazy(), table.to_pandas(types_mapper=pd.ArrowDtype)]


@pytest.mark.filterwarnings("ignore:Dropped as constant or collinear")
@pytest.mark.parametrize("kind", TYPES)
def test_every_column_type_reads_alike_in_every_library(kind):
    rng = np.random.default_rng(list(TYPES).index(kind))
    make, right = TYPES[kind]
    k = rng.permutation(48) % 8
    for gaps in ({0, *rng.integers(48, size=2).tolist()}, set()):
        frame = pd.DataFrame({"v": make(k), "a": rng.normal(size=48)})
        frame.loc[sorted(gaps), "v"] = None
        expected = prepare([Source(frame, cluster="v")], {"x": right}, scope={})
        encoder, sample = expected.encoders["x"], expected.samples[0]
        assert sample.rows.n_missing == len(gaps)
        assert sample.clusters.max() + 1 == frame["v"].nunique()
        for data in versions(frame):
            cluster = "v" if gaps == set() or isinstance(data, pl.LazyFrame) else data["v"]
            design = prepare([Source(data, cluster=cluster)], {"x": right}, scope={})
            assert design.encoders["x"].names == encoder.names
            np.testing.assert_array_equal(design.samples[0].x["x"], sample.x["x"])
            np.testing.assert_array_equal(design.samples[0].clusters, sample.clusters)
            np.testing.assert_array_equal(encoder.transform(data)[0], sample.x["x"])


def test_new_data_is_read_in_the_zone_of_the_fit():
    frame = pd.DataFrame({"v": times(np.arange(40), "us", "Asia/Kolkata")})
    design = prepare([Source(frame)], {"x": TIMES}, scope={})
    x, _ = design.encoders["x"].transform({"v": frame["v"].dt.tz_convert("UTC")})
    np.testing.assert_array_equal(x, design.samples[0].x["x"])


def with_a_column_that_must_not_be_read(frame):
    unreadable = pl.col("region").cast(pl.Int64).alias("salary")
    return pl.from_pandas(frame).lazy().with_columns(unreadable)


@pytest.mark.parametrize("name", ["nawt", "sce"])
def test_a_lazy_frame_computes_only_what_is_used(name, trial):
    fit, lazy = Estimator(name), with_a_column_that_must_not_be_read(trial)
    same(fit(lazy, weights="w", cluster="g"), fit(trial, weights="w", cluster="g"))
    with pytest.raises(cc.DataError, match="Did you mean 'salary'"):
        fit(lazy, "age + salry")


def test_late_2rd_and_predict_compute_only_what_is_used(trial):
    arms = [with_a_column_that_must_not_be_read(trial[trial["z"] == z]) for z in (1, 0)]
    regimes = [cc.Regime(arm, uptake=arm) for arm in arms]
    options = {"weights": {"regime1": "w", "regime0": "w"}, "cluster": "g", "basis": "linear"}
    model = cc.late_2rd(f"y ~ {RIGHT}", *regimes, treatment="d", **options)
    same(model, Estimator("late_2rd")(trial, **options))
    assert model.predict(with_a_column_that_must_not_be_read(trial)).equals(model.predict(trial))


def test_a_lazy_series_is_refused_in_our_words(trial):
    lazy = [pl.col("y"), pl.from_pandas(trial).lazy().select("y")]
    with suppress(ImportError):  # The frames of older Dask versions need another package.
        import dask.dataframe as dd

        lazy.append(dd.from_pandas(trial, 2)["y"])
    for values in lazy:
        for role in ("outcome", "weights", "cluster"):
            with pytest.raises(cc.DataError, match=f"{role} must be .* not a lazy"):
                named.nawt("d ~ age", trial, **{role: values})


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
@pytest.mark.doubtful
def test_a_pickle_holds_only_the_used_columns(trial, library):
    trial.loc[3, "age"] = np.nan
    data = library(trial.assign(secret="Jane Doe"))
    fit = named.nawt("d ~ age + region", data, outcome="y")
    expected = named.nawt("d ~ age + region", trial.dropna(), outcome="y").balance("income")
    content = pickle.dumps(fit)
    assert not any(word in content for word in (b"Jane Doe", b"secret", b"income"))
    again = pickle.loads(content)
    for table in (
        fit.balance("income"),
        copy.deepcopy(fit).balance("income"),
        again.balance("income", data=data),
        again.balance("income", data=trial),
    ):
        pd.testing.assert_frame_equal(table, expected)
    assert again.balance("I(age^2)").equals(fit.balance("I(age^2)"))
    for terms in ("income", "."):
        with pytest.raises(cc.DataError, match=r"A pickle keeps only.*data="):
            again.balance(terms)
    for other in (trial[::-1], trial.dropna()):
        with pytest.raises(cc.DataError, match="rows of the fit in their order"):
            again.balance("income", data=other)
