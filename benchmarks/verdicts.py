"""How often `compare` claims types, how often findings fire, and the size of the bootstrap test."""

import warnings
from collections import Counter
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from cases import ERRORS, RESULTS, TYPES, main, repeat
from close_types import Design, draw

import ccrm
from ccrm.api import job_for
from ccrm.records import record_of
from ccrm.studies.ratio_test import ratio_test

FORMULA = "y ~ x + z1 + z2"
N = 3000
REPLICATIONS = 25
ROWS_PER_UNIT = 4
SEED = 22
SHARE = 0.4  # of the first group
X_SHIFT = 1.5  # between groups that differ in x, in its standard deviations


class Draw:
    """What every truth is made of. x, a group's slope gap and u all have a size of one."""

    def __init__(self, error: str, rng: np.random.Generator, is_panel: bool) -> None:
        self.rng = rng
        self.table = ccrm.simulate(ccrm.paper_design(), N, seed=int(rng.integers(2**31)))
        self.unit = np.arange(N) // (ROWS_PER_UNIT if is_panel else 1)
        self.x, self.z1 = self.table["x"].to_numpy(), self.table["z1"].to_numpy()
        self.u = ERRORS[error](rng, self.x)
        self.first = self.each(rng.random) < SHARE
        self.spreads = np.where(self.first, 0.6, 1.2)

    def each(self, law) -> np.ndarray:
        """One draw for each unit."""
        return law(size=N)[self.unit]

    def shifted(self) -> np.ndarray:
        """x becomes normal within groups, and lower in the first."""
        self.x = self.rng.normal(size=N) + X_SHIFT * (SHARE - self.first)
        return self.x


def _by_a_control(d: Draw) -> np.ndarray:
    second = d.rng.random(N) < 1 / (1 + np.exp(-0.4 - d.table["z2"]))
    return second * (1 + d.x) + d.u


def _skew_by_x(d: Draw) -> np.ndarray:
    part = 1 / (1 + np.exp(-1.5 * d.x))
    return np.sqrt(1 - part) * d.u - np.sqrt(part) * (d.rng.exponential(size=N) - 1)


# Each gives the outcome less x and any controls.
WITHOUT = {
    "one slope": lambda d: d.u,
    "spread by x": lambda d: d.u * np.exp(0.2 * d.x),
    "spread by a control": lambda d: d.u * np.exp(0.2 * d.z1),
    "skew by x": _skew_by_x,
    "normal slope": lambda d: 0.5 * d.each(d.rng.normal) * d.x + d.u,
    "skewed slope": lambda d: 0.5 * d.each(d.rng.exponential) * d.x + d.u,
    "curve": lambda d: 0.1 * d.x**2 + d.u,
    "kink": lambda d: np.maximum(d.x - 0.5, 0) + d.u,
    "parallel groups, x shifted, own spreads": lambda d: (
        0 * d.shifted() - 2 * d.first + d.spreads * d.u
    ),
}
WITH = {
    "categories": lambda d: ~d.first * d.x + d.u,
    "types with intercepts": lambda d: ~d.first * (1 + d.x) + d.u,
    "types, shares by a control": _by_a_control,
    "types, x shifted": lambda d: ~d.first * (2 + d.shifted()) + d.u,
    "types, x shifted, own spreads": lambda d: ~d.first * (2 + d.shifted()) + d.spreads * d.u,
}
PANELS = {
    "panel: normal levels and slopes": lambda d: d.each(d.rng.normal) + WITHOUT["normal slope"](d),
    "panel: skewed slope": WITHOUT["skewed slope"],
    "panel: parallel groups, x shifted": WITHOUT["parallel groups, x shifted, own spreads"],
    "panel: types": WITH["types with intercepts"],
}
TRUTHS = WITHOUT | WITH | PANELS
WITH_CONTROLS = ("one slope", "spread by a control", "types, shares by a control")
ANSWERS = {True: "types", None: "cannot tell", False: "no types"}


def comparison(truth: str, error: str, seed: list[int]) -> ccrm.Comparison:
    d = Draw(error, np.random.default_rng(seed), truth in PANELS)
    rest = TRUTHS[truth](d)
    data = d.table.assign(x=d.x, y=rest + d.x, unit=d.unit)
    formula = FORMULA if truth in WITH_CONTROLS else "y ~ x"
    if truth in WITH_CONTROLS:
        data["y"] += data["z1"] + data["z2"]
    unit = "unit" if truth in PANELS else None
    return ccrm.compare(formula, data, "x", unit=unit, intervals="wald", threads=1, progress=False)


def _verdict(truth: str, error: str, i: int) -> str:
    return ANSWERS[comparison(truth, error, [SEED, i]).supports_types]


def truths() -> None:
    rows = []
    for truth, error in product(TRUTHS, ("normal", "skewed")):
        counts = Counter(repeat(partial(_verdict, truth, error), REPLICATIONS))
        rows.append(
            {"truth": truth, "u": error} | {word: counts[word] for word in ANSWERS.values()}
        )
        print(*rows[-1].values(), sep=" | ", flush=True)
        pd.DataFrame(rows).to_csv(RESULTS / "verdicts.csv", index=False)


def _at_a_distance(gap: float, i: int) -> str:
    design = ccrm.Design([1, 1 + gap], [0.5, 0.5], gamma=(), u=ERRORS["normal"])
    data = ccrm.simulate(design, N, seed=SEED * 1000 + i)
    found = ccrm.compare("y ~ x", data, "x", intervals="wald", threads=1, progress=False)
    return ANSWERS[found.supports_types]


def distance() -> None:
    """Equal shares and a common intercept; x and a normal u have variance one."""
    print(comparison("one slope", "normal", [SEED, 0]).verdict)
    for gap in (0.6, 0.9):
        print(gap, dict(Counter(repeat(partial(_at_a_distance, gap), 50))), flush=True)


def _shares_follow_x(case: Design | int, i: int) -> bool:
    warnings.simplefilter("ignore")
    if isinstance(case, Design):
        arguments = draw(case, np.random.default_rng([SEED, i]))
    else:
        data = ccrm.simulate(TYPES, case, seed=SEED * 1000 + i)
        arguments = {"formula": FORMULA, "data": data, "random": ["Intercept", "x"], "types": 2}
    fit = ccrm.fit(**arguments, method="likelihood", intervals="wald", threads=1)
    return any(finding.code == "shares_follow_x" for finding in fit.diagnostics)


def constant_shares() -> None:
    """How often `shares_follow_x` fires wrongly: by the size of a sample, then on wage designs."""
    for case in (150, 1000, 10_000, Design(0.5), Design(1.0, "gamma"), Design(1.0, model="paper")):
        print(case, f"{np.mean(repeat(partial(_shares_follow_x, case), 200)):.1%}", flush=True)


def _rejects(distribution: str, K: int, seed: int) -> bool:
    data = ccrm.simulate(ccrm.paper_design(distribution=distribution), 1000, seed=seed)
    null, larger = (
        job_for({"formula": FORMULA, "random": "x", "K": k, "method": "likelihood", "threads": 1})
        for k in (K, K + 1)
    )
    rows = null.sample(data)
    test = ratio_test(
        record_of(null.run(rows)),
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
    main(truths, distance, constant_shares, bootstrap_test)
