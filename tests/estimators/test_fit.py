"""Bad input, diagnostics, and what a result reports."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import statsmodels.api as sm
from cases import WAGES, codes, fit, population
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ccrm
from ccrm.estimators.hypotheses import chi_square


def spoil(values, value):
    values = np.array(values)
    values[3] = value
    return values


BAD_ARRAYS = {
    "'y' has 1 infinite": lambda d: (spoil(d.y, np.inf), d.x),
    r"'x' has 1 missing \(NaN\)": lambda d: (d.y, spoil(d.x, np.nan)),
    "'z2' has 1 infinite": lambda d: (d.y, d.x, np.c_[d.z1, spoil(d.z2, -np.inf)]),
    "'y' has 1 missing": lambda d: (np.ma.masked_invalid(spoil(d.y, np.inf)), d.x),
    "Unequal lengths": lambda d: (d.y, d.x[1:]),
    "Too few rows: 8": lambda d: (d.y[:8], d.x[:8]),
    "Too few rows: 0": lambda d: ([], []),
    "'z3' is a linear combination of 'z1', 'z2'": lambda d: (
        d.y,
        d.x,
        np.c_[d.z1, d.z2, d.z1 - d.z2],
    ),
    "'z' is a linear combination of 'x'": lambda d: (d.y, d.x, 2 * d.x.to_numpy()),
    "'x' is used twice": lambda d: (d.y, d.x, d[["x", "z1"]]),
    "'x' is constant": lambda d: (d.y, np.full(len(d), 0.1)),
    "outcome 'y' is constant": lambda d: (np.ones(len(d)), d.x),
    "collinear with the intercept": lambda d: (d.y, d.x, np.ones(len(d))),
    "'x' cannot identify the moments of order 2": lambda d: (d.y, np.sign(d.x)),
    "explain 'y' exactly": lambda d: ((3 * d.x + 1).to_numpy(), d.x),
    "different indexes": lambda d: (d.y, d.x[::-1]),
    "not an array of real numbers": lambda d: (d.y, d.x.to_numpy() + 1j),
    "one observation in each row": lambda d: (d.y, np.array([d.x, d.z1])),
    "too large to square": lambda d: (d.y * 1e200, d.x),
}


@pytest.mark.parametrize("message", BAD_ARRAYS)
def test_bad_arrays(sample, message):
    with pytest.raises(ccrm.CCRMError, match=message):
        ccrm.fit_arrays(*BAD_ARRAYS[message](sample))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"S": 3}, "S = 3 is too small.*S >= 4"),
        ({"order": 2}, "order = 2 is too small"),
        ({"K": 0}, "K must be a whole number"),
        ({"K": 2.0}, "K must be a whole number"),
        ({"K": True}, "K must be a whole number"),
        ({"K": (2, 2)}, "2 entries for 1"),
        ({"method": "liklihood"}, "Did you mean 'likelihood'"),
        ({"threads": 0}, "threads must be"),
        ({"random": "z3"}, "not a regressor"),
        ({"random": ["x", "x"]}, "used twice"),
        ({"formula": "y ~ x + zz1"}, "no column 'zz1'. Did you mean 'z1'"),
    ],
)
def test_bad_options(sample, options, message):
    with pytest.raises(ccrm.CCRMError, match=message):
        fit(sample, **options)


def test_a_healthy_fit_has_no_findings(sample):
    result = fit(sample, method="optimal")
    assert result.diagnostics == () and "Diagnostics: none" in result.summary()


@pytest.mark.parametrize(
    ("n", "options", "flagged"),
    [
        (4000, {}, True),
        (4000, {"K": 1}, False),
        (4000, {"method": "likelihood"}, False),
        (900, {"method": "likelihood"}, True),
        (4000, {"method": "optimal"}, False),
        (50_000, {"K": 3}, True),
    ],
)
def test_small_samples_are_flagged(n, options, flagged):
    result = fit(ccrm.simulate(ccrm.paper_design(distribution="three"), n), **options)
    assert ("small_sample" in codes(result)) == flagged


@pytest.mark.parametrize("K", [2, 3])
def test_an_oversized_j_test_says_so(census, K):
    findings = {f.code: f.message for f in fit(census, WAGES, "educ", K=K).diagnostics}
    assert ("rejects many true models" in findings["j_test_rejects"]) == (K == 3)


@pytest.mark.parametrize("intercept", [True, False])
def test_one_category_is_least_squares(sample, intercept):
    result = fit(sample, "y ~ x + z1 + z2" + " - 1" * (not intercept), K=1)
    design = sample[["x", "z1", "z2"]]
    ols = sm.OLS(sample.y, sm.add_constant(design) if intercept else design).fit(cov_type="HC0")
    assert_allclose(result.ols, ols.params)
    assert_allclose(result.ols_se, ols.bse)
    assert result.homogeneity_test.reason
    if intercept:
        names = ["Intercept", "b_1", "z1", "z2"]
        assert_allclose(result.params[names], ols.params)
        assert_allclose(result.cov.loc[names, names], ols.cov_params(), atol=1e-12)
        assert result.j_test.df == 0 and np.isnan(result.j_test.pvalue)


def test_no_intercept_has_right_sized_errors():
    design = ccrm.Design(
        [1, 3],
        [0.4, 0.6],
        intercept=0,
        x=lambda rng, n: rng.uniform(0, 2, n),
        z=lambda rng, x: rng.normal(2, 1, (len(x), 2)),
    )
    fits = [
        ccrm.fit_arrays(*design._draw(5000, np.random.default_rng(i))[:3], intercept=False)
        for i in range(300)
    ]
    estimates = np.array([f.support[0] for f in fits])
    assert fits[0].j_test.df == 4 and "Intercept" not in fits[0].params
    assert_allclose(estimates.mean(0), [1, 3], atol=0.02)
    assert_allclose(estimates.std(0), np.mean([f.support_se[0] for f in fits], 0), rtol=0.15)


def test_discrete_x_lowers_the_degrees_of_freedom():
    design = ccrm.Design([1, 4], [0.4, 0.6], x=lambda rng, n: rng.integers(3, size=n))
    result = fit(ccrm.simulate(design, 20_000), S=6)
    assert result.j_test.df == 3 * 3 - 6 and "ill_conditioned" not in codes(result)


@pytest.mark.parametrize("seed", range(12))
def test_a_constant_slope_never_passes_as_a_finding(seed):
    data = ccrm.simulate(ccrm.paper_design(distribution="constant"), 3000, seed=seed)
    result = fit(data)
    assert codes(result) & {"no_heterogeneity", "weak_identification", "nearly_empty_category"}
    assert "not_converged" not in codes(result)
    assert ("invalid_moments" in codes(result)) == (result.kappa2[0] > 1)
    if "invalid_moments" in codes(result):
        assert np.isnan(result.support_se).all() and np.isnan(result.marginals_se).all()
    assert abs(result.mean[0] - 1.5) < 5 * result.mean_se[0]
    assert result.to_json() == fit(data).to_json()


def test_merged_categories_warn():
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 20_000)
    noise = rng.normal(size=10_000)
    x[10_000:] = x[:10_000]
    with pytest.warns(ccrm.CCRMWarning, match="No distribution on 2 points"):
        result = ccrm.fit_arrays(x + np.r_[noise, -noise] * (3 - np.abs(x)), x)
    assert {"invalid_moments", "merged_categories", "no_heterogeneity"} <= codes(result)


def test_a_rare_negative_category_is_flagged_but_kept_when_the_data_insist():
    result, _ = population([[-3.0, 0.1]], [0.002, 0.998])
    assert_allclose(result.marginals[0], [0.002, 0.998], rtol=1e-6)
    assert codes(result) == {"nearly_empty_category"}
    assert "do not report it" in " ".join(result.summary().split())


def test_a_runaway_category_is_restrained_and_says_so():
    design = ccrm.paper_design("categorical_u", "low")
    fits = (fit(ccrm.simulate(design, 1000, seed=seed)) for seed in range(40))
    restrained = [f for f in fits if "probability_at_floor" in codes(f)]
    assert restrained
    for result in restrained:
        assert result.marginals[0].min() >= 0.1 - 1e-12 and np.isnan(result.support_se).all()
        assert "Left free" in result.summary()


def test_an_outlier_is_named(sample):
    sample.loc[0, "y"] = 1e4
    assert "outliers" in codes(fit(sample)) & codes(fit(sample, method="likelihood"))


def test_wage_data(census):
    result = fit(census, WAGES, "educ")
    assert codes(result) == {"weak_identification", "j_test_rejects"}
    m1, m2, _ = result.moments
    assert_allclose(result.kappa2, m1**2 / m2)
    assert_allclose(
        result.homogeneity_test.pvalue, scipy.stats.norm.sf(result.homogeneity_test.stat)
    )
    (low, high), cov = result.support[0], result.cov.loc[["b_1", "b_2"], ["b_1", "b_2"]]
    gradient = np.array([-high / low**2, 1 / low])
    assert_allclose(
        [result.ratio[0], result.ratio_se[0] ** 2], [high / low, gradient @ cov @ gradient]
    )


def test_an_optimiser_that_stays_at_its_start_is_reported(sample, monkeypatch):
    from ccrm.gmm import solver

    minimise = solver.minimise
    monkeypatch.setattr(solver, "minimise", lambda *arguments: minimise(*arguments[:-1], 0))
    assert "not_converged" in codes(fit(sample))


@given(st.floats(0, 500), st.integers(1, 200))
def test_chi_square_tail(stat, df):
    assert_allclose(chi_square("", stat, df).pvalue, scipy.stats.chi2.sf(stat, df), rtol=1e-9)


def test_names_come_from_pandas(sample):
    result = ccrm.fit_arrays(sample.y, sample.x.rename("educ"), pd.DataFrame({"age": sample.z1}))
    assert result.random == ("educ",) and list(result.gamma.index) == ["Intercept", "age"]
