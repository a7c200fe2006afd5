"""Designs and the Monte Carlo runner."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ccrm
from ccrm.studies import montecarlo
from ccrm.studies.paper_tables import replicate

DESIGN = ccrm.paper_design()


@pytest.mark.parametrize(
    ("name", "x_mean", "x_square", "u_square", "u_cube"),
    [
        ("baseline", 0, 1, 1, 0),
        ("categorical_x", 0.25, 0.875, 1, 0),
        ("categorical_u", 0, 1, 1.5, 1),
        ("idiosyncratic_0.50", 0, 1, 1, 0),
        ("heteroskedastic", 0, 1, 1, 0),
    ],
)
@pytest.mark.slow
def test_designs_have_their_population_moments(name, x_mean, x_square, u_square, u_cube):
    d = ccrm.simulate(ccrm.paper_design(name, "low"), 400_000, slopes=True)
    u = d.y - 0.25 - d.x * d.beta - d.z1 - d.z2
    for values, expected in [
        (d.x, x_mean),
        (d.x**2, x_square),
        (u**2, u_square),
        (u**3, u_cube),
        (d.beta, 1.0915),
        ((d.z2 - d.x) ** 2, 2),
    ]:
        assert abs(values.mean() - expected) < 4.5 * values.sem()


def test_bad_designs():
    for build, message in [
        (lambda: ccrm.Design([1, 2], [0.5, 0.6]), "add up to one"),
        (lambda: ccrm.Design([2, 1], [0.5, 0.5]), "ascending"),
        (lambda: ccrm.Design([[1, 2], [1, 2]], [0.5, 0.5]), "shape"),
        (lambda: ccrm.paper_design("basline"), "Did you mean 'baseline'"),
        (lambda: ccrm.simulate(ccrm.Design([1], [1], u=lambda rng, x: 0.0), 9), "returned shape"),
        (lambda: ccrm.montecarlo(DESIGN, 5, 3), "Every replication failed.*Too few rows"),
    ]:
        with pytest.raises(ccrm.CCRMError, match=message):
            build()


def test_the_same_results_on_any_workers():
    design = ccrm.Design([1, 2], [0.5, 0.5], u=lambda rng, x: rng.normal(size=len(x)))
    serial = ccrm.montecarlo(design, 500, 120, workers=1)
    assert serial.estimates.equals(ccrm.montecarlo(design, 500, 120, workers=2).estimates)
    with ThreadPoolExecutor(3) as pool:
        assert serial.std_errors.equals(ccrm.montecarlo(design, 500, 120, executor=pool).std_errors)


def test_an_interrupted_run_resumes(tmp_path, monkeypatch):
    whole, original, seen = (
        ccrm.montecarlo(DESIGN, 300, 160, workers=1),
        montecarlo.run_trial,
        [],
    )

    def interrupted(*arguments):
        seen.append(arguments[-1])
        if len(seen) == 120:
            raise KeyboardInterrupt
        return original(*arguments)

    monkeypatch.setattr(montecarlo, "run_trial", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ccrm.montecarlo(DESIGN, 300, 160, workers=1, checkpoint=tmp_path)
    next(tmp_path.glob("*/0.json")).write_text("[[")
    resumed = ccrm.montecarlo(DESIGN, 300, 160, workers=1, checkpoint=tmp_path)
    assert seen[120:] == [*range(50), *range(100, 160)]
    assert resumed.estimates.equals(whole.estimates) and resumed.codes == whole.codes
    other = ccrm.montecarlo(ccrm.paper_design("categorical_u"), 300, 50, checkpoint=tmp_path)
    assert not other.estimates.equals(whole.estimates[:50])


def test_degenerate_and_failed_replications_are_counted():
    def sometimes_constant(rng, n):
        return rng.normal(size=n) * (rng.random() > 0.1)

    run = ccrm.montecarlo(
        ccrm.Design([1, 1.5], [0.5, 0.5], x=sometimes_constant), 100, 100, workers=1
    )
    assert run.failures and run.n_degenerate and len(run.estimates) == 100
    row, errors = run.table().loc["b_1"], run.estimates["b_1"].dropna() - 1
    assert row.no_se == len(run.failures) + run.n_degenerate
    assert_allclose([row.bias, row.rmse], [errors.mean(), np.sqrt((errors**2).mean())])
    assert f"{run.n_degenerate} degenerate, {len(run.failures)} failed" in run.summary()


def test_power_starts_at_the_size():
    run = ccrm.montecarlo(DESIGN, 3000, 100, workers=1)
    assert run.power("b_2", [2, 3]).tolist() == [run.table().loc["b_2", "size"], 1]
    assert len(run.plot_power().axes) == 3


def test_least_squares_matches_the_papers_table():
    rows = replicate(["mc_bias_rmse_gamma"], [2000], 200, workers=1)
    assert len(rows) == 18
    assert ((rows["our_rmse"] - rows["rmse"]).abs() < 4 * rows["our_rmse_se"]).all()


@pytest.mark.parametrize(
    "part",
    [{"x": [1, 2]}, {"u": None}, {"z": 3}, {"gamma": 3}, {"gamma": [np.nan]}, {"intercept": "a"}],
)
def test_a_wrong_part_of_a_design_is_named(part):
    with pytest.raises(ccrm.SpecificationError, match=rf"\b{next(iter(part))} (must be )?a"):
        ccrm.Design([1, 2], [0.5, 0.5], **part)
