"""The bootstrap, groups and the choice of K."""

import numpy as np
import pytest
from cases import FORMULA, assert_same, fit
from numpy.testing import assert_allclose

import ccrm


def test_bootstrap_by_row_and_by_cluster():
    # With a bounded x the analytic errors are accurate at this size, so the two must agree.
    data = ccrm.simulate(
        ccrm.Design([1, 3], [0.5, 0.5], x=lambda rng, n: rng.uniform(-2, 2, n)), 5000
    )

    def run(frame, **options):
        return ccrm.bootstrap(FORMULA, frame, "x", replications=200, **options)

    by_row = run(data)
    assert by_row.draws.equals(run(data).draws) and not by_row.draws.equals(run(data, seed=1).draws)
    assert_allclose(by_row.std_errors, by_row.result.std_errors, rtol=0.3)
    assert (by_row.conf_int()["lower"] < by_row.result.params).all()
    copied = data.loc[data.index.repeat(4)]
    assert_allclose(run(copied, cluster=copied.index).std_errors, by_row.std_errors, rtol=1e-6)
    counted = run(data, weights=np.full(len(data), 4), weight_type="frequency")
    assert_allclose(counted.std_errors, by_row.std_errors / 2, rtol=0.3)
    assert "200 replications" in repr(by_row)


def test_groups_go_on_past_a_failure(sample, tmp_path):
    data = sample.assign(w=np.random.default_rng(3).uniform(0.2, 4, len(sample)))
    data["g"] = np.where(data.index < 5, "tiny", np.where(data.index % 2, "odd", "even"))
    data.loc[7, "g"] = None
    with pytest.warns(ccrm.CCRMWarning, match="'tiny' could not be fitted"):
        groups = ccrm.fit_groups(FORMULA, data, "x", by="g", weights=data.w)
    assert list(groups) == ["even", "odd"] and groups.n_ungrouped == 1
    assert_same(groups["odd"], fit(data[data.g == "odd"], weights="w"))
    assert "tiny could not be fitted: Too few rows" in repr(groups)
    groups.save(tmp_path / "groups.json")
    assert repr(ccrm.load(tmp_path / "groups.json")) == repr(groups)
    assert list(ccrm.fit_groups(FORMULA, data.assign(h=1.0)[8:], "x", by=["g", "h"])) == [
        ("even", 1),
        ("odd", 1),
    ]


@pytest.mark.parametrize("method", ["gmm", "likelihood"])
@pytest.mark.parametrize("support", [[1.5], [1, 3], [-2, 1, 4]])
def test_select_k(support, method):
    K = len(support)
    design = ccrm.Design(support, np.full(K, 1 / K), x=lambda rng, n: rng.uniform(-2, 2, n))
    selection = ccrm.select_k(FORMULA, ccrm.simulate(design, 10_000), "x", method=method)
    assert (selection.K, selection.best.K) == (K, (K,))
    if method == "gmm":
        assert {result.order for result in selection.results.values()} == {5}


@pytest.mark.slow
def test_select_k_for_each_slope():
    design = ccrm.Design([(1,), (0.5, 2)], [[0.4, 0.6]])
    selection = ccrm.select_k(
        "y ~ x1 + x2 + z1 + z2",
        ccrm.simulate(design, 3000),
        ["x1", "x2"],
        K_max=2,
        method="likelihood",
        intervals="wald",
    )
    assert selection.K == selection.best.K == (1, 2) and selection.results[2].K == (2, 2)
    assert "Chosen: K = (1, 2)" in repr(selection)


def test_the_bootstrap_test_of_k():
    def run(support, **options):
        data = ccrm.simulate(ccrm.Design(support, np.full(len(support), 1 / len(support))), 600)
        options = {"K_max": 2, "method": "likelihood", "replications": 39} | options
        return ccrm.select_k(FORMULA, data, "x", **options).tests[1]

    assert run([1, 3]).pvalue == 1 / 40
    assert run([1.5]) == run([1.5]) and run([1.5]).pvalue > 0.05
    with pytest.raises(ccrm.SpecificationError, match="draws from a fitted density"):
        run([1.5], method="gmm")
