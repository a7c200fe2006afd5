"""Group dummies with errors clustered by group; labels in expressions; numba without its cache."""

import subprocess
import sys

import dask.dataframe as dd
import maketables
import numpy as np
import pytest
import statsmodels.formula.api as smf
from cases import FORMULA, codes, fit
from numpy.testing import assert_allclose

import ccrm
import momentgen

METHODS = ["gmm", "optimal", "likelihood"]
DUMMIES = f"{FORMULA} + C(g)"
TRUTH = [0.5, 1, 2]


def assert_near_truth(result):
    chosen = ["pi_1", "b_1", "b_2"]
    assert ((result.params[chosen] - TRUTH).abs() < 3 * result.std_errors[chosen]).all()
    assert result.std_errors[chosen].max() < 0.15


def assert_errors_of_least_squares(result, data, formula, cluster):
    peer = smf.wls(formula, data, weights=data.get("w", 1.0)).fit(
        cov_type="cluster", cov_kwds={"groups": data[cluster], "use_correction": False}
    )
    assert_allclose(result.ols_se[["x", "z1", "z2"]], peer.bse[["x", "z1", "z2"]], rtol=1e-7)
    if result.method != "likelihood":
        assert_allclose(result.gamma_se[["z1", "z2"]], peer.bse[["z1", "z2"]], rtol=1e-7)


@pytest.fixture
def panel(sample):
    g = sample.index % 100
    return sample.assign(g=g, region=g // 2, y=sample.y + np.sin(g))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cluster", ["g", "region"])
def test_dummies_within_clusters(panel, method, cluster):
    result = fit(panel, DUMMIES, method=method, cluster=cluster)
    assert_near_truth(result)
    assert_errors_of_least_squares(result, panel, DUMMIES, cluster)
    assert "levels_within_clusters" in codes(result) and "small_groups" not in codes(result)
    assert "levels_within_clusters" not in codes(fit(panel, method=method, cluster=cluster))


@pytest.mark.parametrize("method", METHODS)
def test_other_ways_to_the_same_dummies(panel, method):
    base = fit(panel, DUMMIES, method=method, cluster="g")
    for other in (
        fit(dd.from_pandas(panel, 3), DUMMIES, method=method, cluster="g"),
        fit(panel, f"{FORMULA} + C(g, Sum)", method=method, cluster="g"),
    ):
        assert_allclose(other.tidy().iloc[:4, :2], base.tidy().iloc[:4, :2], rtol=1e-3)
    assert_near_truth(fit(panel, f"{DUMMIES} - 1", method=method, cluster="g"))
    panel["w"] = 1.0 + panel.index % 3
    weighted = fit(panel, DUMMIES, method=method, cluster="g", weights="w")
    assert_errors_of_least_squares(weighted, panel, DUMMIES, "g")


def test_a_derived_system_and_few_dense_dummies(panel):
    system = momentgen.derive(2).system()
    assert_near_truth(ccrm.fit_system(system, panel, formula=DUMMIES, random="x", cluster="g"))
    few = fit(panel.assign(g=panel.g % 20), DUMMIES, cluster="g")
    assert few.std_errors["b_1"] > 0 and {"few_clusters", "levels_within_clusters"} <= codes(few)


@pytest.fixture
def units():
    data = ccrm.simulate(ccrm.Design([1, 2], [0.5, 0.5], unit_size=30), 3000)
    return data.assign(g=data.unit, y=data.y + np.sin(data.unit))


@pytest.mark.parametrize("options", [{}, {"types": 2, "scale": "z2"}])
def test_dummies_for_the_units(units, options):
    result = fit(units, DUMMIES, method="likelihood", unit="g", **options)
    assert_near_truth(result)
    assert_errors_of_least_squares(result, units, DUMMIES, "g")
    assert "levels_within_clusters" in codes(result)


@pytest.mark.parametrize("digits", [15, 3])
def test_a_demeaned_panel(units, digits):
    within = (units - units.groupby("g").transform("mean")).round(digits).assign(g=units.g)
    one = fit(within, method="likelihood", unit="g", types=1, scale="z2")
    assert_errors_of_least_squares(one, within, FORMULA, "g")
    assert_near_truth(fit(within, method="optimal", cluster="g"))
    found = ccrm.compare(FORMULA, within, "x", unit="g")
    assert found.supports_types is True and not found.failures


def test_an_exact_fit_is_still_refused(units):
    with pytest.raises(ccrm.DataError, match="exactly"):
        fit(units.assign(y=units.x - units.z1), method="likelihood", unit="g", types=1, scale="z2")


@pytest.mark.parametrize("method", METHODS)
def test_small_groups_are_a_finding(d, method):
    d = d[:2500].assign(g=d.i % 500)
    with pytest.warns(ccrm.CCRMWarning, match="controls or group means are fitted to 2,500 rows"):
        assert "small_groups" in codes(fit(d, DUMMIES, method=method))
    within = (d - d.groupby("g").transform("mean")).assign(g=d.g)
    assert "small_groups" in codes(fit(within, method=method, cluster="g"))
    assert "small_groups" not in codes(fit(d, DUMMIES, method=method, K=1))


def test_labels_need_no_backticks(d):
    d = d.assign(**{"class": d.z2, "a=b": d.i % 7})
    formula = "y ~ x + I(z1**2) + C(k) + `class` + `a=b`"
    result = fit(d, formula, types=2, method="likelihood", normals=1, scale="z2", shares="z1")
    for label, row in result.tidy().iterrows():
        assert_allclose(result.wald_test(f"{label} = 0").stat, row.z**2)
    assert (
        result.wald_test("I(z1**2)=C(k)[T.1]").stat
        == result.wald_test("`I(z1 ** 2)` = `C(k)[T.1]`").stat
    )
    assert_allclose(
        result.delta_method("exp(scale[z2])").estimate, np.exp(result.params["scale[z2]"])
    )


def test_a_label_that_is_also_an_expression(d):
    result = fit(d.assign(v=1 + d.k), "y ~ x + v + log(v)")
    with pytest.raises(ccrm.SpecificationError, match="both a label and an expression"):
        result.wald_test("log(v) = 0")
    assert_allclose(result.delta_method("`log(v)`").estimate, result.params["log(v)"])


@pytest.mark.parametrize(
    "options",
    [
        {"scale": "bs(z1, df=2000)"},
        {"shares": "poly(z1, 20 * 100)"},
        {"scale": "bs(z1, df=60):cr(z2, df=60)"},
    ],
)
def test_wide_terms_are_refused_before_any_row_is_read(options):
    with pytest.raises(ccrm.DataError, match="the limit is 100"):
        fit("no such file.csv", types=2, method="likelihood", **options)


def test_only_our_tables_escape_latex(d):
    """docs/output.md says so."""
    result = fit(d.rename(columns={"z1": "z_1"}), "y ~ x + z_1")
    assert "z_1" in maketables.ETable([result]).make(type="tex")
    assert "z_1" not in ccrm.table(result, controls=True).to_latex()


WITHOUT_CACHE = """
import numba.core.caching, numba.core.ccallback, numpy as np
{}
from momentgen.runtime import call, compiled
from momentgen.runtime.jit import entry_point
def double(values):
    values[0] *= 2
@compiled("a test")
def through(address, values):
    call(address, (values,))
values, entry = np.ones(1), entry_point(double, "a test")
through(entry.address, values)
print(values[0])
"""


@pytest.mark.parametrize(
    "change",
    [
        "del numba.core.caching.FunctionCache",
        "numba.core.caching.FunctionCache.__init__ = lambda self, function: None",
        "numba.core.caching.FunctionCache.load_overload = lambda self: None",
    ],
)
def test_numba_without_its_private_parts(change, tmp_path):
    (tmp_path / "script.py").write_text(WITHOUT_CACHE.format(change))
    done = subprocess.run([sys.executable, tmp_path / "script.py"], capture_output=True, text=True)
    assert done.stdout.strip() == "2.0", done.stderr
