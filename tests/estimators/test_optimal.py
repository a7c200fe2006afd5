"""GMM with optimal instruments, and the guard's verdict on the paper's intervals."""

import re

import dask.dataframe as dd
import numpy as np
import pytest
from cases import assert_same, codes, fit, population
from numpy.testing import assert_allclose
from plain import plain_optimal

import ccrm
from ccrm.data.arrays import from_arrays
from ccrm.estimators.moments import optimal
from ccrm.estimators.moments.working_law import Law, expected_sums
from ccrm.sums.statistics import summarise
from momentgen.runtime import model_kernel, specify


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("clustered", [False, True])
def test_against_a_plain_implementation(d, weighted, clustered, monkeypatch):
    rounds, flat = [], optimal.flat
    monkeypatch.setattr(optimal, "flat", lambda *given: rounds.append(given) or flat(*given))
    weights, cluster = (
        1.0 + d.k.to_numpy() if weighted else None,
        d.i.to_numpy() % 300 if clustered else None,
    )
    d["x"] += 2
    ours = fit(
        d.assign(y=(y := d.y + 2 * (1 + d.a))), method="optimal", weights=weights, cluster=cluster
    )
    law, _, polynomials = rounds[-1]
    values, errors, j = plain_optimal(
        y.to_numpy(), d.x.to_numpy(), d[["z1", "z2"]].to_numpy(), law, polynomials, weights, cluster
    )
    chosen = ["pi_1", "b_1", "b_2"]
    assert_allclose(ours.params[chosen], values, rtol=1e-6)
    assert_allclose(ours.std_errors[chosen], errors, rtol=1e-6)
    assert_allclose(ours.j_test.stat, j, rtol=1e-6)
    assert (ours.j_test.df, ours.method, ours.S) == (3, "optimal", None)


@pytest.mark.parametrize(
    ("support", "table"),
    [
        ([[1.5]], [1.0]),
        ([[-1, 0.2, 1]], [0.2, 0.5, 0.3]),
        ([[0.5, 1.5], [0, 2]], [[0.3, 0.2], [0.1, 0.4]]),
    ],
)
def test_population_moments(support, table):
    result, _ = population(support, table, method="optimal")
    assert_allclose(np.concatenate(result.support), np.concatenate(support), atol=1e-6)
    assert_allclose(result.probabilities, table, atol=1e-6)


def test_a_binary_regressor():
    design = ccrm.Design([1, 3], [0.3, 0.7], x=lambda rng, n: rng.integers(2, size=n))
    found = fit(ccrm.simulate(design, 20_000), method="optimal")
    assert (
        abs(found.params[["pi_1", "b_1", "b_2"]] - [0.3, 1, 3])
        < 4 * found.std_errors[["pi_1", "b_1", "b_2"]]
    ).all()
    assert found.j_test.df == 0 and found.std_errors["b_1"] < 0.1


def test_frequencies_dummies_and_pieces(d, tmp_path, monkeypatch):
    expanded = fit(d.loc[d.index.repeat(d.k)], method="optimal")
    assert_same(fit(d, method="optimal", weights="k", weight_type="frequency"), expanded, 1e-7)
    options = {"formula": "y ~ x + z1 + z2 + C(i % 30)", "method": "optimal", "cluster": "c"}
    sparse = fit(d := d.assign(c=d.i % 301), **options)
    d.to_parquet(tmp_path / "d.parquet")
    monkeypatch.setattr("ccrm.data.files._CHUNK_CELLS", 5000)
    for source in (ccrm.scan(tmp_path / "d.parquet"), dd.from_pandas(d, 3)):
        assert_same(fit(source, **options), sparse, 1e-7)
    monkeypatch.setattr("ccrm.data.model_matrix._MOST_DENSE_DUMMIES", 99)
    assert_same(fit(d, **options), sparse, 1e-7)


def test_it_beats_the_papers_estimator_and_holds_its_level():
    design = ccrm.paper_design(distribution="three")
    paper, ours = (
        ccrm.montecarlo(design, 10_000, 50, method=m, workers=1) for m in ("gmm", "optimal")
    )
    chosen = ["pi_1", "pi_2", "b_1", "b_2", "b_3"]
    assert (ours.table().rmse < 0.7 * paper.table().rmse)[chosen].all()
    assert ours.table()["size"][chosen].mean() < 0.08 < 0.2 < paper.table()["size"][chosen].mean()
    assert all(paper.codes)


def test_expected_sums_are_those_of_the_population():
    x, u = (v.ravel() for v in np.meshgrid(np.linspace(-1, 3, 9) ** 2, [-2.0, 0.5, 1.5]))
    rows = from_arrays(np.r_[x + u, 3 * x + u], np.r_[x, x])
    statistics = summarise(rows, model_kernel(specify(2)), 1)
    sd, slopes = statistics.first.scale[0], np.array([-1, 1]) / statistics.slope_units
    law = Law(
        np.full(2, 0.5),
        np.outer(slopes, [*statistics.centre, 1]),
        [np.mean((u / sd) ** k) for k in range(7)],
    )
    size = len(statistics.kernel.sums)
    assert_allclose(
        expected_sums(law, statistics.kernel, statistics.sums), statistics.sums[:size], atol=1e-10
    )


def test_small_sample_gives_the_factor_and_only_where_it_is_large(d):
    (message,) = (found.message for found in fit(d).diagnostics if found.code == "small_sample")
    assert '"optimal"' in message and float(re.search(r"up to ([\d.]+) times", message)[1]) > 1.15
    bounded = ccrm.Design(
        [1, 3],
        [0.5, 0.5],
        x=lambda rng, n: rng.uniform(-2, 2, n),
        u=lambda rng, x: rng.normal(size=len(x)),
    )
    assert "small_sample" not in codes(fit(ccrm.simulate(bounded, 3000)))


def test_it_refuses_s(d):
    with pytest.raises(ccrm.SpecificationError, match="Leave S out"):
        fit(d, method="optimal", S=5)
