"""Weights and clusters."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import FORMULA, assert_same, codes, fit
from numpy.testing import assert_allclose

import ccrm

methods = pytest.mark.parametrize(("method", "rtol"), [("gmm", 1e-8), ("likelihood", 1e-6)])


@pytest.fixture
def data(sample):
    rng = np.random.default_rng(3)
    n = len(sample)
    return sample.assign(
        count=rng.integers(4, size=n), w=rng.uniform(0.2, 4, n), c=rng.integers(150, size=n)
    )


@methods
@pytest.mark.parametrize("cluster", [None, "c"])
def test_frequency_weights_equal_the_expanded_data(data, method, rtol, cluster):
    weighted = fit(data, method=method, weights="count", weight_type="frequency", cluster=cluster)
    assert_same(
        weighted,
        fit(data.loc[data.index.repeat(data["count"])], method=method, cluster=cluster),
        rtol,
    )


@methods
def test_the_scale_of_survey_weights_is_irrelevant(data, method, rtol):
    base = fit(data, method=method, weights="w")
    assert_same(fit(data, method=method, weights=data.w * 1e7), base, rtol)
    assert_same(
        fit(data, method=method, weights=np.full(len(data), 0.01)), fit(data, method=method), rtol
    )
    kept = data["count"] > 0
    assert_same(
        fit(data, method=method, weights=data.w * kept),
        fit(data[kept], method=method, weights="w"),
        rtol,
    )


@methods
@pytest.mark.parametrize("weights", [None, "w"])
def test_one_row_clusters_equal_robust_errors(data, method, rtol, weights):
    clustered = fit(data, method=method, weights=weights, cluster=[f"id{i}" for i in data.index])
    assert_same(clustered, fit(data, method=method, weights=weights), rtol)


@methods
def test_copying_rows_within_clusters_adds_no_information(data, method, rtol):
    copied = data.loc[data.index.repeat(4)]
    clustered, base = fit(copied, method=method, cluster=copied.index), fit(data, method=method)
    assert_allclose(clustered.std_errors, base.std_errors, rtol=rtol if method == "gmm" else 0.15)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("cluster", [None, "c"])
def test_the_first_step_agrees_with_statsmodels(data, weights, cluster):
    result = fit(data, weights=weights, cluster=cluster)
    model = smf.wls(FORMULA, data, weights=data.w if weights else 1.0)
    options = {"groups": data.c, "use_correction": False}
    ols = model.fit(cov_type="cluster", cov_kwds=options) if cluster else model.fit(cov_type="HC0")
    assert_allclose(result.ols, ols.params)
    assert_allclose(result.ols_se, ols.bse)


def test_missing_weights_and_clusters_are_dropped_and_counted(data):
    data.loc[0, "w"], data.loc[1, "c"] = np.nan, np.nan
    result = fit(data, weights="w", cluster="c")
    assert (result.n_dropped, result.n_clusters) == (2, 150)
    assert_same(result, fit(data[2:], weights="w", cluster="c"))


def test_bad_weights_and_clusters(data):
    for options, message in [
        ({"weights": "x"}, "negative"),
        ({"weights": "w", "weight_type": "frequency"}, "count rows"),
        ({"weights": np.zeros(len(data))}, "Too few rows: 0"),
        ({"weights": data.w[::-1]}, "different indexes"),
        ({"weights": [1, 2]}, "Unequal lengths"),
        ({"weights": "w", "weight_type": "pweight"}, "Unknown weight_type"),
        ({"cluster": np.ones(len(data))}, "Too few clusters: 1"),
    ]:
        with pytest.raises(ccrm.CCRMError, match=message):
            fit(data, **options)
    with pytest.warns(ccrm.CCRMWarning, match="only 20 clusters"):
        assert "few_clusters" in codes(fit(data, cluster=data.c % 20))
