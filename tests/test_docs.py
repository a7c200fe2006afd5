"""The examples, and the code in the docs, run."""

import re
import runpy
import shutil
import subprocess
import tomllib
from decimal import Decimal
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from linearmodels.iv import IVGMM
from manual import PAGES, ROOT, pictures, with_output
from numpy.testing import assert_allclose

import ccrm
import momentgen
from ccrm.capabilities import as_markdown

NUMBER = re.compile(r"(-?\d[\d,]*\.\d+(?:e[-+]\d+)?)")


@pytest.fixture(autouse=True)
def scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def same_line(shown, printed):
    """Another machine may round a number's last digit the other way."""
    old, new = NUMBER.split(shown), NUMBER.split(printed)
    if [text.split() for text in old[::2]] != [text.split() for text in new[::2]]:
        return False
    values = [[Decimal(number.replace(",", "")) for number in own[1::2]] for own in (old, new)]
    return all(
        abs(a - b) <= Decimal(10) ** a.as_tuple().exponent for a, b in zip(*values, strict=True)
    )


def test_a_changed_figure_is_noticed():
    assert same_line("b_1  1,000.25 (0.031)", "b_1 1,000.26 (0.031)")
    assert not same_line("b_1  1,000.25 (0.031)", "b_1  1,000.25 (0.033)")
    assert not same_line("b_1  0.25", "b_2  0.25")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    text = page.read_text(encoding="utf-8")
    for shown, printed in zip(text.splitlines(), with_output(text).splitlines(), strict=True):
        assert same_line(shown, printed), "run python tests/manual.py"
    assert all(Path(name).exists() for name in pictures(page))
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_there_is_one_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert project["version"] == ccrm.__version__
    assert f"\nversion: {ccrm.__version__}\n" in (ROOT / "CITATION.cff").read_text()


def test_all_that_is_public_is_documented():
    text = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    for package in (ccrm, momentgen):
        for name in package.__all__:
            assert (
                getattr(package, name) and f"`{name}`" in (ROOT / "docs/interface.md").read_text()
            )
            assert f"::: {package.__name__}.{name}\n" in (ROOT / "docs/api.md").read_text()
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


@pytest.mark.parametrize(
    "name",
    [
        "cps91",
        "expendshares",
        "hprice2",
        *(
            pytest.param(name, marks=pytest.mark.slow)
            for name in ("census2000", "airfare", "wagepan")
        ),
    ],
)
def test_the_wage_study(name, tmp_path):
    comparison = runpy.run_path(ROOT / "examples/wages.py")["study"](name, tmp_path)
    word = {True: "yes", False: "no", None: "cannot tell"}[comparison.supports_types]
    row = rf"\| `{name}` \|.*\| {word} \|"
    assert re.search(row, (ROOT / "docs/wages.md").read_text(encoding="utf-8"))
    assert len(list(tmp_path.iterdir())) == 3


def test_from_card_to_a_page(tmp_path, capsys):
    runpy.run_path(ROOT / "examples/card.py")["main"](tmp_path)
    assert "0.132" in (tmp_path / "returns.tex").read_text()  # Card's (1995) estimate
    assert "support types." not in capsys.readouterr().out
    if shutil.which("pdflatex") and subprocess.run(["kpsewhich", "booktabs.sty"]).returncode == 0:
        subprocess.run(["pdflatex", "-halt-on-error", "card.tex"], check=True, capture_output=True)
        assert "(1 page" in (tmp_path / "card.log").read_text()


def test_every_page_is_in_the_navigation():
    """The site's builder does not check this."""
    navigation = (ROOT / "mkdocs.yml").read_text().partition("\nnav:")[2].partition("\n\n")[0]
    pages = {page.relative_to(ROOT / "docs").as_posix() for page in ROOT.glob("docs/**/*.md")}
    assert set(re.findall(r"[\w/-]+\.md", navigation)) == pages


def test_the_table_of_options_is_that_of_the_refusals():
    assert as_markdown() in (ROOT / "docs/interface.md").read_text(encoding="utf-8")
