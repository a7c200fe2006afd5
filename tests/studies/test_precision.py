"""Precision without simulation, against closed forms and simulations."""

import warnings

import pytest
import sympy as sp
from numpy.testing import assert_allclose

import ccrm
import momentgen

LABELS = ["pi_1", "b_1", "b_2"]


def uniform(rng, n):
    return rng.uniform(-2, 2, n)


def normal(rng, x):
    return rng.normal(size=len(x))


def design(gap):
    return ccrm.Design([1, 1 + gap], [0.4, 0.6], x=uniform, u=normal, gamma=())


@pytest.fixture(autouse=True)
def _no_unexpected_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", ccrm.CCRMWarning)
        yield


def test_a_mean_has_its_known_error_and_needs_its_known_n():
    y, mean = sp.symbols("y mean")
    system = momentgen.MomentSystem([y - mean], [y], [mean])
    found = ccrm.precision(
        lambda rng, n: {"y": rng.normal(5, 3, n)}, 900, system=system, wanted={mean: 0.03}
    )
    assert_allclose(found.loc["mean"], [5, 0.1, 10_000], rtol=0.005)


@pytest.mark.slow
def test_errors_and_power_agree_with_a_simulation():
    run = ccrm.montecarlo(design(1.5), 5000, 1000, workers=1)
    found = ccrm.precision(design(1.5), 5000, rows=500_000)
    assert_allclose(found["std_error"][LABELS], run.estimates[LABELS].std(), rtol=0.08)
    assert_allclose(found["value"][LABELS], [0.4, 1, 2.5], atol=0.01)

    run = ccrm.montecarlo(design(0.4), 3000, 1000, workers=1)
    with pytest.warns(ccrm.CCRMWarning, match="too small"):
        power = ccrm.precision(design(0.4), 3000).loc["homogeneity", "power"]
    assert 0.3 < power < 0.9
    assert power == pytest.approx(run.rejection_rates()["homogeneity_test"], abs=0.06)


def test_the_likelihood_on_the_papers_design():
    found = ccrm.precision(ccrm.paper_design(), 10_000, method="likelihood")
    assert_allclose(100 * found["std_error"][LABELS], [1.85, 2.23, 2.22], rtol=0.03)
    assert found.loc["homogeneity", "power"] > 0.999


def test_it_says_when_a_design_has_no_asymptotics():
    with pytest.warns(ccrm.CCRMWarning, match="only weakly"):
        found = ccrm.precision(design(0.001), 1000, rows=200_000)
    assert found.loc["homogeneity", "power"] == pytest.approx(0.05, abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"wanted": 0}, "positive"), ({"wanted": {"b1": 0.1}}, "Did you mean"), ({"n": 0}, "n must")],
)
def test_bad_requests(options, message):
    with pytest.raises(ccrm.SpecificationError, match=message):
        ccrm.precision(design(1.5), **{"n": 5000, "rows": 50_000} | options)
