"""The printed formulas, and the programs for R and MATLAB."""

import re
import runpy
import shutil
import subprocess
from collections import Counter

import numpy as np
import pytest
import sympy as sp
from cases import ROOT
from numpy.testing import assert_allclose

import ccrm
import momentgen
from ccrm.gmm.weighting import instrumented_means
from ccrm.sums.second_pass import evaluate_monomials
from momentgen.cli import main
from momentgen.render.systems import AS_WRITTEN
from momentgen.runtime import model_kernel, system_kernel

(y, x), odd, end = sp.symbols("y x"), sp.Symbol('"); quit() # \\input{x}\n%'), sp.Symbol("end")
AWKWARD = momentgen.MomentSystem(
    {"it's\n$odd$ %": x * (y - sp.exp(odd) * x - end), 2: y - end / 3}, [y, x], [odd, end]
)


def test_terms_and_indices_come_in_the_papers_order():
    one, two = momentgen.derive(2).render(), momentgen.derive(2, p=2).render()
    assert "beta_sum = (m_3 - m_1 m_2)/(m_2 - m_1^2)" in one and "tau_1(x)' = (x)" in one
    assert "R_1 = m_{1,0} x_1 + m_{0,1} x_2 + sigma_1 - ytilde" in two
    assert r"\frac{m_{3} - m_{1} m_{2}}{m_{2} - m_{1}^{2}}" in momentgen.derive(2).render(
        "latex", "all"
    )
    numbers = re.findall(r" \((\d+)\)$", two, re.MULTILINE)
    assert numbers == [str(k + 1) for k in range(len(numbers))] and "equation (4.5)" in two.replace(
        "\n", " "
    )


@pytest.mark.parametrize("options", [{"p": 2}, {"types": 2, "intercept": True, "p": 2}])
def test_no_name_is_defined_twice(options):
    names = Counter(
        re.findall(r"^  (\S.*?) = ", momentgen.derive(**options).render(), re.MULTILINE)
    )
    assert names.most_common(1)[0][1] == 1 and len(names) > 100


def test_the_latex_for_an_appendix():
    latex = momentgen.derive(2, p=3).render("latex")
    labels = re.findall(r"\\label\{(.*?)\}", latex)
    assert len(set(labels)) == len(labels) == latex.count("&=") < 20 and "eq:residual" in labels
    assert r"probability $\pi_{k}$" in latex.replace("\n", " ") and "`" not in latex


def test_the_general_form_is_that_of_the_listed_conditions():
    """R_r is the sum over i + |q| = r of r! / (i! q!) sigma_i m_q x^q, less ytilde^r."""
    model, f = momentgen.derive(2, p=2), sp.factorial
    for (r, s), listed in model.conditions.items():
        terms = (
            f(r) / (f(r - sum(q)) * f(q[0]) * f(q[1])) * model.sigma.get(r - sum(q), 1)
            * model.m.get(q, 1) * model.x[0] ** q[0] * model.x[1] ** q[1]
            for q in np.ndindex(r + 1, r + 1) if sum(q) <= r
        )  # fmt: skip
        general = model.x[0] ** s[0] * model.x[1] ** s[1] * (sum(terms) - model.y**r)
        assert sp.expand(general - listed) == 0


def test_sections(capsys):
    assert main(["show", "--section", "first-step"]) == 0
    text = capsys.readouterr().out
    assert "d R_3 / d ytilde = -3 ytilde^2" in text and "Hankel" not in text
    assert main(["show", "--types", "2", "--intercept", "--section", "optimal"]) == 0
    assert "V_{1,2} = mu_3 - mu_1 mu_2" in capsys.readouterr().out
    with pytest.raises(ccrm.SpecificationError, match="section must be one of"):
        momentgen.derive(2).render(section="hankel")


def test_names_stay_text():
    names = {}
    exec(AWKWARD.render("python"), names)
    assert names["g2"] == sp.Symbol("data_1") - sp.Symbol("theta_2") / 3
    assert r"\input" not in AWKWARD.render("latex")
    for language, comment in (("r", "#"), ("matlab", "%")):
        assert all(
            line.startswith(comment)
            for line in AWKWARD.render(language).splitlines()
            if "quit" in line
        )


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize(
    "subject", [AWKWARD, momentgen.derive(types=2, intercept=True)], ids=["own", "types"]
)
@pytest.mark.parametrize("section", [None, "all"])
def test_the_latex_compiles(subject, section, tmp_path):
    (tmp_path / "a.tex").write_text(subject.render("latex", section))
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "a.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0 and b"multiply" not in done.stdout, done.stdout


def from_kernel(kernel, entry, theta, data):
    """The mean conditions and their Jacobian, as the compiled kernel gives them on raw data."""
    means = evaluate_monomials(data.T, kernel.features).mean(axis=1)
    loadings = kernel.loadings(np.repeat([0.0, 1.0], data.shape[1]))[kernel.entry_piece]
    rho = instrumented_means(kernel.entries, loadings, means, *kernel.rho_shape)
    g, jacobian = np.zeros(len(rho)), np.zeros((len(rho), len(theta)))
    function = kernel.entry(entry).ctypes
    arrays = [theta, rho, np.zeros(rho.size), g, jacobian]
    function(*(a.ctypes.data_as(kind) for a, kind in zip(arrays, function.argtypes, strict=True)))
    return np.column_stack([g, jacobian])


RUNNERS = {
    "r": (
        "Rscript",
        "moments.R",
        ["-e", "source('moments.R'); d <- as.matrix(read.table('data')); theta <- scan('theta');"
         "g <- moments(theta, d[, 1], d[, -1]); stopifnot(nrow(g) == nrow(d));"
         "cat(sprintf('%.17g', t(cbind(colMeans(g), jacobian(theta, d[, 1], d[, -1])))))"],
    ),
    "matlab": (
        "octave",
        "moments.m",
        ["--no-gui", "--norc", "--eval",
         "d = load('data'); [g, G] = moments(load('theta'), d(:, 1), d(:, 2:end));"
         "assert(rows(g) == rows(d)); printf('%.17g ', [mean(g)', G]')"],
    ),
}  # fmt: skip


@pytest.mark.parametrize("language", RUNNERS)
@pytest.mark.parametrize("case", ["K = 3", "p = 2", "gallery", "awkward"])
def test_exported_programs_equal_the_kernels(language, case, tmp_path):
    program, file, arguments = RUNNERS[language]
    if not shutil.which(program):
        pytest.skip(f"needs {program}")
    if case in ("K = 3", "p = 2"):
        subject = momentgen.derive(3) if case == "K = 3" else momentgen.derive(2, p=2)
        system, kernel, entry = (
            subject.system(),
            model_kernel(subject._spec),
            "distribution_moments_entry",
        )
    else:
        subject = system = (
            AWKWARD
            if case == "awkward"
            else runpy.run_path(ROOT / "examples/gallery/endogenous_regressor.py")["system"]
        )
        kernel, entry = system_kernel(system), "moments_entry"
    rng = np.random.default_rng(0)
    theta, data = (
        rng.uniform(0.2, 1, len(system.parameters)),
        rng.normal(size=(40, len(system.data))),
    )
    (tmp_path / file).write_text(subject.render(language))
    np.savetxt(tmp_path / "data", data)
    np.savetxt(tmp_path / "theta", theta)
    done = subprocess.run(
        [program, *arguments], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    found = np.array(done.stdout.split(), float).reshape(len(system.conditions), -1)
    expected = from_kernel(kernel, entry, theta, data)
    if case not in ("K = 3", "p = 2"):  # a custom kernel groups its conditions by residual
        found, expected = (rows[rows[:, 0].argsort()] for rows in (found, expected))
    assert_allclose(found, expected, rtol=1e-10, atol=1e-10)


GALLERY = sorted((ROOT / "examples/gallery").glob("*.py"))


@pytest.mark.parametrize("path", GALLERY, ids=lambda path: path.stem)
def test_a_system_is_shown_as_written(path, tmp_path):
    system = runpy.run_path(path)["system"]
    latex = system.render("latex")
    assert len(latex) < 4000 and "betahat" not in system.render()
    assert "R_1" in system.render() and "R_1" not in system.render(section="expanded")
    if not shutil.which("pdflatex"):
        pytest.skip("needs pdflatex to count the pages")
    (tmp_path / "a.tex").write_text(latex)
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "a.tex"], cwd=tmp_path, capture_output=True
    )
    assert re.search(rb"a\.pdf \([12] pages?", done.stdout) and b"Overfull" not in done.stdout


@pytest.mark.parametrize("path", GALLERY, ids=lambda path: path.stem)
def test_what_is_shown_comes_to_the_conditions(path):
    system = runpy.run_path(path)["system"]
    sections = {s.title: s.formulas for s in AS_WRITTEN["conditions"](system)}
    shown = [formula.value for formula in sections.pop("Conditions")]
    restrictions = sections.pop("Restrictions", [])
    definitions = [formula for formulas in sections.values() for formula in formulas]
    for formula in [*reversed(definitions), *restrictions]:
        shown = [g.xreplace({sp.Symbol(formula.text): formula.value}) for g in shown]
    rng = np.random.default_rng(0)
    point = {s: rng.uniform(0.2, 1) for s in (*system.data, *system.parameters)}
    point |= dict.fromkeys(system._constants, 0) | {sp.Symbol("ytilde"): point[system.data[0]]}
    assert_allclose(
        [float(g.xreplace(point)) for g in shown],
        [float(g.xreplace(point)) for g in system.conditions.values()],
    )


def test_the_likelihoods_scores_are_the_derivatives_of_its_density():
    shown = {}
    exec(momentgen.derive(2).render("python", "likelihood"), shown)
    t, point = sp.Symbol("t"), dict(zip(sp.symbols("y nu kappa mu tau"), range(5), strict=True))
    density = {}
    exec(momentgen.derive(2).render("python", "likelihood").split("# Likelihood: post")[0], density)
    for index in ("nu", "kappa", "mu", "tau"):
        expected = density["log_f"].subs(t, density["t"]).diff(index).subs(point)
        score = shown[f"dlog_f_d{index}"].subs(t, density["t"]).subs(point)
        assert float(score) == pytest.approx(float(expected))
