"""Units whose errors are dependent: against plain multivariate normals, and statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import DATA, assert_derivatives, codes
from numpy.testing import assert_allclose
from scipy.linalg import helmert
from scipy.stats import multivariate_normal

import ccrm
from ccrm.api import job_for
from ccrm.estimators.effects.absorbing import without_effects
from ccrm.estimators.likelihood.evaluation.objective import Likelihood
from ccrm.estimators.likelihood.model.model import blocks_for, model_of
from ccrm.estimators.likelihood.posing import posed
from ccrm.estimators.panels import as_dependent, one_slope_of
from ccrm.records import record_of
from ccrm.results.prediction import simulated
from ccrm.sums.dependence import UnitCovariance, drawn_errors, weighted_products
from ccrm.sums.histories import Histories

PANEL = {"unit": "id", "period": "t", "method": "likelihood", "intervals": "wald"}
MODELS = {
    "ar1": {"dependence": "ar1"},
    "free": {"dependence": "free"},
    "ar1, absorbed": {"dependence": "ar1", "absorb": ["id", "t"]},
    "free, absorbed": {"dependence": "free", "absorb": "id"},
    "effects": {"dependence": "none", "within_type": ["Intercept", "z"]},
    "effects and ar1": {"dependence": "ar1", "within_type": ["Intercept", "x"], "absorb": "t"},
    "effects, absorbed": {"dependence": "ar1", "within_type": "z", "absorb": "id"},
}


def panel(units=300, periods=6, seed=0, kept=0.8, gap=2.0, rho=0.7):
    """Shuffled rows with gaps. The errors are AR(1) plus noise, and of two variances."""
    rng = np.random.default_rng(seed)
    shocks, u = rng.normal(size=(periods, units)), np.zeros((periods, units))
    for t in range(periods):
        u[t] = shocks[t] + rho * u[t - 1] if t else shocks[t] / np.sqrt(1 - min(rho, 0.9) ** 2)
    u = (u + 0.5 * rng.normal(size=u.shape)) * rng.choice([0.4, 1], units)
    x, z = rng.normal(size=(2, periods, units))
    slope, own = 1 + gap * (rng.random(units) < 0.6), 0.5 + 0.4 * rng.normal(size=units)
    t, unit = np.indices(u.shape)
    columns = {"y": slope * x + own * z + u, "x": x, "z": z, "id": unit, "t": 2000 + 2 * t}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    return data.assign(w=rng.normal(size=units)[data.id]).sample(frac=kept, random_state=seed)


def covariance_of(cov, times, positions, columns):
    serial = np.eye(len(times))
    if cov.kind == "ar1":
        gaps = np.abs(times[:, None] - times)
        serial = (1 - cov.noise) * cov.rho**gaps / (1 - cov.rho**2) + cov.noise * serial
    if cov.kind == "free":
        serial = cov.matrix[np.ix_(positions, positions)]
    effects = columns @ cov.loadings @ cov.root if cov.root.size else np.zeros((len(times), 0))
    return serial + effects @ effects.T


def plain_joint(result, data):
    """(units, types): the share times the density, unit by unit."""
    record, found = record_of(result), {}
    cov, mixture = record.unit_covariance, record.mixture
    residuals = result.residuals(data, by_type=True)
    for unit, rows in data.groupby("id"):
        if len(rows) < 1 + cov.absorbed:
            continue
        times = (rows.t.to_numpy() - 2000) // 2
        columns = rows.assign(one=1)[["one", *record.layout.names]].to_numpy()
        matrix = covariance_of(cov, times, times, columns)
        contrasts = helmert(len(rows)) if cov.absorbed else np.eye(len(rows))
        matrix = contrasts @ matrix @ contrasts.T * scale_of(record) ** 2
        r = (contrasts @ residuals.loc[rows.index].to_numpy()).T
        laws = [multivariate_normal(cov=s**2 * matrix) for s in mixture.scales]
        found[unit] = result.shares * (mixture.weights @ [law.pdf(r) for law in laws])
    return pd.DataFrame(found).T


def scale_of(record):
    """The constant in the log scale, which is index 2."""
    return np.exp(record.indices.entries[record.indices.entries[:, 0] == 2, 3].sum())


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("kept", [1.0, 0.7])
def test_derivatives_match_numerical_ones(name, kept):
    asked = {"formula": "y ~ x + z", "random": "x", "types": 2, "shares": "w", "scale": "w"}
    job = job_for(asked | {"scale_by_type": True, "weights": "v"} | PANEL | MODELS[name])
    data, options = panel(40, 4, kept=kept).eval("v = 1 + w**2"), job.request.options
    units, frame = posed(without_effects(as_dependent(job.sample(data), options), options), options)
    model = model_of(blocks_for(frame, options)).with_normals(2)
    likelihood = Likelihood(units, frame, model, threads=1)
    assert_derivatives(likelihood, model, np.random.default_rng(1), near=model.origin(frame))


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_and_the_posterior_are_those_of_plain_normals(name):
    data = panel(150)
    result = ccrm.fit("y ~ x + z", data, "x", types=2, normals=2, **PANEL, **MODELS[name])
    joint = plain_joint(result, data)
    assert_allclose(result.loglik, np.log(joint.sum(axis=1)).sum())
    for own in (result, pickle.loads(pickle.dumps(result))):
        posterior = own.posterior(data).groupby(data.id).first().loc[joint.index]
        assert_allclose(posterior, joint.div(joint.sum(axis=1), axis=0), atol=1e-8)
    assert (abs(result.support[0] - [1, 3]) < 4 * result.support_se[0]).all()
    again = ccrm.fit("y ~ x + z", data[::-1], "x", types=2, normals=2, **PANEL, **MODELS[name])
    assert_allclose(again.params, result.params, atol=1e-4)
    assert_allclose(again.homogeneity_test.stat, result.homogeneity_test.stat, rtol=1e-2)


@pytest.mark.parametrize("kind", ["ar1", "free"])
def test_draws_have_the_covariance_that_is_fitted(kind):
    n, times = 40_000, np.array([0.0, 1, 4])
    columns = np.array([np.ones(3), [0.5, -1, 2]])
    cov = UnitCovariance(kind, False, -0.6, 0.3, np.eye(3) + 0.5)
    if kind == "ar1":
        cov = cov._replace(loadings=np.eye(2), root=np.array([[0.5, 0], [0.2, 0.4]]))
    histories = Histories.of(
        np.tile(columns, n), np.arange(n).repeat(3), np.tile(range(3), n), times
    )
    errors = drawn_errors(histories, cov, np.random.default_rng(0)).reshape(n, 3)
    matrix = covariance_of(cov, times, np.arange(3), columns.T)
    assert_allclose(np.cov(errors.T), matrix, atol=0.08)
    products, log_dets = weighted_products(histories.take(slice(2)), cov, np.eye(2))
    assert_allclose(products[..., 1], columns @ np.linalg.inv(matrix) @ columns.T)
    assert_allclose(log_dets, np.linalg.slogdet(matrix)[1])


def test_one_type_with_random_effects_is_the_mixed_model():
    boys = pd.read_csv(DATA / "oxboys.csv")
    formula, both = "height ~ age", ["Intercept", "age"]
    ours = ccrm.fit(
        formula, boys, "age", K=1, method="likelihood", normals=1, unit="Subject", within_type=both
    )
    theirs = smf.mixedlm(formula, boys, groups="Subject", re_formula="~ age").fit(reml=False)
    assert_allclose(ours.loglik, theirs.llf, atol=1e-4)
    assert_allclose(ours.params[["Intercept", "b_1"]], theirs.fe_params, rtol=1e-6)
    sds = np.sqrt(np.diag(theirs.cov_re))
    expected = [*sds, theirs.cov_re.iloc[0, 1] / sds.prod()]
    assert_allclose(
        ours.params[["sd[Intercept]", "sd[age]", "corr[Intercept, age]"]], expected, 5e-3
    )
    predicted = pd.DataFrame(theirs.random_effects).T.to_numpy() + theirs.fe_params.to_numpy()
    assert_allclose(ours.unit_coefficients(boys)[both], predicted, rtol=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_auto_finds_the_dependence_and_an_absorbed_column_is_the_period(seed):
    options = {"unit": "id", "method": "likelihood", "K": 1}
    data = panel(600, seed=seed, gap=0)
    found = ccrm.fit("y ~ x + z | id + t", data, "x", **options)
    assert found.dependence == "ar1" and "AR(1)" in str(found)
    rng = np.random.default_rng(seed)
    data["y"] = data.x + rng.normal(size=len(data))
    assert ccrm.fit("y ~ x + z | id + t", data, "x", **options).dependence == "none"
    data["y"] += 3 * (data.t == 2004) * rng.normal(size=len(data))
    assert ccrm.fit("y ~ x + z | id + t", data, "x", **options).dependence == "free"


def test_the_spelling_of_the_periods_changes_nothing():
    data, options = panel(), PANEL | {"dependence": "ar1", "absorb": "id"}
    result = ccrm.fit("y ~ x + z", data, "x", **options)
    days = pd.to_datetime(7 * (data.t - 2000), unit="D")
    for t in (data.t / 1000, data.t.astype(str), "w" + (data.t - 1994).astype(str), days):
        same = ccrm.fit("y ~ x + z", data.assign(t=t), "x", **options)
        assert_allclose(same.loglik, result.loglik, atol=1e-5)
        assert_allclose(same.posterior(data.assign(t=t)), result.posterior(data), atol=1e-4)
    arrays = {"x": data.x, "z": data.z, "unit": data.id, "absorb": data.id, "period": data.t}
    same = ccrm.fit_arrays(data.y, **(options | arrays))
    assert_allclose(same.posterior(y=data.y, **arrays), result.posterior(data), atol=1e-4)


def test_bad_periods_are_named():
    data = panel()
    with pytest.raises(ccrm.DataError, match=r"unit \d+ has two rows in the period"):
        ccrm.fit("y ~ x + z", data.eval("t = t // 4"), "x", **PANEL)
    with pytest.raises(ccrm.SpecificationError, match="Give period"):
        ccrm.fit("y ~ x + z", data, "x", **(PANEL | {"period": None, "dependence": "ar1"}))
    with pytest.raises(ccrm.SpecificationError, match="within_type names 'q'"):
        ccrm.fit("y ~ x + z", data, "x", within_type="q", **PANEL)
    with pytest.raises(ccrm.DataError, match="up to 20 periods"):
        ccrm.fit("y ~ x + z", panel(periods=21), "x", dependence="free", **PANEL)
    result = ccrm.fit("y ~ x + z", data, "x", dependence="free", **PANEL)
    with pytest.raises(ccrm.DataError, match="did not have the period"):
        result.posterior(data.eval("t = t + 2"))


def staggered(seed, gain=0.0, units=400, periods=6):
    """Random-walk errors with heavy tails. A fifth of the units `gain` from adopting."""
    rng = np.random.default_rng(seed)
    t, unit = np.indices((periods, units))
    x = 1.0 * (t >= rng.integers(1, periods + 2, units))
    u = 0.2 * rng.standard_t(4, x.shape).cumsum(axis=0) * rng.lognormal(0, 0.4, units)
    y = gain * (rng.random(units) < 0.2) * x + u
    return pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "id": unit.ravel(), "t": t.ravel()})


@pytest.mark.parametrize("kept", [1.0, 0.75])
def test_placebos_hold_their_level_and_see_real_types(kept):
    def pvalue(seed, gain):
        job = job_for({"formula": "y ~ x | id + t", "random": "x", "unit": "id"})
        rows = job.sample(staggered(seed, gain).sample(frac=kept, random_state=seed))
        return one_slope_of(rows, job.request.options).placebo_tests["x"].pvalue

    pvalues = np.array([pvalue(seed, 0.0) for seed in range(40)])
    assert (
        pvalues <= 0.05
    ).sum() <= 7 and 0.3 < pvalues.mean() < 0.7  # each has odds of 1 in 1,000
    assert all(pvalue(seed, 0.8) <= 0.05 for seed in range(3))


@pytest.mark.parametrize("method", ["gmm", "optimal", "likelihood"])
def test_every_method_reports_the_same_placebo_test(method):
    data = staggered(0, 1.5)
    result = ccrm.fit("y ~ x | id + t", data, "x", unit="id", method=method, intervals="wald")
    other = ccrm.fit("y ~ x | id + t", data, "x", unit="id", types=2, intervals="wald")
    assert result.homogeneity_test == other.homogeneity_test
    assert "against placebos" in str(result)


def test_histories_that_cannot_be_swapped_say_so():
    result = ccrm.fit("y ~ t + x", panel(kept=1), "t", **PANEL)
    assert "within this model" in str(result) and "placebos" not in str(result)


@pytest.mark.parametrize("seed", range(4))
def test_what_would_bias_a_panel_gets_a_finding(seed):
    data = panel(600, seed=seed, kept=1).sort_values(["id", "t"])
    options = {"unit": "id", "method": "optimal", "intervals": "wald"}
    assert "dependent_errors" in codes(ccrm.fit("y ~ x + z | id", data, "x", **options))
    data["before"] = data.groupby("id").y.shift()
    lagged = ccrm.fit(
        "y ~ x + before | id + t", data.sample(frac=1, random_state=0), "x", **options
    )
    assert "lagged_outcome" in codes(lagged)

    rng = np.random.default_rng(seed)
    high = (rng.random(600) < 0.6)[data.id]
    u = rng.normal(size=len(data))
    plain = data.assign(y=(1 + high) * data.x + u)
    assert not codes(ccrm.fit("y ~ x | id", plain, "x", **options))
    uneven = data.assign(y=(1 + high) * data.x + (1 + high) * u)
    assert "variance_by_type" in codes(ccrm.fit("y ~ x | id + t", uneven, "x", **options))
    allowed = ccrm.fit("y ~ x | id", uneven, "x", types=2, scale_by_type=True, **PANEL)
    assert "variance_by_type" not in codes(allowed)


def test_a_term_with_several_columns_can_be_random():
    data = panel(kept=1)
    data["y"] = data.y + 3 * (data.id % 2) * (data.t > 2004)
    result = ccrm.fit("y ~ x + z + C(t)", data, ["Intercept", "C(t)"], types=2, **PANEL)
    named = [name for name in result.coefficients if name != "Intercept"]
    same = ccrm.fit("y ~ x + z + C(t)", data, ["Intercept", *named], types=2, **PANEL)
    assert len(named) == 5 and same.to_json() == result.to_json()
    assert result.predict(data.head(3), by_type=True).notna().all(axis=None)


def test_simulation_keeps_the_dependence():
    job = job_for({"formula": "y ~ x + z", "random": "x", "absorb": "id", "K": 1, **PANEL})
    rows = job.sample(panel(2000, gap=0))
    first = job.run(rows)
    second = job.run(simulated(record_of(first), rows, np.random.default_rng(0)))
    rhos = [record_of(fit).unit_covariance.rho for fit in (first, second)]
    assert abs(rhos[0] - rhos[1]) < 0.2
    assert_allclose(*(record_of(fit).mixture.sd for fit in (first, second)), rtol=0.1)


def test_the_mixed_model_is_a_rival_with_few_units():
    found = ccrm.compare("height ~ age", pd.read_csv(DATA / "oxboys.csv"), "age", unit="Subject")
    assert "sd[age]" in found.results["the mixed model"].params and not found.supports_types


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_standard_errors_allow_for_the_bias_of_skewed_paths(seed):
    rng, data = np.random.default_rng(seed), staggered(seed, units=8000)
    gains = (rng.random(8000) < 0.3)[data.id]
    data["y"] = 0.8 * gains * data.x - 0.3 * rng.lognormal(0, 0.8, len(data))
    result = ccrm.fit("y ~ x | id + t", data, "x", unit="id", method="likelihood", intervals="wald")
    misses = (result.params - pd.Series({"pi_1": 0.7, "b_1": 0, "b_2": 0.8})).dropna().abs()
    assert (misses < 3 * result.std_errors[misses.index]).all()
