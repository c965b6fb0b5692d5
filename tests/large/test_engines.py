"""The same fit in every engine, whatever the partitions, and what goes wrong on the way."""

import itertools
import os
import pickle
import signal
import time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import causalcombo as cc
from causalcombo.inference import ErrorSpec
from causalcombo.inputs.frames import libraries
from causalcombo.large.engines import Scan
from causalcombo.large.sampling import Sampler, hashed
from tests.large.rows import ENGINES, TERMS, lazy, study

pytestmark = pytest.mark.usefixtures("small_blocks")
FORMULA = f"t ~ {TERMS}"


def fit(rows, formula=FORMULA, **options):
    return cc.nawt(formula, cc.Large(rows, 600), outcome="y", **options)


def numbers(found):
    return [found.effect, found.se, found.nobs]


@pytest.fixture(scope="module")
def plain():
    data = study()
    data["t"] = pd.Categorical.from_codes(data.t, ["old", "new"], ordered=True).astype(object)
    data = data.assign(a=data.a.mask(data.index > 5950), site=data.site.map("site {}".format))
    return data, numbers(fit(data, treated="new", cluster="site"))


@pytest.mark.parametrize(("engine", "order"), list(zip(ENGINES, ["t", "a", "site"], strict=True)))
def test_neither_the_engine_nor_the_order_nor_the_partitions_matter(plain, engine, order, tmp_path):
    data, expected = plain
    rows = lazy(engine, data.sort_values(order), tmp_path, files=2 + ENGINES.index(engine))
    assert_allclose(numbers(fit(rows, treated="new", cluster="site", n_jobs=2)), expected, 1e-7)


def test_eager_frames_and_a_declared_order():
    pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    expected = numbers(fit(data := study(2000), method="cb"))
    data["t"] = pd.Categorical.from_codes(data.t, ["old", "new"], ordered=True)
    enum = pl.from_pandas(data).with_columns(pl.col("t").cast(pl.Enum(["old", "new"])))
    for rows in (data.sort_values("t", ascending=False), pa.Table.from_pandas(data), enum):
        assert_allclose(numbers(fit(rows, method="cb")), expected, 1e-9)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_lazy_frame_is_not_collected_past_the_limit(engine, tmp_path, monkeypatch):
    rows, options = lazy(engine, study(2000), tmp_path), {"outcome": "y", "method": "cb"}
    monkeypatch.setattr(libraries, "MOST_COLLECTED", 2000)
    collected = cc.nawt(FORMULA, rows, **options)
    monkeypatch.setattr(libraries, "MOST_COLLECTED", 1999)
    left = cc.nawt(FORMULA, rows, **options)
    assert (type(collected), type(left)) == (cc.NawtResult, cc.LargeResult)
    assert_allclose(numbers(left), numbers(collected), 1e-8)
    with pytest.raises(cc.DataError, match=r"strata= needs the rows together"):
        cc.nawt(FORMULA, rows, strata="g", **options)
    again = pickle.loads(pickle.dumps(left))
    assert str(again.summary()) == str(left.summary()) and again.ratio().effect > 0
    with pytest.raises(cc.DataError, match="a pickle does not keep"):
        again.quantiles()


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("a", np.inf, "'a' .*infinite"),
        ("y", -np.inf, "'y' .*infinite"),
        ("w", -1.0, "'w' are negative"),
        ("t", 9, "'t' must have two values but has 3"),
        ("b", "n/a", "'b' looks like numbers stored as text"),
        ("y", 1e99, "too extreme"),
    ],
)
def test_a_bad_value_in_the_last_partition_is_named(column, value, message):
    dd, data = pytest.importorskip("dask.dataframe"), study(3000)
    last = data[-500:].astype({column: object} if isinstance(value, str) else {})
    last.loc[2998, column] = value
    rows = dd.from_map(
        lambda j: [data[:-500], last][j], range(2), meta=data[:0], enforce_metadata=False
    )
    with pytest.raises(cc.DataError, match=message):
        fit(rows, weights="w", method="cb")


def test_rows_that_change_between_readings_are_refused(tmp_path):
    rows = lazy("duckdb", study(2000), tmp_path)
    with pytest.raises(cc.DataError, match="this time it gave another 'y'"):
        fit(rows.project("* REPLACE (y + random() AS y)"), method="cb")
    with pytest.raises(cc.DataError, match="has no rows"):
        fit(rows.filter("a > 99"))


def test_the_sample_stands_for_rows_with_copies():
    rng = np.random.default_rng(0)
    x = np.r_[np.zeros(30_000), rng.integers(1, 3000, 30_000), rng.random(40_000)]
    data = pd.DataFrame({"x": x, "rare": np.arange(len(x)) % 500 == 0})
    sampler = Sampler(lambda b: (b, hashed(b.rare, ""), None), ["rare", "x"], [], 2000, 0)
    drawn = sampler(Scan.of(data, "data", ErrorSpec("HC3")), ["rare", "x"])
    own, weights = drawn.frame, drawn.stands_for
    assert 1500 < len(own) < 4000 and own.rare.sum() > 30
    shares = [weights @ part / len(x) for part in (own.x == 0, own.x >= 1, (own.x % 1) > 0)]
    assert_allclose(shares, [0.3, 0.3, 0.4], rtol=0.2)


@pytest.fixture
def interruptible():
    """A job in the background ignores the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize("engine", ENGINES)
def test_progress_shows_and_an_interrupt_stops_the_reading(engine, tmp_path, capsys):
    scan, seen = (
        Scan.of(lazy(engine, study(30_000), tmp_path, 20), "", ErrorSpec("", progress=True)),
        [],
    )

    calls = itertools.count()

    def job(block):
        # Two threads can see the same length of `seen`, and a second signal would stop pytest.
        if next(calls) == 2:
            os.kill(os.getpid(), signal.SIGINT)
        seen.append(time.sleep(0.02))
        return {}

    with pytest.raises(KeyboardInterrupt):
        scan(job, ["a"], "Looking")
    time.sleep(0.3)
    assert len(seen) < 10 + os.cpu_count() and "Looking" in capsys.readouterr().err


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
def test_a_worker_that_is_killed_midway_changes_nothing(tmp_path):
    distributed, data = pytest.importorskip("distributed"), study()
    rows, log, caller = (
        lazy("dask.dataframe", data, tmp_path / "rows", 4),
        tmp_path / "log",
        os.getpid(),
    )

    def read(part):
        with log.open("a") as file:
            file.write(f"{os.getpid()}\n")
        # The third reading is the first that adds up the estimate's sums.
        if len(log.read_text().split()) >= 14 and not (mark := log.with_suffix(".killed")).exists():
            mark.touch()
            assert os.getpid() != caller
            os.kill(os.getpid(), signal.SIGKILL)
        return part

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    options |= {"scheduler_kwargs": {"dashboard": False}, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, silence_logs=50, **options) as cluster,
        distributed.Client(cluster),
    ):
        found = fit(rows.map_partitions(read, meta=rows._meta))
    assert log.with_suffix(".killed").exists() and str(caller) not in log.read_text().split()
    assert_allclose(numbers(found), numbers(fit(data)), 1e-7)
