"""What a result reports."""

import dataclasses

import numpy as np
import pytest
import scipy.stats
from cases import fit
from numpy.testing import assert_allclose

import ccrm


def test_results_are_immutable(sample):
    result = fit(sample)
    before = result.to_json()
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.nobs = 3
    for values in (result.support[0], result.marginals[0], result.probabilities):
        values[0] = 99
    for table in (result.params, result.cov, result.moments, result.gamma):
        table.iloc[0] = 99
    assert result.to_json() == before


def test_wald_tests_and_intervals(sample):
    result = fit(sample)
    z = (result.params["pi_1"] - 0.5) / result.std_errors["pi_1"]
    both = result.wald_test(["pi_1 = 0.5", "pi_2 == 1/2"])
    assert both.df == 1
    assert_allclose([both.stat, both.pvalue], [z**2, 2 * scipy.stats.norm.sf(abs(z))])
    assert result.wald_test(["pi_1 = 0.5", "pi_2 = 0.6"]).reason
    row = result.delta_method("sqrt(pi_1 * pi_2 * (b_2 - `b_1`)^2)").iloc[0]
    assert_allclose([row.estimate, row.std_error], [result.sd[0], result.sd_se[0]])
    assert_allclose(result.conf_int(0.1)["upper"], result.params + 1.6448536 * result.std_errors)
    for text in (
        "__import__('os').getcwd()",
        "b_1.real",
        "b_1 = 1 = 2",
        "b_3",
        "1",
        "9" * 400 + "*b_1",
    ):
        with pytest.raises(ccrm.SpecificationError):
            result.wald_test(text)


def test_a_control_named_like_a_parameter(sample):
    result = fit(sample.rename(columns={"z1": "b_1"}), "y ~ x + b_1 + z2")
    assert result.params.index.is_unique and result.params["gamma[b_1]"] == result.gamma["b_1"]


@pytest.mark.parametrize("name", ["gmm", "likelihood"])
def test_expressions_take_the_mean_the_sd_and_the_moments(fits, name):
    result = fits[name]
    found = result.delta_method(["mean", "sd", "mean - pi_1 * b_1 - pi_2 * b_2"]).iloc[:, :2]
    expected = [[*result.mean, *result.mean_se], [*result.sd, *result.sd_se], [0, 0]]
    np.testing.assert_allclose(found, expected, atol=1e-8)
    np.testing.assert_allclose(
        result.delta_method("m_2").iloc[0, :2], [result.moments["m_2"], result.moments_se["m_2"]]
    )
    if name == "gmm":
        with pytest.raises(ccrm.SpecificationError, match="stage of their own"):
            result.wald_test("m_2 = mean**2")
    else:
        np.testing.assert_allclose(
            result.delta_method("m_2 - mean**2 - sd**2").iloc[0, :2], 0, atol=1e-7
        )
    assert fits["pair"].wald_test(["mean_1 = 0", "sd_2 = 0"]).df == 2


def test_predictions_by_moments_and_from_arrays(sample):
    result = ccrm.fit_arrays(sample.y, sample.x, sample[["z1", "z2"]])
    common = result.gamma["Intercept"] + sample[["z1", "z2"]] @ result.gamma[1:]
    arrays = {"x": sample.x, "z": sample[["z1", "z2"]]}
    np.testing.assert_allclose(result.predict(**arrays), common + result.mean[0] * sample.x)
    np.testing.assert_allclose(
        result.predict(**arrays, by_type=True)["pi_2"], common + result.params["b_2"] * sample.x
    )
    np.testing.assert_allclose(
        result.residuals(y=sample.y, **arrays), sample.y - result.predict(**arrays)
    )
    assert result.aic is result.entropy is result.maxima is None
    with pytest.raises(ccrm.SpecificationError, match="likelihood"):
        result.classify(y=sample.y, **arrays)
