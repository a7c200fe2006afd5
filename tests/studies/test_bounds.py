"""Bounds on a slope's law, and a fit's check of its K."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import sympy as sp
from cases import WAGES, codes, run_ccrm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import linprog

import ccrm
import momentgen
from ccrm.estimates import Estimates
from ccrm.estimators.bounds.laws import Laws

SLOPES = {
    "two points": lambda rng, n: np.where(rng.random(n) < 0.3, -1.0, 2.0),
    "normal": lambda rng, n: rng.normal(0.5, 1, n),
    "constant": lambda rng, n: np.full(n, 0.5),
}


def sample(law, n, seed, is_binary=False):
    rng = np.random.default_rng(seed)
    x, z = 1.0 * (rng.random(n) < 0.5) if is_binary else rng.uniform(-2, 2, n), rng.normal(size=n)
    slope = SLOPES[law](rng, n)
    y = 1 + slope * x + z + 0.5 * rng.gumbel(size=n)
    return pd.DataFrame({"y": y, "x": x, "z": z, "slope": slope, "id": np.arange(n) // 4})


def holds(ends, value):
    return ends[0] <= value <= ends[1]


def exact(skewness, kurtosis, support=(-np.inf, np.inf)):
    moments = Estimates(np.array([0, 1, skewness, kurtosis], float), 1e-12 * np.eye(4))
    return Laws(moments, support, 0.95)


@given(st.floats(-1.5, 1.5), st.floats(0.3, 4), st.floats(-2.5, 2.5))
def test_exact_moments_give_the_sharp_bounds_that_momentgen_shows(skewness, room, t):
    kurtosis, shown = skewness**2 + 1 + room, {}
    exec(momentgen.derive(2).render("python", "bounds"), shown)
    values = {shown["m_3"]: skewness, shown["m_4"]: kurtosis, shown["t"]: t}
    others = np.roots(np.array(sp.Poly(shown["Q"].subs(values), shown["s"]).all_coeffs(), float))
    mass = sp.lambdify(shown["s"], shown["w"].subs(values))
    lower = sum(mass(point) for point in others if point < t)
    assert_allclose(exact(skewness, kurtosis).share_below(t), [lower, lower + mass(t)], atol=0.004)


def test_a_known_range_gives_the_bounds_of_a_linear_programme():
    points, laws = np.linspace(-1, 4, 2001), exact(1.2, 4.5, (-1, 4))
    powers, moments = np.vander(points, 5, increasing=True).T, [1, 0, 1, 1.2, 4.5]
    lower = linprog(1.0 * (points < 0.499), A_eq=powers, b_eq=moments).fun
    upper = -linprog(-1.0 * (points < 0.501), A_eq=powers, b_eq=moments).fun
    assert_allclose(laws.share_below(0.5), [lower, upper], atol=0.004)
    assert laws.share_below(-1) == (0, 0) and laws.share_below(4.1) == (1, 1)
    assert exact(1.2, 4.5).share_below(-1)[1] > 0.1


def test_a_quantiles_set_ends_where_the_band_crosses_its_share():
    laws = exact(0.5, 3.0)
    lower, upper = laws.quantile(0.3)
    assert_allclose([laws.share_below(lower)[1], laws.share_below(upper)[0]], 0.3, atol=0.003)
    assert_allclose([*laws.mean, *laws.sd], [0, 0, 1, 1], atol=0.001)


@pytest.mark.parametrize("is_binary", [False, True])
@pytest.mark.parametrize("law", SLOPES)
def test_the_sets_cover(law, is_binary):
    truth, misses = SLOPES[law](np.random.default_rng(0), 400_000), 0
    for seed in range(25):
        found = ccrm.slope_bounds("y ~ x + z", sample(law, 3000, seed, is_binary), "x")
        misses += ~np.array(
            [
                holds(found.share_below(0), np.mean(truth < 0)),
                holds(found.quantile(0.6), np.quantile(truth, 0.6)),
                holds(found.mean(), truth.mean()),
                holds(found.sd(), truth.std()),
            ]
        )
    assert misses.max() <= 5


def test_two_points_are_pinned_down_and_units_do_not_matter():
    data = sample("two points", 50_000, 1)
    found = ccrm.slope_bounds("y ~ x + z", data, "x")
    assert np.ptp(found.share_below(0)) < 0.1 and "invalid_moments" not in codes(found)
    other = data.assign(y=1000 * (data.y + 5 * data.x), x=data.x / 10).sort_values("y")
    moved = ccrm.slope_bounds("y ~ x + z", other, "x")
    assert_allclose(moved.share_below(5e4), found.share_below(0), atol=1e-3)
    assert_allclose(np.divide(moved.sd(), 1e4), found.sd(), rtol=1e-3)


def test_frequencies_are_rows_and_copies_in_a_cluster_are_no_evidence():
    data = sample("two points", 3000, 2)
    once, twice = ccrm.slope_bounds("y ~ x + z", data, "x"), data.loc[data.index.repeat(2)]
    counted = ccrm.slope_bounds(
        "y ~ x + z", data.assign(n=2), "x", weights="n", weight_type="frequency"
    )
    assert_allclose(counted.table(), ccrm.slope_bounds("y ~ x + z", twice, "x").table(), atol=2e-3)
    clustered = ccrm.slope_bounds("y ~ x + z", twice.reset_index(), "x", unit="index")
    assert np.ptp(clustered.mean()) == pytest.approx(np.ptp(once.mean()), rel=0.1)


def test_several_slopes_a_level_that_goes_with_the_slope_and_a_panel():
    data = sample("two points", 40_000, 3)
    both = ccrm.slope_bounds("y ~ x + z", data, ["x", "z"], support={"z": (0, None)}, level=0.999)
    assert holds(both.share_below(0, "x"), 0.3) and both.sd("z")[1] < 0.3 < both.sd("x")[0]
    assert both.share_below(0, "z") == (0, 0) and both.to_table().to_csv().count("\n") > 16

    data["y"] += data.slope
    found = ccrm.slope_bounds("y ~ x + z", data, ["Intercept", "x"], level=0.999)
    assert holds(found.share_below(0), 0.3) and holds(found.sd(), data.slope.std())

    of_units = data.groupby("id").transform("first")
    data["y"] += (of_units.slope - data.slope) * data.x - data.slope + 3 * of_units.x
    data["t"] = data.index % 4
    found = ccrm.slope_bounds("y ~ x + z | id + t", data, "x", unit="id", level=0.999)
    assert holds(found.share_below(0), 0.3) and np.ptp(found.share_below(0)) < 0.4
    assert found.nobs == len(data)


def test_the_census(census):
    found = ccrm.slope_bounds(WAGES, census, "educ")
    assert found.share_below(0)[1] == pytest.approx(0.10, abs=0.01)
    assert found.share_below(0.2)[0] == pytest.approx(0.85, abs=0.01)
    band = found.band()
    assert (band.diff().iloc[1:] > -0.002).all().all() and (band.lower <= band.upper).all()


def test_a_range_that_the_moments_deny_is_a_finding():
    with pytest.warns(ccrm.CCRMWarning, match="No law within its support"):
        ccrm.slope_bounds("y ~ x + z", sample("two points", 5000, 4), "x", support=(0, None))


def test_saving_and_the_command(tmp_path, capsys):
    data = sample("normal", 3000, 5).rename(columns={"x": "$x$"})
    data.to_csv(tmp_path / "a.csv", index=False)
    flags = ["--random", "$x$", "--support", "-9", "none", "--below", "1", "--output"]
    assert run_ccrm("bounds", tmp_path / "a.csv", "y ~ `$x$` + z", *flags, tmp_path / "b.json") == 0
    assert "share below 1" in capsys.readouterr().out
    found = ccrm.slope_bounds("y ~ `$x$` + z", data, "$x$", support=(-9, None))
    for copy in (ccrm.load(tmp_path / "b.json"), pickle.loads(pickle.dumps(found))):
        assert_allclose(copy.table(), found.table(), atol=1e-3)
    found.plot().savefig(io.BytesIO())
    assert r"\$x\$" in found.to_table().to_latex()
    damaged = json.loads(found.to_json())
    damaged["bounds"]["level"] = 2.0
    (tmp_path / "b.json").write_text(json.dumps(damaged))
    with pytest.raises(ccrm.DataError, match="damaged"):
        ccrm.load(tmp_path / "b.json")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"support": (1, 0)}, "below its upper"),
        ({"support": 3}, r"\(lower, upper\)"),
        ({"support": {"w": (0, 1)}}, "term in support"),
        ({"level": 95}, "between 0 and 1"),
        ({"order": 2}, "order"),
        ({"formula": "y ~ I(np.sign(x))", "random": "I(np.sign(x))"}, "coded 0/1"),
        ({"formula": "y ~ 1 | x ~ z"}, "takes no instruments"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ccrm.CCRMError, match=message):
        ccrm.slope_bounds(
            data=sample("normal", 500, 0), **{"formula": "y ~ x", "random": "x"} | options
        )


@pytest.mark.parametrize("method", ["optimal", "likelihood"])
@pytest.mark.parametrize("model", [{"random": "x"}, {"random": ["Intercept", "x"], "types": 2}])
def test_a_fit_checks_its_k_against_the_next_moment(method, model):
    def flagged(law):
        options = {"method": method, "intervals": "wald", **model}
        fits = (ccrm.fit("y ~ x + z", sample(law, 20_000, seed), **options) for seed in range(6))
        return sum("more_than_k_points" in codes(fit) for fit in fits)

    assert flagged("two points") <= 1
    assert flagged("normal") >= (3 if "types" in model else 5)


@pytest.mark.parametrize("seed", range(10))
def test_the_sd_of_a_long_tailed_slope_takes_in_what_its_squares_alone_say(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, 1000)
    y = rng.exponential(size=1000) * x + rng.normal(size=1000)
    squares = sm.OLS(y, sm.add_constant(x)).fit().resid ** 2
    variance = sm.OLS(squares, sm.add_constant(x**2)).fit(cov_type="HC0")
    lower, upper = ccrm.slope_bounds("y ~ x", {"y": y, "x": x}, "x").sd()
    assert lower**2 < variance.params[1] - 1.9 * variance.bse[1]
    assert upper**2 > variance.params[1] + 1.9 * variance.bse[1]
