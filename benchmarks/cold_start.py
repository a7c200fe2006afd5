"""Seconds for a first fit with every cache empty, from the start of Python."""

import os
import subprocess
import sys
import tempfile
import time

from timing import report

import ccrm

SCRIPT = """
import numpy as np, ccrm
K = {K}
design = ccrm.Design([np.arange(k) for k in K], np.full(K, 1 / np.prod(K)),
                     x=lambda rng, n: rng.uniform(-2, 2, (n, len(K))))
ccrm.fit_arrays(*design._draw(20_000, np.random.default_rng(0))[:3], K=K)
"""


def seconds(folder: str, *arguments: str) -> float:
    environment = os.environ | {"CCRM_CACHE_DIR": folder, "NUMBA_CACHE_DIR": folder}
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], env=environment, capture_output=True, check=True)
    return time.perf_counter() - start


def first_command() -> None:
    choices = [("--method", "gmm"), ("--method", "likelihood")]
    for choice in choices + [
        ("--family", name) for name in ("poisson", "negative_binomial", "logit")
    ]:
        with tempfile.TemporaryDirectory() as folder:
            path = os.path.join(folder, "small.csv")
            data = ccrm.simulate(ccrm.paper_design(), 2000)
            if "--family" in choice:
                data["y"] = 1 * (data["y"] > data["y"].median())
            data.to_csv(path, index=False)
            command = "-m", "ccrm", "fit", path, "y ~ x + z1 + z2", "--random", "x", *choice
            first, *later = (seconds(folder, *command) for _ in range(4))
        usual = sorted(later)[1]
        report(
            f"first `ccrm fit`, {choice[1]} / a later one",
            first / usual,
            f"{first:.1f} s against {usual:.2f} s",
        )


if __name__ == "__main__":
    first_command()
    for K in [(4,), (2, 3), (2, 2, 2)]:
        with tempfile.TemporaryDirectory() as folder:
            report(
                f"a first GMM fit with K = {K}, in seconds",
                seconds(folder, "-c", SCRIPT.format(K=K)),
            )
