"""Whether the types are real."""

import io
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from cases import FORMULA
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import norm

import ccrm
from ccrm.studies.rivals import Kinds, Rival, Spread
from ccrm.studies.verdict import Flaw, Standing, verdict_of

ONE = ccrm.Design([1.5], [1])
TYPES = ccrm.Design([1, 2], [0.4, 0.6], types=True, intercept=(0, 1))


def noise(rng, x):
    return rng.normal(size=len(x))


@pytest.mark.parametrize(
    ("design", "answer", "best"),
    [
        (ONE, False, "one slope"),
        (
            replace(ONE, u=lambda rng, x: noise(rng, x) + 0.5 * x[:, 0] * noise(rng, x)),
            False,
            "one slope, smooth spread by x",  # a normal slope: the variance is 1 + x^2 / 4
        ),
        (
            replace(ONE, u=lambda rng, x: np.exp(0.7 * x[:, 0].clip(max=0.5)) * noise(rng, x)),
            False,
            "one slope, spread by x",  # it levels off, which no random slope's does
        ),
        (
            replace(ONE, u=lambda rng, x: noise(rng, x) + 0.15 * x[:, 0] ** 2),
            False,
            "one slope, curved mean",
        ),
        (
            replace(ONE, u=lambda rng, x: noise(rng, x) + np.maximum(x[:, 0] - 0.5, 0)),
            False,
            "one slope, kinked mean",
        ),
        (ccrm.paper_design(), True, "the paper's categories"),
        (TYPES, True, "types with intercepts"),
    ],
)
def test_the_verdict(design, answer, best):
    data = ccrm.simulate(design, 5000)
    found = ccrm.compare(FORMULA, data, "x")
    assert found.supports_types is answer and found.best is found.results[best]
    assert found.verdict.startswith("The data support types" if answer else "The data do not")
    assert "ignore that it was chosen" in found.verdict and not found.failures
    assert found.best.predict(data).notna().all()
    assert_allclose(found.table["loglik"], [fit.loglik for fit in found.results.values()])


def test_it_says_when_it_cannot_tell(fits):
    table = pd.DataFrame({"types": [True, False], "sound": True, "criterion": [0, 4.0]}, ["a", "b"])
    standing = Standing(table, {"a": Rival(Kinds.TYPES), "b": Rival()}, fits["gmm"])
    assert verdict_of(standing).startswith("The data cannot tell")


def test_there_is_no_verdict_without_the_rivals_that_matter(fits):
    table = pd.DataFrame({"types": [True, False], "sound": True, "criterion": [0, 40]}, ["a", "b"])
    rivals = {"a": Rival(Kinds.TYPES), "b": Rival(), "c": Rival(spread=Spread.BY_X)}
    rivals["d"] = Rival(Kinds.TYPES, Spread.BY_TYPE)
    assert Standing(table, rivals, fits["gmm"], failed=["d"]).answer is True
    standing = Standing(table, rivals, fits["gmm"], failed=["c"])
    assert standing.answer is None
    assert "'c' could not be fitted, and might have won" in verdict_of(standing)


@pytest.mark.parametrize(("flaw", "answer"), [(Flaw.EQUAL_SLOPES, False), (Flaw.ONE_CURVE, None)])
def test_only_types_with_equal_slopes_need_not_lose(fits, flaw, answer):
    columns = {"types": [True, False], "sound": [False, True], "criterion": [0, 2.0]}
    rivals = {"a": Rival(Kinds.TYPES), "b": Rival()}
    assert (
        Standing(pd.DataFrame(columns, ["a", "b"]), rivals, fits["gmm"], {"a": flaw}).answer
        is answer
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "curve",
    [lambda x: (x > 0.3) * (4 + 2 * x), lambda x: x + 2 * (x > -0.5), lambda x: x**2 - 3 * (x > 0)],
    ids=["two lines", "a step", "a parabola"],
)
def test_one_curve_with_a_jump_is_not_types(curve, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=600)
    data = pd.DataFrame({"x": x, "y": curve(x) + rng.normal(0, 0.5, 600)})
    found = ccrm.compare("y ~ x", data, "x", intervals="wald")
    assert not found.supports_types and "jump" in found.table.index[0]


def test_a_normal_slope_is_fitted_as_well_as_by_its_closed_form(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.uniform(-2, 2, 4000)
    data = pd.DataFrame({"x": x, "y": rng.normal(1, 1, 4000) * x + rng.normal(0, 0.5, 4000)})
    found = ccrm.compare("y ~ x", data, "x")

    def loss(theta):
        a, b, level, slope, sd = theta
        return -norm.logpdf(data.y, a + b * x, np.hypot(level + slope * x, sd)).sum()

    assert found.table.index[0] == "a normal slope" and found.supports_types is False
    assert found.best.loglik == pytest.approx(-minimize(loss, [0, 1, 0, 1, 0.5]).fun, abs=3)
    found.save(tmp_path / "a.json")
    assert ccrm.load(tmp_path / "a.json").bounds.sd() == found.bounds.sd()
    assert "Whatever their law" in found.verdict and "strong evidence" not in found.verdict


def test_parallel_groups_that_differ_in_x_are_not_types():
    rng = np.random.default_rng(22)
    first = rng.random(2000) < 0.4
    x = rng.normal(size=2000) + 1.5 * first
    data = pd.DataFrame({"x": x, "y": x + 2 * first + rng.normal(0, np.where(first, 0.6, 1.2))})
    found = ccrm.compare("y ~ x", data, "x")
    assert found.supports_types is False
    assert found.best is found.results["one slope, levels by type, shares by x, own spreads"]
    assert found.verdict.startswith("The data do not support types whose slopes on x are")
    assert len(str(found).splitlines()) < len(found.summary(full=True).splitlines())
    assert all(name in found.summary(full=True) for name in found.results)


def test_the_mixed_model_is_close_to_its_closed_form():
    rng = np.random.default_rng(22)
    unit, x = np.arange(2400) // 3, rng.normal(size=2400)
    level, slope = rng.normal(0, 0.4, (2, 800))
    data = pd.DataFrame({"x": x, "unit": unit})
    data["y"] = level[unit] + (1 + slope[unit]) * x + rng.normal(size=2400)
    ours = ccrm.compare("y ~ x", data, "x", unit="unit").results["the mixed model"]
    exact = smf.mixedlm("y ~ x", data, groups="unit", re_formula="~x").fit(reml=False)
    assert ours.n_parameters == 6
    assert ours.loglik == pytest.approx(exact.llf, abs=2)
    assert ours.mean[0] == pytest.approx(exact.fe_params["x"], abs=0.01)
    assert ours.sd[0] == pytest.approx(exact.cov_re.iloc[1, 1] ** 0.5, abs=0.02)


def test_a_demeaned_panel_with_one_slope_keeps_its_rivals():
    """Demeaning makes a unit's rows dependent, which no rival allows, so "cannot tell" is fair."""
    data = ccrm.simulate(replace(ONE, unit_size=3, gamma=()), 1500)
    data[["y", "x"]] -= data.groupby("unit")[["y", "x"]].transform("mean")
    found = ccrm.compare("y ~ x", data, "x", unit="unit")
    assert found.supports_types in (False, None)
    assert not found.failures


def test_copied_rows_are_no_more_evidence_when_clustered():
    data = ccrm.simulate(TYPES, 1500)
    copied = data.loc[data.index.repeat(3)]
    once, clustered = (
        ccrm.compare("y ~ x", data, "x"),
        ccrm.compare("y ~ x", copied, "x", cluster=copied.index),
    )
    assert_allclose(clustered.results["one slope"]._record.mixture.design_effect, 3)
    row = clustered.table.loc["types with intercepts"]
    assert_allclose(row.criterion, -2 * row.loglik / 3 + row.parameters * np.log(1500))
    assert abs(row.loglik / 3 - once.table.loglik["types with intercepts"]) < 10


def test_levels_by_unit_are_not_taken_for_slopes():
    data = ccrm.simulate(replace(ONE, unit_size=5, gamma=()), 1500)
    data["y"] += np.random.default_rng(0).normal(size=300)[data.unit]
    found = ccrm.compare("y ~ x", data, "x", unit="unit")
    assert found.supports_types is False
    assert found.best is found.results["the mixed model"]


def test_many_dummies_stay_in_the_mean_and_names_stay_text():
    data = ccrm.simulate(TYPES, 3000).rename(columns={"x": "years at $x$", "z1": "class"})
    found = ccrm.compare(
        "y ~ `years at $x$` + `class` + z2 + C(g)", data.assign(g=data.index % 60), "years at $x$"
    )
    assert found.supports_types is True and "'C(g)' entered only the mean" in found.verdict
    assert found.table["parameters"].max() < 100 and not found.failures
    assert [label.get_text() for label in found.plot().axes[0].get_yticklabels()] == list(
        found.table.index
    )
    ccrm.plot_types(found.best, data.assign(g=data.index % 60)).savefig(io.BytesIO())
    plt.close("all")


@pytest.mark.parametrize(
    ("censor", "cause"),
    [
        (lambda y: y.clip(upper=y.quantile(0.8)), "censoring"),
        (lambda y: 1.0 * (y > 0), "two values"),
    ],
)
def test_a_censored_outcome_is_not_taken_for_types(censor, cause):
    data = ccrm.simulate(replace(ONE, u=noise), 2000)
    found = ccrm.compare(FORMULA, data.assign(y=censor(data.y)), "x")
    assert not found.table["sound"][found.table["types"]].any()
    assert found.supports_types is None and cause in found.verdict


def test_too_many_types_are_refused_before_any_fit():
    with pytest.raises(ccrm.SpecificationError, match="limit of 8"):
        ccrm.compare(FORMULA, "no such file.csv", "x", K=9)
