"""The examples, and the code in the docs, run."""

import re
import runpy
import shlex

import matplotlib.pyplot as plt
import pytest
from cases import ROOT
from linearmodels.iv import IVGMM
from numpy.testing import assert_allclose

import ccrm
import momentgen
from ccrm.cli.main import main as ccrm_main
from momentgen.cli import main as momentgen_main

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
COMMANDS = {"ccrm": ccrm_main, "momentgen": momentgen_main}


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text, names = page.read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"```(python|sh)\n(.*?)```", text, re.DOTALL):
        if language == "python":
            exec(block, names)
            continue
        for command, *arguments in (shlex.split(line, True) for line in block.splitlines()):
            if command in COMMANDS:
                assert COMMANDS[command](arguments) == 0
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_all_that_is_public_is_documented():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for package in (ccrm, momentgen):
        for name in package.__all__:
            assert (
                getattr(package, name) and f"`{name}`" in (ROOT / "docs/interface.md").read_text()
            )
        assert dir(package) == sorted(package.__all__)
    for name in dir(ccrm.Result):
        assert name[0] == "_" or re.search(rf"\b{name.removesuffix('_se')}\b", text), name


def test_every_diagnostic_is_documented():
    source = "".join(path.read_text(encoding="utf-8") for path in (ROOT / "ccrm").rglob("*.py"))
    raised = set(re.findall(r'Diagnostic\(\s*"(\w+)"', source))
    rows = re.findall(
        r"^\| (`.*?) \|", (ROOT / "docs/diagnostics.md").read_text(encoding="utf-8"), re.M
    )
    assert raised == set(re.findall(r"`(\w+)`", " ".join(rows)))


def test_the_restricted_example():
    result = runpy.run_path(ROOT / "examples/restricted_model.py")["result"]
    assert (abs(result.params - [0.3, 0.7, 1.5, 0, 1]) < 4 * result.std_errors).all()
    assert result.j_test.df == 5


def test_the_instrumental_variables_example():
    names = runpy.run_path(ROOT / "examples/instrumental_variables.py")
    data, ours = names["data"].assign(one=1.0), names["result"]
    peer = IVGMM(data.q, data.one, data.p, data[["c", "w"]], center=True)
    theirs = peer.fit(iter_limit=100, tol=1e-20, center=True)
    assert_allclose(ours.params, theirs.params, rtol=1e-7)
    assert_allclose(ours.std_errors, theirs.std_errors, rtol=1e-6)
    assert_allclose(ours.j_test.stat, theirs.j_stat.stat, rtol=1e-6)


def test_the_wage_study(tmp_path, monkeypatch):
    monkeypatch.setattr("sys.argv", ["wages.py", str(tmp_path)])
    runpy.run_path(ROOT / "examples/wages.py")
    tables = " ".join(path.read_text() for path in tmp_path.glob("quadratic_*.tex"))
    assert "0.4017 & n/a & 0.3617" in tables and "0.7823 & n/a & n/a" in tables
    study = (ROOT / "docs/wages.md").read_text(encoding="utf-8").split("## Coming from")[0]
    assert all(figure in tables for figure in re.findall(r"0\.\d{4}", study))
    assert len(list(tmp_path.glob("*.png"))) == 8
