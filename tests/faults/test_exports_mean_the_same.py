"""What is exported means what it does here, and names stay as they are."""

import gzip
import os
import shutil
import subprocess

import maketables
import numpy as np
import pandas as pd
import pytest
import sympy as sp
from cases import posix_only, run_ccrm, two_slopes
from numpy.testing import assert_allclose

import ccrm
import momentgen
from momentgen.runtime import system_kernel

y, x, a, b = sp.symbols("y x a b")
INSIDE = a * y + b * x  # between 0 and 1 in the rows below
OF_ONE_ARGUMENT = """exp log sqrt cbrt sin cos tan sec csc cot asin acos atan acot sinh cosh tanh
coth sech csch asinh atanh erf erfc Abs sinc"""
CONDITIONS = [
    *(getattr(sp, name)(INSIDE) for name in OF_ONE_ARGUMENT.split()),
    *(a * f(7 * y - 2) for f in (sp.sign, sp.floor, sp.ceiling, sp.Heaviside, sp.gamma)),
    *(a * f(7 * y) for f in (sp.loggamma, sp.factorial)),
    a * sp.Mod(-7 * y, 3) + sp.binomial(9 * y + 1, x),
    sp.acosh(1 + INSIDE) + sp.atan2(a * y, x - b) + y**a + sp.pi * sp.E,
    sp.Max(a * y, b * x, 0.2),
    sp.Min(a, y, x),
    y * sp.Abs(a - 1) + sp.Abs(y - a) + sp.Abs(sp.log(b) + y),
    sp.Piecewise((sp.sqrt(y - 0.5) * a, y > 0.5), (b * x, (y < 0.2) | (x > 0.7)), (0, True)),
    sp.Piecewise((a * y, a > 0), (0, True)),
    sp.Piecewise((a * y, (sp.Max(y, x) > 0.5) & sp.Ne(x, y)), (b, True)),
    sp.log(1 + sp.exp(2000 * INSIDE)) + 1 / (1 + sp.exp(2000 * INSIDE)),
]
RUNS = {
    "r": (
        ["Rscript", "-e"],
        'source("moments.r"); d <- as.matrix(read.table("rows")); theta <- c(0.45, 0.3);'
        "cat(sprintf('%.17g', c(t(moments(theta, d[, 1], d[, 2])), "
        "t(jacobian(theta, d[, 1], d[, 2])))))",
    ),
    "matlab": (
        ["octave", "--no-gui", "--quiet", "--eval"],
        "d = load('rows'); [g, G] = moments([0.45, 0.3], d(:, 1), d(:, 2));"
        "printf('%.17g ', g', G')",
    ),
}


def compiled(system, theta, rows):
    """(rows, conditions), and the mean Jacobian."""
    template, numbers = system._template()
    kernel = system_kernel(template)
    out = np.empty((kernel.module.OUTPUTS, len(rows)))
    kernel.evaluate(np.r_[theta, numbers], np.ascontiguousarray(rows.T), out)
    jacobian = np.zeros((kernel.n_conditions, len(theta)))
    jacobian[kernel.jacobian_places] = out[kernel.n_conditions + kernel.jacobian_sources].mean(1)
    return out[: kernel.n_conditions].T, jacobian


@pytest.fixture(scope="module")
def every_function():
    system = momentgen.MomentSystem(CONDITIONS, [y, x], [a, b])
    rows = np.random.default_rng(0).uniform(0.05, 0.95, (12, 2))
    return system, rows, *compiled(system, [0.45, 0.3], rows)


def test_every_function_compiles_to_its_value_and_derivative(every_function):
    system, rows, values, jacobian = every_function
    for row, found in zip(rows[:3], values, strict=False):
        point = {y: row[0], x: row[1], a: 0.45, b: 0.3}
        assert_allclose(found, [float(g.subs(point)) for g in CONDITIONS], rtol=1e-9)
    for step, found in zip(1e-6 * np.eye(2), jacobian.T, strict=True):
        up, down = (compiled(system, [0.45, 0.3] + way * step, rows)[0] for way in (1, -1))
        assert_allclose(found, (up - down).mean(axis=0) / 2e-6, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("language", RUNS)
def test_every_function_runs_in_r_and_matlab(language, every_function, tmp_path):
    command, script = RUNS[language]
    if not shutil.which(command[0]):
        pytest.skip(f"{command[0]} is not installed")
    system, rows, values, jacobian = every_function
    np.savetxt(tmp_path / "rows", rows)
    (tmp_path / f"moments.{language[0]}").write_text(system.render(language))
    done = subprocess.run([*command, script], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    found = np.array(done.stdout.split(), float)
    assert_allclose(found, np.r_[values.ravel(), jacobian.ravel()], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "name", ["fiscal", "subprime", "labs", "what", "bar", "norm", "beth", "avg"]
)
def test_latex_keeps_names_that_end_like_accents(name):
    symbol = sp.Symbol(name)
    page = momentgen.MomentSystem([y - symbol * x], [y, x], [symbol]).render("latex")
    assert page.count(f" {name} ") and f"\\{name}" not in page


def test_latex_still_sets_greek_letters_and_their_accents():
    symbols = sp.symbols("alpha Gamma betahat xbar")
    page = momentgen.MomentSystem([y - sum(symbols)], [y], symbols).render("latex")
    assert all(part in page for part in (r"\alpha", r"\Gamma", r"\hat{\beta}", r"\bar{x}"))


@pytest.mark.parametrize(("odd", "plain"), [("nº", "no"), ("ﬁrm", "firm"), ("\u00b5", "\u03bc")])
def test_names_that_python_would_normalise(odd, plain):
    data = two_slopes(2000).rename(columns={"z": odd, "id": plain})
    formula = f"y ~ x + {odd} + {plain}"
    fit = ccrm.fit(formula, data, "x")
    assert fit.delta_method([odd, plain])["estimate"].tolist() == fit.params[[odd, plain]].tolist()
    assert ccrm.fit(formula, data, "x", constraints=f"{odd} = 0.5").params[odd] == 0.5


def test_maketables_shows_absorbed_effects():
    data = two_slopes(2000).assign(firm=lambda d: d.index % 20, year=lambda d: d.index % 7)
    fits = [ccrm.fit(f"y ~ x{effects}", data, "x") for effects in ("", " | firm", " | firm + year")]
    table = maketables.ETable(fits).df.droplevel(0)
    assert table.loc[["firm", "year"]].to_numpy().tolist() == [["-", "x", "x"], ["-", "-", "x"]]


def test_a_gzip_header_has_the_files_own_name(tmp_path):
    run_ccrm("simulate", "-n", 50, "--output", tmp_path / "d.csv.gz")
    content = (tmp_path / "d.csv.gz").read_bytes()
    assert content[10:16] == b"d.csv\0" and gzip.decompress(content).count(b"\n") == 51


@posix_only
def test_output_to_a_descriptor(tmp_path):
    reading, writing = os.pipe()
    assert not run_ccrm("simulate", "-n", 50, "--output", f"/dev/fd/{writing}")
    os.close(writing)
    with open(reading) as pipe:
        assert len(pd.read_csv(pipe)) == 50
    fit = ccrm.fit("y ~ x", two_slopes(1000), "x")
    with open(tmp_path / "fit.json", "w+") as file:
        fit.save(f"/dev/fd/{file.fileno()}")
        assert file.read() == fit.to_json() + "\n"
