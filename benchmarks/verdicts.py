"""How often `compare` claims types, and how often the bootstrap test rejects a true K."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from cases import ERRORS, TYPES, main, repeat

import ccrm
from ccrm.api import job_for
from ccrm.studies.ratio_test import ratio_test

FORMULA = "y ~ x + z1 + z2"
ONE = ccrm.Design([1.5], [1])
# Each gives the outcome from a sample with one slope, and its error u.
WITHOUT = {
    "one slope": lambda d, u, rng: d.y,
    "spread by x": lambda d, u, rng: d.y + u * np.expm1(0.2 * d.x),
    "spread by a control": lambda d, u, rng: d.y + u * np.expm1(0.2 * d.z1),
    "normal slope": lambda d, u, rng: d.y + d.x * rng.normal(0, 0.5, len(d)),
    "quadratic mean": lambda d, u, rng: d.y + 0.1 * d.x**2,
}
WITH = {
    "categories": ccrm.paper_design(),
    "types with intercepts": TYPES,
    "types with shares": replace(TYPES, shares=[[0], [1]]),
}


def _sample(truth: str | ccrm.Design, error: str, seed: int) -> pd.DataFrame:
    design = replace(ONE if isinstance(truth, str) else truth, u=ERRORS[error])
    d = ccrm.simulate(design, 5000, seed=seed)
    if isinstance(truth, str):
        u = d.y - design.intercept - 1.5 * d.x - d.z1 - d.z2
        d["y"] = WITHOUT[truth](d, u, np.random.default_rng([1, seed]))
    return d


def _verdict(truth: str | ccrm.Design, error: str, seed: int) -> str:
    data = _sample(truth, error, seed)
    answer = ccrm.compare(
        FORMULA + " + w1" * ("w1" in data), data, "x", threads=1, progress=False
    ).supports_types
    return {True: "types", False: "no types", None: "cannot tell"}[answer]


def truths() -> None:
    for name, truth in ({name: name for name in WITHOUT} | WITH).items():
        for error in ("normal", "skewed"):
            print(
                f"{name}, {error}: {dict(Counter(repeat(partial(_verdict, truth, error), 100)))}",
                flush=True,
            )


def distance() -> None:
    """Equal shares and a common intercept; x and a normal u have variance one."""
    for gap in (0.4, 0.5, 0.6, 0.8):
        design = ccrm.Design([1, 1 + gap], [0.5, 0.5])
        print(
            f"slopes {gap} apart: {dict(Counter(repeat(partial(_verdict, design, 'normal'), 50)))}",
            flush=True,
        )


def _rejects(distribution: str, K: int, seed: int) -> bool:
    data = ccrm.simulate(ccrm.paper_design(distribution=distribution), 1000, seed=seed)
    null, larger = (
        job_for({"formula": FORMULA, "random": "x", "K": k, "method": "likelihood", "threads": 1})
        for k in (K, K + 1)
    )
    rows = null.sample(data)
    test = ratio_test(
        null.run(rows)._record,
        rows,
        null.request.options,
        larger.request.options,
        39,
        seed + 1000,
        False,
    )
    return test.pvalue <= 0.05


def bootstrap_test() -> None:
    """With 39 resamples, a test at 5% has that level exactly."""
    for distribution, K in (("constant", 1), ("high", 2)):
        print(
            f"true K = {K}: rejected "
            f"{np.mean(repeat(partial(_rejects, distribution, K), 200)):.1%}",
            flush=True,
        )


if __name__ == "__main__":
    main(truths, distance, bootstrap_test)
