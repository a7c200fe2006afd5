"""Exact population moments give back the true parameters."""

import numpy as np
import pytest
from cases import codes, population
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ccrm


def random_table(shape):
    counts = np.random.default_rng(0).integers(20, 60, shape)
    counts.flat[0] += -counts.sum() % 100
    return np.round(counts / counts.sum(), 9)


@pytest.mark.parametrize("K", [1, 2, 3, 4, pytest.param(5, marks=pytest.mark.slow)])
def test_one_slope(K):
    support, shares = [-1.0, 0.2, 1.0, 2.1, 3.0][:K], random_table(K)
    result, errors = population([support], shares)
    assert_allclose(result.support[0], support, atol=1e-6)
    assert_allclose(result.probabilities, shares, atol=1e-6)
    assert_allclose(
        result.moments, [shares @ np.power(support, r) for r in range(1, 2 * K)], rtol=1e-6
    )
    assert_allclose(result.error_moments, [np.mean(errors**r) for r in range(2, 2 * K)], atol=1e-6)
    assert_allclose(result.gamma, [0.25])


@given(st.floats(-5, 5), st.floats(0.1, 5), st.integers(10, 990))
def test_any_two_points(low, gap, per_mille):
    shares = [per_mille / 1000, 1 - per_mille / 1000]
    result, _ = population([[low, low + gap]], shares)
    assert_allclose(result.support[0], [low, low + gap], atol=1e-6)
    assert_allclose(result.marginals[0], shares, atol=1e-6)


def supports(K):
    return [np.array([0.5, 1.5, 3.0])[:k] - 0.4 * j for j, k in enumerate(K)]


@pytest.mark.parametrize(
    ("K", "order"),
    [
        ((2, 2), None),
        ((2, 3), None),
        pytest.param((3, 3), None, marks=pytest.mark.slow),
        ((2, 2, 2), None),
        pytest.param((2, 2, 2, 2), 4, marks=pytest.mark.slow),
    ],
)
def test_joint_table(K, order):
    table = random_table(K)
    result, _ = population(supports(K), table, order=order)
    assert_allclose(result.probabilities, table, atol=1e-6)
    assert_allclose(np.concatenate(result.support), np.concatenate(supports(K)), atol=1e-6)
    assert not result.diagnostics


def test_too_low_an_order_gives_marginals_and_pairs():
    K = (2, 2, 2, 2)
    table = random_table(K)
    result, _ = population(supports(K), table)
    assert result.probabilities is None and result.probabilities_se is None
    assert_allclose(result.marginals[2], table.sum((0, 1, 3)), atol=1e-6)
    assert_allclose(result.pairwise["x2", "x4"], table.sum((0, 2)), atol=1e-6)
    assert (result.pairwise_se["x2", "x4"] > 0).all()
    assert "order=4" in result.diagnostics[0].message
    assert "pi_x_1_x_2" in result.summary()
    assert result.independence_test.df == 6


def test_perfectly_dependent_slopes():
    result, _ = population(supports((2, 2)), [[0.4, 0], [0, 0.6]])
    assert_allclose(result.probabilities, [[0.4, 0], [0, 0.6]], atol=1e-7)
    assert codes(result) == {"empty_cells"}
    assert np.isnan(result.probabilities_se).tolist() == [[False, True], [True, False]]
    assert np.isfinite(result.marginals_se).all()
    assert_allclose(result.correlation.iloc[0, 1], 1)


def test_independence_and_correlation():
    result, _ = population(supports((2, 2)), np.outer([0.3, 0.7], [0.6, 0.4]))
    assert result.independence_test.stat < 1e-6 and result.independence_test.df == 1
    result, _ = population(supports((2, 2)), [[0.3, 0.2], [0.1, 0.4]])
    assert result.independence_test.pvalue < 1e-9
    assert_allclose(result.correlation.iloc[0, 1], 0.1 / np.sqrt(0.25 * 0.24))


@given(st.lists(st.tuples(st.floats(0.3, 2), st.floats(0.1, 1)), min_size=1, max_size=5))
def test_inversion(points):
    gaps, masses = np.array(points).T
    support, shares = gaps.cumsum() - 3, masses / masses.sum()
    found = ccrm.invert_moments([shares @ support**r for r in range(1, 2 * len(points))])
    assert_allclose(found, [support, shares], atol=1e-6)


def test_inversion_refuses_impossible_moments():
    with pytest.raises(ccrm.IdentificationError, match="not positive definite"):
        ccrm.invert_moments([1, 0.9, 1])
    with pytest.raises(ccrm.SpecificationError, match="2K - 1"):
        ccrm.invert_moments([1, 2])


def test_the_papers_two_by_two_identification():
    table, first, second = np.array([[0.3, 0.2], [0.1, 0.4]]), [1, 2], [0.5, 2]
    marginals = [table.sum(1), table.sum(0)]
    assert_allclose(
        ccrm.joint_probabilities([first, second], marginals, first @ table @ second), table
    )
    with pytest.raises(ccrm.IdentificationError, match="ascending"):
        ccrm.joint_probabilities([[1, 1], second], marginals, 2.0)
    with pytest.raises(ccrm.SpecificationError, match=r"\(1, 2\)"):
        ccrm.joint_probabilities([first, [0, 1, 2]], [[0.5, 0.5], [0.2, 0.3, 0.5]], 2.0)
