"""Data and comparisons that several test files share."""

import os
import shlex
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import ccrm
from ccrm.cli.main import main

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "samples"
FORMULA = "y ~ x + z1 + z2"
WAGES = "lweekinc ~ educ + exper + I(exper**2)"


def fit(data, formula=FORMULA, random="x", **options):
    return ccrm.fit(formula, data, random, **options)


def run_ccrm(*arguments):
    """The exit status of the command, given as one line or as separate arguments."""
    return main(shlex.split(arguments[0]) if len(arguments) == 1 else list(map(str, arguments)))


def codes(result):
    return {finding.code for finding in result.diagnostics}


def assert_same(left, right, rtol=1e-9):
    assert left.std_errors.notna().all(), "NaN equals NaN below, so these fits would prove little"
    assert_allclose(left.params, right.params, rtol=rtol, atol=rtol * 1e-2)
    assert_allclose(left.std_errors, right.std_errors, rtol=rtol)
    assert_allclose(left.j_test.stat, right.j_test.stat, rtol=100 * rtol)
    assert left.nobs == right.nobs


def population(support, table, **options):
    """Fit a whole discrete population, in which beta, u and x are exactly independent.

    Whole-number frequency weights stand for a huge sample whose moments are the population's.
    """
    table, p = np.asarray(table, float), len(support)
    points = {1: 15, 2: 8}.get(p, 6 if options.get("order") else 5)
    grid = np.array(list(product(np.linspace(-1.5, 2.5, points), repeat=p)))
    errors = np.linspace(-1, 1, 12 if p == 1 else 7)
    errors = errors + 0.3 * errors**2
    errors -= errors.mean()
    y, x, weights = [], [], []
    for cell, share in np.ndenumerate(table):
        slopes = [support[j][k] for j, k in enumerate(cell)]
        for u in errors:
            y.append(0.25 + grid @ slopes + u)
            x.append(grid)
            weights.append(np.full(len(grid), np.rint(share * 1e9)))
    result = ccrm.fit_arrays(
        np.concatenate(y),
        np.vstack(x),
        K=table.shape,
        weights=np.concatenate(weights),
        weight_type="frequency",
        **options,
    )
    return result, errors


posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals, modes or limits")


def assert_least_squares(result, data, *columns, weights=1.0):
    """The first step equals statsmodels on x and these columns, in whatever order they come."""
    matrix = np.column_stack([np.ones(len(data)), data.x, *columns]).astype(float)
    ols = sm.WLS(data.y.to_numpy(), matrix, weights).fit(cov_type="HC0")
    assert_allclose(np.sort(result.ols), np.sort(ols.params), rtol=1e-7, atol=1e-9)
    assert_allclose(np.sort(result.ols_se), np.sort(ols.bse), rtol=1e-6)


def assert_derivatives(likelihood, model, rng, label="", near=0.0):
    """The gradient and the Hessian equal central differences, at a random point and direction."""
    theta, direction = rng.normal(0, 0.3, (2, model.size))
    point = likelihood.at(model, near + theta * np.where(near, 0.3, 1))
    near = [likelihood.at(model, point.theta + h * direction) for h in (-2e-5, -1e-5, 1e-5, 2e-5)]
    stencil = np.array([1, -8, 8, -1]) / 12e-5
    slope = stencil @ [other.objective for other in near]
    assert_allclose(point.gradient @ direction, slope, 1e-6, 1e-5, err_msg=label)
    change = stencil @ [other.gradient for other in near]
    assert_allclose(point.hessian.dot(direction), change, 1e-6, 1e-5, err_msg=label)


def two_slopes(n, seed=0, unit_size=1):
    """y has slopes of 1 (40% of the units, `id`) and 3 on x, and 1 on the control z."""
    rng = np.random.default_rng(seed)
    unit = np.arange(n) // unit_size
    x, z, u = rng.normal(size=(3, n))
    slopes = np.where(rng.random(unit[-1] + 1) < 0.4, 1, 3)[unit]
    return pd.DataFrame({"y": 1 + slopes * x + z + u, "x": x, "z": z, "id": unit})
