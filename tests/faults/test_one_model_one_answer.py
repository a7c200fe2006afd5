"""An answer does not depend on how the same model is written."""

from dataclasses import replace
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cases import codes, fit
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.special import expit

import ccrm
from ccrm.results.matching import matched

TYPES = {"random": ["Intercept", "x"], "types": 2, "method": "likelihood"}
FREQUENCY = {"weights": "count", "weight_type": "frequency"}


@pytest.fixture(scope="module")
def years():
    rng = np.random.default_rng(5)
    yr, x = rng.integers(1990, 2020, 4000), rng.normal(size=4000)
    t = (yr - 2005) / 10
    high = rng.random(4000) < expit(0.8 + 0.3 * t - 1.3 * t**2)
    y = np.where(high, 1 + 2.5 * x, x) + rng.normal(size=4000) * 0.7
    return pd.DataFrame({"y": y, "x": x, "yr": yr, "c": yr - 2005})


@pytest.mark.parametrize("role", ["shares", "scale"])
@pytest.mark.parametrize("normals", [None, 1])
def test_a_year_need_not_be_centred(years, role, normals):
    raw, centred = (
        fit(years, "y ~ x", **TYPES, normals=normals, **{role: f"{v} + I({v}**2)"})
        for v in ("yr", "c")
    )
    assert abs(raw.loglik - centred.loglik) < 1e-5 and codes(raw) == codes(centred)
    assert "separated_shares" not in codes(raw)
    assert_allclose(raw.tidy().iloc[-1], centred.tidy().iloc[-1], rtol=1e-3, atol=1e-9)
    if role == "shares":
        assert abs(raw.params.iloc[-1] + 0.013) < 2 * raw.std_errors.iloc[-1] < 0.005


def test_a_verdict_does_not_depend_on_centring(years):
    raw, centred = (ccrm.compare(f"y ~ x + {v} + I({v}**2)", years, "x") for v in ("yr", "c"))
    assert raw.supports_types is centred.supports_types is True
    assert_allclose(raw.table["criterion"], centred.table["criterion"][raw.table.index], atol=0.01)


def test_separation_is_still_found(years):
    data = years.assign(y=np.where(years.c > 0, 3 * years.x + 4, 0) + 0.1 * years.y)
    for terms in ("c", "yr + I(yr**2)"):
        assert "separated_shares" in codes(fit(data, "y ~ x", **TYPES, shares=terms, normals=1))


@settings(max_examples=20)
@given(
    seed=st.integers(0, 10**6),
    role=st.sampled_from(["shares", "scale", "controls"]),
    method=st.sampled_from(["gmm", "optimal", "likelihood"]),
)
def test_any_linear_change_of_the_terms(seed, role, method):
    design = ccrm.Design(
        [1, 3], [0.4, 0.6], types=True, intercept=(0, 1), shares=[[0, 0], [1, -0.5]],
        scale=[0.3, 0.1],
    )  # fmt: skip
    data, rng = ccrm.simulate(design, 2000, seed=seed), np.random.default_rng(seed)
    terms = {"shares": ["w1", "w2"], "scale": ["s1", "s2"], "controls": ["z1", "z2"]}
    rotations = [np.linalg.qr(rng.normal(size=(2, 2)))[0] for _ in range(2)]
    change = rotations[0] @ np.diag([1, 10 ** rng.uniform(-3, 0)]) @ rotations[1]
    changed = data.copy()
    changed[terms[role]] = (data[terms[role]] @ change + rng.normal(0, 9, 2)) * [100, 0.1]
    options = TYPES | {"shares": terms["shares"], "scale": terms["scale"]}
    if role == "controls" and method != "likelihood":
        options = TYPES | {"method": method}
    first, second = fit(data, **options), fit(changed, **options)
    chosen = ["pi_1", "b_1", "b_2"]
    assert ((first.params - second.params).abs() / first.std_errors)[chosen].max() < 1e-3
    assert_allclose(first.std_errors[chosen], second.std_errors[chosen], rtol=1e-3)
    assert_allclose(first.predict(data), second.predict(changed), atol=1e-3)
    assert codes(first) == codes(second)


def expanded(data):
    return data.loc[data.index.repeat(data["count"])]


@pytest.mark.parametrize(
    "term",
    [
        "center(z1)",
        "scale(z1)",
        "scale(z1, center=False, ddof=0)",
        "standardize(z1)",
        "poly(z1, 3)",
        "poly(z1, 2, raw=True)",
        "bs(z1, df=6)",
        "bs(z1, 4, degree=2)",
        "bs(z1, knots=[0, 1])",
        "cr(z1, df=4, constraints='center')",
        "cc(z1, df=3, constraints='center')",
        "center(np.exp(scale(z1) / 9)):C(k)",
    ],
)
def test_what_a_term_learns_under_frequency_weights(d, term):
    d["count"] = np.where(d.z1 > 1, 10, d.i % 3) * (d.z1 < d.z1.max())
    weighted = fit(d, f"y ~ x + z2 + {term}", **FREQUENCY)
    plain = fit(expanded(d), f"y ~ x + z2 + {term}")
    assert_allclose(weighted.tidy(), plain.tidy(), rtol=1e-6, atol=1e-9)
    assert_allclose(weighted.predict(d[d["count"] > 0]), plain.predict(d[d["count"] > 0]))


def test_a_term_that_cannot_count_rows_is_refused(d):
    with pytest.raises(ccrm.DataError, match=r"z1\.mean' would count each row once"):
        fit(d.assign(count=1 + d.k), "y ~ x + I(z1 - z1.mean())", **FREQUENCY)


def numbers_in(result):
    """Every public attribute that holds numbers, but for the search's own record."""
    for name in dir(result):
        value = None if name[0] == "_" or name in ("maxima", "gmm") else getattr(result, name)
        if isinstance(value, ccrm.TestResult):
            yield name, [value.stat, value.df or 0]
        elif name == "homogeneity_tests":
            yield name, [test.stat for test in value]
        elif isinstance(value, int | float | np.ndarray | pd.Series | pd.DataFrame):
            yield name, np.asarray(value, float)
        elif isinstance(value, tuple) and value and isinstance(value[0], np.ndarray):
            yield name, np.concatenate(value)


@settings(max_examples=15)
@given(
    seed=st.integers(0, 10**6),
    options=st.sampled_from(
        [
            {"method": "gmm"},
            {"method": "optimal", "cluster": "unit"},
            {"method": "likelihood"},
            TYPES | {"shares": "center(w1)", "scale": "scale(z2)", "scale_by_type": True},
            TYPES | {"unit": "unit", "shares": "poly(w1, 2)"},
            TYPES | {"cluster": "unit"},
        ]
    ),
)
def test_frequency_weights_equal_the_expanded_data(seed, options):
    design = ccrm.Design([1, 3], [0.4, 0.6], types=True, shares=[[0], [1]], unit_size=3)
    data = ccrm.simulate(design, 1500, seed=seed)
    data["count"] = np.random.default_rng(seed).integers(4, size=1500)
    formula, counted = "y ~ x + bs(z1, df=4) + center(z2)", data[data["count"] > 0]
    weighted, plain = (
        fit(data, formula, **options, **FREQUENCY),
        fit(expanded(data), formula, **options),
    )
    for (name, ours), (_, theirs) in zip(numbers_in(weighted), numbers_in(plain), strict=True):
        assert_allclose(ours, theirs, rtol=2e-4, atol=2e-5, err_msg=name)
    assert codes(weighted) == codes(plain)
    for method in ["predict", "residuals"] + ["posterior"] * (plain.method == "likelihood"):
        on_copies = getattr(plain, method)(expanded(data)).groupby(level=0).first()
        assert_allclose(getattr(weighted, method)(counted), on_copies, atol=1e-4)


def test_a_units_posterior_needs_its_frequencies(d, tmp_path):
    d = d.assign(count=1 + d.k, unit=d.i // 3)
    plain = fit(expanded(d), method="likelihood", unit="unit", normals=1)
    expected = plain.posterior(expanded(d)).groupby(level=0).first()
    fit(d, method="likelihood", unit="unit", normals=1, **FREQUENCY).save(tmp_path / "fit.json")
    loaded = ccrm.load(tmp_path / "fit.json")
    assert_allclose(loaded.posterior(d), expected, atol=1e-5)
    with pytest.raises(ccrm.SpecificationError, match="as the column 'count'"):
        loaded.posterior(d.drop(columns="count"))
    arrays = {"y": d.y, "x": d.x, "z": d[["z1", "z2"]], "unit": d.unit}
    result = ccrm.fit_arrays(
        **arrays, weights=d["count"], weight_type="frequency", method="likelihood", normals=1
    )
    assert_allclose(result.posterior(**arrays, weights=d["count"]), expected, atol=1e-5)
    with pytest.raises(ccrm.SpecificationError, match="Pass them as weights="):
        result.classify(**arrays)


def test_studies_and_plots_under_frequency_weights(d):
    d = d[:800].assign(count=np.where(d.x[:800] > 0.5, 4, 1))
    for study in (ccrm.compare, partial(ccrm.select_k, K_max=2, method="likelihood")):
        weighted, plain = (
            study("y ~ x + z1", d, "x", **FREQUENCY),
            study("y ~ x + z1", expanded(d), "x"),
        )
        assert_allclose(weighted.table["criterion"], plain.table["criterion"], atol=0.01)
    figures = (
        ccrm.plot_fit(fit(d, **FREQUENCY), d, weights="count"),
        ccrm.plot_fit(fit(expanded(d)), expanded(d)),
    )
    for ours, theirs in zip(*(figure.axes[1].lines for figure in figures), strict=True):
        assert_allclose(ours.get_xydata(), theirs.get_xydata(), rtol=1e-6)
    plt.close("all")


CLOSE = ccrm.Design(
    [[1, 1.02], [0, 3]], [0.3, 0.7], types=True, gamma=(), x=lambda rng, n: rng.normal(size=(n, 2))
)


@pytest.mark.parametrize(
    ("design", "options"),
    [
        (CLOSE, {}),
        (replace(CLOSE, shares=[[0], [1]]), {"shares": "w1"}),
        (replace(CLOSE, support=[[1, 1.02], [1, 1]], type_scales=[1, 4]), {"scale_by_type": True}),
    ],
)
def test_the_bootstrap_tells_types_by_all_their_coefficients(design, options):
    data = ccrm.simulate(design, 2000)
    options = options | {"types": 2, "method": "likelihood", "normals": 1}
    found = ccrm.bootstrap("y ~ x1 + x2", data, ["x1", "x2"], **options, replications=40)
    ratios = found.std_errors / found.result.std_errors
    assert ratios.between(0.6, 1.6).all(), ratios


@pytest.mark.parametrize("route", ["design", "formula"])
def test_monte_carlo_does_too(route):
    options = {"types": 2, "method": "likelihood", "normals": 1, "workers": 1}
    if route == "formula":
        truth = {"pi_1": 0.3, "b_1_1": 1, "b_1_2": 1.02, "b_2_1": 0, "b_2_2": 3}
        options |= {"formula": "y ~ x1 + x2", "random": ["x1", "x2"], "truth": truth}
    run = ccrm.montecarlo(CLOSE, 1500, 30, **options)
    ratios = (run.table()["rmse"] / run.std_errors.median())[["pi_1", "b_2_1", "b_2_2"]]
    assert ratios.between(0.6, 1.5).all(), ratios


def test_renumbered_types_describe_the_same_model():
    design = ccrm.Design(
        [1, 3, 5], [0.3, 0.3, 0.4], types=True, intercept=(0, 2, 1), shares=[[0], [1], [-1]]
    )
    data = ccrm.simulate(design, 2000)
    result = fit(data, **TYPES | {"types": 3}, shares="w1", scale_by_type=True, normals=1)
    turned = ccrm.Result(matched(result._record, {"b_1": 5, "b_2": 1, "b_3": 3}))
    assert_allclose(turned.posterior(data), result.posterior(data)[[3, 1, 2]], atol=1e-12)
    odds = result.delta_method("share_2[w1] - share_3[w1]")
    assert_allclose(turned.tidy().loc["share_3[w1]"], odds.iloc[0])
