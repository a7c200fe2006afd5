"""The likelihood's search by stages, and data in pieces."""

import math
import tracemalloc
from dataclasses import replace
from unittest import mock

import dask.dataframe as dd
import numpy as np
import pytest
from cases import FORMULA, fit
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import ccrm
from ccrm.estimators.likelihood.evaluation.objective import Likelihood
from ccrm.estimators.likelihood.reporting import record as report
from ccrm.estimators.likelihood.reporting.covariance import Kind
from ccrm.estimators.likelihood.search.newton import maximise
from ccrm.estimators.likelihood.search.normals import misfit

PANEL = ccrm.Design(
    [1, 2], [0.4, 0.6], types=True, intercept=(0, 1), shares=[[0], [1]], unit_size=7
)
TYPES = {
    "random": ["Intercept", "x"],
    "types": 2,
    "shares": "w1",
    "unit": "unit",
    "method": "likelihood",
}


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch, tmp_path):
    monkeypatch.setattr("ccrm.data.files._CHUNK_CELLS", 100_000)
    monkeypatch.chdir(tmp_path)


def assert_close(left, right, within=0.01):
    assert left.nobs == right.nobs and left.n_clusters == right.n_clusters
    assert ((left.params - right.params).abs() < within * right.std_errors).all()
    assert_allclose(left.std_errors, right.std_errors, rtol=within)


def search_on_all_rows(monkeypatch):
    monkeypatch.setattr("ccrm.estimators.likelihood.search.subsamples.FIRST_ROWS", 10**9)
    monkeypatch.setattr("ccrm.estimators.likelihood.search.stages.binned", lambda *_: None)


def test_any_row_order_and_any_source_give_one_answer():
    data = ccrm.simulate(ccrm.paper_design(), 70_000)
    data = data.assign(w=1.0 + data.index % 3, c=data.index % 1001)
    options = {"method": "likelihood", "weights": "w", "cluster": "c"}
    base, ordered = fit(data, **options), data.sort_values("y", ignore_index=True)
    ordered.to_parquet("d.parquet")
    assert_close(fit(ordered, **options), base)
    assert_close(fit(ccrm.scan("d.parquet"), **options), base)
    settings = {"n_workers": 2, "processes": False, "dashboard_address": None}
    with LocalCluster(**settings, protocol="tcp", host="127.0.0.1") as cluster, Client(cluster):
        assert_close(fit(dd.from_pandas(ordered, 3), **options), base)


def test_the_stages_end_where_the_full_search_does(monkeypatch):
    """With a 1% category, and dummies of which a subsample sees a row or none."""
    data = ccrm.simulate(ccrm.Design([1, 5], [0.99, 0.01]), 100_000).sort_values(
        "x", ignore_index=True
    )
    data["g"] = np.where(data.index % 5000 < 3, data.index % 5000 + 1, 0)
    data["h"] = np.where(data.index % 2000 < 30, data.index % 2000 + 1, 0)
    for formula in (FORMULA + " + C(g)", FORMULA + " + C(h)"):
        staged = fit(data, formula, method="likelihood", normals=2)
        assert abs(staged.params["b_2"] - 5) < 4 * staged.std_errors["b_2"] < 0.5
        with monkeypatch.context() as patch:
            search_on_all_rows(patch)
            assert_close(staged, fit(data, formula, method="likelihood", normals=2))


def test_few_distinct_rows():
    design = ccrm.Design([1, 4], [0.5, 0.5], gamma=(), x=lambda rng, n: rng.integers(5, size=n))
    data = ccrm.simulate(design, 90_000).round()
    counted = data.value_counts().reset_index()
    options = {"formula": "y ~ x", "method": "likelihood", "normals": 1}
    assert_close(
        fit(data, **options), fit(counted, **options, weights="count", weight_type="frequency")
    )


@pytest.mark.parametrize("n", [3000, 63_000])
def test_units_across_pieces(n):
    data = ccrm.simulate(PANEL, n)
    data.loc[::50, "unit"] = np.nan
    data.to_parquet("d.parquet")
    base = fit(data, **TYPES, normals=1, starts=1)
    sources = [ccrm.scan("d.parquet"), *[dd.from_pandas(data, 17)] * (n < 5000)]
    for source in sources:
        found = fit(source, **TYPES, normals=1, starts=1)
        assert_close(found, base)
        assert found.n_dropped == base.n_dropped == n // 50


def test_units_that_lie_apart_are_refused():
    data = ccrm.simulate(PANEL, 3000).sample(frac=1, random_state=0, ignore_index=True)
    with pytest.raises(ccrm.DataError, match="must lie together"):
        fit(dd.from_pandas(data, 3), **TYPES)


def test_groups_selection_and_comparison_stream(d, monkeypatch):
    d["g"] = np.where(d.i < 2000, "large", np.where(d.a, "one", "two"))
    d.loc[0, "g"] = None
    d.to_csv("d.csv", index=False)
    monkeypatch.setattr("ccrm.data.groups._HELD_CELLS", 6000)
    base = ccrm.fit_groups(FORMULA, d, "x", by="g", method="optimal")
    for source in (ccrm.scan("d.csv"), dd.from_pandas(d, 4)):
        found = ccrm.fit_groups(FORMULA, source, "x", by="g", method="optimal")
        assert list(found) == list(base) and found.n_ungrouped == 1
        for group in base:
            assert_allclose(found[group].params, base[group].params, rtol=1e-6)
    d.to_parquet("d.parquet")
    for run in (
        lambda s: ccrm.select_k(FORMULA, s, "x", K_max=2, method="likelihood"),
        lambda s: ccrm.compare("y ~ x + z1", s, "x"),
    ):
        assert_allclose(run(ccrm.scan("d.parquet")).table["criterion"], run(d).table["criterion"])


@pytest.mark.slow
def test_no_second_copy_of_the_data():
    arrays = ccrm.paper_design()._draw(2_000_000, np.random.default_rng(0))[:3]
    tracemalloc.start()
    ccrm.fit_arrays(*arrays, method="likelihood", normals=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.4 * sum(array.nbytes for array in arrays)


@pytest.mark.slow
def test_intervals_allow_for_the_bias_from_a_jump_in_the_density():
    design = ccrm.Design([0.5, 1.3], [0.3, 0.7], u=lambda rng, x: 1 - rng.exponential(size=len(x)))
    with mock.patch.object(report, "covariance", wraps=report.covariance) as spy:
        result = fit(ccrm.simulate(design, 400_000), method="likelihood")
    assert "scale_at_floor" in {finding.code for finding in result.diagnostics}
    chosen = ["pi_1", "b_1", "b_2"]
    assert ((result.params[chosen] - [0.3, 0.5, 1.3]).abs() < 3 * result.std_errors[chosen]).all()

    # What is added is the square of the maximum's derivative in the log of the floor.
    likelihood, point, meat, _ = spy.call_args.args
    point = maximise(likelihood, likelihood.at(point.model, point.theta), 1e-10).point
    higher, lower = (replace(likelihood, floor=likelihood.floor * np.exp(h)) for h in (1e-3, -1e-3))
    ends = []
    for moved in (higher, lower):
        theta = point.theta.copy()
        theta[point.model.log_scales][likelihood.at_floor(point)] = math.log(moved.floor)
        ends.append(maximise(moved, moved.at(point.model, theta), 1e-10)[0].theta)
    slopes = point.model.coefficients
    with_bias = report.covariance(likelihood, point, meat, Kind.ENVELOPE).matrix[slopes, slopes]
    with mock.patch.object(Likelihood, "at_floor", return_value=np.zeros(1, bool)):
        without = report.covariance(likelihood, point, meat, Kind.ENVELOPE).matrix[slopes, slopes]
    derivative = (ends[0] - ends[1])[slopes] / 2e-3
    assert_allclose(with_bias - without, np.outer(derivative, derivative), rtol=0.02)


@pytest.mark.slow
def test_a_normal_at_the_floor_does_not_hide_anothers_misfit():
    """On this sample, splitting only the worst normal leaves a second with a misfit of 199."""
    data = ccrm.simulate(ccrm.paper_design("categorical_u"), 10**6, seed=102)
    with mock.patch.object(report, "covariance", wraps=report.covariance) as spy:
        fit(data, method="likelihood")
    likelihood, point, *_ = spy.call_args.args
    pinned = likelihood.at_floor(point)
    assert misfit(point)[~pinned].max() < 3 * math.log(len(data)) < misfit(point)[pinned].max()
