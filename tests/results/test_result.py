"""What a result reports."""

import dataclasses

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
