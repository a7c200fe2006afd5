"""Systems whose identification is known by hand; and regressors that break the rank condition."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from cases import codes
from numpy.testing import assert_allclose

import ccrm
import momentgen

y, x, w, d, a, b, c = sp.symbols("y x w d a b c")
TRUTH = {a: 0.7, b: 0.4, c: 0.3}
KINK, COINS = sp.Max(0, x - 12), c * a + (1 - c) * b


def instrumented(residual, *instruments):
    return [own * residual for own in instruments]


def least_squares(mean):
    return [(y - mean) * mean.diff(symbol) for symbol in TRUTH if mean.has(symbol)]


def coin_scores():
    log_density = y * sp.log(COINS) + (1 - y) * sp.log(1 - COINS)
    return [log_density.diff(symbol) for symbol in TRUTH]


# The outcome's mean; the conditions; and the parameters that are not identified. x is uniform on 1
# to 3 unless the name says "far", d is 0/1, and w is related to nothing.
SYSTEMS = {
    "a mean": (a, [y - a], ""),
    "a line": (a + b * x, least_squares(a + b * x), ""),
    "a line with spare conditions": (a + b * x, instrumented(y - a - b * x, 1, x, x**2, w), ""),
    "a kink far out": (a + b * KINK, least_squares(a + b * KINK), ""),
    "a log far out": (a * sp.log(x - 7), least_squares(a * sp.log(x - 7)), ""),
    "an exponential": (a * sp.exp(b * x), instrumented(y - a * sp.exp(b * x), 1, x), ""),
    "a product, and one factor": (a * b * x + a * d, instrumented(y - a * b * x - a * d, x, d), ""),
    "a power": (a * x**b, least_squares(a * x**b), ""),
    "a dummy": (a + b * d, least_squares(a + b * d), ""),
    "a mean and a variance": (a, [y - a, (y - a) ** 2 - b**2 / 4], ""),
    "a parabola": (a + b * x + c * x**2, least_squares(a + b * x + c * x**2), ""),
    "a product": (a * b * x, least_squares(a * b * x), "ab"),
    "a product with instruments": (
        c + a * b * x,
        instrumented(y - c - a * b * x, 1, x, x**2),
        "ab",
    ),
    "two coins": (None, coin_scores(), "abc"),
    "two coins by moments": (None, [y**r - COINS for r in (1, 2, 3)], "abc"),
    "a sum": ((a + b) * x + c, least_squares((a + b) * x + c), "ab"),
    "too few conditions": (a + b * x, [y - a - b * x], "ab"),
    "an irrelevant instrument": (a + b * x, instrumented(y - a - b * x, 1, w), "ab"),
    "a dummy and its square": (c + a * d + b * d**2, least_squares(c + a * d + b * d**2), "ab"),
    "a kink that no row reaches": (a + b * KINK, least_squares(a + b * KINK), "b"),
    "a scale in an exponent": (a * sp.exp(b + c * x), least_squares(a * sp.exp(b + c * x)), "ab"),
    "a ratio": (a / b * x, instrumented(y - a / b * x, 1, x), "ab"),
}


def case(name, seed=0, n=20_000):
    (mean, conditions, lost), rng = SYSTEMS[name], np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.uniform(*(8, 16) if "far" in name else (1, 3), n)})
    data["w"], data["d"] = rng.normal(size=n), 1.0 * (rng.random(n) < 0.5)
    if mean is None:
        data["y"] = 1.0 * (rng.random(n) < COINS.subs(TRUTH))
    else:
        data["y"] = sp.lambdify([x, d], mean.subs(TRUTH))(data.x, data.d) + rng.normal(0, 0.2, n)
    used = set().union(*(g.free_symbols for g in conditions))
    parameters = [symbol for symbol in TRUTH if symbol in used]
    bounds = dict.fromkeys(parameters, (0.01, 0.99)) if mean is None else {}
    columns = [symbol for symbol in (y, x, w, d) if symbol in used]
    system = momentgen.MomentSystem(conditions, columns, parameters, bounds=bounds)
    verdicts = {s.name: "not identified" if s.name in lost else "identified" for s in parameters}
    return system, data, verdicts


@pytest.mark.parametrize("name", SYSTEMS)
def test_the_verdicts_are_those_known_by_hand(name):
    for seed in range(3):
        system, data, verdicts = case(name, seed)
        truth = {symbol: TRUTH[symbol] for symbol in system.parameters}
        report = ccrm.identify(system, data=data, at=truth)
        assert report.verdicts == verdicts
    assert len(report.sufficient_conditions) == report.moment_rank
    assert len(report.to_fix) == report.moment_parameters - report.moment_rank
    for own, verdict in ccrm.identify(system).verdicts.items():
        assert verdict in (verdicts[own], "undecided")
    if 0 < len(report.to_fix) < len(truth):  # the advice can be followed
        fixed = {symbol: value for symbol, value in truth.items() if symbol.name in report.to_fix}
        rest = {symbol: value for symbol, value in truth.items() if symbol not in fixed}
        assert not ccrm.identify(system.restrict(fixed), data=data, at=rest).not_identified


QUICK = ["a line", "a kink far out", "a product, and one factor", "a product", "a sum"]


@pytest.mark.parametrize(
    "name",
    [pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow) for name in SYSTEMS],
)
def test_a_fit_recovers_the_truth_if_and_only_if_it_is_identified(name):
    system, data, verdicts = case(name)
    assert ccrm.identify(system, data=data).verdicts == verdicts
    try:
        fit = ccrm.fit_system(system, data)
        widths = fit.conf_int().diff(axis=1).upper
        misses = abs(fit.params - [TRUTH[symbol] for symbol in system.parameters])
        is_recovered = (widths < 0.1).all() and (misses < 0.1).all()
    except ccrm.IdentificationError:
        is_recovered = False
    assert is_recovered == ("not identified" not in verdicts.values())


@pytest.mark.parametrize(
    ("name", "combinations"),
    [
        ("a product", ("a*b",)),
        ("a sum", ("a + b",)),
        ("a ratio", ("a/b",)),
        ("two coins", (str(COINS),)),
    ],
)
def test_the_combinations_that_are_identified(name, combinations):
    system, data, _ = case(name)
    report = ccrm.identify(system, data=data, at={s: TRUTH[s] for s in system.parameters})
    assert report.combinations == combinations and combinations[0] in str(report)


def test_without_data_only_what_is_certain_is_claimed():
    def verdicts(name):
        return set(ccrm.identify(case(name)[0]).verdicts.values())

    assert verdicts("a mean") == {"identified"} and verdicts("a product") == {"not identified"}
    assert verdicts("a kink far out") == verdicts("a line") == {"undecided"}
    assert "identified" not in verdicts("two coins")


def test_values_at_which_the_conditions_fail_decide_nothing():
    system, data, _ = case("a product")
    report = ccrm.identify(system, data=data, at={a: 2, b: 2})
    assert set(report.verdicts.values()) == {"undecided"} and "do not hold" in str(report)
    with pytest.raises(ccrm.SpecificationError, match="at lacks 'b'"):
        ccrm.identify(system, data=data, at={a: 2})


def test_a_derived_system_on_a_design():
    options = {"formula": "y ~ x + z1 + z2", "random": "x"}
    report = ccrm.identify(momentgen.derive(2).system(), data=ccrm.paper_design(), **options)
    assert set(report.verdicts.values()) == {"identified"}
    constant = ccrm.paper_design(distribution="constant")
    assert (
        ccrm.identify(momentgen.derive(2).system(), data=constant, **options).verdicts["pi_1"]
        != "identified"
    )


@pytest.mark.parametrize("law", ["normal", "gamma"])
def test_restrictions_on_the_moments(law):
    rng, model = np.random.default_rng(0), momentgen.derive(2, order=4)
    shape, scale = sp.symbols("shape scale")
    if law == "normal":
        moments = [shape, shape**2 + scale**2, shape**3 + 3 * shape * scale**2]
        moments.append(shape**4 + 6 * shape**2 * scale**2 + 3 * scale**4)
    else:
        moments = [sp.prod(shape + k for k in range(r)) * scale**r for r in range(1, 5)]
    restrictions = dict(zip(model.m.values(), moments, strict=True))
    system = model.system().restrict(restrictions, bounds={scale: (0, None)})
    data = pd.DataFrame({"x": rng.uniform(-2, 2, 30_000)})
    data["y"] = getattr(rng, law)(3, 0.5, 30_000) * data.x + rng.uniform(-1, 1, 30_000)
    fit = ccrm.fit_system(system, data, formula="y ~ x", random="x", intervals="wald")
    assert (
        abs(fit.params[["shape", "scale"]] - [3, 0.5]) < 4 * fit.std_errors[["shape", "scale"]]
    ).all()
    assert fit.std_errors["scale"] < 0.03 and "pi_1" not in system.render()
    with pytest.raises(ccrm.SpecificationError, match="restrict them first"):
        model.system().restrict({model.b[0][0]: 0}).restrict(restrictions)


def dummies(are_exclusive, n=40_000):
    rng = np.random.default_rng(0)
    first, second = 1.0 * (rng.random((2, n)) < 0.5)
    second *= 1 - first * are_exclusive
    cell = rng.choice(4, n, p=[0.4, 0.2, 0.1, 0.3])
    outcome = first * (1 + 2 * (cell // 2)) + second * 3 * (cell % 2) + 0.5 * rng.gumbel(size=n)
    return pd.DataFrame({"y": outcome, "a": first, "b": second})


@pytest.mark.parametrize("method", ["gmm", "optimal", "likelihood"])
def test_two_dummies_give_their_joint_table(method):
    data = dummies(False)
    fit = ccrm.fit("y ~ a + b", data, ["a", "b"], method=method)
    assert (abs(fit.probabilities - [[0.4, 0.2], [0.1, 0.3]]) < 4 * fit.probabilities_se).all()
    assert_allclose(fit.support, [[1, 3], [0, 3]], atol=0.1)
    assert "the joint table" in ccrm.identify(x=data[["a", "b"]]).identified


def test_exclusive_dummies_give_only_their_marginals(tmp_path):
    data = dummies(True)
    ccrm.fit("y ~ a + b", data, ["a", "b"], method="optimal").save(tmp_path / "a.json")
    fit = ccrm.load(tmp_path / "a.json")
    assert_allclose(fit.marginals, [[0.6, 0.4], [0.5, 0.5]], atol=0.03)
    assert fit.probabilities is None and np.isnan(fit.pairwise["a", "b"]).all()
    assert "joint_not_identified" in codes(fit) and "m_1_1" not in fit.moments
    report = ccrm.identify(x=data[["a", "b"]])
    assert report.identified == ("the support and the marginal probabilities",)
    with pytest.raises(ccrm.IdentificationError, match='method="optimal"'):
        ccrm.fit("y ~ a + b", data, ["a", "b"], method="likelihood")
