"""Families: the coverage of their intervals, and how often `compare` takes extra spread for types.

`maxima` needs R's flexmix (Debian: r-cran-flexmix), whose data sets it reads.
"""

import io
import subprocess
import warnings
from collections import Counter
from functools import partial

import numpy as np
import pandas as pd
from cases import main, repeat, span
from scipy import special

import ccrm

FORMULA, RANDOM = "y ~ x + z", ["Intercept", "x"]
SEED = 28
TRUTH = pd.Series({"pi_1": 0.4, "b_1": -0.5, "b_2": 0.7, "a_1": 0.2, "a_2": 0.8, "z": 0.3})
# flexmix 2.3.18's best, run to convergence; then the data, the formula and our options.
ARTICLES = ["Intercept", "fem", "mar", "kid5", "phd", "ment"]
PATENTS = {"random": ["Intercept", "lgRD"], "types": 3, "family": "poisson"}
CENTRES = {"types": 3, "family": "logit", "trials": "Total", "unit": "Center"}
MAXIMA = [
    (
        -1561.0709,
        "bioChemists",
        "art ~ fem + mar + kid5 + phd + ment",
        {"random": ARTICLES, "types": 2, "family": "poisson"},
    ),
    (-203.5332, "patent", "Patents ~ lgRD", PATENTS),
    (-197.6750, "patent", "Patents ~ lgRD", PATENTS | {"shares": "RDS"}),
    (
        -158.3095,
        "betablocker",
        "Deaths ~ Treatment",
        CENTRES | {"random": ["Intercept", "Treatment"]},
    ),
    (-159.3605, "betablocker", "Deaths ~ Treatment", CENTRES | {"random": ["Intercept"]}),
]


def two_types(family: str, units: int, periods: int, rng: np.random.Generator) -> pd.DataFrame:
    """A table of y, x, z and the unit, under `TRUTH`. x is skewed."""
    unit = np.arange(units).repeat(periods)
    x, z = (rng.gamma(8, size=len(unit)) - 8) / np.sqrt(8), rng.normal(size=len(unit))
    first = (rng.random(units) < TRUTH["pi_1"])[unit]
    index = np.where(first, TRUTH.a_1 + TRUTH.b_1 * x, TRUTH.a_2 + TRUTH.b_2 * x) + TRUTH.z * z
    y = rng.poisson(np.exp(index)) if family == "poisson" else rng.binomial(1, special.expit(index))
    return pd.DataFrame({"y": y, "x": x, "z": z, "unit": unit})


def _covers(family: str, units: int, periods: int, i: int) -> pd.Series:
    warnings.simplefilter("ignore", ccrm.CCRMWarning)
    data = two_types(family, units, periods, np.random.default_rng([SEED, i]))
    unit = "unit" if periods > 1 else None
    fit = ccrm.fit(FORMULA, data, RANDOM, types=2, family=family, unit=unit, threads=1)
    lower, upper = fit.conf_int().loc[TRUTH.index].to_numpy().T
    return (lower <= TRUTH) & (upper >= TRUTH)


def coverage() -> None:
    for case in [("poisson", 2000, 1), ("logit", 1000, 8)]:
        covered = pd.DataFrame(repeat(partial(_covers, *case), 1000)).mean()
        print(case, span(covered), covered.round(3).to_dict(), flush=True)


def _verdict(truth: str, i: int) -> bool | None:
    warnings.simplefilter("ignore", ccrm.CCRMWarning)
    rng = np.random.default_rng([SEED, i])
    data = two_types("poisson", 2000, 1, rng)
    mean, n = np.exp(0.5 + 0.4 * data.x + 0.3 * data.z), len(data)
    spreads = {
        "negative binomial, alpha = 0.2": rng.gamma(5, 0.2, n),
        "negative binomial, alpha = 1": rng.exponential(size=n),
        "a lognormal level": rng.lognormal(0, 0.7, n),
        "a third of the rows always zero": rng.gamma(2, 0.5, n) * (rng.random(n) > 1 / 3),
    }
    if truth in spreads:
        data["y"] = rng.poisson(mean * spreads[truth])
    found = ccrm.compare(FORMULA, data, "x", family="poisson", intervals="wald", threads=1)
    return found.supports_types


def verdicts() -> None:
    truths = ["negative binomial, alpha = 0.2", "negative binomial, alpha = 1"]
    for truth in [*truths, "a lognormal level", "a third of the rows always zero", "two types"]:
        print(truth, dict(Counter(repeat(partial(_verdict, truth), 200))), flush=True)


def maxima() -> None:
    warnings.simplefilter("ignore", ccrm.CCRMWarning)
    for theirs, name, formula, options in MAXIMA:
        script = f'data({name}, package = "flexmix"); write.csv({name})'
        text = subprocess.check_output(["Rscript", "-e", script], text=True)
        ours = ccrm.fit(formula, pd.read_csv(io.StringIO(text)), **options).loglik
        print(f"{name}: flexmix {theirs:.4f}, ours {ours:.4f}")


if __name__ == "__main__":
    main(coverage, verdicts, maxima)
