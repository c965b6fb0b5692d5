import io
import subprocess
import sys
import time

import joblib
import numpy as np
import pytest
from pytest import approx

import causalcombo as cc
from causalcombo.engine import parallel
from causalcombo.engine.order import canonical_ranks
from causalcombo.engine.resample import Resampler, draw_statistic
from causalcombo.replicate import nawt_simulation
from causalcombo.replicate.study import Options, simulate
from tests.inputs.harness import ESTIMATORS, make_trial

RNG = np.random.default_rng(0)
VALUES = RNG.normal(size=400)


def mean(counts, rng):
    return (counts @ VALUES / counts.sum(axis=1))[:, None]


def test_ranks_follow_the_rows_values():
    table = np.random.default_rng(1).integers(0, 4, (200, 3)).astype(float)
    expected = [sum(tuple(other) < tuple(row) for other in table) for row in table]
    assert canonical_ranks([table[:, 0], table[:, 1:]]).tolist() == expected


def test_error_of_a_mean():
    draws = draw_statistic(mean, Resampler([VALUES]), n_boot=5000, seed=0)
    assert draws.shape == (5000, 1)
    assert draws.std() == approx(VALUES.std() / 20, rel=0.04)


@pytest.mark.parametrize("rows", [400, 20_000, 70_000])
def test_merging_batches_leaves_the_resamples_as_they_are(rows):
    values, sizes = np.random.default_rng(0).normal(size=rows), {1: [], 10: []}

    def draws(merged):
        def total(counts, rng):
            sizes[merged].append(len(counts))
            return (counts @ values)[:, None]

        return draw_statistic(total, Resampler([values]), n_boot=333, seed=0, merged=merged)

    assert draws(10) == approx(draws(1))
    assert len(sizes[10]) < len(sizes[1])


def test_draws_keep_strata_and_whole_clusters():
    clusters = np.arange(400) // 10
    strata = np.where(clusters < 30, clusters % 2, np.arange(400) % 2)
    counts = Resampler([VALUES], strata=strata, clusters=clusters).draw(RNG, 50)
    assert (counts.reshape(50, 40, 10).std(axis=2) == 0).all()
    assert (counts @ strata == 200).all()
    assert (counts.std(axis=0) > 0).all()


def test_rescaled_draws_give_a_total_its_stratified_variance():
    strata = np.r_[0, np.arange(399) // 3 + 1]
    values = VALUES + strata
    counts = Resampler([values], strata=strata, rescaled=True).draw(RNG, 8000)
    expected = values[0] ** 2 + 3 * values[1:].reshape(-1, 3).var(axis=1, ddof=1).sum()
    assert (counts @ values).var() == approx(expected, rel=0.05)
    assert counts.mean(axis=0) == approx(1, abs=0.06)


def test_batches_do_not_grow_with_the_number_of_draws():
    sizes = []

    def record(counts, rng):
        sizes.append(len(counts))
        return counts[:, :1]

    draw_statistic(record, Resampler([VALUES]), n_boot=300, seed=0)
    largest = max(sizes)
    draw_statistic(record, Resampler([VALUES]), n_boot=30_000, seed=0)
    assert max(sizes) == largest < 300


def numbers(**options):
    trial = make_trial(3000)
    fits = [fit(trial, cov_type="bootstrap", **options, **draws(fit)) for fit in ESTIMATORS]
    runs = simulate(
        nawt_simulation._error, [{"scenario": "a", "alpha": 2}], 6, Options(**options), chunk=2
    )
    return [*(value for fit in fits for value in (fit.effect, fit.se)), *runs["error"]]


def draws(fit):
    return {} if fit.name == "sce" else {"n_boot": 50}


def test_any_number_of_jobs_gives_the_same_numbers_and_no_global_state_moves():
    state = np.random.get_state()[1].copy()  # noqa: NPY002
    expected = numbers()
    assert numbers(n_jobs=2) == approx(expected, rel=1e-12)
    with joblib.parallel_config(backend="multiprocessing"):
        assert numbers(n_jobs=1) == expected
    assert numbers(seed=1) != approx(expected, rel=1e-6)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_a_lambda_reaches_the_workers_of_the_multiprocessing_backend():
    trial = cc.datasets.simulate_noncompliance(300)
    options = {"candidates": ["all", lambda y, d, z, x, weights: y[d == 1].mean()], "n_boot": 50}
    expected = cc.sce(
        "y ~ x1 + [d ~ z]", trial, method="paper", cov_type="bootstrap", **options
    ).candidates
    with joblib.parallel_config(backend="multiprocessing"):
        found = cc.sce(
            "y ~ x1 + [d ~ z]", trial, method="paper", cov_type="bootstrap", n_jobs=2, **options
        ).candidates
    assert list(found["se"]) == approx(list(expected["se"]), rel=1e-9)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_work_runs_on_the_users_dask_cluster():
    distributed = pytest.importorskip("distributed")
    # Given no dashboard, Dask still serves HTTP, so that too is bound to loopback.
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    options |= {"scheduler_kwargs": {"dashboard": False}, "worker_dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, **options) as cluster,
        distributed.Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        remote = numbers()
        done = client.run(lambda dask_worker: dask_worker.state.executed_count)
        sent = {}
        # Even one job goes to the backend that the user chose.
        for name, options in LEARNED.items():
            before = executed(client)
            sent[name] = learned(n_jobs=1, **options), executed(client) - before
    assert sum(done.values()) >= 4
    assert remote == approx(numbers(), rel=1e-12)
    for name, (found, tasks) in sent.items():
        assert tasks >= 2
        assert found == approx(learned(**LEARNED[name]), rel=1e-7)


LEARNED = {"folds": {}, "groups": {"by": "x3 > 0"}}


def executed(client):
    return sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def learned(**options):
    trial = cc.datasets.simulate_noncompliance(400)
    fit = cc.nawt("z ~ x1 + x2", trial, outcome="y", method="auto", **options)
    return [*fit.params, *fit.bse]


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.mark.parametrize(
    ("stream", "progress", "quiet_seconds", "shown"),
    [
        (Terminal, None, 0, True),
        (Terminal, None, 3600, False),
        (Terminal, False, 0, False),
        (io.StringIO, None, 0, False),
        (io.StringIO, True, 3600, True),
    ],
)
def test_when_the_progress_bar_shows(monkeypatch, stream, progress, quiet_seconds, shown):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(parallel, "_QUIET_SECONDS", quiet_seconds)
    draw_statistic(mean, Resampler([VALUES]), n_boot=10, seed=0, progress=progress)
    assert ("Bootstrap" in sys.stderr.getvalue()) == shown


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_ctrl_c_stops_a_run_that_would_take_hours(n_jobs):
    script = f"""
import signal, causalcombo as cc
signal.signal(signal.SIGINT, signal.default_int_handler)
data = cc.datasets.load_lalonde()
try:
    cc.nawt(
        "exper ~ age", data, method="score", cov_type="bootstrap", n_boot=10**6,
        n_jobs={n_jobs}, progress=True,
    )
except KeyboardInterrupt:
    print("stopped")
"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        process.stderr.read(10)
        time.sleep(1)
        process.send_signal(2)
        try:
            assert b"stopped" in process.communicate(timeout=120)[0]
        finally:
            process.kill()
