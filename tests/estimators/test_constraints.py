"""Fits under constraints, against plain implementations; and their tests."""

import pickle

import numpy as np
import pytest
from cases import fit
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from plain import PlainGMM
from scipy.optimize import minimize
from scipy.special import expit
from scipy.stats import norm

import ccrm

METHODS = ["gmm", "optimal", "likelihood"]
TYPES = {"random": ["Intercept", "x"], "types": 2}
PAIR = {"formula": "y ~ x1 + x2 + z1 + z2", "random": ["x1", "x2"]}


def plain_maximum(data, complete, start, weights=1.0):
    """The normal mixture's maximum. `complete` gives (pi, a_1, a_2, b_1, b_2, z1, z2, log sd)."""

    def minus_loglik(free):
        share, a_1, a_2, b_1, b_2, *gamma, log_sd = complete(*free)
        net = data.y.to_numpy() - data[["z1", "z2"]].to_numpy() @ gamma
        first, second = (
            norm.pdf(net, a + b * data.x.to_numpy(), np.exp(log_sd))
            for a, b in [(a_1, b_1), (a_2, b_2)]
        )
        return -np.sum(weights * np.log(share * first + (1 - share) * second))

    found = minimize(minus_loglik, start, method="BFGS", jac="3-point", options={"gtol": 1e-6})
    return np.array(complete(*found.x)[:-1]), -found.fun


@pytest.mark.parametrize(
    ("constraints", "complete", "start"),
    [
        (["pi_1 = 0.4"], lambda *free: (0.4, *free), [0, 0, 1, 2, 1, 1, 0]),
        (
            ["b_2 = 2.1 * b_1", "z1 + z2 = 2.02"],
            lambda odds, a_1, a_2, b, z, s: (expit(odds), a_1, a_2, b, 2.1 * b, z, 2.02 - z, s),
            [0, 0, 0, 1, 1, 0],
        ),
        (
            ["a_1 = a_2", "b_1 = 0.9"],
            lambda odds, a, b, *rest: (expit(odds), a, a, 0.9, b, *rest),
            [0, 0, 2, 1, 1, 0],
        ),
    ],
)
def test_the_likelihood_against_a_plain_one(d, constraints, complete, start):
    options = {"method": "likelihood", "normals": 1, "intervals": "wald", **TYPES}
    result, free = fit(d, constraints=constraints, **options), fit(d, **options)
    values, loglik = plain_maximum(d, complete, start)
    assert_allclose(
        result.params[["pi_1", "a_1", "a_2", "b_1", "b_2", "z1", "z2"]], values, 0, 1e-5
    )
    assert result.loglik == pytest.approx(loglik, abs=1e-6)
    assert result.n_parameters == len(start)
    test = ccrm.lr_test(result, free)
    assert (test.stat, test.df) == (pytest.approx(2 * (free.loglik - loglik)), len(constraints))


def test_the_papers_gmm_against_a_plain_one(sample):
    plain = PlainGMM(sample.y.to_numpy(), sample.x.to_numpy(), sample[["z1", "z2"]].to_numpy())
    theta = plain.fit(4)

    def moments(free):
        low, high, *sigma = free
        return np.array([*(0.45 * low**r + 0.55 * high**r for r in (1, 2, 3)), *sigma])

    constrained, _ = plain.minimise(np.r_[1, 2, theta[3:]], plain.whitener(theta), moments)
    result = fit(sample, constraints="pi_1 = 0.45")
    found = [result.marginals[0] @ result.support[0] ** r for r in (1, 2, 3)]
    assert_allclose(found, constrained[:3], rtol=1e-5)
    assert abs(found[2] - theta[2]) > 1e-3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("equation", ["pi_1 = 0.52", "b_2 - b_1 = 1.03", "z1 = z2", "b_1 = z1"])
def test_in_a_large_sample_a_constraint_is_as_the_wald_test_says(method, equation):
    data = ccrm.simulate(ccrm.paper_design(), 60_000, seed=21)
    free, result = fit(data, method=method), fit(data, method=method, constraints=equation)
    wald, ratio = free.wald_test(equation), ccrm.lr_test(result, free)
    assert ratio.stat**0.5 == pytest.approx(wald.stat**0.5, rel=0.1, abs=0.05)
    gap = result.delta_method(equation).iloc[0]
    assert abs(gap.estimate) < 1e-7
    assert gap.std_error < 1e-6
    assert result.constraints == (equation,)


@pytest.mark.parametrize("method", METHODS)
def test_true_independence_lowers_the_errors_of_the_cells(method):
    table = np.outer([0.4, 0.6], [0.5, 0.5])
    data = ccrm.simulate(ccrm.Design([(1, 2), (0.5, 2)], table), 30_000, seed=21)
    options = {"method": method, "intervals": "wald", **PAIR}
    free, result = fit(data, **options), fit(data, independent=True, **options)
    assert_allclose(result.probabilities, np.outer(*result.marginals), atol=1e-7)
    assert (result.probabilities_se < free.probabilities_se).all()
    assert (np.abs(result.probabilities - table) < 3 * result.probabilities_se).all()
    assert ccrm.lr_test(result, free).df == 1
    assert ccrm.lr_test(result, free).pvalue > 0.01


@pytest.mark.parametrize("method", METHODS)
def test_false_independence_is_rejected(pair, method):
    options = {"method": method, "intervals": "wald", **PAIR}
    assert ccrm.lr_test(fit(pair, independent=True, **options), fit(pair, **options)).pvalue < 0.01


@given(share=st.floats(0.05, 0.95), slope=st.floats(0.5, 1.4), method=st.sampled_from(METHODS))
def test_constraints_hold_exactly_and_survive_saving(_sample, share, slope, method):
    constraints = [f"pi_1 = {share!r}", f"b_1 = {slope!r}"]
    result = fit(_sample, method=method, constraints=constraints, intervals="wald")
    assert_allclose(result.params[["pi_1", "pi_2", "b_1"]], [share, 1 - share, slope], rtol=1e-12)
    assert result.params["b_2"] >= slope - 1e-8
    again = pickle.loads(pickle.dumps(result))
    assert (again.constraints, str(again)) == (tuple(constraints), str(result))


@pytest.mark.parametrize("method", METHODS)
def test_the_test_allows_for_clusters_and_the_scale_of_weights(d, method):
    def statistic(data, **options):
        options |= {"method": method, "intervals": "wald"}
        restricted = fit(data, constraints="z1 = 0.95", **options)
        return ccrm.lr_test(restricted, fit(data, **options)).stat

    # Copies of a row add nothing, if they are known as one cluster.
    thrice = d.loc[d.index.repeat(3)]
    assert statistic(thrice, cluster="i") == pytest.approx(statistic(d), rel=0.25)
    assert statistic(thrice) > 2.5 * statistic(d)
    assert statistic(d, weights=d.k + 1.0) == pytest.approx(
        statistic(d, weights=9 * (d.k + 1.0)), rel=1e-3
    )


def test_one_set_of_constraints_against_fewer(sample):
    free, one, two = (
        fit(sample, method="optimal", constraints=constraints)
        for constraints in (None, ["b_1 = 1"], ["b_1 = 1", "pi_1 = 0.45"])
    )
    test = ccrm.lr_test(two, one)
    assert (test.null, test.df) == ("pi_1 = 0.45", 1)
    assert test.stat == pytest.approx(ccrm.lr_test(two, free).stat - ccrm.lr_test(one, free).stat)
    with pytest.raises(ccrm.SpecificationError, match="not nested"):
        ccrm.lr_test(one, two)


@pytest.mark.filterwarnings("ignore::ccrm.CCRMWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "null", [{"constraints": "b_1 = b_2"}, {"constraints": "pi_1 = 0"}, {"K": 1}]
)
def test_a_null_on_a_boundary_has_no_pvalue(d, method, null):
    test = ccrm.lr_test(fit(d, method=method, **null), fit(d, method=method))
    assert "boundary" in test.reason
    assert np.isnan(test.pvalue)


def test_fits_that_cannot_be_compared_are_refused(d):
    restricted = fit(d, constraints="b_1 = 1")
    others = {
        "different data": [fit(d[1:]), fit(d.assign(y=d.y + 0.01 * d.a)), fit(d, cluster=d.i // 3)],
        "different methods": [fit(d, method="optimal")],
        "more than their constraints": [fit(d, S=5), fit(d, "y ~ x + z1 + z2 + k")],
        "two results": [d],
    }
    for message, fits in others.items():
        for other in fits:
            with pytest.raises(ccrm.SpecificationError, match=message):
                ccrm.lr_test(restricted, other)
    with pytest.raises(ccrm.SpecificationError, match="restricted fit first"):
        ccrm.lr_test(fit(d), restricted)
    assert ccrm.lr_test(restricted, fit(d[::-1])).df == 1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"constraints": ["b_1 = 1", "2 * b_1 = 3"]}, "contradicts"),
        ({"constraints": ["pi_1 = 0.3", "pi_2 = 0.3"]}, "adding up to one"),
        ({"constraints": "pi_1 = 1.2"}, r"outside \[0, 1\]"),
        ({"constraints": ["b_1 = 2", "b_2 = 1"]}, "other way round"),
        ({"constraints": "b_2 / b_1 = 2"}, "not a linear equation"),
        ({"constraints": "b_3 = 2"}, "No parameter 'b_3'"),
        ({"constraints": "b_1 > 0"}, "Cannot read"),
        ({"constraints": "__import__('os').getpid() = b_1"}, "Cannot read"),
        ({"constraints": "b_2 = 1e6"}, "No fit was found"),
        ({"constraints": {"b_1": 0}}, "equations as text"),
        ({"constraints": ["b_1 = 0"] * 201}, "limit"),
        ({"independent": True}, "two or more slopes"),
        ({"intervals": "profiles"}, "intervals"),
    ],
)
def test_bad_constraints_are_refused(d, method, options, message):
    with pytest.raises(ccrm.SpecificationError, match=message):
        fit(d, method=method, **options)


def test_summaries_and_tables_show_what_was_imposed(d):
    result = fit(d, constraints=["b_1 = 1"])
    assert "Imposed:       b_1 = 1" in str(result)
    assert "1.0000   (imposed)" in str(result)
    text = str(ccrm.table([result]))
    assert "(imposed)" in text
    assert "(1) imposes b_1 = 1." in text


@pytest.mark.parametrize("option", ["shares", "scale", "unit", "scale_by_type"])
def test_constraints_combine_with_the_other_options(option):
    design = ccrm.Design([1, 3], [0.4, 0.6], types=True, unit_size=3)
    data = ccrm.simulate(design, 3000, seed=21)
    value = {"shares": "z1", "scale": "z1", "unit": "unit", "scale_by_type": True}[option]
    options = {"method": "likelihood", "normals": 1, option: value, **TYPES}
    free = fit(data, **options)
    share = round(free.params["pi_1"] + 2 * free.std_errors["pi_1"], 4)
    result = fit(data, constraints=[f"pi_1 = {share}"], **options)
    assert result.params["pi_1"] == share
    assert ccrm.lr_test(result, free).stat == pytest.approx(4, rel=0.25)
