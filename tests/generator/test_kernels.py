"""Generated kernels against plain numpy and numerical derivatives."""

import ctypes
import os
import subprocess
import sys

import numpy as np
import pytest
import sympy as sp
from cases import ROOT
from numpy.testing import assert_allclose
from plain import derivative

import momentgen
from ccrm.data.arrays import from_arrays
from ccrm.options import Options
from ccrm.sums import blocks
from ccrm.sums.first_step import least_squares, measure
from ccrm.sums.second_pass import power_sums
from momentgen.cli import main
from momentgen.runtime.jit import BLOCK
from momentgen.runtime.kernel import model_kernel
from momentgen.runtime.specification import specify

SPECS = [specify(2), specify(3), specify(2, p=2), specify(2, p=3)]  # the last uses index tables


def run_entry(kernel, name, theta, rho):
    outputs = np.zeros(rho.size), np.zeros(len(rho)), np.zeros((len(rho), len(theta)))
    function = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(kernel.address(name))
    function(*(array.ctypes.data for array in (theta, rho, *outputs)))
    return outputs[1:]


@pytest.mark.parametrize("n", [BLOCK - 1, BLOCK, BLOCK + 1, 9001])
@pytest.mark.parametrize("spec", SPECS, ids=str)
def test_power_sums(spec, n):
    rng, kernel = np.random.default_rng(n), model_kernel(spec)
    y, x, z, w = (
        rng.normal(size=n),
        rng.uniform(1, 3, (n, spec.p)),
        rng.normal(size=(n, 3)),
        rng.random(n),
    )
    rows = from_arrays(y, x, z, options=Options(weights=w))
    sums = power_sums(rows, least_squares(measure(rows, 1), rows.layout), kernel, 2)

    w = w / w.mean()
    design = np.column_stack([np.ones(n), x, z])
    e = y - design @ np.linalg.lstsq(design * w[:, None] ** 0.5, y * w**0.5)[0]
    values = np.column_stack([e, x, z])
    values -= w @ values / n
    values /= np.sqrt(w @ values**2 / n)
    own, controls = values[:, : 1 + spec.p], values[:, 1 + spec.p :]
    for found, a in ((sums.plain, w), (sums.squared, w**2)):
        expected = [
            *(a @ np.prod(own**q, axis=1) for q in kernel.sums),
            *(a * c @ np.prod(own**q, axis=1) for c in controls.T for q in kernel.control_sums),
            *np.tril(controls.T * (a * own[:, 0] ** 2) @ controls).ravel(),
        ]
        assert_allclose(found, expected, rtol=1e-9, atol=1e-8 * n)


@pytest.mark.parametrize("over", ["moments", "distribution"])
@pytest.mark.parametrize("spec", SPECS, ids=str)
def test_moments_and_jacobians(spec, over):
    rng, kernel = np.random.default_rng(0), model_kernel(spec)
    model, data = momentgen.derive(spec.K), rng.normal(size=(50, 1 + spec.p))
    pairs = zip(kernel.module.RESIDUALS, kernel.module.INSTRUMENTS, strict=True)
    rho = np.zeros(kernel.rho_shape)
    for i, (terms, s) in enumerate((terms, s) for terms, instruments in pairs for s in instruments):
        rho[i, : len(terms)] = [np.prod(data ** np.add(q, s), axis=1).mean() for q in terms]

    conditions, symbols, entry = (
        sp.Matrix(list(model.conditions.values())),
        model._free_parameters,
        "moments_entry",
    )
    if over == "distribution":
        conditions, symbols = (
            conditions.xreplace(model.moment_map()),
            model._distribution_parameters,
        )
        entry = "distribution_moments_entry"
    function = sp.lambdify([symbols, [model.y, *model.x]], list(conditions))

    def row_by_row(theta):
        return np.mean(function(theta, data.T), axis=1)

    theta = rng.normal(size=len(symbols))
    g, jacobian = run_entry(kernel, entry, theta, rho)
    assert_allclose(g, row_by_row(theta), rtol=1e-9)
    assert_allclose(jacobian, derivative(row_by_row, theta), rtol=1e-9, atol=1e-9)


def test_cross_products_keep_their_digits_far_from_zero():
    values = np.random.default_rng(0).normal(size=(3, 60_000))
    _, mean, products = blocks.centred_products(list(values + 1e9), None, 2)
    assert_allclose(products / 59_999, np.cov(values), atol=1e-7)
    assert_allclose(mean - 1e9, values.mean(axis=1), atol=1e-6)


def test_committed_kernels_are_current():
    assert main(["check"]) == 0


def test_check_finds_each_kind_of_drift(tmp_path, capsys):
    assert main(["build", "--folder", str(tmp_path)]) == 0
    (tmp_path / "p1_k2_s4.py").write_text("edited")
    (tmp_path / "p1_k2_s5.md").unlink()
    (tmp_path / "stray.py").touch()
    assert main(["check", "--folder", str(tmp_path)]) == 1
    printed = capsys.readouterr().out
    for line in ("differs: p1_k2_s4.py", "missing: p1_k2_s5.md", "not generated: stray.py"):
        assert line in printed


def test_on_a_generic_cpu():
    environment = os.environ | {
        "NUMBA_CPU_NAME": "generic",
        "NUMBA_CACHE_DIR": str(ROOT / ".generic_cache"),
    }
    chosen = "(power_sums or jacobians) and S and 4 and not generic"
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        __file__,
        "-k",
        chosen,
    ]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout
