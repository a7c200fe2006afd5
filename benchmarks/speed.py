"""The speed targets, as ratios of medians. `--quick` leaves out the Monte Carlo table."""

import subprocess
import sys
import tempfile
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import statsmodels_peer
from loky import get_reusable_executor
from timing import TWO_SLOPES, arrays, heading, medians, report

import ccrm
from ccrm.studies.designs import generator
from ccrm.studies.paper_tables import paper_tables, replicate

BASELINE = ccrm.paper_design()


def fit(y: np.ndarray, x: np.ndarray, z: np.ndarray, K: int = 2) -> tuple:
    result = ccrm.fit_arrays(y, x, z, K=K)
    return result.support_se, result.marginals_se


def against_lstsq(
    case: str, design: ccrm.Design, n: int, target: float, formula: bool = False
) -> None:
    y, x, z = arrays(design, n)
    matrix, K = np.column_stack([np.ones(n), x, z]), len(design.support[0])
    tasks = {"ours": lambda: fit(y, x, z, K), "lstsq": lambda: np.linalg.lstsq(matrix, y)}
    if formula:
        frame = ccrm.simulate(design, n, seed=1)
        tasks["ours"] = lambda: ccrm.fit("y ~ x + z1 + z2", frame, "x").support_se
    with ThreadPoolExecutor(2) as pool:
        if n >= 10**7:
            halves = [np.array_split(a.ravel(), 2) for a in (y, x, z)]
            tasks["read"] = lambda: list(pool.map(lambda i: [h[i].max() for h in halves], (0, 1)))
        times = medians(tasks, max(3, min(300, 10**7 // n)))
    ratio = times["ours"] / times["lstsq"]
    detail = f"{times['ours'] * 1e3:.3g} ms against {times['lstsq'] * 1e3:.3g} ms"
    report(f"{case}, n = {n:,}: fit / lstsq", ratio, f"<= {target}", ratio <= target, detail)
    if "read" in times:
        reads = times["ours"] / times["read"]
        report(
            f"n = {n:,}: plain reads",
            reads,
            "<= 8",
            reads <= 8,
            f"one read, on two threads, {times['read'] * 1e3:.3g} ms",
        )


def against_statsmodels() -> None:
    y, x, z = arrays(BASELINE, 100_000)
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
    report("n = 100,000: statsmodels / fit", ratio, ">= 300", ratio >= 300, detail)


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
    report("second `ccrm fit` / imports", ratio, "<= 1.5", ratio <= 1.5 and not compiled, detail)


def memory() -> None:
    def peak(n: int, order: str) -> int:
        y, x, z = arrays(BASELINE, n)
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
            "flat in n",
            large < 1.2 * middle,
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
    report(
        "table mc_S4 / drawing its samples", whole / drawing, "<= 4", whole <= 4 * drawing, detail
    )


if __name__ == "__main__":
    heading()
    against_lstsq("K = 2", BASELINE, 10**4, 4)
    against_lstsq("K = 2", BASELINE, 10**6, 0.25)
    against_lstsq("K = 2", BASELINE, 10**7, 0.25)
    against_lstsq("K = 3", ccrm.paper_design(distribution="three"), 10**6, 0.5)
    against_lstsq("p = 2, K = 2", TWO_SLOPES, 10**6, 1.0)
    against_lstsq("formula", BASELINE, 10**6, 1.0, formula=True)
    against_statsmodels()
    command_line()
    memory()
    if "--quick" not in sys.argv:
        monte_carlo()
