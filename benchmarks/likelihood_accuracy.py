"""The likelihood method against the Cramer-Rao bound, the paper's GMM, and awkward errors.

Writes results/likelihood.csv.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from cases import categories, main

import ccrm
from ccrm.studies.paper_tables import replicate

HERE = Path(__file__).parent
REPLICATIONS = 500
OPTIONS = {"method": "likelihood", "checkpoint": HERE / "runs"}


def baseline_density(u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The density of the baseline error, and its derivative: u | v is normal(0, (1 + v^2) / 2)."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    density, slope = np.zeros_like(u), np.zeros_like(u)
    for variance, weight in zip((1 + nodes**2) / 2, weights / weights.sum(), strict=True):
        part = weight * np.exp(-(u**2) / (2 * variance)) / np.sqrt(2 * np.pi * variance)
        density += part
        slope -= part * u / variance
    return density, slope


def cramer_rao(design: ccrm.Design, n: int) -> pd.Series:
    """The bound with the density of u known, from the scores of a million rows."""
    sample = ccrm.simulate(design, 10**6, seed=1)
    (support,), shares = design.support, design.probabilities
    x, z = sample["x"].to_numpy(), sample[["z1", "z2"]].to_numpy()
    net = sample["y"].to_numpy() - design.intercept - z @ design.gamma
    density, slope = baseline_density(net - np.outer(support, x))
    shift = -shares @ slope
    scores = np.vstack(
        [density[:-1] - density[-1], -shares[:, None] * slope * x, shift, shift * z.T]
    )
    scores /= shares @ density
    errors = np.sqrt(np.diag(np.linalg.inv(scores @ scores.T / len(x))) / n)
    K = len(support)
    names = [f"pi_{k}" for k in range(1, K)] + [f"b_{k}" for k in range(1, K + 1)]
    return pd.Series(errors[: 2 * K - 1], names)


def against_the_bound() -> None:
    for name in ("high", "low", "three"):
        design = ccrm.paper_design("baseline", name)
        run, bound = (
            ccrm.montecarlo(design, 10_000, REPLICATIONS, **OPTIONS),
            cramer_rao(design, 10_000),
        )
        table = run.table().loc[bound.index, ["rmse", "size"]].assign(bound=bound)
        print(f"\nbaseline, {name}, n = 10,000\n{table.assign(ratio=table.rmse / bound).round(4)}")
        print(*run.summary().splitlines()[-2:], sep="\n", flush=True)


def against_the_paper() -> None:
    rows = replicate(["mc_S4"], [1000, 5000], REPLICATIONS, **OPTIONS)
    rows.round(4).to_csv(HERE / "results" / "likelihood.csv", index=False)
    columns = ["rmse_ratio", "our_size", "degenerate", "failed"]
    print(f"\nmc_S4\n{rows.groupby('n')[columns].agg(['min', 'max']).round(3)}", flush=True)


ERRORS = {
    "skewed": lambda rng, x: (rng.chisquare(3, len(x)) - 3) / np.sqrt(6),
    "bimodal": lambda rng, x: rng.choice([-0.9, 0.9], len(x)) + rng.normal(0, 0.19**0.5, len(x)),
    "t(5)": lambda rng, x: rng.standard_t(5, len(x)) * 0.6**0.5,
}


def under_awkward_errors() -> None:
    for name, u in ERRORS.items():
        run = ccrm.montecarlo(ccrm.Design([1, 2], [0.5, 0.5], u=u), 5000, REPLICATIONS, **OPTIONS)
        print(f"\n{name} errors, n = 5,000\n{run.table().loc[['pi_1', 'b_1', 'b_2']].round(4)}")
        print(run.summary().splitlines()[1], run.summary().splitlines()[-1], sep="\n", flush=True)


JUMPS = {
    "exponential": lambda rng, x: rng.exponential(size=len(x)) - 1,
    "uniform": lambda rng, x: rng.uniform(-(3**0.5), 3**0.5, len(x)),
}


def under_a_jump() -> None:
    for name, u in JUMPS.items():
        design = ccrm.Design([1, 2.25], [0.6, 0.4], u=u)
        for n, replications in ((5000, 500), (20_000, 500), (100_000, 200)):
            run = ccrm.montecarlo(design, n, replications, method="likelihood")
            print(f"\n{name} errors, n = {n:,}\n{categories(run).round(4)}")
            print(run.summary().splitlines()[-1], flush=True)


if __name__ == "__main__":
    main(against_the_bound, against_the_paper, under_awkward_errors, under_a_jump)
