"""Custom systems: the coverage of their intervals, and their speed. And `precision`."""

import os
import runpy
import time
import warnings
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import sympy as sp
from cases import ERRORS, RESULTS, TYPES, main, repeat
from timing import medians

import ccrm
import momentgen

SEED = int(os.environ.get("SEED", 24))
REPLICATIONS = int(os.environ.get("REPLICATIONS", 500))
N = 2000
GALLERY = Path(__file__).parents[1] / "examples/gallery"
FORMULA = {"formula": "y ~ x + z1 + z2", "random": "x"}


def _weak_instruments(count: int, concentration: float) -> SimpleNamespace:
    """Linear IV, with a correlation of 0.95 between the two errors."""
    (y, x, a, b), w = sp.symbols("y x a b"), sp.symbols(f"w:{count}")

    def draw(rng: np.random.Generator, n: int) -> pd.DataFrame:
        instruments, (v, noise) = rng.normal(size=(count, n)), rng.normal(size=(2, n))
        x = instruments.sum(axis=0) * (concentration / count / n) ** 0.5 + v
        columns = {"y": x + 0.95 * v + 0.31 * noise, "x": x}
        return pd.DataFrame(columns | {str(s): c for s, c in zip(w, instruments, strict=True)})

    system = momentgen.MomentSystem([s * (y - a - b * x) for s in (1, *w)], [y, x, *w], [a, b])
    return SimpleNamespace(system=system, draw=draw, options={}, truth={"a": 0, "b": 1})


def _weak_control_function() -> SimpleNamespace:
    """The gallery's endogenous regressor, with a first-stage F of about 3."""
    case = SimpleNamespace(**runpy.run_path(str(GALLERY / "endogenous_regressor.py")))

    def draw(rng: np.random.Generator, n: int) -> pd.DataFrame:
        w, v = rng.uniform(-2, 2, (2, n))
        x = 0.04 * w + v
        y = np.where(rng.random(n) < 0.4, 1, 3) * x + 0.8 * v + rng.normal(size=n)
        return pd.DataFrame({"y": y, "x": x, "w": w})

    case.draw, case.truth = draw, case.truth | {"k1": 0.04}
    return case


WEAK = {
    "1 weak instrument": partial(_weak_instruments, 1, 2),
    "5 weak instruments": partial(_weak_instruments, 5, 5),
    "endogenous_regressor, weak": _weak_control_function,
}
_CASES: dict[str, SimpleNamespace] = {}


def _case(name: str) -> SimpleNamespace:
    if name not in _CASES:
        path = str(GALLERY / f"{name}.py")
        _CASES[name] = WEAK[name]() if name in WEAK else SimpleNamespace(**runpy.run_path(path))
    return _CASES[name]


def _covers(name: str, i: int) -> list:
    """For each parameter: whether its set covers, whether Wald's does, and their lengths' ratio."""
    warnings.simplefilter("ignore")
    case = _case(name)
    data = case.draw(np.random.default_rng([SEED, i]), N)
    fit = ccrm.fit_system(case.system, data, threads=1, **case.options)
    is_flagged = any(finding.code == "weak_identification" for finding in fit.diagnostics)
    rows = []
    for label, value in case.truth.items():
        pieces, margin = fit.confidence_set(label), 1.959964 * fit.std_errors[label]
        length = sum(upper - lower for lower, upper in pieces) / (2 * margin)
        covers = any(lower <= value <= upper for lower, upper in pieces)
        rows.append([label, covers, abs(fit.params[label] - value) < margin, length, is_flagged])
    return rows


def coverage() -> None:
    tables = []
    for name in [*sorted(path.stem for path in GALLERY.glob("*.py")), *WEAK]:
        runs = repeat(partial(_covers, name), REPLICATIONS)
        how = {"coverage": "mean", "wald_coverage": "mean", "length": "median", "flagged": "mean"}
        rows = pd.DataFrame([row for run in runs for row in run], columns=["parameter", *how])
        table = rows.groupby("parameter", sort=False).agg(how).round(3)
        print(name, table.to_dict("list"), flush=True)
        tables.append(table.reset_index().assign(system=name))
        pd.concat(tables).to_csv(RESULTS / "systems.csv", index=False)


def _seconds(task) -> float:
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def trying_ideas() -> None:
    """Run it with an empty CCRM_CACHE_DIR, so that each changed system is new."""
    warnings.simplefilter("ignore")
    model, data = momentgen.derive(K=2), ccrm.simulate(ccrm.paper_design(), 10_000)
    (x,), mean = model.x, model.conditional_moment(1) - model.y

    def with_slope(value: float) -> None:
        ccrm.fit_system(model.system().restrict({model.b[0][0]: value}), data, **FORMULA)

    with_slope(1)
    times = [_seconds(partial(with_slope, value)) for value in np.linspace(0.8, 1.2, 100)]
    print(f"another number: median {np.median(times):.3f} s, at most {max(times):.3f} s")
    changed = [x**4 * mean, x**5 * mean, x * model.conditions[3, 1], x * model.conditions[2, 2]]
    fits = [partial(ccrm.fit_system, model.system().add([g]), data, **FORMULA) for g in changed]
    print("another condition:", [round(_seconds(fit), 2) for fit in fits])
    for path in sorted(GALLERY.glob("*.py")):
        case = _case(path.stem)
        sample = case.draw(np.random.default_rng(SEED), N)
        fit = partial(ccrm.fit_system, case.system, sample, **case.options)
        print(f"{path.stem}: first {_seconds(fit):.1f} s, then {_seconds(fit):.2f} s")


def against_statsmodels() -> None:
    """Its GMM gets the same conditions and start, and makes one minimisation, as suffices."""
    from scipy.special import expit
    from statsmodels.sandbox.regression.gmm import NonlinearIVGMM

    rng, (y, *x), b = np.random.default_rng(SEED), sp.symbols("y x1:4"), sp.symbols("b:4")
    design = np.column_stack([np.ones(1_000_000), rng.normal(size=(1_000_000, 3))])
    index, symbolic = design @ [0.3, 0.5, -0.4, 0.2], b[0] + sum(map(sp.Mul, b[1:], x))
    models = {
        "logit": (rng.random(len(index)) < expit(index), 1 / (1 + sp.exp(-symbolic)), expit),
        "Poisson": (rng.poisson(np.exp(index)), sp.exp(symbolic), np.exp),
    }
    for name, (outcome, mean, link) in models.items():
        data = pd.DataFrame(np.column_stack([outcome, design[:, 1:]]), columns=map(str, (y, *x)))
        system = momentgen.MomentSystem([w * (y - mean) for w in (1, *x)], [y, *x], b)

        def theirs(outcome=outcome, link=link) -> np.ndarray:
            peer = NonlinearIVGMM(outcome * 1.0, design, design, lambda b, x: link(x @ b))
            found = peer.fit(np.zeros(4), maxiter=1, optim_args={"disp": 0})
            return np.array([found.params, found.bse])

        ours = partial(ccrm.fit_system, system, data)
        gap = np.abs(ours().params - theirs()[0]) / ours().std_errors
        times = medians({"ours": ours, "theirs": theirs}, 1)
        print(name, times, f"{times['theirs'] / times['ours']:.1f} times; gap {gap.max():.2g} s.e.")


LABELS = ["pi_1", "b_1", "b_2"]
PUBLISHED = {  # root n times the standard errors in one sample of four million rows
    "GMM, S = 4": ({}, [3.05, 3.54, 3.68]),
    "GMM, S = 6": ({"S": 6}, [3.02, 3.43, 3.55]),
    "optimal": ({"method": "optimal"}, [2.99, 3.39, 3.49]),
    "likelihood": ({"method": "likelihood"}, [1.85, 2.23, 2.22]),
}


def precision_times() -> None:
    warnings.simplefilter("ignore")
    for name, (options, expected) in PUBLISHED.items():
        task = partial(ccrm.precision, ccrm.paper_design(), 10_000, **options)
        found = np.array([100 * task(seed=seed)["std_error"][LABELS] for seed in range(6)])
        print(name, found[0].round(2), (found[0] / expected).round(3), f"{_seconds(task):.2f} s")
        print("  over six seeds:", found.mean(axis=0).round(2), found.std(axis=0, ddof=1).round(3))
    for path in sorted(GALLERY.glob("*.py")):
        case = _case(path.stem)
        task = partial(ccrm.precision, case.draw, 4000, system=case.system, **case.options)
        task()
        print(path.stem, f"{_seconds(task):.2f} s")


def _uniform(rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.uniform(-2, 2, n)


def precision_against_simulations() -> None:
    skewed = ccrm.Design([0.5, 2], [0.3, 0.7], x=_uniform, u=ERRORS["skewed"])
    cases = {
        "uniform x, skewed u, GMM": (skewed, 50_000, {}),
        "low variance, optimal": (
            ccrm.paper_design(distribution="low"),
            100_000,
            {"method": "optimal"},
        ),
        "types, likelihood": (TYPES, 10_000, {"method": "likelihood"}),
    }
    for name, (design, n, options) in cases.items():
        run = ccrm.montecarlo(design, n, 8 * REPLICATIONS, seed=SEED, progress=False, **options)
        ratios = (
            ccrm.precision(design, n, **options)["std_error"][LABELS] / run.estimates[LABELS].std()
        )
        print(name, ratios.round(3).tolist(), flush=True)
    warnings.simplefilter("ignore")
    close = ccrm.Design([1, 1.3], [0.5, 0.5], x=_uniform, u=ERRORS["normal"])
    run = ccrm.montecarlo(close, 10_000, 2 * REPLICATIONS, seed=SEED, progress=False)
    power = ccrm.precision(close, 10_000).loc["homogeneity", "power"]
    print(f"power {power:.3f}, simulated {run.rejection_rates()['homogeneity_test']:.3f}")


if __name__ == "__main__":
    main(
        coverage, trying_ideas, against_statsmodels, precision_times, precision_against_simulations
    )
