"""Every part of every replication takes its number of runs, and shows its progress."""

import io
import sys
import threading
from collections import Counter
from importlib import import_module

import pytest

import causalcombo as cc
from causalcombo.engine import parallel
from causalcombo.replicate import STUDIES, study
from causalcombo.replicate.study import Options, Report, tracked

pytestmark = pytest.mark.filterwarnings("ignore::causalcombo.CausalComboWarning")


class Reached(Exception):
    """Ends a study where its work would begin."""


class Terminal(io.StringIO):
    def isatty(self):
        return True


def run(name, **options):
    return import_module(f"causalcombo.replicate.{STUDIES[name][0]}").run(Options(**options))


def parts(name):
    with pytest.raises(cc.DataError) as refusal:
        run(name, parts=("?",))
    return str(refusal.value).partition("Choose from ")[2].rstrip(".").split(", ")


@pytest.fixture
def terminal(monkeypatch):
    """Call it to make stderr a terminal on which bars show at once; pytest resets it before."""

    def start():
        monkeypatch.setattr(sys, "stderr", Terminal())
        monkeypatch.setattr(parallel, "_QUIET_SECONDS", 0)
        return sys.stderr

    return start


@pytest.fixture
def stopped(monkeypatch):
    """Make the Monte Carlo loop raise its tasks."""

    def stop(function, tasks, **options):
        raise Reached(tasks)

    monkeypatch.setattr(study, "run_tasks", stop)


def spy(monkeypatch, estimator):
    """Record the results of an estimator."""
    fits, original = [], getattr(cc, estimator)

    def record(*arguments, **options):
        fits.append(original(*arguments, **options))
        return fits[-1]

    monkeypatch.setattr(cc, estimator, record)
    return fits


def draws(fit):
    return fit._inference.draws.total if fit._inference.draws else 0


@pytest.mark.parametrize(
    ("name", "part"), [(n, part) for n in STUDIES if "simulation" in n for part in parts(n)]
)
def test_a_simulated_part_shows_progress_and_makes_the_runs_asked_for(
    name, part, terminal, stopped
):
    screen = terminal()
    with pytest.raises(Reached) as reached:
        run(name, runs=3, parts=(part,))
    runs = Counter(str(cell) for cell, numbers in reached.value.args[0] for _ in numbers)
    assert set(runs.values()) == {3}
    assert f"{part}]" in screen.getvalue()


def test_lalonde_shows_each_cell_and_makes_the_draws_asked_for(terminal, monkeypatch):
    screen, fits = terminal(), spy(monkeypatch, "nawt")
    run("lalonde", runs=3, parts=("table1",))
    assert [draws(fit) for fit in fits] == [3] * 18 + [0]
    assert "17/18" in screen.getvalue() and "Complete Simple CBPS]" in screen.getvalue()


@pytest.mark.parametrize(
    ("name", "part", "step", "count", "runs"),
    [
        ("pension", "estimates", "late_2rd, kernel", 1, 10),
        *(("jtpa", "by-sex", "by-sex", 2, runs) for runs in (9, 10)),
    ],
)
def test_sce_makes_the_draws_asked_for_or_says_why_not(
    name, part, step, count, runs, terminal, monkeypatch, request
):
    if name == "jtpa":
        request.getfixturevalue("jtpa")
    screen, fits = terminal(), spy(monkeypatch, "sce")
    text = " ".join(run(name, runs=runs, parts=(part,)).as_text().split())
    shown = [" ".join(str(fit.summary()).split()) for fit in fits[-count:]]
    assert all(("Bootstrap draws: 10 " in summary) == (runs == 10) for summary in shown)
    assert ("from 10 bootstrap draws" if runs == 10 else "sandwich, since 9 bootstrap") in text
    assert f"{step}]" in screen.getvalue()


def test_each_site_of_jtpa_has_its_own_estimate(jtpa):
    text, own = run("jtpa", parts=("sites",)).as_text(), jtpa[jtpa.site == "CC"].groupby("assignmt")
    gaps = own[["earnings", "training"]].mean().diff().iloc[1]
    assert "12.86 (15 df" in text and f" {gaps.earnings / gaps.training:,.0f} " in text


def test_jtpa_makes_the_folds_asked_for(jtpa, terminal, stopped):
    screen = terminal()
    with pytest.raises(Reached) as reached:
        run("jtpa", runs=3, parts=("table-2",))
    assert {cell["fold"] for cell, _ in reached.value.args[0]} == {0, 1, 2}
    assert "table-2]" in screen.getvalue()


def test_the_clock_runs_during_a_step_and_stops_with_an_error(terminal, monkeypatch):
    screen, redrawn, ticks = terminal(), threading.Event(), []

    def write(text):
        if threading.current_thread() is not threading.main_thread() and "slow]" in text:
            ticks.append(threading.current_thread())
            redrawn.set()

    monkeypatch.setattr(screen, "write", write)
    with pytest.raises(Reached):
        for name in tracked(["quick", "slow"], "Steps", None):
            if name == "slow":
                assert redrawn.wait(60)
                raise Reached
    assert not ticks[0].is_alive()


def test_figures_show_progress_on_a_terminal_and_none_in_a_log(
    terminal, tmp_path, capsys, monkeypatch
):
    monkeypatch.setattr(parallel, "_QUIET_SECONDS", 0)
    report = Report(figures={"empty": lambda ax: None})
    report.save(tmp_path, "study")
    assert capsys.readouterr().err == ""
    screen = terminal()
    report.save(tmp_path, "study")
    assert "empty]" in screen.getvalue()
