"""The designs that several benchmarks share, and how they run and print their experiments."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import ccrm
from ccrm.studies.replications import replicate

RESULTS = Path(__file__).parent / "results"
ERRORS = {
    "normal": lambda rng, x: rng.standard_normal(len(x)),
    "skewed": lambda rng, x: (rng.chisquare(6, len(x)) - 6) / 12**0.5,
    "heavy-tailed": lambda rng, x: rng.standard_t(5, len(x)) * 0.6**0.5,
}
TABLE = [[0.3, 0.2], [0.1, 0.4]]


def _correlated_pair(rng: np.random.Generator, n: int) -> np.ndarray:
    first, noise = (rng.chisquare(2, (2, n)) - 2) / 2
    return np.column_stack([first, 0.3 * first + noise])


def _normal_pair(mean: object, rng: np.random.Generator, n: int) -> np.ndarray:
    return rng.multivariate_normal(np.broadcast_to(mean, 2), [[1, 0.7], [0.7, 1]], n)


def far_from_zero(mean: object) -> ccrm.Design:
    """Two slopes, on normal regressors with this mean and a correlation of 0.7."""
    return ccrm.Design([(1, 2), (0.5, 2)], TABLE, x=partial(_normal_pair, mean), u=ERRORS["normal"])


TWO_SLOPES = ccrm.Design([(1, 2), (0.5, 2)], TABLE, x=_correlated_pair)
TWO_BY_THREE = ccrm.Design(
    [(1, 2), (0.5, 1.5, 2.5)], [[0.2, 0.15, 0.1], [0.1, 0.15, 0.3]], x=_correlated_pair
)
TYPES = ccrm.Design([1, 2], [0.4, 0.6], types=True, intercept=(0, 1))


def repeat(task: Callable[[int], object], replications: int) -> list:
    return replicate(task, replications, "", None, None, None, False)


def categories(run: ccrm.MonteCarlo) -> pd.DataFrame:
    """The table's rows for what differs between categories, with the median standard error."""
    table = run.table().assign(se_ratio=lambda t: run.std_errors.median() / t["rmse"])
    return table[table.index.str.match("pi_|b_|a_|share_|scale|u_sd")]


def span(values: pd.Series, style: str = "{:.1%}") -> str:
    return f"{style.format(values.min())} to {style.format(values.max())}"


def main(*parts: Callable[[], None]) -> None:
    """Run the parts that the command line names, or all of them."""
    for part in parts:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            print(f"\n## {part.__name__}", flush=True)
            part()
            sys.stdout.flush()
