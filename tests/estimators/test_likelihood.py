"""The likelihood method."""

import re
from itertools import product

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import WAGES, codes, fit
from numpy.testing import assert_allclose
from scipy.stats import norm

import ccrm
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


def test_it_is_deterministic_sharper_than_gmm_and_labels_what_it_borrows(result, sample):
    assert result.to_json() == fit(sample, method="likelihood").to_json()
    assert result.gmm.to_json() == fit(sample).to_json()
    assert (result.support_se[0] < result.gmm.support_se[0]).all()
    assert (np.abs(result.support[0] - [1, 2]) < 4 * result.support_se[0]).all()
    assert result.j_test == fit(sample, method="optimal").j_test and not result.diagnostics
    assert f"{result.conf_int().loc['b_1', 'lower']:.4f}" in result.summary()
    assert "J test of the moment conditions (by optimal GMM)" in result.summary()


def test_an_imposed_value_has_no_standard_error(sample):
    text = fit(sample, K=1, order=3, method="likelihood", normals=1).summary()
    assert re.search(r"E\(u\^3\) +0.0000 +\(imposed\)", text)
    assert "probability" not in text and "Constant slope" not in text


def test_the_homogeneity_test_is_a_likelihood_ratio(sample):
    two, one = (fit(sample, K=K, method="likelihood", normals=1) for K in (2, 1))
    assert_allclose(two.homogeneity_test.stat, 2 * (two.loglik - one.loglik))
    assert_allclose(one.loglik, sm.OLS(sample.y, sm.add_constant(sample.iloc[:, 1:])).fit().llf)
    assert (two.n_parameters, one.n_parameters, two.homogeneity_test.df) == (7, 5, 2)
    assert_allclose([two.aic, two.bic], -2 * two.loglik + 7 * np.array([2, np.log(5000)]))
    constant = ccrm.simulate(ccrm.paper_design(distribution="constant"), 3000)
    assert "no_heterogeneity" in codes(fit(constant, method="likelihood"))


FAR = ccrm.Design(
    [(1, 2), (0.5, 2)],
    [[0.3, 0.2], [0.1, 0.4]],
    x=lambda rng, n: rng.multivariate_normal([3, 3], [[1, 0.7], [0.7, 1]], n),
    u=lambda rng, x: rng.normal(size=len(x)),
)


def test_regressors_far_from_zero_do_not_trap_the_search():
    others = 0
    for seed in range(12):
        y, x, z = FAR._draw(5000, generator(seed))[:3]
        found = ccrm.fit_arrays(y, x, z, method="likelihood")
        errors = (y - 0.25 - z.sum(1))[:, None] - x @ np.transpose(list(product(*FAR.support)))
        assert found.loglik > np.log(norm.pdf(errors) @ FAR.probabilities.ravel()).sum() - 1
        assert found.correlation.iloc[0, 1] > 0 and "no_heterogeneity" not in codes(found)
        assert_allclose(found.maxima.iloc[0, 2:], found.params[found.maxima.columns[2:]])
        others += (found.maxima["gap"] > 100).any()
    assert others > 3  # the traps are there, and are reported


def test_a_start_alone_stays_in_its_basin():
    arrays = FAR._draw(5000, generator(0))[:3]
    wide = ccrm.fit_arrays(*arrays, method="likelihood", normals=1, starts=40)
    trap = wide.maxima.iloc[1]
    options = {"method": "likelihood", "normals": 1, "start": trap.iloc[2:]}
    alone = ccrm.fit_arrays(*arrays, **options, starts=0)
    assert_allclose(wide.loglik - alone.loglik, trap["gap"], atol=1)
    assert_allclose(ccrm.fit_arrays(*arrays, **options).loglik, wide.loglik)
    assert_allclose(
        ccrm.fit_arrays(*arrays, **options | {"start": wide}, starts=0).loglik, wide.loglik
    )
    for start, message in [
        ({"b_11": 1}, "Did you mean"),
        ({"b_1_1": np.nan}, "finite"),
        (3, "by label"),
    ]:
        with pytest.raises(ccrm.SpecificationError, match=message):
            ccrm.fit_arrays(*arrays, method="likelihood", start=start)


def test_a_close_rival_is_flagged():
    """With the sample mirrored, two types can pair three lines in two equally good ways."""
    data = ccrm.simulate(ccrm.Design([-3, 0, 3], [0.3, 0.4, 0.3], gamma=(), intercept=0), 1500)
    data = pd.concat([data, data.assign(y=-data.y)])
    with pytest.warns(ccrm.CCRMWarning, match="Another maximum"):
        found = fit(data, "y ~ x", method="likelihood", normals=1, starts=8)
    assert abs(found.maxima["gap"][1]) < 0.1
    assert_allclose(found.maxima["b_1"][1], -found.support[0][1], atol=0.05)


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
