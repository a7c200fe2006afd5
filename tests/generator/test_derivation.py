"""The algebra, its rendering and the identification report."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import sympy as sp

import ccrm
import momentgen
from momentgen.cli import main


def test_example_2():
    model = momentgen.derive(2, p=2)
    (x1, x2), (b1, b2) = model.x, model.beta
    assert list(model.tau(2)) == [x1**2, x1 * x2, x2**2]
    assert list(model.tau(2, model.beta)) == [b1**2, b1 * b2, b2**2]
    assert model.Lambda(2) == sp.diag(1, 2, 1)


def test_examples_3_and_4():
    model = momentgen.derive(2, p=2)
    (low1, high1), (low2, high2) = model.b
    B, pi, right = model.joint_system()
    products = [low1 * low2, low1 * high2, high1 * low2, high1 * high2]
    assert sp.Matrix([[1, 1, 0, 0], [0, 0, 1, 1], [1, 0, 1, 0], products]) == B
    assert list(map(str, pi)) == ["pi_1_1", "pi_1_2", "pi_2_1", "pi_2_2"]
    assert list(map(str, right)) == ["lambda_1_1", "lambda_1_2", "lambda_2_1", "m_1_1"]
    assert sp.expand(B.det() ** 2 - ((high1 - low1) * (high2 - low2)) ** 2) == 0


@pytest.mark.parametrize(("K", "p"), [(3, 1), (3, 2), (2, 3)])
def test_brute_force_expansion(K, p):
    model, u = momentgen.derive(K, p=p), sp.Symbol("u")
    for r in range(1, model.order + 1):
        power = sp.Poly((np.dot(model.x, model.beta) + u) ** r, u, *model.beta)
        expected = sum(
            c * model.sigma.get(q[0], 1) * model.m.get(q[1:], 1) for q, c in power.terms()
        )
        assert sp.expand(model.conditional_moment(r) - expected) == 0


def test_one_slope_gives_the_scalar_equations():
    x, y, m1, m2, m3, s1, s2, s3 = sp.symbols("x ytilde m_1 m_2 m_3 sigma_1 sigma_2 sigma_3")
    conditions = momentgen.derive(2, S=4).conditions
    assert list(conditions) == [(r, s) for r in (1, 2, 3) for s in range(5 - r)]
    assert conditions[1, 3].subs(s1, 0).expand() == m1 * x**4 - y * x**3
    assert conditions[2, 2].subs(s1, 0).expand() == m2 * x**4 + s2 * x**2 - y**2 * x**2
    assert conditions[3, 0].subs(s1, 0) == m3 * x**3 + 3 * s2 * m1 * x + s3 - y**3


def test_closed_form_hankel_and_recursion():
    model = momentgen.derive(2)
    truth = dict(zip([*model.pi.values(), *model.b[0]], sp.S([3, 7, -10, 20]), strict=True))
    truth = {symbol: value / sp.S(10) for symbol, value in truth.items()}
    values = {m: value.subs(truth) for m, value in model.moment_map().items()}
    hankel, shifted = (matrix.subs(values) for matrix in model.hankel_system())
    assert set((hankel.inv() * shifted).eigenvals()) == {-1, 2}
    for symbol, formula in model.closed_form().items():
        values[symbol] = formula.subs(values)
    assert [values[s] for s in (model.pi[(0,)], *model.b[0])] == [sp.Rational(3, 10), -1, 2]
    rho02, rho04 = sp.symbols("rho_0_2 rho_0_4")
    assert model.recursive_system(2)[0] == sp.Matrix([[rho04, rho02], [rho02, 1]])
    assert model.jacobian().shape == (9, 6) and model.jacobian("distribution").shape == (9, 7)


def test_python_output_runs_and_equals_the_derivation():
    model, names = momentgen.derive(2, p=2), {}
    exec(model.render("python"), names)
    assert sp.expand(names["g_3_2_1"] - model.conditions[3, (2, 1)]) == 0
    assert names["B"] == model.joint_system()[0]


@pytest.mark.parametrize("format", ["text", "latex", "markdown", "python"])
def test_show(format, capsys):
    assert main(["show", "-K", "3", "--format", format, "--section", "all"]) == 0
    printed = capsys.readouterr().out
    assert "Hankel system" in printed and "Recursive solution" in printed
    if format in ("text", "python"):
        assert max(map(len, printed.splitlines())) <= 100


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("K", [3, (2, 2), (2, 3)])
def test_latex_compiles_within_the_margins(K, tmp_path):
    (tmp_path / "a.tex").write_text(momentgen.derive(K).render("latex"))
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "a.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0 and b"Overfull" not in done.stdout


@pytest.mark.parametrize(
    "options",
    [
        {"K": 10**9},
        {"p": 10**9},
        {"S": 10**9},
        {"K": 3, "p": 4},
        {"p": 5, "order": 5},
        {"K": 10**9, "order": 3},
    ],
)
def test_size_limits_come_before_any_algebra(options, monkeypatch):
    monkeypatch.setattr("momentgen.algebra.derivation.Derivation", None)
    with pytest.raises(ccrm.SpecificationError, match=r"too large.*limit"):
        momentgen.derive(**options)


@pytest.mark.parametrize(
    ("options", "cells", "rank"), [({"p": 3}, 8, 8), ({"p": 4}, 16, 15), ({"K": (2, 3)}, 6, 6)]
)
def test_identification_of_the_table(options, cells, rank):
    report = ccrm.identify(**options)
    assert (report.cells, report.table_rank) == (cells, rank)
    assert report.moment_rank == report.moment_parameters
    assert ("the joint table" in report.identified) == (cells == rank)


def test_identification_with_too_few_conditions():
    report = ccrm.identify(2, p=2, S=4)
    assert (report.conditions, report.moment_parameters, report.moment_rank) == (19, 12, 10)
    assert "S >= 5" in str(report)
    assert ccrm.identify(2, p=2, S=5).moment_rank == 12


def test_regressors_that_break_the_rank_condition():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(3000, 3)), columns=["y", "x", "w"])
    data["a"], data["b"] = rng.integers(2, size=(2, 3000))
    assert not ccrm.identify(x=data[["x", "a"]]).data_problems
    assert "values of 'a', 'b' cannot" in ccrm.identify(x=data[["a", "w", "b"]]).data_problems[0]
    with pytest.raises(ccrm.IdentificationError, match="rank condition"):
        ccrm.fit("y ~ a + b", data.assign(a=2 * data.a - 1), ["a", "b"])
