"""A researcher's own moment conditions."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from cases import FORMULA, codes, fit
from linearmodels.iv import IV2SLS, IVGMM
from numpy.testing import assert_allclose
from plain import PlainGMM

import ccrm
import momentgen

y, x, w1, w2, a, b = sp.symbols("y x w1 w2 a b")
IV = momentgen.MomentSystem([w * (y - a - b * x) for w in (1, w1, w2)], [y, x, w1, w2], [a, b])


@pytest.fixture(scope="module")
def market():
    rng = np.random.default_rng(0)
    first, second, shock, noise = rng.normal(size=(4, 4000))
    price = 10 + first + 0.5 * second + shock
    columns = {"y": 2 - 1.5 * price + shock + noise * (1 + first**2), "x": price}
    return pd.DataFrame(
        columns | {"w1": first + 50, "w2": second, "one": 1.0, "c": np.arange(4000) % 200}
    )


def peer(kind, data, **options):
    return kind(data.y, data.one, data.x, data[["w1", "w2"]], **options)


def test_instrumental_variables_agree_with_linearmodels(market):
    ours = ccrm.fit_system(IV, market)
    theirs = peer(IVGMM, market, center=True).fit(iter_limit=100, tol=1e-20, center=True)
    assert_allclose(ours.params, theirs.params, rtol=1e-7)
    assert_allclose(ours.std_errors, theirs.std_errors, rtol=1e-6)
    assert_allclose(ours.j_test.stat, theirs.j_stat.stat, rtol=1e-6)
    assert ours.j_test.df == 1 and not ours.diagnostics

    start = dict(zip((a, b), peer(IV2SLS, market).fit().params, strict=True))
    two_step = ccrm.fit_system(IV, market, start=start, steps=1)
    assert_allclose(two_step.params, peer(IVGMM, market, center=True).fit().params, rtol=1e-8)

    options = {"clusters": market.c, "center": True}
    theirs = peer(IVGMM, market, weight_type="clustered", **options).fit(
        iter_limit=100, tol=1e-20, cov_type="clustered", **options
    )
    assert_allclose(
        ccrm.fit_system(IV, market, cluster="c").std_errors, theirs.std_errors, rtol=1e-5
    )


def test_conditions_may_be_nonlinear_in_the_parameters_and_oddly_named(market):
    """Also with instruments that cannot be centred, since the constant is not among them."""
    odd, column = sp.Symbol('"); raise SystemExit  # \n'), sp.Symbol("lambda")
    residual = column + sp.exp(odd) * x
    system = momentgen.MomentSystem({"it's\nodd": w1 * residual}, [column, x, w1], [odd])
    result = ccrm.fit_system(system, market.rename(columns={"y": "lambda"}))
    assert_allclose(
        np.exp(result.params[odd.name]), -(market.w1 @ market.y) / (market.w1 @ market.x)
    )


def test_bounds(market):
    system = momentgen.MomentSystem(IV.conditions, IV.data, IV.parameters, bounds={b: (-1, None)})
    result = ccrm.fit_system(system, market)
    assert result.params["b"] == -1 and np.isnan(result.std_errors["b"])
    assert "parameter_at_bound" in codes(result)


def test_other_mistakes(market):
    for build, message in [
        (lambda: IV.add([y - sp.Symbol("c")]), "uses c, which is neither"),
        (lambda: IV.add(["y - a"]), "sympy expression"),
        (lambda: IV.add([sp.Eq(y, a)]), "left - right"),
        (lambda: IV.restrict({x: 0}), "not a parameter"),
        (lambda: ccrm.fit_system(IV.add([y**1000 - a]), market), "too large"),
        (lambda: ccrm.fit_system(IV.add([y - sp.Function("f")(a)]), market), "cannot be compiled"),
        (lambda: ccrm.fit_system(IV, market, start={"bb": 1}), "Did you mean 'b'"),
        (lambda: ccrm.fit_system(IV, market.assign(w1=1.0, w2=2.0)), "only 1 distinct"),
        (lambda: ccrm.fit_system(IV, market.drop(columns="w2")), "no column 'w2'"),
    ]:
        with pytest.raises(ccrm.CCRMError, match=message):
            build()


def test_the_unrestricted_system_is_iterated_gmm(sample):
    ours = ccrm.fit_system(momentgen.derive(2).system(), sample, formula=FORMULA, random="x")
    plain = PlainGMM(sample.y.to_numpy(), sample.x.to_numpy(), sample[["z1", "z2"]].to_numpy())
    theta = plain.fit(40)
    found = ours.delta_method([f"pi_1 * b_1**{r} + pi_2 * b_2**{r}" for r in (1, 2, 3)])
    assert_allclose(found["estimate"], theta[:3], rtol=1e-6)
    # Here the intercept's first-step error is carried too, which matters only at order 1 / n.
    assert_allclose(found["std_error"], np.sqrt(np.diag(plain.inference(theta)[0]))[:3], rtol=0.01)


def test_a_zero_support_point_symmetric_errors_and_an_added_condition():
    data = ccrm.simulate(ccrm.Design([0, 1.5], [0.3, 0.7]), 20_000)
    model = momentgen.derive(2)
    system = model.system().restrict({model.b[0][0]: 0, **model.symmetric_errors()})
    system = system.add({"more": model.x[0] ** 4 * (model.conditional_moment(1) - model.y)})
    result, free = ccrm.fit_system(system, data, formula=FORMULA, random="x"), fit(data)
    assert list(result.params.index) == ["pi_1", "pi_2", "b_2", "sigma_1", "sigma_2"]
    assert (abs(result.params - [0.3, 0.7, 1.5, 0, 1]) < 4 * result.std_errors).all()
    assert result.std_errors["pi_1"] < free.std_errors["pi_1"]
    assert result.j_test.df == 3 + 2 + 1 and result.j_test.pvalue > 1e-3


def test_independent_slopes(pair):
    model = momentgen.derive(2, p=2)
    system = model.system().restrict(model.independent_slopes(), simplexes=model.marginals)
    options = {"formula": "y ~ x1 + x2 + z1 + z2", "random": ["x1", "x2"]}
    design = ccrm.Design([(1, 2), (0.5, 2)], np.outer([0.5, 0.5], [0.3, 0.7]))
    result = ccrm.fit_system(system, ccrm.simulate(design, 30_000), **options)
    assert abs(result.params["lambda_2_1"] - 0.3) < 4 * result.std_errors["lambda_2_1"]
    assert_allclose(result.params[["lambda_1_1", "lambda_1_2"]].sum(), 1)
    assert result.j_test.df == 10
    assert "j_test_rejects" in codes(ccrm.fit_system(system, pair, **options))
