"""The README, the docs and the vignettes run as written."""

import multiprocessing
import os
import re
import runpy
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted(ROOT.glob("docs/**/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("vignettes/*.ipynb"))
LIBRARIES = "causalcombo formulaic matplotlib.pyplot sklearn.ensemble statsmodels.api".split()


def name(path):
    return path.relative_to(ROOT).as_posix()


def examples(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M))


@pytest.fixture(scope="module")
def processes():
    """Each page gets a process of its own, and all but the first are spared the imports."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        return multiprocessing.get_context("spawn")
    multiprocessing.set_forkserver_preload(LIBRARIES)
    return multiprocessing.get_context("forkserver")


@pytest.fixture(scope="module")
def kernel():
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    client = nbclient.NotebookClient(nbformat.v4.new_notebook(), timeout=600)
    with client.setup_kernel(env={k: v for k, v in os.environ.items() if k != "MPLBACKEND"}):
        yield client


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=name)
def test_examples_run(page, processes, request, tmp_path, monkeypatch):
    if "load_jtpa(" in (code := examples(page)):
        request.getfixturevalue("jtpa")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text(code, "utf-8")
    process = processes.Process(target=runpy.run_path, args=("page.py", None, "__main__"))
    process.start()
    process.join()
    assert process.exitcode == 0


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S)
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::RuntimeWarning")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=name)
def test_vignettes_run_and_are_stored_with_their_output(path, kernel, request, tmp_path):
    nbformat = pytest.importorskip("nbformat")
    notebook = nbformat.read(path, as_version=4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert all(cell.execution_count for cell in code)
    assert any("image/png" in output.get("data", {}) for cell in code for output in cell.outputs)
    if any("load_jtpa(" in cell.source for cell in code):
        request.getfixturevalue("jtpa")
    afresh = f"%reset -f\n__import__('os').chdir({str(tmp_path)!r})"
    kernel.nb.cells = [nbformat.v4.new_code_cell(afresh), *code]
    for position, cell in enumerate(kernel.nb.cells):
        kernel.execute_cell(cell, position)
