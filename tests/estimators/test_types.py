"""Types, with their own intercepts, shares and spreads."""

import json
import pickle
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from cases import DATA, FORMULA, WAGES, codes, fit
from numpy.testing import assert_allclose

import ccrm
import momentgen

DESIGN = ccrm.Design([1, 2], [0.4, 0.6], types=True, intercept=(0, 1.5))
RICH = replace(DESIGN, shares=[[0], [1]], scale=[0.3], type_scales=[1, 1.5], unit_size=3)
TYPES = {"random": ["Intercept", "x"], "types": 2}
ALL = TYPES | {
    "method": "likelihood",
    "shares": "w1",
    "scale": "s1",
    "scale_by_type": True,
    "unit": "unit",
}


@pytest.fixture(scope="module")
def data():
    return ccrm.simulate(DESIGN, 5000)


@pytest.fixture(scope="module")
def rich():
    return ccrm.simulate(RICH, 3000)


@pytest.mark.parametrize(
    ("types", "p", "intercept", "method"),
    [
        (2, 1, True, "gmm"),
        (2, 1, True, "optimal"),
        (3, 1, True, "gmm"),
        (2, 2, False, "gmm"),
        pytest.param(3, 2, True, "gmm", marks=pytest.mark.slow),
    ],
)
def test_population_moments_give_back_the_types(types, p, intercept, method):
    slopes = np.array([[0.5, 2.0], [1.5, -1.0], [3.0, 0.5]])[:types, :p]
    levels = np.array([1.0, -0.5, 2.0][:types]) if intercept else np.ones(types)
    shares, errors = (
        [[0.4, 0.6], [0.2, 0.5, 0.3]][types - 2],
        np.linspace(-1, 1, 9) ** 3 + np.linspace(0, 1, 9) ** 2,
    )
    grid = np.array(list(product(np.linspace(1, 5, 8), repeat=p)))
    rows = list(product(range(types), errors - errors.mean()))
    found = ccrm.fit_arrays(
        np.concatenate([levels[k] + grid @ slopes[k] + u for k, u in rows]),
        np.tile(grid, (len(rows), 1)),
        types=types,
        intercept="random" if intercept else True,
        weights=np.repeat([round(shares[k] * 1e9) for k, _ in rows], len(grid)),
        weight_type="frequency",
        method=method,
    )
    assert_allclose(
        found.coefficients, np.column_stack([levels, slopes]) if intercept else slopes, atol=1e-6
    )
    assert_allclose(found.shares, shares, atol=1e-6)
    assert_allclose(found.error_moments["sigma_2"], errors.var(), rtol=1e-5)


@pytest.mark.parametrize("method", ["gmm", "optimal", "likelihood"])
def test_shifting_x_or_a_control_moves_only_the_intercepts(data, method):
    base = fit(data, **TYPES, method=method)
    moved = fit(data.assign(x=data.x + 12, z1=data.z1 - 3), **TYPES, method=method)
    kept = ["pi_1", "b_1", "b_2", "z1"]
    assert_allclose(
        moved.tidy().loc[kept].iloc[:, :2], base.tidy().loc[kept].iloc[:, :2], rtol=1e-6
    )
    back = moved.delta_method([f"a_{k} + 12 * b_{k} - 3 * z1" for k in (1, 2)])
    assert_allclose(
        back.iloc[:, :2], base.tidy().loc[["a_1", "a_2"]].iloc[:, :2], rtol=1e-5, atol=1e-6
    )
    assert (abs(base.coefficients - np.array([[0, 1], [1.5, 2]])) < 4 * base.coefficients_se).all(
        axis=None
    )
    assert list(base.coefficients) == ["Intercept", "x"] and list(base.gamma.index) == ["z1", "z2"]


def test_types_of_one_slope_are_the_papers_categories(sample):
    for method in ("gmm", "likelihood"):
        assert_allclose(
            fit(sample, types=2, method=method).tidy(), fit(sample, method=method).tidy(), rtol=1e-5
        )


@pytest.mark.parametrize("method", ["gmm", "optimal", "likelihood"])
def test_a_rejected_common_intercept_names_types(data, sample, method):
    (finding,) = (d for d in fit(data, method=method).diagnostics if d.code == "intercepts_differ")
    assert "types=2" in finding.message
    assert "intercepts_differ" not in codes(fit(sample, method=method))


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("shares", {"shares": "w1"}),
        ("type_scales", {"scale_by_type": True}),
        ("units", {"shares": "w1", "unit": "unit"}),
    ],
)
def test_against_flexmix(name, options):
    theirs = json.loads((DATA / "flexmix.json").read_text())[name]
    ours = fit(
        DATA / f"types_{name}.csv.gz",
        "y ~ x + z1",
        **TYPES,
        method="likelihood",
        normals=1,
        **options,
    )
    # flexmix ends just short of the maximum. That gap bounds how far off it can be, in errors.
    assert 0 <= (gap := ours.loglik - theirs["loglik"]) < 0.1
    values = dict(
        zip(
            ["a_1", "a_2", "b_1", "b_2", "z1"],
            [*theirs["a"], *theirs["b"], theirs["z1"]],
            strict=True,
        )
    )
    if "shares" in options:
        values |= zip(["share_2[Intercept]", "share_2[w1]"], theirs["odds"], strict=True)
    else:
        values |= zip(["u_sd_1", "u_sd_2"], theirs["sd"], strict=True)
    for label, value in values.items():
        assert abs(ours.params[label] - value) < (2 * gap) ** 0.5 * ours.std_errors[label], label


def test_every_option_at_once_recovers_the_design(rich):
    found = fit(rich, **ALL)
    truth = {
        "b_1": 1,
        "b_2": 2,
        "a_1": 0,
        "a_2": 1.5,
        "`share_2[w1]`": 1,
        "`scale[s1]`": 0.3,
        "u_sd_2 / u_sd_1": 1.5,
    }
    assert found.wald_test([f"{name} = {value}" for name, value in truth.items()]).pvalue > 1e-3
    assert found.n_clusters == 1000 and "do not allow for shares" in found.j_test.reason
    shuffled = fit(
        rich.sample(frac=1, random_state=0).assign(unit=lambda d: "u" + d.unit.astype(str)), **ALL
    )
    assert_allclose(shuffled.tidy(), found.tidy(), rtol=1e-5, atol=1e-9)
    arrays = {
        "y": rich.y,
        "x": rich.x,
        "z": rich[["z1", "z2"]],
        "shares": rich.w1,
        "scale": rich.s1,
        "unit": rich.unit,
    }
    same = ccrm.fit_arrays(
        **arrays, types=2, intercept="random", method="likelihood", scale_by_type=True
    )
    assert_allclose(same.tidy(), found.tidy())
    assert_allclose(same.posterior(**arrays), found.posterior(rich))


def test_it_is_saved_shown_and_drawn(rich, tmp_path):
    found = fit(
        rich.assign(g=np.where(rich.w1 > 0, "a", "b")), **ALL | {"shares": "center(w1) + g"}
    )
    found.save(tmp_path / "fit.json")
    rich = rich.assign(g=np.where(rich.w1 > 0, "a", "b"))
    for copy in (ccrm.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(found))):
        assert copy.to_json() == found.to_json() and copy.summary() == found.summary()
        assert_allclose(copy.posterior(rich[:6]), found.posterior(rich)[:6])
    for label in found.params.index.drop(["z1", "z2"]):
        assert label in found.summary() and label in str(ccrm.table(found))


def test_weights_and_coarser_clusters(rich):
    counts = 1 + rich.index % 2
    weighted = fit(rich, **ALL, normals=2, weights=counts, weight_type="frequency")
    assert_allclose(
        weighted.tidy(),
        fit(rich.loc[rich.index.repeat(counts)], **ALL, normals=2).tidy(),
        rtol=1e-4,
        atol=1e-9,
    )
    base = fit(rich, **ALL, normals=1)
    twice = rich.loc[rich.index.repeat(2)].assign(
        pair=lambda d: d.unit, unit=lambda d: 2 * d.unit + np.arange(6000) % 2
    )
    coarse = fit(twice, **ALL, normals=1, cluster="pair", weights=np.full(6000, 7.0))
    assert_allclose(coarse.params, base.params, rtol=1e-5)
    assert_allclose(coarse.gamma_se, base.gamma_se, rtol=0.05)
    assert_allclose(coarse._record.mixture.design_effect, 2)


def test_groups_bootstrap_selection_and_monte_carlo(rich):
    options = ALL | {"normals": 1, "starts": 1}
    groups = ccrm.fit_groups(FORMULA, rich.assign(g=rich.unit % 2), by="g", **options)
    assert_allclose(groups[1].params, fit(rich[rich.unit % 2 == 1], **options).params)
    draws = ccrm.bootstrap(FORMULA, rich, replications=50, **options)
    assert_allclose(draws.std_errors, draws.result.std_errors, rtol=0.45)
    assert ccrm.select_k(FORMULA, rich, **options | {"types": 3}).K == 2
    table = ccrm.montecarlo(RICH, 1500, 20, method="likelihood", workers=1, starts=1).table()
    assert {"share_2[shares]", "scale[scale]", "u_sd_2 / u_sd_1", "a_2", "pi_1"} <= set(table.index)
    assert (table.bias.abs() < 4 * table.bias_se).all()


def test_many_terms_binary_ones_and_none():
    rng, cells = np.random.default_rng(0), np.arange(3000) % 4
    x, slopes = rng.integers(2, size=(3000, 19)), rng.normal(0, 1.5, (4, 19))
    slopes[:, 0] = [-3, -1, 1, 3]
    y = (x * slopes[cells]).sum(1) + cells + rng.normal(0, 0.5, 3000)
    found = ccrm.fit_arrays(y, x, types=4, intercept="random", method="likelihood", normals=1)
    assert_allclose(found.coefficients.iloc[:, 1:], slopes, atol=0.25)
    assert found.gmm is None and "only for one slope" in found.j_test.reason
    levels = ccrm.fit_arrays(
        5 * (cells > 0) + rng.normal(size=3000),
        None,
        types=2,
        intercept="random",
        method="likelihood",
        normals=1,
    )
    assert_allclose(levels.params, [0.25, 0.75, 0, 5], atol=0.1)
    assert "Type 2" in levels.summary() and "a_2" in str(
        ccrm.table(pickle.loads(pickle.dumps(levels)))
    )


def test_a_type_that_collapses_is_flagged():
    data = ccrm.simulate(ccrm.Design([1], [1], gamma=()), 300)
    data.loc[:14, "y"] = 4 + 3 * data.x[:15]
    start = {"pi_2": 0.05, "a_1": 0, "b_1": 1, "a_2": 4, "b_2": 3, "u_sd_1": 1, "u_sd_2": 0.1}
    with pytest.warns(ccrm.CCRMWarning, match="shrunk onto a few rows"):
        found = fit(
            data,
            "y ~ x",
            **TYPES,
            method="likelihood",
            scale_by_type=True,
            normals=1,
            start=start,
            starts=0,
        )
    assert (
        found.coefficients_se.isna().all(axis=None)
        and "b_2,estimate,n/a" in ccrm.table(found).to_csv()
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (TYPES | {"shares": "w1"}, 'Use method="likelihood"'),
        ({"unit": "unit", "method": "optimal"}, "use cluster"),
        ({"random": ["Intercept", "x"]}, "give types=2"),
        ({"types": 2, "K": 3}, "in place of K"),
        ({"types": 9, "method": "likelihood"}, "limit of 8"),
        ({"method": "likelihood", "shares": "w1"}, "needs two or more types"),
        (TYPES | {"random": "Intercept"}, "only in their intercept"),
        (TYPES | {"random": "Intercept", "method": "likelihood"}, "fix normals, or give unit"),
        (TYPES | {"formula": "y ~ 0 + x"}, "the formula has none"),
        (
            TYPES | {"formula": "y ~ I(1 * (x > 0))", "random": ["Intercept", "I(1 * (x > 0))"]},
            'needs method="likelihood"',
        ),
        (ALL | {"shares": "z1"}, "'z1', in shares, varies within the unit"),
        (ALL | {"weights": np.arange(3000) + 1}, "The weight varies within"),
        (ALL | {"cluster": np.arange(3000) % 99}, "The cluster varies within"),
        (ALL | {"scale": "s1 + I(2 * s1)"}, "In scale: Collinear"),
        (ALL | {"scale": "y"}, "uses the outcome"),
        (ALL | {"scale": "C(unit)"}, "the limit is 100"),
        (ALL | {"shares": "0 + w1"}, "constant of its own"),
        (ALL | {"normals": 0}, "normals must be"),
    ],
)
def test_refusals(rich, options, message):
    with pytest.raises(ccrm.CCRMError, match=message):
        fit(rich, **options)


def test_identification_and_formulas():
    report = ccrm.identify(types=2, intercept=True, x=np.arange(30) % 3)
    assert (report.moment_parameters, report.moment_rank, report.identified) == (9, 9, ())
    assert "order 3" in report.data_problems[0]
    assert "S >= 6" in ccrm.identify(types=2, intercept=True, S=4).not_identified[0]
    model = momentgen.derive(types=3, p=2, intercept=True)
    matrix, unknowns, right = model.type_system()
    assert (matrix * unknowns - right.xreplace(model.moment_map())).expand().is_zero_matrix


def test_the_spread_of_returns_no_longer_depends_on_the_origin(census):
    fits = [
        fit(
            census.assign(educ=census.educ - shift),
            WAGES,
            ["Intercept", "educ"],
            types=2,
            method="optimal",
        )
        for shift in (0, 12)
    ]
    assert_allclose(fits[0].sd, fits[1].sd, rtol=1e-6)


def test_own_scales_under_a_skewed_error_are_flagged():
    def codes(u):
        design = ccrm.Design(
            [1, 2], [0.4, 0.6], types=True, intercept=(0, 1), type_scales=[1, 1.5], u=u
        )
        options = {"types": 2, "method": "likelihood", "scale_by_type": True}
        result = ccrm.fit(
            "y ~ x + z1 + z2", ccrm.simulate(design, 5000), ["Intercept", "x"], **options
        )
        return {finding.code for finding in result.diagnostics}

    assert "loose_intercepts" in codes(lambda rng, x: rng.chisquare(6, len(x)) / 3.5)
    assert "loose_intercepts" not in codes(lambda rng, x: rng.normal(size=len(x)))
