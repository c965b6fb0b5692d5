"""Tables go into a paper as they are."""

import re
import shutil
import subprocess

import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import IV2SLS
from markdown_it import MarkdownIt
from matplotlib.figure import Figure

import causalcombo as cc
from tests import named
from tests.inputs.harness import ESTIMATORS, make_trial

TRIAL = make_trial()
FIT = named.nawt("d ~ age + region", TRIAL, outcome="y")
GREEK = "\u03b1\u00b2 \u2265 \u0394\u2081 -- 50% R&D"


def test_intervals_and_star_levels():
    weak = named.nawt("d ~ age", TRIAL, outcome="income")
    levels = (0.999, weak.pvalues.iloc[0] / 2)
    table = cc.table([FIT, weak], intervals=0.9, stars=levels, digits=2, rows=[])
    lower, upper = FIT.conf_int(0.1).iloc[0]
    assert table.as_frame().iloc[2, 0] == f"[{lower:.2f}, {upper:.2f}]"
    assert [cell.count("*") for cell in table.as_frame().iloc[0]] == [2, 1]
    assert "90% intervals" in table.as_text() and "* p < 0.999" in table.as_text()


@pytest.mark.parametrize("unit", [1e-4, 1, 1e3])
def test_a_column_has_one_format_that_its_errors_set(unit):
    fits = [fit(TRIAL.assign(y=TRIAL.y * unit)) for fit in ESTIMATORS]
    frame = cc.table(fits, intervals=True, rows=["control_mean"]).as_frame()
    numbers = re.findall(r"[0-9.e]+[0-9]", " ".join(frame.to_numpy().ravel()))
    assert len({len(number.partition(".")[2]) for number in numbers}) == 1
    for fit in fits:
        estimate, se = re.search(r"= (\S+) \(se (\S+)\)", repr(fit)).groups()
        assert len(estimate.partition(".")[2]) == len(se.partition(".")[2])
        assert float(se) == pytest.approx(fit.se, rel=0.005)


def test_a_fit_without_an_outcome_shows_its_design():
    frame = cc.table([named.nawt("d ~ age", TRIAL), FIT]).as_frame()
    assert frame.iloc[0, 0] == "" and frame.loc["N"].tolist() == ["900", "900"]


def test_a_joint_result_shows_its_test():
    groups = named.nawt("d ~ age", TRIAL, outcome="y", by="region")
    frame = cc.table(groups, rows=["equality"]).as_frame()
    both = cc.table([groups, named.nawt("d ~ age", TRIAL, outcome="y", by="z")], rows=[]).as_frame()
    assert list(both.index[::2]) == ["East", "North", "South", "z = 0", "z = 1"]
    assert frame.iloc[-1, 0] == f"{groups.equality.pvalue:.3f}"


def test_captions_stand_outside_the_tabular():
    latex = cc.table(FIT, caption=GREEK, label="tab:a", notes="Mine.").as_latex()
    caption = r"$\alpha$\textsuperscript{2} $\ge$ $\Delta$\textsubscript{1} -{}- 50\% R\&D"
    assert latex.startswith(r"\begin{table}") and rf"\caption{{{caption}}}" in latex
    assert latex.index(r"\label{tab:a}") < latex.index(r"\begin{tabular}") < latex.index("Mine.")
    titled = cc.table(FIT, title="word " * 40).as_latex()
    assert "word" not in re.search(r"(?s)\\begin\{tabular\}.*\\end\{tabular\}", titled)[0]
    assert r"\begin{table}" not in titled
    with pytest.raises(cc.DataError, match="LaTeX key"):
        cc.table(FIT, caption="a", label="50% b")


def test_latex_compiles(tmp_path):
    if not shutil.which("pdflatex"):
        pytest.skip("pdflatex is not installed")
    options = {"labels": {"age": GREEK, "ATT": GREEK}, "notes": GREEK}
    parts = [
        cc.table(FIT, caption=GREEK, label="tab:a", intervals=True, stars=True, **options),
        cc.table(FIT, title=GREEK * 9, **options),
        cc.balance_table(FIT, caption="Balance", **options),
        FIT.summary(),
    ]
    body = "\n\n".join(part.as_latex() for part in parts)
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "paper.tex").write_text(start + body + r"\end{document}", "utf-8")
    command = ["pdflatex", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")
    assert done.returncode == 0 and "Overfull" not in done.stdout, done.stdout


def test_markdown_stays_literal():
    texts = ["x^2^", "@smith", "a -- b", ":b:", "a|b", "~c~", "*d*", "<i>", "$e$", "one\ntwo"]
    markdown = cc.table(pd.DataFrame({"a": texts}, texts), notes=["1. a", "- b"]).as_markdown()
    assert not re.search(r"(?<![\\>])[\^@]|[^|:] ?(?<!\\)--[^:]|:b:", markdown)
    page = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render(markdown)
    found = [re.sub("</?span>", "", cell) for cell in re.findall("<td[^>]*>(.*)</td>", page)]
    assert found[::2] == found[1::2] == [*texts[:7], "&lt;i&gt;", "$e$", "one two"]
    assert "<p>1. a</p>\n<p>- b</p>" in page


def test_a_table_reaches_word_through_maketables(tmp_path):
    maketables, docx = pytest.importorskip("maketables"), pytest.importorskip("docx")
    frame = cc.table({"NAWT": FIT}, intervals=True, stars=True).as_frame()
    path = str(tmp_path / "effects.docx")
    maketables.MTable(frame, caption="Effects").save(type="docx", file_name=path, show=False)
    rows = [[cell.text for cell in row.cells] for row in docx.Document(path).tables[0].rows]
    assert rows[1 : 1 + len(frame)] == frame.reset_index().to_numpy().tolist()


@pytest.mark.parametrize("candidates", ["all", "iv"])
def test_the_rows_that_journals_expect_of_an_instrument(candidates):
    options = {"cov_type": "HC0", "candidates": candidates, "anchor": "iv"}
    fit = named.sce("y ~ age + [d ~ z]", TRIAL, **options)
    rows = "first_stage compliers intention_to_treat control_mean tsls anderson_rubin".split()
    column = cc.table(fit, rows=rows, digits=4).as_frame().iloc[2:, 0].tolist()
    first, reduced = (smf.ols(f"{y} ~ z + age", TRIAL).fit(cov_type="HC0") for y in "dy")
    tsls = IV2SLS.from_formula("y ~ 1 + age + [d ~ z]", TRIAL).fit()
    assert column == [
        *(f"{first.tvalues['z'] ** 2:.1f}", f"{first.params['z']:.3f}"),
        f"({first.bse['z']:.3f})",
        *(f"{reduced.params['z']:.4f}", f"({reduced.bse['z']:.4f})"),
        f"{TRIAL.y[TRIAL.z == 0].mean():.4f}",
        *(f"{tsls.params['d']:.4f}", f"({tsls.std_errors['d']:.4f})"),
        "[{:.4f}, {:.4f}]".format(*fit.anderson_rubin().iloc[0]),
    ]


def test_the_forest_plot_spells_candidates_out_and_merges_twins():
    ax = named.sce("y ~ [d ~ z]", TRIAL, cov_type="HC0").plot(ax=Figure().subplots())
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert labels[0] == "Two-stage least squares (anchor)\n= iv, ivs" and len(labels) == 4


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda estimator: estimator.name)
def test_no_legend_covers_data(estimator):
    fit = estimator(TRIAL)
    for kind in fit._plots:
        ax = fit.plot(kind, Figure(layout="constrained").subplots())
        ax.figure.draw_without_rendering()
        legend = ax.get_legend()
        assert legend is None or not legend.get_window_extent().overlaps(ax.get_window_extent()), (
            kind
        )
