"""Labels and ids give the clean file's number, or a refusal with the word that settles it."""

import io

import numpy as np
import pandas as pd
import pytest

import causalcombo as cc
from tests import named
from tests.inputs.harness import Estimator, flat, same

pyreadstat = pytest.importorskip("pyreadstat")


def spss(frame, path, labels):
    pyreadstat.write_sav(frame, path, variable_value_labels={"d": labels})


def stata(frame, path, labels):
    frame.to_stata(path, write_index=False, value_labels={"d": labels})


def through(write, read):
    return lambda frame, path, labels: (write(frame, path, labels), read(path))[1]


def readstat(read, **options):
    return lambda path: read(path, apply_value_formats=True, **options)[0]


def as_text(kind):
    return lambda frame, _, labels: frame.assign(d=frame.d.map(labels).astype(kind))


WITHOUT_CODES = {
    "read_spss": through(spss, pd.read_spss),
    "read_sav": through(spss, readstat(pyreadstat.read_sav)),
    "read_dta": through(stata, readstat(pyreadstat.read_dta)),
    "astype": as_text("category"),
    "text": as_text(str),
    "bytes": as_text(bytes),
}
WITH_CODES = {
    "read_stata": through(stata, pd.read_stata),
    "read_sav": through(spss, readstat(pyreadstat.read_sav, formats_as_ordered_category=True)),
}


@pytest.mark.parametrize("load", WITHOUT_CODES.values(), ids=WITHOUT_CODES)
def test_labels_in_alphabet_order_never_set_the_sign(fit, trial, tmp_path, load):
    expected = fit.clean()
    same(fit(load(trial, str(tmp_path / "a"), {0: "Placebo", 1: "Drug"})), expected)
    data = load(trial, str(tmp_path / "b"), {0: "Waiting", 1: "coached"})
    with pytest.raises(cc.DataError, match="treated='Waiting' or treated='coached'"):
        fit(data)
    same(fit(data, treated="coached"), expected)


@pytest.mark.parametrize("load", WITH_CODES.values(), ids=WITH_CODES)
@pytest.mark.parametrize("control", ["Control", "Not trained", "untrained"])
def test_codes_set_the_sign_unless_the_words_disagree(trial, tmp_path, load, control):
    fit = Estimator("nawt")
    same(fit(load(trial, str(tmp_path / "a"), {0: control, 1: "Trained"})), fit.clean())
    data = load(trial.assign(d=2 - trial.d), str(tmp_path / "b"), {1: "Trained", 2: control})
    with pytest.raises(cc.DataError, match=f"by their order '{control}' would stand for 1"):
        fit(data)
    same(fit(data, treated="Trained"), fit.clean())


@pytest.mark.parametrize("words", [("placebo", "control"), ("no", "control"), (1, 2), ("A", "B")])
def test_words_that_settle_nothing(trial, words):
    data = trial.assign(d=pd.Categorical(np.array(words)[trial.d]))
    with pytest.raises(cc.DataError, match="nothing says which stands for 1"):
        named.nawt("d ~ age", data)


@pytest.mark.parametrize(
    "left",
    [
        'factor(arm, levels=c("A", "B"))',
        'factor(d, labels=c("A", "B"))',
        "cut(d, 2)",
        "ordered(arm)",
    ],
)
def test_an_order_that_the_formula_gives_is_declared(trial, left):
    trial["arm"] = np.where(trial.d, "B", "A")
    same(*(named.nawt(f"{each} ~ age", trial, outcome="y") for each in (left, "d")))


def test_an_instrument_is_read_by_the_same_rule(trial):
    trial["arm"] = pd.Categorical(np.where(trial.z, "Coached", "Control group"))
    fits = [named.sce(f"y ~ [d ~ {z}]", trial, cov_type="HC0") for z in ("arm", "z")]
    assert "Coached = 1, Control group = 0" in flat(fits[0])
    same(*fits)


def test_a_sas_transport_file_keeps_its_zeros(fit, trial, tmp_path):
    trial["k"] = trial.w - 1
    pyreadstat.write_xport(trial, path := str(tmp_path / "a.xpt"), file_format_version=5)
    right, loaded = "age + region + I(k == 0) + C(k):age", pd.read_sas(path)
    same(fit(loaded.assign(z=loaded.z.round()), right), fit(trial, right))


def test_labels_in_another_encoding_stay_apart(trial):
    words = np.array(["", "Gen\xe8ve", "Gen\xe9ve", "Bern"])[trial.w]
    fit = Estimator("nawt")
    same(fit(trial.assign(k=[word.encode("latin-1") for word in words]), "k"), fit(trial, "C(w)"))


USES = {
    "a covariate": lambda fit, data: fit(data, "k"),
    "a factor": lambda fit, data: fit(data, "C(k)"),
    "a condition": lambda fit, data: fit(data, "I(k == 'north')"),
    "an outcome": lambda fit, data: fit(data, "age", y="I(k == 'north')"),
    **{r: lambda fit, data, r=r: fit(data, "age", **{r: "k"}) for r in ("by", "cluster", "strata")},
    "crossed groups": lambda fit, data: fit(data.assign(h=data.g % 2), "age", by=["k", "h"]),
}


@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize(
    ("odd", "message"), [("North", "unify them"), (".", "na_values"), ("N/A", "na_values")]
)
@pytest.mark.parametrize("use", USES.values(), ids=USES)
def test_a_twin_or_a_code_for_missing_is_refused(fit, trial, use, odd, message, kind):
    trial["k"] = trial.region.str.lower().mask(trial.index % 5 == 0, odd).astype(kind)
    if use is USES["crossed groups"] and fit.name == "late_2rd":
        trial["h"] = 0
    with pytest.raises(cc.DataError, match=message):
        use(fit, trial)


def test_twins_are_found_across_samples_groups_and_levels(trial):
    trial["k"] = trial.region.mask(trial.z == 1, trial.region.str.upper())
    for call in (
        lambda: Estimator("late_2rd")(trial, "k"),
        lambda: Estimator("late_2rd")(trial, "age", by="k"),
        lambda: named.nawt("d ~ k", trial, by="z"),
        lambda: named.nawt("d ~ age", trial, outcome="y", blocks="k"),
        lambda: named.nawt("k ~ age", trial, reference="East"),
    ):
        with pytest.raises(cc.DataError, match="differ only in case"):
            call()
    with pytest.raises(cc.DataError, match="spells 'north' as 'North'"):
        named.nawt("d ~ I(region == 'north')", trial)


def test_signs_and_none_are_labels(trial):
    fit = Estimator("nawt")
    same(fit(trial.assign(k=np.array(["", "+", "-", "None"])[trial.w]), "k"), fit(trial, "C(w)"))


@pytest.mark.parametrize(
    "spoil",
    [
        lambda g: g + 1e17,
        lambda g: np.float32(g + 2e7),
        lambda g: np.float32(g + 2e7).astype(float),
    ],
)
def test_ids_that_floats_cannot_hold_are_refused(fit, trial, spoil):
    data = trial.assign(k=spoil(trial.g))
    for right, options in (("C(k)", {}), *(("age", {r: "k"}) for r in ("cluster", "strata", "by"))):
        with pytest.raises(cc.DataError, match="floats too long to be exact"):
            fit(data, right, **options)
    same(fit(trial.assign(k=trial.g + 2e7), cluster="k"), fit.clean(cluster="g"))


def test_long_integers_are_compared_in_full(trial):
    fit, data = Estimator("nawt"), trial.assign(k=(10**17 + trial.w).astype("Int64"))
    with pytest.raises(cc.DataError, match=r"Compare C\(k\)"):
        fit(data, "I(k == 100000000000000001)")
    same(fit(data, "I(C(k) == 100000000000000001)"), fit(trial, "I(w == 1)"))


def test_a_number_or_a_factor(fit, trial, tmp_path):
    text = trial.astype({"w": str})
    with pytest.raises(cc.DataError, match=r"C\(w\); if they are amounts, as.numeric\(w\)"):
        fit(text, "w")
    same(fit(text, "as.numeric(w)", weights="w"), fit(trial, "w", weights="w"))
    trial.to_stata(tmp_path / "a.dta", value_labels={"age": {65: "65 or older"}})
    with pytest.raises(cc.DataError, match="convert_categoricals=False"):
        fit(pd.read_stata(tmp_path / "a.dta"))
    trial.assign(age=trial.age.mask(trial.age == 65)).to_stata(tmp_path / "b.dta")
    with pytest.raises(cc.DataError, match="without convert_missing=True"):
        fit(pd.read_stata(tmp_path / "b.dta", convert_missing=True))


def shifted(frame):
    header, rows = frame.to_csv(index=False, lineterminator="\n").split("\n", 1)
    return pd.read_csv(io.StringIO(header + "\n" + rows.replace("\n", ",\n")))


@pytest.mark.parametrize("first", ["income", "g", "region", "row", "id"])
def test_columns_shifted_by_a_trailing_separator_are_refused(trial, first):
    trial = trial.assign(row=trial.index + 1, id=7 * trial.index + 100)
    data = shifted(trial[[first, "d", "z", "y", "age"]])
    for call in (
        lambda: named.nawt("d ~ 1", data, outcome="y"),
        lambda: named.sce("y ~ [d ~ d]", data),
        lambda: cc.late_2rd("y ~ 1", *[cc.Regime(data, uptake=data)] * 2, treatment="d"),
        lambda: cc.collapse(data, "d", "y"),
    ):
        with pytest.raises(cc.DataError, match="index_col=False"):
            call()


def test_an_empty_last_column_alone_is_no_shift(fit, trial):
    rows = trial.sample(800, random_state=0)
    same(fit(rows.assign(remarks=np.nan)), fit(rows))
