"""Data that the model cannot describe get a finding, and bad input an error, that names why."""

import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import sympy as sp
from cases import codes, two_slopes
from numpy.testing import assert_allclose
from scipy import optimize, special

import ccrm
import momentgen

METHODS = ["gmm", "optimal", "likelihood"]
CELLS = ["pi_1", "b_1", "b_2"]
y, x, a, b, s = sp.symbols("y x a b s")


def test_limits_that_no_row_reaches():
    data = two_slopes(2000).assign(cap=500.0)
    data["wage"] = np.exp(5 + data["y"] / 4).clip(upper=500)
    model = {"formula": "np.log(wage) ~ x + z", "data": data, "random": "x", "method": "likelihood"}
    with pytest.warns(ccrm.CCRMWarning, match="No row is at the upper limit"):
        ccrm.fit(**model, censored=(None, "cap"), intervals="wald")
    assert "limit_not_reached" not in codes(ccrm.fit(**model, censored=(-np.inf, np.log(500))))
    assert "limit_not_reached" in codes(ccrm.fit(**model, censored=(-50, np.log(500))))


@pytest.mark.parametrize(
    ("wild", "options"),
    [
        ([9999], {}),
        ([9999], {"normals": 3}),
        ([9999], {"types": 2, "random": ["Intercept", "x"]}),
        ([9999], {"scale": "z"}),
        ([9999], {"unit": "id"}),
        ([9999], {"constraints": "z = 1"}),
        ([-999] * 40, {"cluster": "id"}),
        ([999, -9999, 99_999_999], {}),
    ],
)
def test_wild_outliers_do_not_blunt_the_likelihood(wild, options):
    clean = two_slopes(4000, unit_size=2)
    data = clean.assign(y=np.r_[wild, clean["y"][len(wild) :]])
    model = {"formula": "y ~ x + z", "random": "x", "method": "likelihood"} | options
    fit, right = ccrm.fit(data=data, **model), ccrm.fit(data=clean[len(wild) :], **model)
    assert codes(fit) == {"outliers"} and fit.nobs == 4000
    assert ((fit.params - right.params) / right.std_errors)[CELLS].abs().max() < 0.3
    assert_allclose(fit.std_errors[CELLS], right.std_errors[CELLS], rtol=0.1)
    assert_allclose(fit.ols, sm.OLS(data["y"], sm.add_constant(data[["x", "z"]])).fit().params)
    assert fit.moments["m_1"] == pytest.approx(fit.mean[0])


def test_wild_outliers_in_pieces_and_beside_effects():
    data = two_slopes(4000).assign(g=lambda d: d.index % 10)
    data.loc[17, "y"] = 9999
    model = {"random": "x", "method": "likelihood", "intervals": "wald"}
    whole, pieces = (ccrm.fit("y ~ x + z", d, **model) for d in (data, dd.from_pandas(data, 3)))
    assert_allclose(pieces.params[CELLS], whole.params[CELLS], atol=1e-4)
    found = codes(ccrm.fit("y ~ x + z | g", data, **model))
    assert "outliers" in found and "heaped_outcome" not in found


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("effects", ["", " | g"])
def test_binary_and_count_outcomes_are_named(method, effects):
    data, rng = two_slopes(3000).assign(g=lambda d: d.index % 10), np.random.default_rng(1)
    outcomes = {
        "binary_outcome": [data["y"] > 1, 1 + (data["y"] > 1)],
        "count_outcome": [rng.poisson(np.exp(level + data["x"] / 2)) for level in (-1, 1, 3)],
        None: [np.rint(500 + 50 * data["y"]), np.rint(data["y"])],
    }
    for code, columns in outcomes.items():
        for column in columns:
            options = {"types": 2, "method": method, "intervals": "wald"}
            fit = ccrm.fit(f"y ~ x + z{effects}", data.assign(y=1.0 * column), "x", **options)
            found = codes(fit) & {"binary_outcome", "count_outcome", "heaped_outcome"}
            assert found == ({code} if code else set())


def test_compare_finds_no_types_in_one_poisson_population():
    data = two_slopes(2000)
    data["y"] = np.random.default_rng(0).poisson(np.exp(1 + data["x"] / 2))
    assert ccrm.compare("y ~ x", data, "x", progress=False).supports_types is not True


@pytest.mark.parametrize(
    "condition",
    [
        sp.Piecewise((0.5, y > a), (-0.5, True)) + (y - a) / 10,
        sp.Piecewise((y - a, sp.Abs(y - a) < 2), (0, True)),
        sp.Piecewise((y - a, (y - a < 300) & (x > 0)), (0, True)),
        sp.Heaviside(y - a) - 0.5,
        sp.sign(y - a * x),
        sp.floor(y - a),
        sp.Mod(y - a, 2) - 1,
    ],
)
def test_a_jump_in_a_parameter_is_refused(condition):
    system = momentgen.MomentSystem([condition], [y, x], [a])
    for use in (ccrm.identify, lambda own: ccrm.fit_system(own, two_slopes(500))):
        with pytest.raises(ccrm.SpecificationError, match="jumps as a parameter moves"):
            use(system)


def huber_scores(r):
    return [
        sp.Piecewise((r, sp.Abs(r) <= 1.345), (1.345 * sp.sign(r), True)),
        sp.Piecewise((r, sp.Abs(r) <= 1.345), (1.345 * r / sp.Abs(r), True)),
        sp.Max(-1.345, sp.Min(1.345, r)),
        (sp.Abs(r + 1.345) - sp.Abs(r - 1.345)) / 2,
        r - (r - 1.345) * sp.Heaviside(r - 1.345) - (r + 1.345) * sp.Heaviside(-r - 1.345),
    ]


@pytest.mark.parametrize("score", huber_scores((y - a) / s))
def test_a_continuous_huber_score_fits_however_it_is_written(score):
    data = two_slopes(2000)
    system = momentgen.MomentSystem([score, (y - a) ** 2 - s**2], [y], [a, s])
    fit = ccrm.fit_system(system, data, start={s: 2}, intervals="wald")

    def means(theta):
        r = (data["y"] - theta[0]) / theta[1]
        return [r.clip(-1.345, 1.345).mean(), (r**2).mean() - 1]

    assert_allclose(fit.params, optimize.fsolve(means, [0, 2]), rtol=1e-6)
    assert not ccrm.identify(system).not_identified


def test_a_step_in_the_data_alone_is_no_jump():
    data = two_slopes(500)
    system = momentgen.MomentSystem([sp.sign(x) * (y - a * x)], [y, x], [a])
    right = (np.sign(data["x"]) * data["y"]).sum() / data["x"].abs().sum()
    assert ccrm.fit_system(system, data).params["a"] == pytest.approx(right)
    assert ccrm.identify(system, data=data).identified == ("a",)


@pytest.mark.parametrize("far", [-1000, 1000])
@pytest.mark.parametrize(
    "chance", [1 / (1 + sp.exp(-a - b * x)), sp.exp(a + b * x) / (1 + sp.exp(a + b * x))]
)
def test_a_logit_with_one_far_row(far, chance):
    data = two_slopes(2000)
    data["y"] = 1.0 * (np.random.default_rng(1).logistic(size=len(data)) < 1.5 * data["x"])
    right = sm.Logit(data["y"][1:], sm.add_constant(data["x"][1:])).fit(disp=False).params
    data.loc[0, ["x", "y"]] = far, float(far > 0)
    system = momentgen.MomentSystem([y - chance, (y - chance) * x], [y, x], [a, b])
    fit = ccrm.fit_system(system, data, intervals="wald")
    assert "not_converged" not in codes(fit)
    assert_allclose(fit.params, right, rtol=1e-5)


@pytest.mark.parametrize("limits", [(None, "cap"), ("base", "cap")])
def test_limits_that_are_blank_on_uncensored_rows(limits):
    data = two_slopes(1000).eval("y = y.clip(-3, 4)")
    data["cap"], data["base"] = (data["y"].where(data["y"] == end) for end in (4, -3))
    with pytest.raises(ccrm.DataError, match="blank limit"):
        ccrm.fit("y ~ x", data, "x", method="likelihood", censored=limits)


@pytest.mark.parametrize("column", ["z", "id", "id + g"])
@pytest.mark.parametrize("options", [{}, {"K": 1}, {"method": "likelihood", "unit": "id"}])
def test_absorbing_a_column_with_a_value_for_each_row(column, options):
    data = two_slopes(1000).assign(g=lambda d: d.index % 5)
    with pytest.raises(ccrm.DataError, match="a row id or a continuous column"):
        ccrm.fit(f"y ~ x | {column}", data, "x", **options)


def test_an_interaction_may_be_written_in_any_order():
    data = two_slopes(2000).assign(w=lambda d: d.index % 7, g=lambda d: d.index % 2)
    formula = "y ~ x + z + z:w + z:w:C(g, Treatment(1))"
    fit = ccrm.fit(formula, data, "x", constraints="w:z = 0")
    assert fit.params["z:w"] == 0
    last = fit.params.index[-1]
    backwards = ":".join(reversed(last.split(":")))
    found = fit.delta_method([backwards, f"`{backwards}`"])["estimate"]
    assert (found == fit.params[last]).all()


def test_factorials_compile_and_imaginary_numbers_are_refused():
    data = pd.DataFrame({"y": np.random.default_rng(0).poisson(2, 500)})
    conditions = [1 / sp.factorial(y) - a, sp.binomial(y + 2, y) - b]
    fit = ccrm.fit_system(momentgen.MomentSystem(conditions, [y], [a, b]), data)
    right = [(1 / special.factorial(data["y"])).mean(), special.comb(data["y"] + 2, 2).mean()]
    assert_allclose(fit.params, right)
    for condition in (
        sp.exp(sp.I * y) - a,
        sp.I * y - a,
        sp.besselj(0, y) - a,
        sp.sinc(y) - sp.zeta(a),
    ):
        with pytest.raises(ccrm.SpecificationError, match=r"imaginary|cannot be compiled"):
            ccrm.fit_system(momentgen.MomentSystem([condition], [y], [a]), data)


def test_the_delta_method_takes_sympy_and_erf():
    mu, sd = sp.symbols("mu sd")
    system = momentgen.MomentSystem([y - mu, (y - mu) ** 2 - sd**2], [y], [mu, sd])
    fit = ccrm.fit_system(system, two_slopes(1000), start={sd: 1})
    ratio = fit.delta_method("mu / sd").iloc[0]
    assert_allclose(fit.delta_method(mu / sd).iloc[0], ratio)
    for given in ("erf(mu / sd)", [sp.erf(mu / sd)]):
        found = fit.delta_method(given).iloc[0]
        slope = 2 / np.sqrt(np.pi) * np.exp(-(ratio["estimate"] ** 2))
        assert_allclose(found[:2], [special.erf(ratio["estimate"]), slope * ratio["std_error"]])
    assert fit.wald_test(sp.Eq(mu, sp.pi)).stat == pytest.approx(
        fit.wald_test(f"mu = {np.pi}").stat
    )
    assert_allclose(fit.confidence_set(mu), fit.confidence_set("mu"))
    with pytest.raises(ccrm.SpecificationError, match="Cannot read"):
        fit.wald_test(3)


@pytest.mark.parametrize(
    "ends", [{a: (-1, 1), b: (-1, 1)}, {a: (-1, None), b: (None, 1)}, {b: (0, 1)}]
)
@pytest.mark.parametrize("start", [None, {a: 0.5, b: 0.1}])
def test_ordered_parameters_between_bounds(ends, start):
    data = pd.DataFrame({"y": np.tile([-0.4, 0.7], 500), "x": np.resize([0.01, 0, -0.01], 1000)})
    conditions = [y + x - (a + b) / 2, y**2 + x - (a**2 + b**2) / 2]
    system = momentgen.MomentSystem(conditions, [y, x], [a, b], ordered=[[a, b]], bounds=ends)
    assert_allclose(ccrm.fit_system(system, data, start=start).params, [-0.4, 0.7], atol=1e-3)


def test_an_order_that_the_data_reverse_between_bounds():
    system = momentgen.MomentSystem(
        [y - a, x - b], [y, x], [a, b], ordered=[[a, b]], bounds={b: (None, 5)}
    )
    with pytest.raises(ccrm.IdentificationError, match="out of order"):
        ccrm.fit_system(system, two_slopes(500))


def test_a_kernel_runs_with_no_room_to_write(tmp_path):
    script = """
import errno, tempfile, sympy, pandas, momentgen, ccrm
from momentgen.runtime import cache

def full(*arguments, **options):
    raise FileNotFoundError(errno.ENOENT, "No usable temporary directory found")

cache.write_atomically = tempfile.mkdtemp = tempfile.gettempdir = full
y, a = sympy.symbols("y a")
system = momentgen.MomentSystem([sympy.cosh(y) - 7 * a], [y], [a])
data = pandas.DataFrame({"y": [0.0, 0.0, 0.0, 1e-3]})
print(ccrm.fit_system(system, data).params.round(3).item())
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "0.143\n", done.stderr


def test_a_largest_k_that_types_overrule():
    with pytest.warns(ccrm.CCRMWarning, match="K_max=5 has no effect"):
        assert len(ccrm.select_k("y ~ x", two_slopes(2000), "x", types=2, K_max=5).table) == 2


@pytest.mark.skipif(sys.platform == "win32", reason="needs the size of the memory")
def test_samples_that_the_memory_cannot_hold_are_refused(monkeypatch):
    monkeypatch.setattr("os.sysconf", lambda name: 2**17)  # 17 GB
    design = ccrm.paper_design()
    for call in (
        lambda: ccrm.precision(design, 1000, rows=10**9),
        lambda: ccrm.simulate(design, 10**9),
        lambda: ccrm.montecarlo(design, 10**9, 2),
    ):
        with pytest.raises(ccrm.SpecificationError, match="Draw fewer rows"):
            call()
