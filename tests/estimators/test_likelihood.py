"""The likelihood method."""

import numpy as np
import pytest
from cases import WAGES, codes, fit
from numpy.testing import assert_allclose
from scipy.stats import norm

import ccrm
from ccrm.data.arrays import from_arrays
from ccrm.estimators.likelihood.model import Likelihood, shape_of
from ccrm.studies.designs import generator
from momentgen.runtime.cache import committed_module


@pytest.fixture(scope="module")
def result(_sample):
    return fit(_sample, method="likelihood")


def test_the_vectorised_exponential():
    points = np.r_[0, -np.logspace(-9, 2.4, 300)]
    exp = committed_module("likelihood").exp
    assert_allclose([exp(np.float64(x)) for x in points], np.exp(points), rtol=1e-13)


def test_the_vectorised_logarithm():
    points = np.r_[1, 2**0.5, 2, 1 + np.logspace(-12, 3, 300), np.nan]
    log = committed_module("likelihood").log
    assert_allclose([log(np.float64(x)) for x in points], np.log(points), rtol=1e-14)


@pytest.mark.parametrize(("K", "L", "controls"), [((2,), 1, 0), ((3,), 2, 3), ((2, 3), 3, 2)])
@pytest.mark.parametrize("intercept", [True, False])
def test_score_and_hessian_against_numerical_derivatives(K, L, controls, intercept):
    rng, p = np.random.default_rng(0), len(K)
    y, x, z = rng.normal(size=600), rng.normal(size=(600, p)), rng.normal(size=(600, controls))
    likelihood = Likelihood(
        from_arrays(y, x, z, intercept, weights=rng.random(600)), np.zeros(1 + p + controls), 1.0, 1
    )
    shape = shape_of(K, L)
    theta = rng.normal(0, 0.4, shape.controls.start + controls)
    point = likelihood.at(shape, theta)
    pairs = [
        (likelihood.at(shape, theta + h), likelihood.at(shape, theta - h))
        for h in 1e-5 * np.eye(len(theta))
    ]
    assert_allclose(
        point.gradient, [(a.objective - b.objective) / 2e-5 for a, b in pairs], atol=1e-5
    )
    assert_allclose(point.hessian, [(a.gradient - b.gradient) / 2e-5 for a, b in pairs], atol=1e-5)


def test_likelihood_and_posterior_against_plain_formulas(result, sample):
    mixture = result._record.mixture
    net = sample.y - result.gamma["Intercept"] - sample[["z1", "z2"]] @ result.gamma[1:]
    errors = net.to_numpy()[:, None] - np.outer(sample.x, result.support[0])
    joint = (
        norm.pdf(errors[..., None], mixture.means, mixture.scales)
        @ mixture.weights
        * result.marginals[0]
    )
    assert_allclose(result.loglik, np.log(joint.sum(1)).sum())
    assert_allclose(result.posterior(sample), joint / joint.sum(1, keepdims=True))
    assert_allclose(result.posterior(sample).mean(), result.marginals[0], atol=1e-3)
    grid = np.linspace(-15, 15, 6001)
    integrals = [np.trapezoid(grid**r * result.error_density(grid), grid) for r in range(4)]
    assert_allclose(integrals, [1, 0, *result.error_moments], atol=1e-8)


def test_it_is_deterministic_sharper_than_gmm_and_shown_beside_it(result, sample):
    assert result.to_json() == fit(sample, method="likelihood").to_json()
    assert result.gmm.to_json() == fit(sample).to_json()
    assert (result.support_se[0] < result.gmm.support_se[0]).all()
    assert (np.abs(result.support[0] - [1, 2]) < 4 * result.support_se[0]).all()
    assert f"{result.gmm.support[0][0]:.4f}" in result.summary() and not result.diagnostics


def test_posterior_on_new_data(sample, tmp_path):
    sample["g"] = np.where(sample.index % 3, "a", "b")
    fitted = fit(sample, "y ~ x + center(z1) + poly(z2, 2) + g + C(z1 > 0)", method="likelihood")
    fitted.save(tmp_path / "fit.json")
    new = sample.loc[[4, 2, 7]].copy()
    new.loc[2, "z1"] = np.nan
    for model in (fitted, ccrm.load(tmp_path / "fit.json")):
        found = model.posterior(new)
        assert_allclose(found.loc[[4, 7]], fitted.posterior(sample).loc[[4, 7]])
        assert found.loc[2].isna().all()
        with pytest.raises(ccrm.DataError, match="takes the value 'c'"):
            model.posterior(new.assign(g="c"))
    with pytest.raises(ccrm.SpecificationError, match="likelihood"):
        fitted.gmm.posterior(sample)


def test_posterior_from_arrays(result, sample):
    arrays = {"y": sample.y, "x": sample.x, "z": sample[["z1", "z2"]]}
    fitted = ccrm.fit_arrays(**arrays, method="likelihood")
    assert_allclose(fitted.posterior(**arrays), result.posterior(sample))
    with pytest.raises(ccrm.DataError, match="order of the fit"):
        fitted.posterior(**arrays | {"z": sample[["z2", "z1"]]})


def test_a_full_set_of_dummies_stands_for_the_intercept(sample):
    sample["g"] = sample.index % 3
    base = fit(sample, "y ~ x + C(g) + z1 + z2", method="likelihood")
    full = fit(sample, "y ~ 0 + x + C(g) + z1 + z2", method="likelihood")
    assert_allclose(full.tidy().iloc[:5, :2], base.tidy().iloc[:5, :2], rtol=1e-4)
    assert_allclose(full.loglik, base.loglik, atol=1e-4)


def test_two_slopes(pair):
    found = fit(pair, "y ~ x1 + x2 + z1 + z2", ["x1", "x2"], method="likelihood")
    assert (
        np.abs(found.probabilities - [[0.3, 0.2], [0.1, 0.4]]) < 4 * found.probabilities_se
    ).all()
    assert found.posterior(pair[:5]).shape == (5, 4)


def test_a_category_that_mimics_the_tail_of_u_is_given_up():
    """On this sample the climb from the GMM start alone ends at a probability of 0.004."""
    draw = ccrm.paper_design("categorical_u", "low")._draw(5000, generator(0, 197))
    assert_allclose(
        ccrm.fit_arrays(*draw[:3], method="likelihood").support[0], [0.5, 1.345], atol=0.1
    )


def test_bimodal_errors_are_not_taken_for_categories():
    design = ccrm.Design(
        [1, 2],
        [0.3, 0.7],
        u=lambda rng, x: rng.choice([-1, 1], len(x)) + rng.normal(0, 0.3, len(x)),
    )
    found = fit(ccrm.simulate(design, 5000), method="likelihood")
    assert_allclose(found.support[0], [1, 2], atol=0.06)
    assert found.error_density(0) < 0.1 * found.error_density(1)


@pytest.mark.parametrize("top_coded", [False, True])
def test_ties_in_the_outcome_make_no_spike(top_coded):
    data = ccrm.simulate(
        ccrm.Design([1, 3], [0.5, 0.5], gamma=(), x=lambda rng, n: rng.integers(4, size=n)), 5000
    )
    data["y"] = data.y.clip(upper=data.y.quantile(0.9)) if top_coded else data.y.round()
    found = fit(data, "y ~ x", method="likelihood")
    assert found._record.mixture.scales.min() > 0.25
    assert ("heaped_outcome" in codes(found)) == top_coded
    if not top_coded:
        assert_allclose(found.support[0], [1, 3], atol=0.08)


def test_the_methods_disagree_on_wage_data(census):
    assert {"methods_disagree", "j_test_rejects"} <= codes(
        fit(census, WAGES, "educ", method="likelihood")
    )
