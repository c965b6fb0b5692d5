import hashlib
import http.server
import os
import threading
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pooch
import pytest
import statsmodels.formula.api as smf
from pytest import approx

import causalcombo as cc
from causalcombo.datasets import real

CONTENT = b"recid,radate,bdate,earnings\n1,01/01/89,01/01/60,10\n"


def test_lalonde_is_as_its_docstring_says(lalonde):
    assert lalonde.groupby(["exper", "treat"]).size().tolist() == [2490, 425, 297]
    assert lalonde.groupby("exper")["re74.miss"].sum().tolist() == [277, 0]


def test_dehejia_and_wahbas_samples_are_those_of_their_sources(lalonde):
    causaldata = pytest.importorskip("causaldata")
    experiment, cps, psid = map(cc.datasets.load_dehejia_wahba, (None, "cps", "psid"))
    for ours, source in ((experiment, "nsw_mixtape"), (cps[185:], "cps_mixtape")):
        theirs = getattr(causaldata, source).load_pandas().data.drop(columns="data_id")
        assert np.array_equal(ours.to_numpy(np.float32), theirs.to_numpy(np.float32))
    for data, controls in ((cps, 15_992), (psid, 2490)):
        assert data[:185].equals(experiment[:185]) and data.index.is_unique
        assert data["treat"].value_counts().tolist() == [controls, 185]
    assert psid["re78"][185:].tolist() == lalonde["re78"][lalonde["exper"] == 0].tolist()
    assert psid["re78"][185:].map(lambda value: float(f"{value:.3g}") == value).all()
    with pytest.raises(cc.DataError, match=r"cps.*psid"):
        cc.datasets.load_dehejia_wahba("sipp")


def test_jtpa(jtpa):
    assert jtpa.shape == (11_204, 24)
    assert ((jtpa["assignmt"] == 0) & (jtpa["training"] == 1)).sum() == 54


def original():
    return (Path(os.environ["CAUSALCOMBO_DATA"]) / "jtpa.csv").read_bytes()


SAVED = {
    "CRLF": lambda _: original().replace(b"\n", b"\r\n"),
    "CR": lambda _: original().replace(b"\n", b"\r"),
    "BOM": lambda _: b"\xef\xbb\xbf" + original(),
    "empty rows": lambda _: b"\n" + original() + b"," * 25 + b"\n",
    "sorted, with an index": lambda data: data.sort_values("age").to_csv().encode(),
}


@pytest.mark.parametrize("save", SAVED.values(), ids=SAVED)
def test_jtpa_saved_again_is_the_same(jtpa, save, tmp_path):
    (tmp_path / "jtpa.csv").write_bytes(save(jtpa))
    pd.testing.assert_frame_equal(cc.datasets.load_jtpa(tmp_path), jtpa)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[1:], "11,203 rows"),
        (lambda data: data.drop(columns="sex"), "lacks the column 'sex'"),
        (lambda data: data.assign(earnings=data.earnings + (data.index == 7)), "changed"),
        (lambda data: data.assign(site=data.site.shift(1)), "changed"),
        (lambda data: data.round(2), "rounded"),
    ],
)
def test_jtpa_with_other_values_is_refused(jtpa, change, message, tmp_path):
    change(jtpa).to_csv(tmp_path / "jtpa.csv")
    with pytest.raises(cc.DataError, match=f"not the JTPA file.*{message}"):
        cc.datasets.load_jtpa(tmp_path)


@pytest.mark.parametrize(
    ("save", "message"),
    [
        (lambda _: b"JTPA\n" + original(), "first line must name the columns.*'JTPA'"),
        (lambda data: data.to_csv(sep=";", index=False).encode(), "with commas.*'recid;"),
        (lambda data: data.to_csv().encode("utf-16"), "not comma-separated UTF-8"),
    ],
)
def test_jtpa_in_another_format_is_told_the_cause(jtpa, save, message, tmp_path):
    (tmp_path / "jtpa.csv").write_bytes(save(jtpa))
    with pytest.raises(cc.DataError, match=message):
        cc.datasets.load_jtpa(tmp_path)


def test_a_copy_saved_in_the_cache_is_not_downloaded_again(jtpa, server, tmp_path):
    (tmp_path / "cache").mkdir()
    jtpa.to_csv(tmp_path / "cache" / "jtpa.csv")
    assert cc.datasets.load_jtpa().equals(jtpa) and server.requests == 0


@pytest.fixture
def server(monkeypatch, tmp_path):
    """A stand-in for the download address, on loopback, with an empty cache."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            httpd.requests += 1
            fault = httpd.faults.pop(0) if httpd.faults else None
            if fault == "no answer":
                return
            self.send_response(httpd.status)
            if fault == "cut off":
                self.send_header("Content-Length", str(len(httpd.content)))
            self.end_headers()
            self.wfile.write(httpd.content[: 9 if fault else None])

        def log_message(self, *args):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as httpd:
        httpd.requests, httpd.status, httpd.content = 0, 200, CONTENT
        httpd.faults = []
        monkeypatch.setattr(pooch.core, "time", SimpleNamespace(sleep=lambda seconds: None))
        threading.Thread(target=httpd.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setattr(real, "_JTPA_URL", f"http://127.0.0.1:{httpd.server_port}/jtpa.csv")
        monkeypatch.setattr(real, "_JTPA_SHA256", hashlib.sha256(CONTENT).hexdigest())
        monkeypatch.setattr(pooch, "os_cache", lambda name: tmp_path / "cache")
        monkeypatch.delenv("CAUSALCOMBO_DATA", raising=False)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield httpd
        httpd.shutdown()


def test_download_happens_once(server):
    for _ in range(2):
        assert cc.datasets.load_jtpa().to_dict("list") == {"recid": [1], "earnings": [10]}
    assert server.requests == 1


@pytest.mark.parametrize("fault", ["no answer", "cut off", "cut off with no length"])
def test_a_dropped_connection_is_tried_again(server, fault):
    server.faults = [fault] * 5
    with pytest.raises(cc.DataError, match="The JTPA file"):
        cc.datasets.load_jtpa()
    assert server.requests == 3
    assert len(cc.datasets.load_jtpa()) == 1
    assert server.requests == 6


def test_local_files_come_first(server, tmp_path, monkeypatch):
    (tmp_path / "jtpa.csv").write_bytes(CONTENT)
    assert len(cc.datasets.load_jtpa(tmp_path)) == len(cc.datasets.load_jtpa(tmp_path / "jtpa.csv"))
    monkeypatch.setenv("CAUSALCOMBO_DATA", str(tmp_path))
    assert len(cc.datasets.load_jtpa()) == 1
    assert server.requests == 0
    with pytest.raises(cc.DataError, match="There is no file"):
        cc.datasets.load_jtpa(tmp_path / "elsewhere.csv")


def test_a_wrong_checksum_is_refused(server, tmp_path):
    server.content = CONTENT + b"2,,,20\n"
    with pytest.raises(cc.DataError, match="wrong checksum"):
        cc.datasets.load_jtpa()
    assert not list((tmp_path / "cache").iterdir())
    (tmp_path / "jtpa.csv").write_bytes(server.content)
    with pytest.raises(cc.DataError, match="checksum is"):
        cc.datasets.load_jtpa(tmp_path)


def test_no_download_gives_one_message_with_source_and_place(server, tmp_path):
    server.status = 503
    with pytest.raises(cc.DataError) as caught:
        cc.datasets.load_jtpa()
    assert real._JTPA_URL in str(caught.value)
    assert str(tmp_path / "cache" / "jtpa.csv") in str(caught.value)
    assert caught.value.__context__ is None


@pytest.mark.parametrize("clusters", [None, 5000])
def test_kang_schafer_has_the_papers_coefficients(clusters):
    data = cc.datasets.simulate_kang_schafer(50_000, clusters=clusters)
    logit = smf.logit("t ~ x1 + x2 + x3 + x4", data).fit(disp=0)
    assert logit.params.to_numpy() == approx([0, 1, -0.5, 0.25, 0.1], abs=0.05)
    ols = smf.ols("y ~ t + x1 + x2 + x3 + x4", data).fit()
    assert ols.params.to_numpy() == approx([210, 10, 27.4, 13.7, 13.7, 13.7], abs=0.05)
    if clusters:
        assert np.corrcoef(ols.resid[:5000], ols.resid[5000:10_000])[0, 1] == approx(0.3, abs=0.05)


def test_kang_schafer_scenarios_transform_the_same_draws():
    a, b, c = (cc.datasets.simulate_kang_schafer(2000, scenario) for scenario in "abc")
    assert b["x4"].to_numpy() == approx((a["x2"] + a["x4"] + 20) ** 2)
    assert b["y"].equals(a["y"])
    assert c["t"].corr(a["x1"]) < -0.3 < 0.3 < b["t"].corr(a["x1"])
