"""The command line checks its folder before it runs a study."""

import tempfile

import pytest

from causalcombo.__main__ import main
from causalcombo.replicate import lalonde


def test_a_read_only_folder_is_refused_before_the_work(tmp_path, monkeypatch, capsys):
    def refuse(dir):
        raise PermissionError(13, "Permission denied", str(dir))

    # File modes do not bind an administrator, whom CI may run as.
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    monkeypatch.setattr(lalonde, "run", lambda options: pytest.fail("the study ran"))
    assert main(["replicate", "lalonde", "--out", str(tmp_path)]) == 1
    assert "cannot be written to" in capsys.readouterr().err
