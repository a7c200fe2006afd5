"""The search on a histogram, which must end at the maximum on the rows."""

from dataclasses import replace
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pytest
from cases import fit
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import ccrm
from ccrm.estimators.likelihood.reporting import record as report
from ccrm.estimators.likelihood.search import stages
from ccrm.estimators.likelihood.search.newton import maximise
from ccrm.sums.histogram import histogram
from ccrm.sums.mixture import ColumnTable, Loader
from momentgen.runtime import OUTCOME

GUMBEL = replace(ccrm.paper_design(), u=lambda rng, x: rng.gumbel(size=len(x)))


@given(st.integers(0, 1000), st.integers(1, 700), st.floats(0.05, 3))
def test_the_histogram_is_a_plain_grouping(seed, n, width):
    rng = np.random.default_rng(seed)
    columns, weights = rng.normal(size=(2, n)), rng.integers(3, size=n) * 1.0
    weights[0] = 1.0
    as_they_are = Loader(np.zeros(2), np.ones(2), np.zeros((2, 2)))
    axes, widths = np.array([OUTCOME, OUTCOME + 1]), np.array([width, 0.5])
    found = histogram(ColumnTable(list(columns), weights), as_they_are, axes, widths, 1000, 1).sums

    expected = {}
    for row, weight in zip(columns.T[weights > 0], weights[weights > 0], strict=True):
        key = tuple(np.floor(row / widths))
        expected[key] = expected.get(key, 0) + weight * np.r_[1, row, row**2]
    expected = np.array(list(expected.values()))
    assert_allclose(found[found[:, 1].argsort()], expected[expected[:, 1].argsort()], atol=1e-12)


@pytest.mark.parametrize("n", [8000, 300_000])
def test_the_answer_is_the_maximum_on_the_rows(n):
    with mock.patch.object(report, "covariance", wraps=report.covariance) as spy:
        fit(ccrm.simulate(GUMBEL, n, seed=3), method="likelihood")
    likelihood, point, meat, kind = spy.call_args.args
    on_rows = likelihood.at(point.model, point.theta)
    exact = maximise(likelihood, on_rows, 1e-10).point
    assert len(likelihood.sample) == n
    assert point.objective == pytest.approx(on_rows.objective, abs=1e-3)
    assert exact.objective - on_rows.objective < 1e-3
    errors = np.sqrt(report.covariance(likelihood, exact, meat, kind).matrix.diagonal())
    slopes = point.model.coefficients
    assert (np.abs(exact.theta - point.theta)[slopes] < 0.01 * errors[slopes]).all()


@pytest.mark.slow
def test_threads_give_the_same_bits_and_order_the_same_answer():
    data = ccrm.simulate(GUMBEL, 600_000, seed=4)
    with mock.patch.object(stages, "_through_subsamples", side_effect=AssertionError):
        one, three = (fit(data, method="likelihood", threads=count) for count in (1, 3))
        ordered = data.sort_values("x", ignore_index=True)
        others = [fit(rows, method="likelihood") for rows in (ordered, dd.from_pandas(ordered, 2))]
    assert_array_equal(one.params, three.params)
    assert_array_equal(one.cov, three.cov)
    for other in others:
        assert ((other.params - one.params).abs() < 1e-3 * one.std_errors).all()


def test_slopes_so_far_apart_that_the_usual_bins_are_too_coarse(monkeypatch):
    design = ccrm.Design(
        [1, 9], [0.5, 0.5], x=lambda rng, n: rng.normal(3, 1, n),
        u=lambda rng, x: rng.gamma(4, 0.5, len(x)),
    )  # fmt: skip
    data = ccrm.simulate(design, 10_000, seed=5)
    on_bins = fit(data, method="likelihood")
    monkeypatch.setattr(stages, "binned", lambda *_: None)
    assert on_bins.aic < fit(data, method="likelihood").aic + 4


def test_a_rare_type_among_close_ones_is_found(census):
    """The top-coded rows. The other maximum, with shares near a third, is 80 lower."""
    terms = "educ + exper + I(exper**2)"
    options = {"types": 2, "shares": "educ", "scale": terms, "method": "likelihood"}
    result = ccrm.fit(f"lweekinc ~ {terms}", census, "Intercept", **options)
    assert result.loglik > -27_055 and result.shares[1] < 0.03
