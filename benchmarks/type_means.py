"""The types' means of other variables: coverage, and StepMix (of the extra `benchmarks`)."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from cases import ERRORS, main, repeat, span

import ccrm

SEED, N = 33, 5000
TRUTH = pd.DataFrame(
    [[0, 1], [0, 0.5], [1, 1.5], [0.2, 0.6]], ["plain", "with x", "with x^2", "0/1"], [1, 2]
)


def draw(error: str, rng: np.random.Generator) -> pd.DataFrame:
    x, (a, b, c) = rng.normal(size=N), rng.normal(size=(3, N))
    high = 1.0 * (rng.random(N) < 0.5)
    columns = {
        "plain": high + a,
        "with x": x * (1 + high / 2) + high / 2 + b,
        "with x^2": x**2 + high / 2 + c,
        "0/1": 1.0 * (rng.random(N) < 0.2 + 0.4 * high),
    }
    return pd.DataFrame(
        {"y": (1 + 1.8 * high) * x + ERRORS[error](rng, x), "x": x, "high": high} | columns
    )


def _covers(error: str, i: int) -> pd.Series:
    warnings.simplefilter("ignore", ccrm.CCRMWarning)
    data = draw(error, np.random.default_rng([SEED, i]))
    fit = ccrm.fit(
        "y ~ x", data, ["Intercept", "x"], types=2, method="likelihood", intervals="wald", threads=1
    )
    found, kind = fit.type_means(data, list(TRUTH.index)), fit.classify(data).astype(int)
    covered = (abs(found.means - TRUTH) < 1.96 * found.std_errors).stack().astype(float)
    covered["right", 0] = (kind == data.high + 1).mean()
    covered["gap by the likeliest type", 0] = data.groupby(kind).plain.mean().diff().iloc[1]
    return covered


def coverage() -> None:
    for error in ("normal", "skewed"):
        rates = pd.DataFrame(repeat(partial(_covers, error), 600)).mean()
        print(error, {name: span(rates[name]) for name in rates.index.unique(0)}, flush=True)


def against_stepmix() -> None:
    """The models coincide for normal types with no regressors."""
    from stepmix.stepmix import StepMix

    rng = np.random.default_rng(SEED)
    high = rng.random(N) < 0.4
    data = pd.DataFrame({"y": 2.5 * high + rng.normal(size=N), "a": high + rng.normal(size=N)})
    model = {"types": 2, "method": "likelihood", "normals": 1, "scale_by_type": True}
    ours = ccrm.fit("y ~ 1", data, "Intercept", **model).type_means(data, "a").means.loc["a"]
    theirs = StepMix(
        2, n_steps=3, measurement="gaussian_diag", structural="gaussian_unit", assignment="soft",
        correction="BCH", abs_tol=1e-13, max_iter=100_000, random_state=0, progress_bar=0,
    ).fit(data[["y"]], data[["a"]])  # fmt: skip
    print(ours.to_numpy(), np.sort(theirs.get_parameters()["structural"]["means"].ravel()))


if __name__ == "__main__":
    main(coverage, against_stepmix)
