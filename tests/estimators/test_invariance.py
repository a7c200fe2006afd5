"""Changes of units, of order and of threads move the estimates only as the algebra says."""

import multiprocessing
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cases import WAGES, assert_same, codes, fit
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ccrm


def assert_moved(new, old, factor=1.0, shift=0.0):
    assert_allclose(new.probabilities, old.probabilities, rtol=1e-6)
    assert_allclose(new.probabilities_se, old.probabilities_se, rtol=1e-6)
    assert_allclose((new.support[0] - shift) / factor, old.support[0], rtol=1e-6)
    assert_allclose(new.support_se[0] / factor, old.support_se[0], rtol=1e-6)
    assert_allclose(new.j_test.stat, old.j_test.stat, rtol=1e-6)
    assert_allclose(new.homogeneity_test.stat, old.homogeneity_test.stat, rtol=1e-6)


@pytest.mark.parametrize("method", ["gmm", "optimal", "likelihood"])
@pytest.mark.parametrize("factor", [1e-8, 1e8, 1e14])
def test_rescaling(sample, factor, method):
    base = fit(sample, method=method)
    assert_moved(fit(sample.assign(x=sample.x * factor), method=method), base, 1 / factor)
    assert_moved(fit(sample.assign(y=sample.y * factor), method=method), base, factor)
    assert_moved(fit(sample.assign(z1=sample.z1 * factor + factor), method=method), base)


@given(c=st.floats(-1e6, 1e6), seed=st.integers(0, 100), method=st.sampled_from(["gmm", "optimal"]))
def test_adding_cx_and_shuffling(_sample, c, seed, method):
    changed = _sample.assign(y=_sample.y + c * _sample.x + 7).sample(frac=1, random_state=seed)
    assert_moved(fit(changed, method=method), fit(_sample, method=method), shift=c)


def test_on_wage_data(census):
    base = fit(census, WAGES, "educ")
    changed = census.assign(lweekinc=(census.lweekinc + 3 * census.educ) * 1e8)[::-1]
    assert_moved(fit(changed, WAGES, "educ"), base, 1e8, 3e8)


@pytest.mark.parametrize("method", ["gmm", "optimal"])
def test_changing_sign_reverses_the_categories(sample, method):
    base, flipped = fit(sample, method=method), fit(sample.assign(x=-sample.x), method=method)
    assert_allclose(flipped.support[0], -base.support[0][::-1], rtol=1e-6)
    assert_allclose(flipped.marginals[0], base.marginals[0][::-1], rtol=1e-6)


def test_three_categories_on_an_x_far_from_zero():
    design = ccrm.Design([1, 2, 3], [0.3, 0.3, 0.4], x=lambda rng, n: rng.normal(13, 2, n))
    data = ccrm.simulate(design, 200_000)
    base = fit(data, K=3)
    assert not codes(base) & {"not_converged", "ill_conditioned", "invalid_moments"}
    assert (np.abs(base.support[0] - [1, 2, 3]) < 4 * base.support_se[0]).all()
    assert (base.support_se[0] < 0.2).all()
    assert_moved(fit(data.assign(x=data.x * 1e8)[::-1], K=3), base, 1e-8)


@pytest.mark.parametrize("method", ["gmm", "optimal"])
def test_two_slopes(pair, method):
    base = fit(pair, "y ~ x1 + x2 + z1 + z2", ["x1", "x2"], method=method)
    changed = pair.assign(y=pair.y + 5 * pair.x1, x2=pair.x2 * 1e8)
    swapped = fit(changed, "y ~ x1 + x2 + z1 + z2", ["x2", "x1"], method=method)
    assert_allclose(swapped.probabilities.T, base.probabilities, rtol=1e-6)
    assert_allclose(swapped.probabilities_se.T, base.probabilities_se, rtol=1e-6)
    assert_allclose(swapped.support[1] - 5, base.support[0], rtol=1e-6)


@pytest.fixture(scope="module")
def large():
    return ccrm.paper_design()._draw(300_000, np.random.default_rng(0))[:3]


def test_same_bits_for_any_threads_and_memory_order(large):
    y, x, z = large
    wide = np.column_stack([z, x, y])
    layouts = [large, (y, x, np.ascontiguousarray(z)), (wide[:, 3], wide[:, 2], wide[:, :2])]
    saved = {ccrm.fit_arrays(*data, threads=t).to_json() for data in layouts for t in (1, 2, 3, 7)}
    assert len(saved) == 1
    assert_same(ccrm.fit_arrays(y[::-1], x[::-1], z[::-1]), ccrm.fit_arrays(*large))
    for method in ("optimal", "likelihood"):
        assert (
            len({ccrm.fit_arrays(*large, method=method, threads=t).to_json() for t in (1, 3)}) == 1
        )


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_under_a_thread_pool_and_after_a_fork(large):
    expected = ccrm.fit_arrays(*large).to_json()
    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(lambda _: ccrm.fit_arrays(*large).to_json(), range(8))) == {expected}
    if "fork" in multiprocessing.get_all_start_methods():
        with multiprocessing.get_context("fork").Pool(1) as pool:
            assert pool.apply_async(ccrm.fit_arrays, large).get(60).to_json() == expected


def test_no_array_with_a_row_for_each_observation(large):
    ccrm.fit_arrays(*large)
    tracemalloc.start()
    ccrm.fit_arrays(*large, threads=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(large[0])
