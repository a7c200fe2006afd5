"""Timings, as ratios of medians. `--quick` leaves out the Monte Carlo table and the peers."""

import shutil
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial
from pathlib import Path

import against_flexmix
import cold_start
import likelihood_speed
import numpy as np
import statsmodels_peer
from cases import TWO_SLOPES
from loky import get_reusable_executor
from timing import arrays, heading, medians, report

import ccrm
from ccrm.studies.designs import generator
from ccrm.studies.paper_tables import paper_tables, replicate

BASELINE = ccrm.paper_design()


def fit(y: np.ndarray, x: np.ndarray, z: np.ndarray, **options: object) -> tuple:
    result = ccrm.fit_arrays(y, x, z, **options)
    return result.support_se, result.marginals_se


def against_lstsq(
    case: str, design: ccrm.Design, n: int, method: str = "gmm", formula: bool = False
) -> None:
    options = {"method": method, "K": len(design.support[0])}
    frame = ccrm.simulate(design, n, seed=1)
    y, x, z = arrays(frame)
    tasks = {
        "ours": partial(fit, y, x, z, **options),
        "lstsq": partial(np.linalg.lstsq, np.column_stack([np.ones(n), x, z]), y),
    }
    if formula:
        tasks["ours"] = partial(ccrm.fit, "y ~ x + z1 + z2", frame, "x")
    times = medians(tasks, 1 if n >= 10**7 else max(5, min(300, 10**7 // n)))
    report(
        f"{method}, {case}, n = {n:,}: fit / lstsq",
        times["ours"] / times["lstsq"],
        f"{times['ours'] * 1e3:.3g} ms against {times['lstsq'] * 1e3:.3g} ms",
    )


def against_statsmodels() -> None:
    y, x, z = arrays(ccrm.simulate(BASELINE, 100_000, seed=1))
    ours = ccrm.fit_arrays(y, x, z)
    chosen = ["pi_1", "b_1", "b_2"]
    theirs = statsmodels_peer.fit(y, x[:, 0], z)[0]
    gap = (np.abs(theirs - ours.params[chosen]) / ours.std_errors[chosen]).max()
    if gap > 0.05:
        raise SystemExit(f"statsmodels reached other estimates: {gap:.2f} standard errors away")
    rounds = [
        (
            medians({"peer": lambda: statsmodels_peer.fit(y, x[:, 0], z)}, 1)["peer"],
            medians({"ours": lambda: fit(y, x, z)}, 100)["ours"],
        )
        for _ in range(5)
    ]
    peer, own = np.median(rounds, axis=0)
    ratio = peer / own
    detail = (
        f"{own * 1e3:.3g} ms against {peer * 1e3:.3g} ms; "
        f"estimates within {gap:.1g} standard errors"
    )
    report("n = 100,000: statsmodels / fit", ratio, detail)


def command_line() -> None:
    def run(*arguments: str) -> bytes:
        return subprocess.run([sys.executable, *arguments], check=True, capture_output=True).stderr

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "small.csv")
        ccrm.simulate(BASELINE, 2000).to_csv(path, index=False)
        command = ("-m", "ccrm", "fit", str(path), "y ~ x + z1 + z2", "--random", "x")
        imports = ("-c", "import numba, pandas, formulaic")
        times = medians({"fit": lambda: run(*command), "imports": lambda: run(*imports)}, 2)
        compiled = b"compiling" in run(*command)
    ratio = times["fit"] / times["imports"]
    detail = f"{times['fit']:.2f} s against {times['imports']:.2f} s; compiled: {compiled}"
    report("second `ccrm fit` / imports", ratio, detail)


def memory() -> None:
    def peak(n: int, order: str) -> int:
        y, x, z = arrays(ccrm.simulate(BASELINE, n, seed=1))
        z = np.asarray(z, order=order)
        fit(y, x, z)
        tracemalloc.start()  # numba allocates through Python, so its buffers count too
        fit(y, x, z)
        extra = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return extra

    for order in "CF":
        small, middle, large = (peak(n, order) for n in (10**6, 4 * 10**6, 10**7))
        detail = (
            f"kB at n = 1e6, 4e6, 1e7: {small / 1e3:.0f}, {middle / 1e3:.0f}, {large / 1e3:.0f}"
        )
        report(
            f"extra memory in MB, order {order}",
            large / 1e6,
            detail,
        )


def draw(design: str, distribution: str, n: int, first: int, last: int) -> None:
    process = ccrm.paper_design(design, distribution)
    for replication in range(first, last):
        process._draw(n, generator(0, replication))


def monte_carlo(replications: int = 1000) -> None:
    cells = (
        paper_tables().query("table == 'mc_S4'")[["design", "distribution", "n"]].drop_duplicates()
    )
    start = time.perf_counter()
    replicate(["mc_S4"], None, replications)
    middle = time.perf_counter()
    pool = get_reusable_executor(reuse=True)
    batches = [(*cell, i, i + 50) for cell in cells.values for i in range(0, replications, 50)]
    list(pool.map(draw, *zip(*batches, strict=True)))
    whole, drawing = middle - start, time.perf_counter() - middle
    detail = f"{whole:.0f} s against {drawing:.0f} s, {replications:,} replications"
    report("table mc_S4 / drawing its samples", whole / drawing, detail)


if __name__ == "__main__":
    heading()
    three = ccrm.paper_design(distribution="three")
    for size in (10**4, 10**6, 10**7):
        against_lstsq("K = 2", BASELINE, size)
    against_lstsq("K = 3", three, 10**6)
    against_lstsq("p = 2, K = 2", TWO_SLOPES, 10**6)
    against_lstsq("formula", BASELINE, 10**6, formula=True)
    against_lstsq("K = 2", BASELINE, 10**6, "optimal")
    likelihood_speed.main()
    cold_start.first_command()
    command_line()
    memory()
    if "--quick" not in sys.argv:
        against_statsmodels()
        if shutil.which("Rscript"):
            against_flexmix.main()
        monte_carlo()
