"""Outcomes with a family: against statsmodels, scipy's densities and numerical derivatives."""

import json
import pickle
import runpy

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import sympy as sp
from cases import ROOT, assert_derivatives, codes, run_ccrm
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.api import families
from statsmodels.miscmodels.tmodel import TLinearModel

import ccrm
import momentgen
from ccrm.api import job_for
from ccrm.estimators.likelihood.evaluation.objective import Likelihood
from ccrm.estimators.likelihood.model.model import blocks_for, model_of
from ccrm.estimators.likelihood.posing import posed
from momentgen.runtime import BUILT_IN

FORMULA, BOTH = "y ~ x + z", ["Intercept", "x"]
OPTIONS = {
    "poisson": {"offset": "o"},
    "negative_binomial": {"offset": "o"},
    "logit": {"trials": "n"},
    "probit": {"trials": "n"},
    "student": {},
}


def law(family, index, data, own=(0.3, 5)):
    if family == "poisson":
        return stats.poisson(np.exp(index + data.o))
    if family == "negative_binomial":
        return stats.nbinom(1 / own[0], 1 / (1 + own[0] * np.exp(index + data.o)))
    if family == "student":
        return stats.t(own[1], index, own[0])
    return stats.binom(data.n, special.expit(index) if family == "logit" else special.ndtr(index))


def sample(family, n=1500, slopes=(-0.5, 1.0), seed=0, unit_size=1):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 3)), columns=["x", "z", "o"]) * [1, 1, 0.3]
    data = data.assign(n=rng.integers(5, 15, n), id=np.arange(n) // unit_size, g=np.arange(n) % 30)
    data["w"] = rng.normal(size=n)[data.id]
    slope = np.where(rng.random(n) < 0.4, *slopes)[data.id]
    return data.assign(y=law(family, 0.5 + slope * data.x + 0.3 * data.z, data).rvs(n, rng))


def fit(family, data, formula=FORMULA, random=BOTH, **options):
    options = {"types": 2, "intervals": "wald", **OPTIONS[family], **options}
    return ccrm.fit(formula, data, random, family=family, **options)


def peer(family, data):
    if family == "poisson":
        return smf.poisson(FORMULA, data, offset=data.o).fit(disp=0, cov_type="HC0")
    if family == "negative_binomial":
        model = smf.negativebinomial(FORMULA, data, offset=data.o)
        return model.fit(model.fit(disp=0).params, "newton", disp=0, cov_type="HC0")
    link = families.links.Logit() if family == "logit" else families.links.Probit()
    model = smf.glm("y + I(n - y) ~ x + z", data, family=families.Binomial(link))
    return model.fit(method="newton", cov_type="HC0", tol=1e-12)


@pytest.mark.parametrize("family", BUILT_IN[:4])
def test_one_type_is_statsmodels(family):
    data = sample(family, slopes=(0.4, 0.6))
    ours, theirs = fit(family, data, random="x", types=1), peer(family, data)
    labels = ["Intercept", "b_1", "z", "alpha"][: len(theirs.params)]
    assert_allclose(ours.params[labels], theirs.params, rtol=1e-5)
    assert_allclose(ours.loglik, theirs.llf, rtol=1e-9)
    assert_allclose(ours.ols_se, theirs.bse[:3], rtol=1e-4)
    assert (ours.std_errors[labels].to_numpy() >= theirs.bse * (1 - 1e-4)).all()
    assert_allclose(ours.std_errors[labels], theirs.bse, rtol=0.1)


def test_one_student_type_is_statsmodels():
    data = sample("student", slopes=(1, 1))
    model = TLinearModel(data.y, data.assign(one=1)[["one", "x", "z"]])
    theirs = model.fit(method="bfgs", maxiter=500, gtol=1e-8, disp=0)
    ours = fit("student", data, random="x", types=1)
    assert_allclose(ours.params[["Intercept", "b_1", "z", "nu", "sigma"]], theirs.params, 1e-4)
    assert_allclose(ours.loglik, theirs.llf, rtol=1e-9)


def test_marginal_effects_of_one_type_are_statsmodels():
    data = sample("logit", slopes=(1, 1)).eval("y = 1 * (2 * y > n)")
    ours = fit("logit", data, random="x", types=1, trials=None)
    theirs = smf.logit(FORMULA, data).fit(disp=0, cov_type="HC0").get_margeff()
    assert_allclose(ours.marginal_effects.loc["all"], theirs.margeff, rtol=1e-5)
    assert_allclose(ours.marginal_effects_se.loc["all"], theirs.margeff_se, rtol=0.1)


def laws_of(result, family, data):
    own = result.params.filter(items=["alpha", "sigma", "nu"]).to_numpy()
    lines = result.coefficients.to_numpy()
    return [law(family, a + b * data.x + result.params["z"] * data.z, data, own) for a, b in lines]


@pytest.mark.parametrize("family", BUILT_IN)
def test_two_types_agree_with_scipys_densities(family):
    data = sample(family)
    result = fit(family, data)
    assert not codes(result) - {"small_sample"} and result.family == family
    truth = pd.Series({"pi_1": 0.4, "b_1": -0.5, "b_2": 1, "a_1": 0.5, "z": 0.3})
    assert (
        abs(result.params - truth).dropna() < 4 * result.std_errors[truth.index].sort_index()
    ).all()

    laws = laws_of(result, family, data)
    densities = [own.pdf(data.y) if family == "student" else own.pmf(data.y) for own in laws]
    joint, means = result.shares * np.transpose(densities), np.transpose([o.mean() for o in laws])
    assert_allclose(result.loglik, np.log(joint.sum(axis=1)).sum())
    for own in (result, pickle.loads(pickle.dumps(result))):
        assert_allclose(own.posterior(data), joint / joint.sum(axis=1)[:, None], atol=1e-9)
        assert_allclose(own.predict(data.drop(columns="y"), by_type=True), means)
        assert_allclose(own.residuals(data), data.y - means @ result.shares)
    step = 1e-5
    slopes = (result.predict(data.assign(x=data.x + step)) - result.predict(data)) / step
    assert_allclose(result.marginal_effects.x["all"], slopes.mean(), rtol=1e-3)
    assert family in str(result) and "Moments of u" not in str(result)


@pytest.mark.parametrize("family", BUILT_IN)
@pytest.mark.parametrize("options", [{"shares": "w", "unit": "id"}, {"formula": "y ~ x + C(g)"}])
def test_derivatives_match_numerical_ones(family, options):
    asked = {"formula": FORMULA, "random": BOTH, "types": 2, "family": family}
    job = job_for(asked | OPTIONS[family] | options)
    rows, frame = posed(job.sample(sample(family, 300, unit_size=3)), job.request.options)
    model = model_of(blocks_for(frame, job.request.options))
    assert_derivatives(
        Likelihood(rows, frame, model, 1, normals=1), model, np.random.default_rng(1)
    )


def test_the_errors_of_marginal_effects_follow_from_the_parameters():
    data = sample("poisson")
    result = fit("poisson", data, shares="w")

    def effect(theta):
        second = special.expit(theta["share_2[Intercept]"] + theta["share_2[w]"] * data.w)
        common = theta["z"] * data.z + data.o
        return sum(
            (
                share
                * theta[f"b_{k}"]
                * np.exp(theta[f"a_{k}"] + theta[f"b_{k}"] * data.x + common)
            ).mean()
            for k, share in [(1, 1 - second), (2, second)]
        )

    steps = pd.DataFrame(1e-6 * np.eye(len(result.params)), columns=result.params.index)
    slope = (
        np.array(
            [effect(result.params + step) - effect(result.params) for _, step in steps.iterrows()]
        )
        / 1e-6
    )
    assert_allclose(result.marginal_effects.x["all"], effect(result.params))
    assert_allclose(result.marginal_effects_se.x["all"] ** 2, slope @ result.cov @ slope, 1e-4)


def test_far_regressors_sorted_rows_arrays_and_dask_change_nothing():
    data = sample("poisson", 3000)
    result = fit("poisson", data)
    far = fit("poisson", data.eval("x = 1e4 + 1e-2 * x").sort_values("y"))
    assert_allclose(far.support[0] / 100, result.support[0], rtol=1e-4)
    assert_allclose(far.loglik, result.loglik, rtol=1e-9)
    assert_allclose(fit("poisson", dd.from_pandas(data, 3)).params, result.params, atol=1e-5)
    arrays = {"x": data.x, "z": data.z, "offset": data.o}
    same = ccrm.fit_arrays(data.y, **arrays, family="poisson", types=2, intercept="random")
    assert_allclose(same.predict(**arrays), result.predict(data), rtol=1e-5)
    assert_allclose(same.posterior(y=data.y, **arrays), result.posterior(data), atol=1e-5)
    with pytest.raises(ccrm.DataError, match="offset"):
        same.predict(x=data.x, z=data.z)


@pytest.fixture(scope="module")
def weibull():
    return runpy.run_path(ROOT / "examples/weibull.py")


def test_a_users_family_fits_classifies_saves_and_loads(weibull, tmp_path):
    assert len((ROOT / "examples/weibull.py").read_text().splitlines()) < 40
    data, result = weibull["data"], weibull["result"]
    theta = result.params
    scales = np.exp(result.predict(data, by_type=True, mean="index"))
    laws = stats.weibull_min(theta["shape"], scale=scales)
    assert_allclose(result.loglik, np.log(laws.pdf(data[["spell"]]) @ result.shares).sum())
    assert abs(theta["shape"] - 2) < 4 * result.std_errors["shape"]
    result.save(tmp_path / "fit.json")
    loaded = ccrm.load(tmp_path / "fit.json")
    assert_allclose(loaded.predict(data), laws.mean() @ result.shares)
    assert (loaded.classify(data) == result.classify(data)).all()
    assert "\\Gamma" in weibull["weibull"].render("latex")
    with pytest.raises(ccrm.SpecificationError, match="Give the family its draw"):
        ccrm.select_k("spell ~ x", data, "x", family=weibull["weibull"], replications=19)


def test_log_gamma_and_its_derivatives_compile():
    y, shape = sp.symbols("y shape", positive=True)
    eta = sp.Symbol("eta", real=True)
    log_density = shape * (sp.log(shape * y) - eta - y * sp.exp(-eta)) - sp.log(y * sp.gamma(shape))
    gamma = momentgen.Family(log_density, outcome=y, index=eta, parameters=[shape])
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.gamma(300, 1e4, 500), "x": rng.normal(size=500)})
    result = ccrm.fit("y ~ x", data, "x", K=1, family=gamma)
    means, a = np.exp(result.predict(data, mean="index")), result.params["shape"]
    assert_allclose(np.log(a) - special.digamma(a), -np.log(data.y / means).mean(), rtol=1e-5)
    with pytest.raises(ccrm.SpecificationError, match="no mean"):
        result.predict(data)


@pytest.mark.parametrize(
    ("path", "value"),
    [
        (["family", "of_model"], ["__import__", "os"]),
        (["family", "mean"], "unknown"),
        (["family", "mean"], ["exp"]),
        (["family"], None),
        (["other_labels"], ["other"]),
        (["indices"], {"$array": [[1, 7, 0, 1.0]]}),
        (["mixture", "marginal_effects"], {"$array": [1.0]}),
    ],
)
def test_a_damaged_family_is_refused(weibull, tmp_path, path, value):
    document = json.loads(weibull["result"].to_json())
    node = document["fit"]
    for key in path[:-1]:
        node = node[key]
    node[path[-1]] = value
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(ccrm.DataError, match="damaged"):
        ccrm.load(tmp_path / "fit.json")


@pytest.mark.parametrize(
    ("family", "value", "rule"),
    [("poisson", -1, "at least 0"), ("poisson", 0.5, "whole"), ("logit", 99, "at most its trials")],
)
def test_an_outcome_out_of_range_names_its_row(family, value, rule):
    data = sample(family, 300).astype({"y": float}).rename(index="r{}".format)
    result = fit(family, data, types=1)
    data.loc["r3", "x"], data.loc["r7", "y"] = np.nan, value
    for call in (lambda: fit(family, data), lambda: result.posterior(data)):
        with pytest.raises(ccrm.DataError, match=f"row r7.*{rule}"):
            call()


@pytest.mark.parametrize("seed", range(3))
def test_what_passes_for_types_gets_a_finding(seed):
    spread = sample("negative_binomial", slopes=(0.5, 0.5), seed=seed)
    assert "extra_spread" in codes(fit("poisson", spread))
    binary = sample("logit", seed=seed).eval("y = 1 * (2 * y > n)")
    assert "binary_types" in codes(fit("logit", binary, trials=None))


@pytest.mark.parametrize("seed", range(3))
def test_a_type_that_separates_the_data_has_no_small_error(seed):
    data = sample("logit", 2400, seed=seed, unit_size=8)
    chance = np.where(data.id % 3 == 0, data.x > 0, special.expit(-0.5 * data.x))
    data["y"] = np.random.default_rng(seed).binomial(1, chance)
    result = fit("logit", data, trials=None, unit="id")
    assert "separated_type" in codes(result)
    assert result.coefficients_se.isna().all(axis=None)


def test_a_dummy_whose_rows_are_all_zero_has_no_estimate():
    data = sample("poisson").eval("d = 1 * (g == 0)").eval("y = y * (1 - d)")
    result = fit("poisson", data, "y ~ x + z + d")
    assert "perfect_prediction" in codes(result) and np.isnan(result.params["d"])
    without = fit("poisson", data[data.d == 0])
    assert_allclose(result.params.drop("d"), without.params, atol=1e-4)
    assert_allclose(result.std_errors.drop("d"), without.std_errors, rtol=1e-2)


def test_a_parameter_at_its_bound_has_no_error():
    data = sample("logit", slopes=(0, 0))  # binomial counts spread less than the Poisson's
    result = fit("negative_binomial", data, types=1, offset=None)
    assert "parameter_at_bound" in codes(result) and np.isnan(result.std_errors["alpha"])
    assert_allclose(result.ols, fit("poisson", data, types=1, offset=None).ols, atol=1e-4)


def test_the_default_family_names_the_one_to_use():
    result = ccrm.fit(FORMULA, sample("poisson", slopes=(0.2, 0.2)), "x")
    assert 'family="poisson"' in " ".join(map(str, result.diagnostics))


@pytest.mark.parametrize("seed", range(2))
def test_compare_tells_types_from_extra_spread(seed):
    options = {"family": "poisson", "offset": "o", "intervals": "wald"}
    spread = sample("negative_binomial", slopes=(0.5, 0.5), seed=seed)
    found = ccrm.compare(FORMULA, spread, "x", **options)
    assert found.supports_types is not True and not found.failures
    assert found.table.behind["one slope, extra spread"] < 6
    assert ccrm.compare(FORMULA, sample("poisson", seed=seed), "x", **options).supports_types


def test_select_k_draws_from_the_family():
    data = sample("logit", 400)
    found = ccrm.select_k(FORMULA, data, BOTH, types=3, family="logit", trials="n", replications=19)
    assert found.K == 2 and found.tests[1].pvalue == 0.05


def test_plots_tables_and_commands(tmp_path, capsys):
    data = sample("negative_binomial")
    result = fit("negative_binomial", data)
    x, mean = ccrm.plot_types(result, data).axes[0].lines[1].get_data()
    assert_allclose(np.diff(np.log(mean)) / np.diff(x), result.params["b_2"])
    assert "alpha" in str(ccrm.table([result])) and result.error_moments.empty
    for plot in (ccrm.plot_error_density, lambda own: ccrm.plot_fit(own, data)):
        with pytest.raises(ccrm.SpecificationError, match="plot_types"):
            plot(result)
    rows, saved = tmp_path / "rows.csv", tmp_path / "fit.json"
    data.to_csv(rows, index=False)
    flags = "--family", "negative_binomial", "--offset", "o", "--types", 2, "--output", saved
    assert run_ccrm("fit", rows, FORMULA, "--random", "Intercept", "--random", "x", *flags) == 0
    assert run_ccrm("predict", saved, rows, "--output", tmp_path / "out.csv") == 0
    assert_allclose(pd.read_csv(tmp_path / "out.csv").prediction, result.predict(data), 1e-6)
