"""Conditions that are no polynomials in the data, and so are evaluated row by row."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import sympy as sp
from cases import FORMULA, codes
from numpy.testing import assert_allclose

import ccrm
import momentgen

y, x, z, a, b, c = sp.symbols("y x z a b c")
INDEX = a + b * x + c * z
MEANS = {"logit": 1 / (1 + sp.exp(-INDEX)), "Poisson": sp.exp(INDEX)}
FAMILIES = {"logit": sm.families.Binomial(), "Poisson": sm.families.Poisson()}


def regression(name):
    return momentgen.MomentSystem([w * (y - MEANS[name]) for w in (1, x, z)], [y, x, z], [a, b, c])


def outcomes(name, n=3000):
    """x is far from zero, z is discrete, and the rows are sorted."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.sort(rng.normal(20, 1, n)), "z": rng.integers(2, size=n)})
    data = data.assign(g=rng.integers(150, size=n), w=rng.integers(4, size=n))
    index = -9.5 + 0.5 * data.x - 0.7 * data.z + 0.4 * rng.normal(size=150)[data.g]
    data["y"] = rng.poisson(np.exp(index)) if name == "Poisson" else rng.logistic(size=n) < index
    return data.astype({"y": float})


def peer(name, data, weights=None, **options):
    model = sm.GLM(data.y, sm.add_constant(data[["x", "z"]]), FAMILIES[name], **(weights or {}))
    return model.fit(tol=1e-13, **options)


@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
@pytest.mark.parametrize("name", MEANS)
@pytest.mark.parametrize("case", ["plain", "survey", "frequency", "clusters", "both"])
def test_a_regression_equals_statsmodels_in_memory_and_streamed(name, case, tmp_path):
    data = outcomes(name)
    used = data[data.w > 0] if case in ("survey", "both") else data
    weights = {"var_weights": used.w}
    robust = {"cov_type": "HC0"}
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": used.g, "use_correction": False}}
    options, theirs = {
        "plain": ({}, lambda: peer(name, data, **robust)),
        "survey": ({"weights": "w"}, lambda: peer(name, used, weights, **robust)),
        "frequency": (
            {"weights": "w", "weight_type": "frequency"},
            lambda: peer(name, data.loc[data.index.repeat(data.w)], **robust),
        ),
        "clusters": ({"cluster": "g"}, lambda: peer(name, data, **clustered)),
        "both": ({"weights": "w", "cluster": "g"}, lambda: peer(name, used, weights, **clustered)),
    }[case]
    expected = theirs()
    data.to_parquet(tmp_path / "d.parquet", row_group_size=700)
    sources = [data, ccrm.scan(tmp_path / "d.parquet")]
    for source in [*sources, dd.from_pandas(data, 3)] if case == "both" else sources:
        ours = ccrm.fit_system(regression(name), source, **options)
        assert_allclose(ours.params, expected.params, rtol=1e-7)
        assert_allclose(ours.std_errors, expected.bse, rtol=1e-6)
        assert not ours.diagnostics


def test_threads_change_no_bit():
    data = outcomes("logit", 100_000)
    one, two = (ccrm.fit_system(regression("logit"), data, threads=k) for k in (1, 2))
    assert one.cov.equals(two.cov) and one.params.equals(two.params)


@pytest.mark.parametrize("part", [sp.log(x), sp.Max(x, 20)], ids=str)
def test_a_function_of_the_data_equals_a_column_that_holds_it(part):
    """The second goes through power sums."""
    data, v = outcomes("Poisson"), sp.Symbol("v")
    data = data.assign(v=np.log(data.x) if part.has(sp.log) else np.maximum(data.x, 20))
    fits = []
    for term, columns in ((part, [y, x, z]), (v, [y, x, z, v])):
        conditions = [w * (y - a - b * term - c * z) for w in (1, x, z, x * z)]
        system = momentgen.MomentSystem(conditions, columns, [a, b, c])
        fits.append(ccrm.fit_system(system, data, weights="w", cluster="g", intervals="profile"))
    by_rows, by_sums = fits
    assert_allclose(by_rows.params, by_sums.params, rtol=1e-5)
    assert_allclose(by_rows.std_errors, by_sums.std_errors, rtol=1e-5)
    assert_allclose(by_rows.j_test.stat, by_sums.j_test.stat, rtol=1e-5)
    assert_allclose(by_rows.conf_int(), by_sums.conf_int(), rtol=0.01)


def test_the_first_step_is_allowed_for_as_with_power_sums(sample):
    model, (z1, v) = momentgen.derive(2), sp.symbols("z1 v")
    data = sample.assign(v=np.arctan(sample.z1))
    by_rows, by_sums = (
        ccrm.fit_system(
            model.system().add([term * model.conditions[2, 0]], data=[column]),
            data,
            formula=FORMULA,
            random="x",
        )
        for term, column in ((sp.atan(z1), z1), (v, v))
    )
    assert_allclose(by_rows.params, by_sums.params, rtol=1e-5, atol=1e-7)
    assert_allclose(by_rows.std_errors, by_sums.std_errors, rtol=1e-5)
    assert_allclose(by_rows.j_test.stat, by_sums.j_test.stat, rtol=1e-5)


def test_what_cannot_be_evaluated_or_has_no_solution_is_said():
    data = outcomes("logit")
    undefined = momentgen.MomentSystem([y - a * sp.log(x - 20)], [y, x], [a])
    with pytest.raises(ccrm.SpecificationError, match="undefined at every start"):
        ccrm.fit_system(undefined, data)
    with pytest.warns(ccrm.CCRMWarning):
        separated = ccrm.fit_system(regression("logit"), data.assign(y=1.0 * (data.x > 20)))
    assert codes(separated) & {"not_converged", "singular"}
    assert separated.confidence_set("b") == [(-np.inf, np.inf)]
