"""A saved result answers as the live one did, holds no rows, and survives what befalls files."""

import json
import os
import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import causalcombo as cc
from causalcombo.inference import Inference
from causalcombo.report.stored.file import _checksum
from tests.report.stored.checks import alike, check_round_trip, figures_of_tests, reloaded
from tests.report.stored.samples import FITS, FOLDER, answers, fitted, nawt, study

SAMPLES = sorted(path.name.split(".")[0] for path in FOLDER.glob("*.answers.json"))


@pytest.fixture
def path(tmp_path):
    return fitted("nawt").save(tmp_path / "fit.json")


@pytest.mark.parametrize("name", FITS)
def test_a_loaded_result_answers_as_the_live_one(name, monkeypatch):
    monkeypatch.setattr("gc.collect", lambda: 0)
    monkeypatch.setattr("causalcombo.inference.multiple._SIMULATIONS", 2**12)
    check_round_trip(fit := fitted(name))
    again = reloaded(fit)
    for call in (
        lambda result: result.summary().as_html(),
        lambda result: result.summary(0.01).as_latex(),
        lambda result: cc.table(result, groups="columns").as_latex(),
        lambda result: (result.effect, result.se),
        lambda result: (result.nobs, result.df_resid, result.cov_type, result.model),
    ):
        alike(call, fit, again)
    for key in fit._table_rows().keys() - {"least_df"}:
        alike(lambda result, key=key: str(cc.table(result, rows=[key])), fit, again)
    for member in set(dir(again)) - set(dir(cc.StoredResult)) - {"fits", "_core", "_details"}:
        alike(lambda result, member=member: called(getattr(result, member)), fit, again)


def called(member):
    return member(0.1) if callable(member) else member


@pytest.mark.parametrize("name", SAMPLES)
def test_the_sample_files_of_format_1_give_what_their_fits_gave(name):
    expected = json.loads((FOLDER / f"{name}.answers.json").read_text())
    found = answers(cc.load(FOLDER / f"{name}.json"))
    for key in ("tidy", "covariance", "test", "wald", "band"):
        # A band is simulated, and its draws are numpy's to change.
        close = pytest.approx(list(map(float, expected[key])), rel=0.02 if key == "band" else 1e-7)
        assert list(map(float, found[key])) == close, key
    assert (found["names"], found["cells"]) == (expected["names"], expected["cells"])
    # The layout may change, and the words and figures may not.
    assert set(re.findall(r"[\w.]+", expected["summary"])) <= set(
        re.findall(r"[\w.]+", found["summary"])
    )


def test_the_samples_cover_every_part_of_the_format():
    text = "".join((FOLDER / f"{name}.json").read_text() for name in SAMPLES)
    for kind in ("t", "fieller", "steps", "percentile", "bounds", "frame", "mapping", "test"):
        assert f'"type": "{kind}"' in text
    assert all(part in text for part in ('"sets"', '"outside": [', '"inf"', '"log_scale": true'))


@pytest.mark.parametrize("name", ["nawt", "sce", "bootstrap", "ratio"])
def test_a_summary_at_any_level(name):
    assert str(reloaded(fitted(name)).summary(0.2)) == str(fitted(name).summary(0.2))


def test_what_is_kept_at_three_levels_says_so():
    text = str(reloaded(fitted("groups")).summary(0.2))
    assert "0.9]" in text and "Simultaneous" not in text and "90%, 95%, 99%" in text
    with pytest.raises(cc.DataError, match=r"90%, 95%, 99%. For 80%, fit again"):
        cc.table(reloaded(fitted("sce")), intervals=0.8, rows=["anderson_rubin"])


def test_close_estimates_keep_the_degrees_of_freedom_of_their_difference():
    fit = cc.joint({"a": nawt(), "b": nawt(alpha=1.9999)})
    assert fit.cov_params().iloc[0, 1] / fit.bse.prod() > 1 - 1e-8
    live, stored = (each.t_test("a = b").df_denom for each in (fit, reloaded(fit)))
    assert stored == pytest.approx(live, rel=1e-6) and live < 200


@pytest.mark.parametrize("most_kept", [2**23, 0])
def test_many_estimates_are_tested_two_at_a_time(most_kept, monkeypatch):
    monkeypatch.setattr("causalcombo.inference.deferred._MOST_KEPT", most_kept)
    monkeypatch.setattr("causalcombo.inference.multiple._SIMULATIONS", 2**9)
    fit = nawt().distribution(np.linspace(7, 12, 40))
    again, matrix = reloaded(fit), np.eye(40)[[3, 20]] - 2 * np.eye(40)[[30, 21]]
    np.testing.assert_allclose(
        figures_of_tests(again, matrix), figures_of_tests(fit, matrix), rtol=1e-8
    )
    with pytest.raises(cc.DataError, match=r"one or two of them.*fit again"):
        again.t_test(np.ones(40))


def test_a_loaded_result_stands_beside_other_models():
    fit, ols = fitted("bootstrap"), smf.ols("y ~ d + a", study()).fit()
    assert str(cc.table([reloaded(fit), ols, fit])) == str(cc.table([fit, ols, fit]))


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.balance(),
        lambda fit: fit.quantiles(),
        lambda fit: fit.weights,
        lambda fit: fit.influence,
        lambda fit: fit.plot("overlap"),
        lambda fit: cc.joint([fit, fit], independent=True),
        lambda fit: cc.pool([fit, fit]),
        lambda fit: cc.balance_table(fit),
        lambda fit: cc.balance_plot(fit),
    ],
)
def test_what_needs_the_rows_says_to_fit_again(ask, path):
    with pytest.raises(cc.DataError, match=r"no rows.*[Ff]it again"):
        ask(cc.load(path))


def test_other_names_are_plain_mistakes_and_answers_are_copies(path):
    again = cc.load(path)
    with pytest.raises(AttributeError) as caught:
        _ = again.typo
    assert not isinstance(caught.value, cc.CausalComboError)
    means = again.means
    means.iloc[0] = 0
    assert again.means.equals(fitted("nawt").means)
    assert again.plot().get_xlabel() == "Effect on lost, with 95% interval"


def test_groups_come_back_by_their_labels():
    fit = fitted("dates")
    again = reloaded(fit)
    assert {k: own.effect for k, own in again.fits.items()} == fit.params.to_dict()


def test_a_loaded_result_is_saved_and_pickled_as_it_is(path, tmp_path):
    again = pickle.loads(pickle.dumps(cc.load(path)))
    assert again.save(tmp_path / "again.json").read_bytes() == path.read_bytes()


def test_the_file_has_no_row_and_does_not_grow_with_them(tmp_path):
    sizes = []
    for n in (500, 5000):
        data = study(n=n).set_axis([f"person{j}" for j in range(n)])
        data["home"] = "home" + (data.town * 1000 + np.arange(n) // 50).astype(str)
        text = nawt(data, by="many", cluster="home").save(tmp_path / "fit.json").read_text()
        written = np.array(re.findall(r"-?\d+\.\d+(?:e-?\d+)?", text), dtype=float)
        assert not np.isin(data[["a", "y"]], written).any()
        assert not re.search(r"person\d|home\d", text)
        sizes.append(len(text))
    assert sizes[1] < 1.1 * sizes[0]


def test_a_result_that_the_format_cannot_hold_is_not_written(tmp_path, monkeypatch):
    class Novel(Inference):
        def interval(self, alpha):
            return 2 * super().interval(alpha)

    fit = pickle.loads(pickle.dumps(fitted("combined")))
    vars(fit._core)["inference"] = Novel(**vars(fit._inference))
    with pytest.raises(cc.CausalComboError, match="cannot hold"):
        fit.save(tmp_path / "fit.json")
    assert not list(tmp_path.iterdir())


def edited(change, sign=False):
    def edit(text):
        document = json.loads(text)
        change(document)
        if sign:
            document["sha256"] = _checksum(document["result"])
        return json.dumps(document).encode()

    return edit


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged: it is cut short"),
        (lambda text: b"", "damaged: it is cut short"),
        (lambda text: text.replace(b'"nobs": 600', b'"nobs": 601'), "values have changed"),
        (lambda text: text.replace(b'"nobs": 600', b'"nobs": NaN'), "does not follow format 1"),
        (edited(lambda d: d.pop("result")), "does not follow format 1"),
        (edited(lambda d: d["result"].pop("terms"), True), "does not follow format 1"),
        (edited(lambda d: d["result"]["estimates"].update(covariance=[]), True), "not follow"),
        (edited(lambda d: d.update(format="1")), "which format"),
        (
            edited(lambda d: d.update(format=2, written_by="9.0", result=0)),
            "2, from.* 9.0.*Upgrade",
        ),
        (lambda text: b"[1, 2]", "not a result"),
        (lambda text: b'{"a": 1}', "not a result"),
        (lambda text: b"a,b\n1,2\n", "not a result"),
        (lambda text: pickle.dumps({"a": 1}), "It is a pickle"),
    ],
)
def test_a_file_that_cannot_be_trusted_is_refused(edit, message, path):
    path.write_bytes(edit(path.read_bytes()))
    with pytest.raises(cc.DataError, match=message):
        cc.load(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_laid_out_again_still_loads(encoding, path):
    fit = fitted("texts")
    document = json.loads(fit.save(path).read_text()) | {"comment": "For the appendix"}
    text = json.dumps(document, indent=2, sort_keys=True, ensure_ascii=False)
    path.write_text(text, encoding, newline="\r\n")
    assert str(cc.load(path).summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(cc.load(path).means, fit.means)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(cc.DataError, match="No space left"):
        fitted("ratio").save(path)
    assert path.read_bytes() == before and list(path.parent.iterdir()) == [path]


def test_saving_again_keeps_the_permissions_and_a_link(path):
    path.chmod(0o600)
    (link := path.with_name("link.json")).symlink_to(path)
    fitted("ratio").save(link)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o600
    assert list(cc.load(path).params.index) == ["ratio"]


def test_paths_that_cannot_serve(tmp_path):
    fit = fitted("ratio")
    for call, message in [
        (lambda: fit.save(tmp_path / "absent" / "fit.json"), "Cannot write"),
        (lambda: fit.save(tmp_path), "Cannot write"),
        (lambda: fit.save(tmp_path / "fit.tex"), r"cc.table\(fit\).save"),
        (lambda: fit.save(3), "must be a file name"),
        (lambda: cc.load(tmp_path / "absent.json"), "Cannot read"),
        (lambda: cc.load(tmp_path), "Cannot read"),
    ]:
        with pytest.raises(cc.DataError, match=message):
            call()
    assert not list(tmp_path.iterdir())
