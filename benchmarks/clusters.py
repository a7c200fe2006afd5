"""The size of 5% tests with 200 clusters of 50 rows, with and without clustering."""

from functools import partial

import numpy as np

import ccrm
from ccrm.studies.replications import replicate

CLUSTERS, SIZE = 200, 50
TRUTH = {"pi_1": 0.5, "b_1": 1.0, "b_2": 2.0, "Intercept": 0.25, "z": 1.0}


def rejections(method: str, skewed: bool, replication: int) -> list:
    """x, z and u each share 30% of their variance within a cluster, and half of the slopes do."""
    rng, n = np.random.default_rng(replication), CLUSTERS * SIZE
    cluster = np.arange(CLUSTERS).repeat(SIZE)

    def mixed(own: np.ndarray) -> np.ndarray:
        return 0.3**0.5 * rng.standard_normal(CLUSTERS)[cluster] + 0.7**0.5 * own

    x = mixed((rng.chisquare(2, n) - 2) / 2 if skewed else rng.standard_normal(n))
    z, u = x + mixed(rng.standard_normal(n)), mixed(rng.standard_normal(n))
    high = np.where(
        rng.random(n) < 0.5, rng.integers(2, size=CLUSTERS)[cluster], rng.integers(2, size=n)
    )
    y = 0.25 + (1 + high) * x + z + u
    rows = []
    for labels in (cluster, None):
        fit = ccrm.fit_arrays(y, x, z, method=method, cluster=labels, threads=1)
        # A missing standard error counts as a rejection.
        rows.append(
            [not abs(fit.params[k] - v) < 1.959964 * fit.std_errors[k] for k, v in TRUTH.items()]
        )
    return rows


if __name__ == "__main__":
    print(list(TRUTH))
    for method in ("gmm", "likelihood"):
        for skewed in (False, True):
            runs = replicate(
                partial(rejections, method, skewed), 1000, method, None, None, None, None
            )
            clustered, ignored = np.mean(runs, axis=0)
            print(
                f"{method}, {'skewed' if skewed else 'normal'} x: "
                f"clustered {clustered}, ignoring clusters {ignored}",
                flush=True,
            )
