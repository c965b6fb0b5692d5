"""The replications run, and report the published figures."""

from pytest import approx

from causalcombo.replicate import jtpa as jtpa_study
from causalcombo.replicate import late_simulation
from causalcombo.replicate.study import Options


def test_coverage_part():
    report = late_simulation.run(Options(runs=2, parts=("coverage-linear",)))
    table = report.tables["coverage-linear"].as_frame()
    assert table.runs.tolist() == [2] * 4 and (table.bias.abs() < 0.15).all()


def test_tsls_by_sex_matches_the_published_estimates(jtpa):
    table = jtpa_study.run(Options(runs=10, parts=("by-sex",))).tables["by-sex"].as_frame()
    assert table.TSLS.tolist() == approx([1592.937066, 1779.922319])


def test_doubly_robust_yardstick_recovers_a_planted_effect(jtpa):
    data = jtpa_study._appendix_sample(jtpa)
    effect = 500 + 300 * data.sex
    curves = jtpa_study._doubly_robust(data.assign(earnings=data.age + effect * data.training))
    assert curves["DR linear"].to_numpy() == approx(effect.to_numpy())
    assert 500 < curves["DR constant"].iloc[0] < 800


def test_answers_part():
    report = late_simulation.run(Options(runs=2, parts=("answers-linear",)))
    table = report.tables["answers-linear"].as_frame()
    assert table.runs.tolist() == [2] * 5 and table["test rejects"]["linear"] == 1
