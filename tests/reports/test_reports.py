"""Tables and plots."""

import csv
import io
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import fit
from numpy.testing import assert_allclose

import ccrm
import momentgen
from ccrm.reports.markup import latex_cell

NASTY = ["a_b & <c>", "=1+1", r"50% $x^2$ \input{x} #~", "[a]|*b*"]


@pytest.fixture(scope="module")
def nasty(_sample):
    data = _sample.rename(columns={"x": NASTY[2], "z1": NASTY[0], "z2": NASTY[1]})
    result = ccrm.fit_arrays(data.y, data[NASTY[2]], data[NASTY[:2]])
    return dict.fromkeys(NASTY, result)


def test_the_table_has_the_papers_rows(fits):
    table = ccrm.table({name: fits[name] for name in ("gmm", "degenerate")})
    rows = {tuple(row[:2]): row[2:] for row in csv.reader(io.StringIO(table.to_csv()))}
    gmm = fits["gmm"]
    expected = {
        "pi_1": gmm.marginals[0][0],
        "b_1": gmm.support[0][0],
        "b_2 / b_1": gmm.ratio[0],
        "standard deviation": gmm.sd[0],
    }
    for label, value in expected.items():
        assert rows[label, "estimate"] == [repr(float(value)), "n/a"]
    assert float(rows["mean", "std_error"][1]) == fits["degenerate"].mean_se[0]
    assert rows["n", ""] == ["5000", "3000"] and "no evidence that the slope varies" in str(table)
    assert "correlation of slopes, x1, x2" in str(ccrm.table(fits))
    assert (
        f"pi_2_1,estimate,{fits['pair'].probabilities[1, 0]}" in ccrm.table(fits["pair"]).to_csv()
    )


def test_fits_with_different_k_line_up(sample):
    text = ccrm.table(
        [fit(sample, K=K, method="likelihood", normals=1) for K in (1, 2, 3)]
    ).to_csv()
    rows = [row for row in csv.reader(io.StringIO(text)) if row[1] == "estimate"]
    assert [(row[0], sum(map(bool, row[2:]))) for row in rows][:6] == [
        ("pi_1", 2), ("pi_2", 2), ("pi_3", 1), ("b_1", 2), ("b_2", 2), ("b_3", 1),
    ]  # fmt: skip


def test_names_stay_text(nasty):
    table = ccrm.table(nasty, controls=True)
    cells = [cell for row in csv.reader(io.StringIO(table.to_csv())) for cell in row]
    assert "'=1+1" in cells and "=1+1" not in cells and NASTY[0] in cells
    for markup in (table.to_html(), nasty["=1+1"]._repr_html_()):
        parser, texts = HTMLParser(), []
        parser.handle_data = texts.append
        parser.feed(markup)
        assert all(name in "".join(texts) for name in NASTY[:3])
    header = table.to_markdown().splitlines()[0]
    assert header.replace(r"\|", "").count("|") == 6 and "<c>" not in header
    assert (
        r"a\_b \& \textless{}c\textgreater{}" in table.to_latex()
        and r"\input" not in table.to_latex()
    )
    for figure in (ccrm.plot_groups(nasty), ccrm.plot_distribution(nasty["=1+1"])):
        figure.savefig(io.BytesIO())  # raises if a name is read as mathematics
    plt.close("all")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_table_compiles(nasty, fits, tmp_path):
    ccrm.table(nasty | fits, controls=True).save(tmp_path / "table.tex")
    (tmp_path / "a.tex").write_text(
        r"\documentclass{article}\begin{document}\input{table}\end{document}"
    )
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "a.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout


def test_plots(fits, sample):
    assert len(ccrm.plot_distribution(fits["pair"]).axes) == 2
    assert_allclose(
        ccrm.plot_joint(fits["pair"]).axes[0].images[0].get_array(), fits["pair"].probabilities
    )
    assert [len(ax.get_yticks()) for ax in ccrm.plot_groups(fits).axes] == [len(fits)] * 3
    groups = ccrm.fit_groups("y ~ x + z1 + z2", sample.assign(sex=sample.index % 2), "x", by="sex")
    assert ccrm.plot_groups(groups).axes[0].get_ylabel() == "sex"
    lines = ccrm.plot_types(fits["likelihood"], sample).axes[0].lines
    assert_allclose(
        [np.polyfit(*line.get_data(), 1)[0] for line in lines], fits["likelihood"].support[0]
    )
    u, density = ccrm.plot_error_density(fits["likelihood"]).axes[0].lines[0].get_data()
    assert_allclose(np.trapezoid(density, u), 1, atol=0.01)
    with pytest.raises(ccrm.SpecificationError, match="two random slopes"):
        ccrm.plot_joint(fits["gmm"])
    for result in (fit(sample), fits["likelihood"]):
        for ax in ccrm.plot_fit(result, sample).axes:
            points, _, (bars,) = ax.containers[0]
            margins = np.array([np.ptp(segment[:, 1]) / 2 for segment in bars.get_segments()])
            assert (np.abs(points.get_ydata() - ax.lines[-1].get_ydata()) < 2.5 * margins).all()
    plt.close("all")


def cells_of(shown):
    """The rows of the tables that a notebook would show."""
    page = ElementTree.fromstring(shown._repr_html_())
    return [[cell.text or "" for cell in row] for row in page.iter("tr")]


def test_a_notebook_gets_tables(sample):
    result = ccrm.fit("y ~ x + `<b>$`", sample.rename(columns={"z1": "<b>$"}), "x")
    rows = {row[0]: row[1:] for row in cells_of(result)}
    assert rows["slope b_1"][0] == f"{result.params['b_1']:.4f}"
    assert any("<b>$" in name for name in rows)
    run = ccrm.montecarlo(ccrm.paper_design(), 2000, 5, workers=1)
    assert ["b_2", "2.0000"] in [row[:2] for row in cells_of(run)]
    draws = ccrm.bootstrap("y ~ x", sample, "x", replications=5)
    assert "b_2" in [row[0] for row in cells_of(draws)]


def test_a_systems_rows_line_up_with_a_fits(sample):
    model, options = momentgen.derive(2), {"formula": "y ~ x + z1 + z2", "random": "x"}
    system = ccrm.fit_system(model.system().restrict({model.b[0][0]: 1}), sample, **options)
    built_in = ccrm.fit(data=sample, **options)
    rows = [row for row in cells_of(ccrm.table([system, built_in])) if row[0]]
    assert len({row[0] for row in rows}) == len(rows)
    assert ["b_2", *(f"{own.params['b_2']:.4f}" for own in (system, built_in))] in rows
    assert ["sigma_2", f"{system.params['sigma_2']:.4f}", ""] in rows


def test_types_in_columns_with_chosen_rows_and_stars(sample):
    data = sample.assign(g=sample.index % 9)
    options = {"random": ["Intercept", "x"], "types": 2, "method": "likelihood", "shares": "z2"}
    fits = {"with": fit(data, "y ~ x + I(z1**2) + z1 | g", **options), "without": fit(data, K=1)}
    names = {"x": "50% x", "share": "Share"}
    shown = ccrm.table(
        fits,
        by_type=True,
        controls=True,
        keep=["x", "z2", "share", "I(z1 ** 2)"],
        rename=names,
        stars=True,
    )
    head, *rows = cells_of(shown)
    assert head[1:] == ["with, Type 1", "with, Type 2", "without, All"]
    rows = {row[0]: row[1:] for row in rows if row[0]}
    assert list(rows)[:4] == ["50% x", "z2", "Share", "I(z1 ** 2)"]
    assert (
        rows["50% x"][1] == f"{fits['with'].params['b_2']:.4f}***" and "*" not in rows["Share"][0]
    )
    assert rows["fixed effects, g"] == ["yes", "", "no"]
    latex = shown.to_latex(booktabs=True)
    assert all(part in latex for part in (r"\cmidrule(lr){2-3}", r"50\% x", "z1$^2$", r"\toprule"))
    assert "Log odds of type 2, W" in ccrm.table(fits, rename={"z2": "W"}).to_latex()
    for wrong in ({"keep": ["w"]}, {"rename": {"w": "a"}}, {"rename": {"pi_1": "a", "pi_2": "a"}}):
        with pytest.raises(ccrm.SpecificationError, match=r"keep|rename"):
            ccrm.table(fits, **wrong)


def test_latex_sets_numbers_as_mathematics():
    assert latex_cell("-6.1e-03**") == r"$-6.1 \times 10^{-3}$\rlap{$^{**}$}"
    assert latex_cell("[-0.50, inf)") == r"[$-0.50$, $\infty$)" and latex_cell("3,010") == "3,010"


def test_a_comparison_and_a_selection_can_be_saved(sample, tmp_path):
    one_slope = sample.assign(y=sample.x + np.random.default_rng(0).normal(size=len(sample)))[:800]
    comparison = ccrm.compare("y ~ x", one_slope, "x")
    selection = ccrm.select_k("y ~ x + z1 + z2", sample, "x", K_max=2)
    for found in (comparison, selection):
        found.save(tmp_path / "a.json")
        loaded = ccrm.load(tmp_path / "a.json")
        assert str(loaded) == str(found) and loaded.table.equals(found.table)
        assert loaded.to_json() == found.to_json()
    assert all(row[1].removesuffix(" *") in comparison.results for row in cells_of(comparison)[1:])
