"""The solver for crossed levels, against dense linear algebra; and what fixed effects cost."""

import tracemalloc

import numpy as np
import pandas as pd
import pyfixest
import pytest
from cases import two_slopes
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import sparse

import ccrm
from ccrm.data.sample import Grouping
from ccrm.sums import levels
from ccrm.sums.effects import Projection


def groupings(rng, sizes, n, islands):
    island = rng.integers(islands, size=n)
    coded = (pd.factorize(rng.integers(size, size=n) * islands + island) for size in sizes)
    return [Grouping(*pair) for pair in coded]


@given(
    seed=st.integers(0, 10_000),
    sizes=st.lists(st.integers(1, 60), min_size=1, max_size=3),
    islands=st.integers(1, 3),
    factorised=st.sampled_from([0, 200]),
)
def test_the_projection_is_least_squares_on_dummies(seed, sizes, islands, factorised):
    rng = np.random.default_rng(seed)
    weights, columns = rng.uniform(0.1, 3, 300), rng.normal(size=(2, 300))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(levels, "_MOST_FACTORISED", factorised)
        projection = Projection(groupings(rng, sizes, 300, islands), weights)
        fitted = projection.dummies @ projection.coefficients(columns)
    dummies, roots = projection.dummies.toarray(), np.sqrt(weights)[:, None]
    coefficients, _, rank, _ = np.linalg.lstsq(dummies * roots, columns.T * roots, rcond=1e-10)
    assert_allclose(fitted, dummies @ coefficients, atol=1e-6)
    counted = 1 + sum(projection.free_levels())
    assert counted == rank if len(sizes) < 3 else counted >= rank


@pytest.mark.parametrize("size", [5, 500])
def test_a_matrix_that_is_not_definite_is_noticed(size):
    ones = np.ones(size)
    matrix = sparse.diags_array([ones[1:], ones, ones[1:]], offsets=[-1, 0, 1])
    with pytest.raises(levels.NotDefinite):
        levels.LevelSolver(matrix).solve(np.sin(np.arange(size) ** 2))


def test_workers_firms_and_years_match_pyfixest():
    rng, data = np.random.default_rng(0), two_slopes(30_000, unit_size=15)
    moves = (rng.random(len(data)) < 0.05) | (data.index % 15 == 0)
    data["firm"] = rng.integers(400, size=len(data))[moves.cumsum()]
    data["year"] = data.index % 15
    data["x"] += data["firm"] / 200
    data["y"] += np.sin(data["firm"]) + data["year"]
    formula = "y ~ x + z | id + firm + year"
    theirs, ours = pyfixest.feols(formula, data, vcov="hetero"), ccrm.fit(formula, data, "x")
    assert ours.nobs == len(theirs.resid())
    assert_allclose(ours.ols[["x", "z"]], theirs.coef(), rtol=1e-5)
    assert_allclose(ours.ols_se[["x", "z"]], theirs.se(), rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"unit": "id"}, {"censored": (-4, None)}])
def test_the_likelihood_iterates_to_what_it_would_factorise(options, monkeypatch):
    rng, data = np.random.default_rng(1), two_slopes(3000, unit_size=3).eval("y = y.clip(-4)")
    data["g"], data["h"] = rng.integers(30, size=(2, len(data)))
    model = {"random": "x", "method": "likelihood", "intervals": "wald", **options}
    factorised = ccrm.fit("y ~ x + z | g + h", data, **model)
    monkeypatch.setattr(levels, "_MOST_FACTORISED", 0)
    assert_allclose(
        ccrm.fit("y ~ x + z | g + h", data, **model).tidy(), factorised.tidy(), 1e-4, 1e-8
    )


def test_small_groups_are_refused_before_anything_is_solved(monkeypatch):
    monkeypatch.delattr(levels.LevelSolver, "solve")
    data = two_slopes(20_000)
    data["g"], data["h"] = np.random.default_rng(0).integers(5000, size=(2, len(data)))
    with pytest.raises(ccrm.IdentificationError, match="rows on average"):
        ccrm.fit("y ~ x | g + h", data, "x")


def test_memory_does_not_grow_with_the_pairs_of_long_units(monkeypatch):
    monkeypatch.setattr("ccrm.estimators.effects.differences._PIECE", 1 << 17)
    peaks = []
    for size in (10, 10, 100):  # the first compiles
        data = two_slopes(10_000, unit_size=size)
        tracemalloc.start()
        ccrm.fit("y ~ x + z | id", data, "x", unit="id")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.5 * peaks[1]
