"""Absorbed effects: speed against pyfixest, the wait after Ctrl-C, and coverage in small groups."""

import os
import signal
import threading
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
from cases import main
from timing import medians

import ccrm

SEED = int(os.environ.get("SEED", 27))
YEARS = 20
MOVES = 0.1  # the chance that a worker changes firm in a year
WORKERS_PER_FIRM = 10


def with_outcome(levels: dict[str, np.ndarray], rng: np.random.Generator) -> pd.DataFrame:
    """Slopes of 1 and 3 on an x that is related to the effects."""
    effects = sum(rng.normal(size=codes.max() + 1)[codes] for codes in levels.values())
    x, z, u = rng.normal(size=(3, len(effects)))
    x += effects / 2
    y = effects + np.where(rng.random(len(x)) < 0.4, 1, 3) * x + z + u
    return pd.DataFrame({"y": y, "x": x, "z": z, **levels})


def crossed(n: int, rows_per_level: int = 50) -> pd.DataFrame:
    rng = np.random.default_rng(SEED)
    return with_outcome({name: rng.integers(n // rows_per_level, size=n) for name in "gh"}, rng)


def workers(n: int) -> pd.DataFrame:
    rng, rows = np.random.default_rng(SEED), np.arange(n)
    spells = ((rng.random(n) < MOVES) | (rows % YEARS == 0)).cumsum()
    firms = rng.integers(n // YEARS // WORKERS_PER_FIRM, size=spells[-1] + 1)[spells]
    return with_outcome({"worker": rows // YEARS, "firm": firms, "year": rows % YEARS}, rng)


def formula_for(data: pd.DataFrame) -> str:
    return f"y ~ x + z | {' + '.join(data.columns[3:])}"


def moments() -> None:
    import pyfixest

    for design in (crossed, workers):
        data, larger = design(500_000), design(5_000_000)
        fit = partial(ccrm.fit, formula_for(data), random="x", method="optimal")
        theirs = partial(pyfixest.feols, formula_for(data), data, vcov="hetero")
        times = medians({"ours": partial(fit, data), "pyfixest": theirs}, 2)
        at_ten_times = medians({"ours": partial(fit, larger)}, 1)["ours"]
        print(
            f"{design.__name__}: {times['ours']:.2f} s, {times['ours'] / times['pyfixest']:.2f} of "
            f"pyfixest's; ten times the rows take {at_ten_times / times['ours']:.1f} times as long",
            flush=True,
        )


def likelihood() -> None:
    fit = partial(ccrm.fit, data=crossed(100_000, 100), random="x", method="likelihood")
    times = medians(
        {columns: partial(fit, f"y ~ x + z | {columns}") for columns in ("g", "g + h")}, 1
    )
    print(f"likelihood: {times['g + h']:.2f} s, {times['g + h'] / times['g']:.1f} of one column's")


def interrupts() -> None:
    """The longest wait from the signal to the exception, at ten moments of a fit."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    cases = [("optimal", crossed(500_000)), ("optimal", workers(500_000))]
    for method, data in [*cases, ("likelihood", crossed(100_000, 100))]:
        fit = partial(ccrm.fit, formula_for(data), data, "x", method=method)
        seconds, waits = medians({"fit": fit}, 1)["fit"], []
        for delay in seconds * np.linspace(0.05, 0.95, 10):
            start = time.perf_counter()
            try:
                threading.Timer(delay, os.kill, (os.getpid(), signal.SIGINT)).start()
                while True:
                    fit()
            except KeyboardInterrupt:
                waits.append(time.perf_counter() - start - delay)
        print(f"Ctrl-C, {method} with {formula_for(data)}: at most {max(waits):.2f} s", flush=True)


def long_units() -> None:
    for size in (33, 330):
        data = with_outcome({"id": np.arange(100_000) // size}, np.random.default_rng(SEED))
        tracemalloc.start()
        ccrm.fit("y ~ x + z | id", data, "x", unit="id", method="optimal", intervals="wald")
        print(f"units of {size}: {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB", flush=True)
        tracemalloc.stop()


def small_groups(replications: int = 2000) -> None:
    """600 firms and no cluster. With two slopes, the error of one slope spreads with x."""
    rng = np.random.default_rng(SEED)
    for sizes in ([2], [3], [5], [2, 3, 5]):
        firm = np.arange(600).repeat(np.resize(sizes, 600))
        for slopes in ([2], [1, 3]):
            covered = np.zeros(2)
            for _ in range(replications):
                effects, (x, u) = rng.normal(size=600)[firm], rng.normal(size=(2, len(firm)))
                y = effects + rng.choice(slopes, len(x)) * (x + effects) + u
                for j, options in enumerate([{}, {"method": "likelihood", "normals": 1}]):
                    fit = ccrm.fit_arrays(y, x + effects, absorb=firm, K=1, **options)
                    covered[j] += abs(fit.mean[0] - 2) < 1.96 * fit.mean_se[0]
            print(f"firms of {sizes}, slopes {slopes}: {covered / replications}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(moments, likelihood, interrupts, long_units, small_groups)
