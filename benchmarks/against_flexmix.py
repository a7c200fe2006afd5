"""Plain maximum likelihood against R's flexmix (Debian: r-cran-flexmix), each on one thread.

flexmix makes one climb from a random start, and gives no standard errors. Its time is the median
over three starts, and the ratio is that of the medians over samples.
"""

import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from families import two_types
from timing import heading, medians, report

import ccrm

R_SCRIPT = """
suppressMessages(library(flexmix))
d <- read.csv(commandArgs(TRUE)[1])
for (seed in 1:3) {{
  set.seed(seed)
  seconds <- system.time(fit <- flexmix(data = d, k = {types}, {model}))[["elapsed"]]
  cat(seconds, format(logLik(fit)[1], digits = 12), "\\n")
}}
"""
SLOPES = (
    partial(ccrm.simulate, ccrm.paper_design()),
    "y ~ 0 + x, model = FLXMRglmfix(fixed = ~ one + z1 + z2, varFix = TRUE)",
    {"random": "x", "normals": 1},
)
TYPES = (
    partial(
        ccrm.simulate,
        ccrm.Design([1, 2], [0.4, 0.6], types=True, intercept=(0, 1), shares=[[0], [1]]),
    ),
    "y ~ x, model = FLXMRglmfix(fixed = ~ z1 + z2, varFix = TRUE), concomitant = FLXPmultinom(~ "
    "w1)",
    {"random": ["Intercept", "x"], "types": 2, "shares": "w1", "normals": 1},
)


def counts(n: int, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    return two_types("poisson", n, 1, rng).rename(columns={"z": "z1"}).assign(z2=rng.normal(size=n))


POISSON = (
    counts,
    'y ~ x + z1 + z2, model = FLXMRglm(family = "poisson")',
    {"random": ["Intercept", "x", "z1", "z2"], "types": 2, "family": "poisson"},
)
POISSON_WITH_CONTROLS = (
    counts,
    'y ~ x, model = FLXMRglmfix(fixed = ~ z1 + z2, family = "poisson")',
    {"random": ["Intercept", "x"], "types": 2, "family": "poisson"},
)


def flexmix(sample: pd.DataFrame, model: str, types: int = 2) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "data.csv"), Path(folder, "fit.R")
        sample.assign(one=1).to_csv(data, index=False)
        script.write_text(R_SCRIPT.format(model=model, types=types))
        done = subprocess.run(["Rscript", script, data], check=True, capture_output=True, text=True)
    return np.loadtxt(done.stdout.splitlines())


def race(name: str, case: tuple, n: int, samples: int) -> None:
    draw, model, options = case
    rows = []
    for seed in range(samples):
        sample = draw(n, seed=seed)
        fit = partial(
            ccrm.fit,
            "y ~ x + z1 + z2",
            sample,
            method="likelihood",
            threads=1,
            **options,
        )
        seconds, logliks = flexmix(sample, model).T
        rows.append(
            [np.median(seconds), medians({"fit": fit}, 3)["fit"], fit().loglik - logliks.max()]
        )
    theirs, ours, _ = np.median(rows, axis=0)
    detail = (
        f"{ours * 1e3:.3g} ms against {theirs:.3g} s; our log-likelihood is at least "
        f"{np.min(rows, axis=0)[2]:.2f} higher"
    )
    report(f"{name}, n = {n:,}: flexmix / ours", theirs / ours, detail)


def main() -> None:
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    race("two slopes", SLOPES, 10_000, 5)
    race("two slopes", SLOPES, 100_000, 2)
    race("two types with intercepts and shares", TYPES, 100_000, 1)
    race("two Poisson types, every term by type", POISSON, 100_000, 2)
    race("two Poisson types, with common controls", POISSON_WITH_CONTROLS, 100_000, 2)


if __name__ == "__main__":
    heading()
    main()
