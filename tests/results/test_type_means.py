"""Who is in each type."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ccrm

TYPES = {"random": ["Intercept", "x"], "types": 2, "method": "likelihood", "intervals": "wald"}


def people(n, seed, gap=1.5, unit_size=1):
    """`a` has the means 0 and 1 by type. `curved` has 1 and 1.5, and goes with x."""
    rng, unit = np.random.default_rng(seed), np.arange(n) // unit_size
    x, u, a, noise = rng.normal(size=(4, n))
    w = rng.normal(size=n)[unit]
    high = (rng.logistic(size=n)[unit] < 0.4) * 1.0
    data = pd.DataFrame({"y": x + gap * high * (0.5 + x) + u, "x": x, "id": unit, "w": w})
    colour = np.where(rng.random(n) < 0.2 + 0.5 * high, "red", rng.choice(["blue", "green"], n))
    return data.assign(a=a + high, curved=x**2 + x + high / 2 + noise, colour=colour, high=high)


@pytest.mark.parametrize("options", [{}, {"unit": "id"}])
def test_the_errors_are_the_spread_of_the_estimates(options):
    z = []
    for seed in range(50):
        data = people(2000, seed, unit_size=2 if options else 1)
        fit = ccrm.fit("y ~ x", data, normals=1, **TYPES, **options)
        found = fit.type_means(data, ["a", "curved"])
        z.append((found.means - np.array([[0, 1], [1, 1.5]])) / found.std_errors)
    assert_allclose(np.sqrt(np.mean(np.square(z), axis=0)), 1, atol=0.35)
    assert np.abs(np.mean(z, axis=0)).max() < 0.6


def test_without_regressors_it_is_the_method_of_bolck_croon_and_hagenaars():
    data = people(3000, 0).assign(y=lambda d: 2.5 * d.high + d.w)
    fit = ccrm.fit("y ~ 1", data, "Intercept", types=2, method="likelihood", normals=1)
    chances = fit.posterior(data).to_numpy()
    errors = chances.T @ chances / chances.sum(axis=0)[:, None]
    weights = chances @ np.linalg.inv(errors)
    assert_allclose(
        fit.type_means(data, "a").means.loc["a"], data.a @ weights / weights.sum(axis=0), atol=1e-4
    )


def test_types_that_are_sure_have_their_plain_means():
    data = people(2000, 1).assign(y=lambda d: d.y + 30 * d.high)
    found = ccrm.fit("y ~ x", data, normals=1, **TYPES).type_means(data, "a")
    assert_allclose(found.means.loc["a"], data.groupby("high").a.mean(), atol=1e-6)
    assert_allclose(found.std_errors.loc["a"], data.groupby("high").a.sem(), rtol=0.01)


def test_factors_missing_values_and_tables():
    data = people(5000, 2)
    data.loc[::3, "a"] = data.loc[1, "x"] = np.nan
    fit = ccrm.fit("y ~ x", data, shares="w", **TYPES)
    found = fit.type_means(data.assign(code=data.index % 3), ["a", "colour", "C(code)"])
    assert_allclose(found.means.filter(like="colour", axis=0).sum(), 1)
    assert (
        abs(found.means.loc["colour[red]"] - [0.2, 0.7]) < 4 * found.std_errors.loc["colour[red]"]
    ).all()
    assert found.tests["colour"].df == found.tests["code"].df == 2
    assert found.tests["a"].pvalue < 1e-4 < found.tests["code"].pvalue
    assert_allclose(fit.type_means(data, data[["a"]]).means, found.means.loc[["a"]])
    assert "colour = red" in ccrm.table(found).to_latex() and "p, equal" in str(found)
    with pytest.raises(ccrm.DataError, match="pass those"):
        fit.type_means(data[:100], "a")
    with pytest.raises(ccrm.SpecificationError, match="likelihood"):
        ccrm.fit("y ~ x", data, "x", method="optimal").type_means(data, "a")


def test_weights_and_clusters_equal_their_plain_equivalents():
    data = people(2000, 3).assign(count=lambda d: 1 + d.index % 2, row=lambda d: d.index)
    copies = data.loc[data.index.repeat(data["count"])]

    def means(rows, **options):
        found = ccrm.fit("y ~ x", rows, normals=1, **TYPES, **options).type_means(rows, "a")
        return np.r_[found.means.loc["a"], found.std_errors.loc["a"]]

    assert_allclose(means(data, weights="count", weight_type="frequency"), means(copies), rtol=0.01)
    assert_allclose(means(data, weights="count"), means(copies, cluster="row"), rtol=0.01)
    assert_allclose(means(copies, cluster=["row", "id"]), means(copies, cluster="id"), rtol=0.01)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x | id + t", {"random": "x", "unit": "id", "dependence": "ar1"}),
        ("y ~ x", {"unit": "id", "within_type": "Intercept"}),
        ("y ~ x | t", {"scale_by_type": True, "censored": (-99, None)}),
        ("count ~ x", {"family": "negative_binomial"}),
        ("y ~ 1 | x ~ instrument", {"constraints": "b_1 = 1"}),
    ],
)
def test_other_models(formula, options):
    rng = np.random.default_rng(4)
    data = people(4000, 4, unit_size=4 if "unit" in options else 1).assign(t=lambda d: d.index % 4)
    data["count"] = rng.poisson(
        np.exp(1 + data.high * (1 + data.x / 2)) * rng.gamma(9, 1 / 9, 4000)
    )
    data["instrument"] = data.x + rng.normal(size=4000)
    found = ccrm.fit(formula, data, **TYPES | options).type_means(data, "a")
    assert (abs(found.means.loc["a"] - [0, 1]) < 4 * found.std_errors.loc["a"]).all()
    assert found.std_errors.loc["a"].max() < 0.15


def test_the_change_in_the_shares_from_0_to_1():
    data = people(4000, 5).assign(red=lambda d: 1.0 * (d.colour == "red"))
    fit = ccrm.fit("y ~ x", data, shares="w + colour", **TYPES)
    found = fit.share_changes(data)

    def share(level):
        odds = fit.params.filter(like="share_2")
        return (1 / (1 + np.exp(-odds.iloc[0] - odds["share_2[w]"] * data.w - level))).mean()

    change = share(fit.params["share_2[colour[T.red]]"]) - share(0)
    assert_allclose(found.estimate["colour[T.red]"], [-change, change])
    assert "w" not in found.index and (found.std_error > 0).all() and (found.std_error < 0.1).all()
