import inspect
import subprocess
import sys

import pandas as pd
import pytest
from pytest import approx

import causalcombo as cc
from causalcombo.__main__ import main
from causalcombo.replicate.study import Options, simulate


def python(*arguments, cwd=None):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=cwd)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_the_tour_runs_all_three_estimators(tmp_path):
    output = python("-m", "causalcombo", cwd=tmp_path)
    assert [
        line.split()[0] for line in output.splitlines() if line[:5] in ("ATT  ", "CACE ", "LATE ")
    ] == ["ATT", "CACE", "LATE"]


def test_help_and_version(capsys):
    def shown(*arguments):
        with pytest.raises(SystemExit, match="0"):
            main(arguments)
        return capsys.readouterr().out

    assert shown("--version") == f"causalcombo {cc.__version__}\n"
    assert "replicate" in shown("--help")
    assert "late-simulation" in shown("replicate", "--help")


def test_import_is_light():
    loaded = python("-c", "import sys, causalcombo; print(*sys.modules)").split()
    assert not {"matplotlib", "statsmodels", "dask", "formulaic", "scipy.stats"} & set(loaded)


def test_the_public_names_are_deliberate_and_documented():
    errors = {"CausalComboError", "CausalComboWarning", "DataError", "EstimationError"}
    functions = {"nawt", "sce", "late_2rd", "Regime", "combine", "joint", "pool"}
    functions |= {"table", "balance_table", "balance_plot", "Cells", "collapse"}
    functions |= {"did", "Large", "load", "outcome_table"}
    results = {
        f"{kind}Result" for kind in "Nawt Sce Late2rd Combine Joint Pooled Average Ratio".split()
    }
    results |= {"Result", "LevelsResult", "NawtSensitivity", "SceSensitivity"}
    results |= {"CurveResult", "SurvivalResult", "RestrictedMeanResult", "Bounds"}
    results |= {"EffectCurve", "ProjectionResult", "TargetingResult", "ResponseResult"}
    results |= {"DidResult", "DidEffects", "LargeResult", "StoredResult"}
    assert set(cc.__all__) == errors | functions | results | {"datasets", "__version__"}
    public = [getattr(cc, name) for name in errors | functions | results]
    for item in public + [getattr(cc.datasets, name) for name in cc.datasets.__all__]:
        assert "Examples\n--------" in inspect.getdoc(item)


def replicate(folder, study, table, *options):
    assert main(["replicate", study, "--out", str(folder), *options]) == 0
    assert r"\toprule" in (folder / f"{study}-{table}.tex").read_text()
    assert list(folder.glob("*.png"))
    return pd.read_csv(folder / f"{study}-{table}.csv")


def test_lalonde_replication(tmp_path, capsys):
    table = replicate(tmp_path, "lalonde", "table1", "--runs", "100", "--part", "table1")
    assert "886.3" in capsys.readouterr().out
    gap = (table["estimate"] - table["printed"]).abs().groupby(table["method"]).max()
    assert gap.to_dict() == approx({"IPW": 0, "CBPS": 4.05, "NAWT": 89.2}, abs=0.06)
    assert (table["se"] / table["printed se"]).mean() == approx(1, abs=0.1)


def test_imbens_and_xu(tmp_path):
    parts = [f"--part={part}" for part in ("estimates", "overlap", "trimmed", "placebo", "did")]
    table = replicate(tmp_path, "lalonde", "estimates", *parts, "--part=beyond-the-mean")
    rows = table.set_index(table.columns[0])
    assert rows.loc["Difference in means", "Experiment"].startswith("1,794")
    assert rows.loc["Entropy balancing", "CPS"].startswith("1,406")
    assert "-1,227 (" in (tmp_path / "lalonde-placebo.tex").read_text().replace("$-$", "-")
    did = pd.read_csv(tmp_path / "lalonde-did.csv")
    assert did[["estimate", "se"]].to_numpy() == approx(did[["DRDID", "DRDID se"]].to_numpy())


def test_abadie_angrist_and_imbens(jtpa, tmp_path):
    table = replicate(tmp_path, "jtpa", "ols-tsls", "--part=means", "--part=quantiles")
    assert table.iloc[1, 1:].tolist() == table.iloc[-1, 1:].str.replace(",", "").tolist()
    rows = pd.read_csv(tmp_path / "jtpa-quantiles.csv", index_col=[0, 1])
    for group, own in rows.groupby(level=0):
        gap = own.loc[group, "Given the covariates"] - own.loc[group, "Published"]
        assert (gap.abs() < own.iloc[1] / 4).all()


def test_pension_replication(tmp_path):
    table = replicate(tmp_path, "pension", "estimates", "--runs", "50")
    assert table.loc[0, ["estimate", "se"]].tolist() == approx([9418.828, 2152.081], rel=1e-6)
    assert table["estimate"][2:].between(10_000, 14_000).all()


def test_nawt_simulation(tmp_path):
    table = replicate(tmp_path, "nawt-simulation", "table2", "--runs", "5", "--part", "table2")
    steady = table[table["fit"] == "CBPS"]
    assert ((steady["bias"] - steady["printed bias"]).abs() < 5 * steady["bias (mc)"]).all()
    others = [f"--part={part}" for part in ("table3", "coverage", "bootstrap")]
    assert len(replicate(tmp_path, "nawt-simulation", "coverage", "--runs", "2", *others)) == 26


@pytest.mark.parametrize(
    ("options", "message"),
    [(["--part", "x"], "no part 'x'"), (["--runs", "0"], "--runs must"), (["--out", __file__], "")],
)
def test_bad_options_give_one_line(options, message, capsys):
    assert main(["replicate", "lalonde", *options]) == 1
    error = capsys.readouterr().err
    assert error.startswith("error: ")
    assert message in error
    assert error.count("\n") == 1


def test_failed_runs_come_back_as_data():
    def one_run(cell, seed):
        if cell["broken"]:
            raise cc.EstimationError("no solution")
        return {"seed": seed}

    runs = simulate(one_run, [{"broken": False}, {"broken": True}], 3, Options())
    assert runs["failure"].tolist() == [""] * 3 + ["no solution"] * 3
    assert runs["seed"].nunique() == 3
