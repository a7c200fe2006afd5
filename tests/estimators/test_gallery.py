"""Custom systems go wherever the built-in model does. The gallery's examples are the cases."""

import pickle
import runpy
from functools import cache

import dask.dataframe as dd
import maketables
import numpy as np
import pytest
import sympy as sp
from cases import FORMULA, ROOT
from numpy.testing import assert_allclose

import ccrm
import momentgen

NAMES = sorted(path.stem for path in (ROOT / "examples/gallery").glob("*.py"))


@cache
def example(name):
    found = runpy.run_path(ROOT / f"examples/gallery/{name}.py")
    return found["system"], found["draw"], found["options"], found["truth"]


@pytest.mark.parametrize("name", NAMES)
def test_from_formula_to_table(name, tmp_path):
    system, draw, options, truth = example(name)
    assert not ccrm.identify(system).not_identified
    result = ccrm.fit_system(
        pickle.loads(pickle.dumps(system)), draw(np.random.default_rng(0), 10_000), **options
    )
    assert result.wald_test([f"{label} = {value}" for label, value in truth.items()]).pvalue > 1e-3

    run = ccrm.montecarlo(draw, 4000, 100, system=system, truth=truth, workers=2, **options)
    table = run.table()
    assert set(table.index) == set(truth) and not run.failures and not run.n_degenerate
    assert (table.bias.abs() < 0.5 * table.rmse).all() and (
        table.rmse < 0.3 * table["true"].abs()
    ).all()
    assert table["size"].mean() < 0.12 and run.rejection_rates()["j_test"] < 0.15

    assert f"{result.params['b_2']:.4f}" in str(ccrm.table([result]))
    result.save(tmp_path / "fit.json")
    loaded = ccrm.load(tmp_path / "fit.json")
    assert loaded.cov.equals(result.cov) and loaded.summary() == result.summary()


@pytest.mark.parametrize("name", ["variance_by_control", "endogenous_regressor"])
def test_pieces_groups_and_the_bootstrap(name, tmp_path):
    system, draw, options, _ = example(name)
    data = draw(np.random.default_rng(1), 6000).assign(g=np.arange(6000) % 2)
    base = ccrm.fit_system(system, data, **options)
    data.to_parquet(tmp_path / "d.parquet")
    for source in (ccrm.scan(tmp_path / "d.parquet"), dd.from_pandas(data, 3)):
        assert_allclose(ccrm.fit_system(system, source, **options).tidy(), base.tidy(), 1e-5, 1e-7)
    arguments = options | {"system": system} if options else {"formula": system}
    groups = ccrm.fit_groups(data=data, by="g", **arguments)
    assert_allclose(groups[1].params, ccrm.fit_system(system, data[data.g == 1], **options).params)
    groups.save(tmp_path / "groups.json")
    assert repr(ccrm.load(tmp_path / "groups.json")) == repr(groups)
    draws = ccrm.bootstrap(data=data, replications=60, **arguments)
    chosen = ["pi_1", "b_1", "b_2"]
    assert_allclose(draws.std_errors[chosen], base.std_errors[chosen], rtol=0.35)
    assert f"{base.params['b_1']:.3f}" in maketables.ETable([base]).make(type="tex")


def test_a_column_is_not_taken_for_a_parameter(sample):
    model, (z1, s0, s1) = momentgen.derive(2), sp.symbols("z1 s0 s1")
    system = model.system().restrict({model.sigma[2]: s0 + s1 * z1**2})
    with pytest.raises(ccrm.SpecificationError, match=r"pass data=\[z1\]"):
        ccrm.fit_system(system, sample, formula=FORMULA, random="x")
    with pytest.raises(ccrm.SpecificationError, match="Leave K out"):
        ccrm.bootstrap(FORMULA, sample, "x", system=model.system(), K=3)


def test_identification_names_the_parameters():
    y, x, a, b, c = sp.symbols("y x a b c")
    report = ccrm.identify(
        momentgen.MomentSystem(
            [x**s * (y - a - b * sp.exp(c) * x) for s in range(4)], [y, x], [a, b, c]
        )
    )
    assert (report.moment_parameters, report.moment_rank, report.undecided) == (3, 2, ("a",))
    assert report.not_identified[0].startswith("b, c;") and "cells" not in str(report)
    pair = momentgen.derive(2, p=2)
    independent = ccrm.identify(
        pair.system().restrict(pair.independent_slopes(), simplexes=pair.marginals)
    )
    assert (independent.moment_parameters, independent.moment_rank) == (9, 9)


def test_a_system_prints_and_checks_its_order():
    system = example("endogenous_regressor")[0]
    shown = repr(system)
    assert "ordered: b_1 <= b_2" in shown
    assert "R_1 = x - k0 - k1 w" in shown and "g[first stage] = R_1" in shown
    with pytest.raises(ccrm.SpecificationError, match="be no probability"):
        system.restrict({}, ordered=[system.parameters[:2]])
