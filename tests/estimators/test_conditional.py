"""Optimal GMM in indices: against populations, numerical derivatives and plain equivalents."""

import pickle
import runpy
from itertools import product

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import ROOT, codes
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ccrm
from ccrm.estimators.conditional.forms import Cells, Cumulants, FreeMoments
from ccrm.estimators.conditional.weighting import ErrorLaw
from ccrm.estimators.spectral import spectral_types
from ccrm.grid import Grid
from momentgen.cli import main as momentgen
from momentgen.runtime import conditional_module

P = 8
NAMES = [f"x{j}" for j in range(P)]
FORMULA = f"y ~ {' + '.join(NAMES)} + z"
SHARES = np.array([0.25, 0.35, 0.4])
SLOPES = np.array(
    [[-1, 1, 0, 0, 1, 0, 0, 1], [0, 0, 1, 1, 0, 0, -1, 1], [1, 0, 0, -1, 0, 1, 0, 0.0]]
)
MODEL = {"types": 3, "method": "optimal"}


def sample(n=6000, seed=0, slopes=SLOPES, shares=SHARES, levels=0.0):
    rng = np.random.default_rng(seed)
    x = rng.gamma(4, 0.5, (n, P)) - 1.5
    kind, z = rng.choice(len(shares), n, p=shares), x[:, 0] + rng.normal(size=n)
    y = 1 + levels * kind + (x * slopes[kind]).sum(axis=1) + 0.5 * z + 0.6 * rng.gumbel(size=n)
    labels = {
        name: rng.integers(size, size=n) for name, size in [("g", 30), ("a", 300), ("b", 200)]
    }
    weights = {"count": rng.integers(1, 3, n), "survey": rng.uniform(0.5, 2, n)}
    return pd.DataFrame(x, columns=NAMES).assign(y=y, z=z, **labels, **weights)


def fit(data, formula=FORMULA, random=NAMES, **options):
    return ccrm.fit(formula, data, random, **(MODEL | options))


@given(st.integers(0, 1000), st.sampled_from([0, 1, 2, 3]))
def test_each_forms_jacobian_is_that_of_its_moments(seed, which):
    forms = [
        Cells(Grid((2,) * 3, True, 2)),
        Cells(Grid((2, 3, 1))),
        FreeMoments(3, 4),
        Cumulants(3, 4),
    ]
    form, rng, kernel = forms[which], np.random.default_rng(seed), conditional_module()
    theta, step = rng.normal(size=(2, form.size))
    if which < 2:
        step[form.grid.places.tables] -= step[form.grid.places.tables].mean()
    x, sigma = rng.normal(size=(3, 5)), [1.0, *rng.normal(size=4)]

    def moments(at):
        return np.array([kernel.MOMENT[r](form.local(at, x, sigma)[0], sigma) for r in range(1, 5)])

    channels = form.local(theta, x, sigma)[1]
    change = sum(rates * (step[places] @ columns) for rates, columns, places, _ in channels)
    numerical = (moments(theta + 1e-6 * step) - moments(theta - 1e-6 * step)) / 2e-6
    assert_allclose(change, numerical, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("form", [Cells(Grid((2, 3, 1))), FreeMoments(3, 4), Cumulants(3, 4)])
def test_a_rows_weight_does_not_depend_on_its_neighbours(form):
    rng = np.random.default_rng(0)
    theta, x = rng.normal(size=form.size), rng.normal(size=(3, 50))
    alone = [form.for_weights(theta, x[:, [i]], 2)[2][0] for i in range(50)]
    assert_allclose(form.for_weights(theta, x, 2)[2], alone)


def test_the_working_law_has_the_moments_that_it_is_given():
    _, *found = ErrorLaw(np.zeros(1), np.full(1, 4.0), 0.8, 2.5).moments(4)[0]
    assert_allclose(found, [0, 4, 0.8 * 8, 5.5 * 16])


def population(points, shares, levels=0.0):
    """Every combination of some x, a type and u, with whole-number weights."""
    x = np.random.default_rng(0).uniform(
        -1.5, 2, (max(80, 10 * points.shape[1] ** 2), points.shape[1])
    )
    cases = list(product(range(len(shares)), [-0.6, -0.2, 0.0, 0.8]))
    y = np.concatenate(
        [0.3 + np.take(levels, k, mode="wrap") + x @ points[k] + u for k, u in cases]
    )
    weights = np.repeat([np.rint(1e8 * shares[k]) for k, _ in cases], len(x))
    return {
        "y": y,
        "x": np.tile(x, (len(cases), 1)),
        "weights": weights,
        "weight_type": "frequency",
    }


@pytest.mark.parametrize("levels", [0.0, np.array([0.5, -1, 0.25])])
def test_a_population_of_types_is_recovered(levels):
    whole = population(SLOPES[:, :7], SHARES, levels)
    intercept = "random" if np.ndim(levels) else True
    result = ccrm.fit_arrays(**whole, **MODEL, intercept=intercept)
    assert_allclose(result.shares, SHARES, atol=1e-6)
    assert_allclose(result.coefficients.iloc[:, -7:], SLOPES[:, :7], atol=1e-6)
    if np.ndim(levels):
        assert_allclose(result.coefficients["Intercept"], 0.3 + levels, atol=1e-6)
    assert_allclose(result.error_moments, [0.26, 0.072], atol=1e-6)
    assert result.j_test.stat < 1e-3


def test_the_spectral_start_needs_no_search():
    whole = population(SLOPES[:, :4], SHARES)
    x, w = whole["x"], whole["weights"]
    e = whole["y"] - 0.3 - x @ (SHARES @ SLOPES[:, :4])
    sd = np.sqrt(np.average(e**2, weights=w))
    found = spectral_types(e / sd, x.T, w / w.mean(), 3)
    order = found.slopes[:, 0].argsort()
    assert_allclose(found.shares[order], SHARES, atol=0.005)
    assert_allclose(sd * found.slopes[order] + SHARES @ SLOPES[:, :4], SLOPES[:, :4], atol=0.02)


def test_populations_on_grids_are_recovered():
    table = np.random.default_rng(0).integers(2, 9, (3, 3, 3))
    table = table / table.sum()
    cells = np.array(list(product([0.0, 1, 2.5], repeat=3)))
    whole = population(cells, table.ravel())
    joint = ccrm.fit_arrays(**whole, K=3, order=6, method="optimal", intervals="wald")
    assert_allclose(joint.probabilities, table, atol=1e-4)

    cells = np.array(list(product([0.0, 1], repeat=7)))[[0, 127, 42, 85, 15]]
    shares = np.array([0.3, 0.2, 0.1, 0.15, 0.25])
    pairs = ccrm.fit_arrays(**population(cells, shares), method="optimal")
    assert_allclose(np.array(pairs.marginals)[:, 1], shares @ cells, atol=1e-6)
    assert_allclose(
        pairs.pairwise["x1", "x4"][1, 1], shares @ (cells[:, 0] * cells[:, 3]), atol=1e-6
    )
    assert pairs.probabilities is None and "joint_not_identified" in codes(pairs)


@pytest.mark.parametrize("seed", range(4))
def test_independent_slopes_need_only_their_cumulants(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(40_000, 9))
    y = (x * 2 * (rng.random(x.shape) < 0.3)).sum(axis=1) + rng.gumbel(size=len(x))
    result = ccrm.fit_arrays(y, x, method="optimal", independent=True)
    assert (
        np.abs(np.array(result.marginals) - [0.7, 0.3]) < 4.5 * np.array(result.marginals_se)
    ).all()
    assert_allclose(result.pairwise["x1", "x2"], np.outer(*result.marginals[:2]))
    assert np.isfinite(result.pairwise_se["x1", "x2"]).all() and len(result.params) == 37
    assert str(pickle.loads(pickle.dumps(result))) == str(result) and "independent" in str(result)
    assert_allclose(result.predict(x=x[:5]), result.gamma.iloc[0] + x[:5] @ result.mean)


def assert_alike(left, right, labels=slice(None)):
    errors = right.std_errors[labels]
    assert errors.notna().all()
    assert (abs(left.params[labels] - right.params[labels]) <= 0.01 * errors + 1e-9).all()
    assert_allclose(left.std_errors[labels], errors, rtol=0.01, atol=1e-9)
    assert_allclose(left.j_test.stat, right.j_test.stat, rtol=0.01)


OPTIONS = [
    {},
    {"weights": "survey"},
    {"cluster": "a"},
    {"cluster": ["a", "b"], "weights": "survey"},
    {"random": ["Intercept", *NAMES], "cluster": "a"},
    {"constraints": ["b_8_1 = b_8_2", "z = 0.5"]},
]


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_dummies_pieces_and_orders_change_nothing(options):
    data = sample(4000)
    result = fit(data, **options)
    assert (abs(result.coefficients[NAMES] - SLOPES) < 5 * result.coefficients_se[NAMES]).all(
        axis=None
    )
    assert_alike(fit(dd.from_pandas(data.sort_values("y").reset_index(), 2), **options), result)
    data["y"] += data.g / 10
    absorbed, dummies = (
        fit(data, f"{FORMULA} | g", **options),
        fit(data, f"{FORMULA} + C(g)", **options),
    )
    shared = [name for name in absorbed.params.index if name[0] not in "Ia"]
    assert_alike(absorbed, dummies, shared)
    dense = pd.get_dummies(data.g, prefix="d", drop_first=True, dtype=float)
    assert_alike(fit(data.join(dense), " + ".join([FORMULA, *dense]), **options), dummies, shared)
    loaded = pickle.loads(pickle.dumps(absorbed))
    assert loaded.to_json() == absorbed.to_json()
    assert_allclose(loaded.predict(data), dummies.predict(data), atol=0.01)


def test_frequencies_are_rows_and_the_first_step_is_least_squares():
    data = sample(3000)
    expanded = data.loc[data.index.repeat(data["count"])]
    assert_alike(fit(data, weights="count", weight_type="frequency"), fit(expanded))
    for formula, columns in [(FORMULA, ["one", *NAMES, "z"]), (f"{FORMULA} - 1", [*NAMES, "z"])]:
        theirs = sm.OLS(data.y, data.assign(one=1)[columns]).fit(cov_type="HC0")
        assert_allclose(fit(data, formula, intervals="wald").ols_se, theirs.bse, rtol=1e-7)


def test_errors_are_those_of_the_jackknife():
    """With a control that matters to the slopes' higher moments."""
    data = sample(8000).eval("z = z + x1**2").assign(block=np.arange(8000) % 40)
    data["y"] += 0.5 * data.x1**2
    result = fit(data, random=["Intercept", *NAMES], cluster="block")
    others = [fit(data[data.block != b], random=["Intercept", *NAMES]).params for b in range(40)]
    ratios = fit(data, random=["Intercept", *NAMES]).std_errors / (
        np.std(others, axis=0) * np.sqrt(39)
    )
    assert 0.9 < np.median(ratios) < 1.2 and 0.6 < ratios.min() < ratios.max() < 1.7
    assert result.n_clusters == 40


def test_constraints_and_profiles_agree_with_wald_where_types_are_far_apart():
    data = sample(5000)
    free, held = fit(data, intervals="profile"), fit(data, constraints="b_3_1 = 0.05")
    assert_allclose(ccrm.lr_test(held, free).stat, free.wald_test("b_3_1 = 0.05").stat, 0.15, 0.05)
    widths = free.conf_int().diff(axis=1).iloc[:, 1] / (3.92 * free.std_errors)
    assert_allclose(widths, 1, atol=0.1)
    assert held.params["b_3_1"] == 0.05 and held.std_errors["b_3_1"] == 0


@pytest.mark.parametrize("seed", range(5))
def test_wrong_models_get_a_finding(seed):
    data = sample(seed=seed)
    assert "fewer_dimensions" not in codes(fit(data, intervals="wald"))
    assert "j_test_rejects" in codes(fit(data, types=2, intervals="wald"))
    assert "j_test_rejects" in codes(fit(data.eval("y = y + 0.5 * x2**2"), intervals="wald"))
    assert codes(fit(data, types=4, intervals="wald")) - {"common_slope"}
    plain = sample(seed=seed, slopes=SLOPES[:1], shares=[1.0])
    assert codes(fit(plain, types=2, intervals="wald")) - {"common_slope"}


@pytest.mark.parametrize("seed", range(4))
def test_the_rank_counts_the_types(seed):
    data = sample(seed=seed)
    pvalues = [ccrm.rank_test(FORMULA, data, NAMES, types=K).pvalue for K in (1, 2, 3)]
    assert pvalues[0] == pvalues[1] == 0.001 < pvalues[2]
    moved = data.eval("x0 = 100 + 3 * x0 + x1")
    assert abs(ccrm.rank_test(FORMULA, moved, NAMES, types=3).pvalue - pvalues[2]) < 0.08
    chosen = ccrm.select_k(FORMULA, data, NAMES, types=3, method="optimal")
    assert chosen.K == 3 and list(chosen.table.rank_pvalue) == pvalues
    assert "dummy" in ccrm.rank_test(FORMULA, data.eval("x0 = 1 * (x0 > 0)"), NAMES).reason
    assert ccrm.rank_test(FORMULA, data, NAMES[:2], types=3).reason


def test_the_likelihood_from_the_spectral_start_is_that_of_the_whole_search():
    data, model = (
        sample(3000, levels=1.0),
        {"method": "likelihood", "normals": 1, "intervals": "wald"},
    )
    quick = fit(data, random=["Intercept", *NAMES], **model)
    assert len(quick.maxima) == 1
    assert quick.loglik > fit(data, random=["Intercept", *NAMES], starts=12, **model).loglik - 1e-6


def test_many_slopes_print_and_plot_in_columns(capsys):
    result = fit(sample())
    rows = [line.split() for line in str(result).splitlines()]
    assert ["x7", *(f"{value:.4f}" for value in result.support[7])] in rows
    assert [ax.get_title()[:6] for ax in ccrm.plot_distribution(result).axes] == [
        "type 1",
        "type 2",
        "type 3",
    ]
    assert "x7" in str(ccrm.table(result))
    assert momentgen(["show", "-p", "20", "--types", "3"]) == 0
    assert "why three moments are enough" in capsys.readouterr().out


def test_each_method_is_refused_for_its_own_reasons():
    data = sample(500)
    with pytest.raises(ccrm.SpecificationError, match='method="optimal" takes this model'):
        fit(data, method="gmm")
    with pytest.raises(ccrm.SpecificationError, match="likelihood's limit is 64 cells"):
        fit(data, method="likelihood", types=None)
    with pytest.raises(ccrm.SpecificationError, match="need the joint table"):
        fit(data, types=None, constraints="z = 0")


def test_the_likelihood_ratio_allows_for_the_search_among_many_slopes():
    """With a degree of freedom for each parameter, the mean p-value is about 0.1."""
    model = {"random": ["Intercept", *NAMES], "method": "likelihood", "normals": 1}
    pvalues = []
    for seed in range(12):
        data = sample(1500, seed).assign(y=np.random.default_rng([1, seed]).normal(size=1500))
        pvalues.append(fit(data, **model, intervals="wald").homogeneity_test.pvalue)
    assert np.mean(pvalues) > 0.3


def test_compare_takes_twelve_slopes():
    data = sample(1500, slopes=SLOPES[::2], shares=[0.4, 0.6])
    more = pd.DataFrame(np.random.default_rng(1).normal(size=(1500, 4))).add_prefix("v")
    found = ccrm.compare(" + ".join([FORMULA, *more]), data.join(more), [*NAMES, *more])
    assert found.supports_types and not found.failures


def test_several_outcomes_share_a_type():
    result = runpy.run_path(ROOT / "examples/several_outcomes.py")["result"]
    truth = np.array([[-0.5, 2, 1], [0.5, 0.5, 0]])
    assert (abs(result.coefficients - truth) < 4 * result.coefficients_se).all(axis=None)
    assert not result.diagnostics


@pytest.mark.parametrize("seed", range(4))
def test_pairs_of_periods_remove_the_bias_of_a_random_walk(seed):
    rng = np.random.default_rng(seed)
    t, unit = np.indices((6, 6000))
    x = 1.0 * (t >= rng.integers(1, 8, 6000))
    y = 0.8 * (rng.random(6000) < 0.3) * x + 0.3 * rng.normal(size=x.shape).cumsum(axis=0)
    data = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "id": unit.ravel(), "t": t.ravel()})
    options = {"unit": "id", "method": "optimal", "intervals": "wald"}
    by_pair = ccrm.fit("y ~ x | id + t", data, "x", **options)
    pooled = ccrm.fit("y ~ x | id + t", data, "x", dependence="none", **options)
    truth = 0.8 * np.sqrt(0.21)
    assert abs(by_pair.sd[0] - truth) < 4 * by_pair.sd_se[0] < abs(pooled.sd[0] - truth)
    assert_allclose(by_pair.ols, pooled.ols)
    assert_allclose(by_pair.ols_se, pooled.ols_se, rtol=0.01)
    assert "each pair of periods" in str(by_pair)
