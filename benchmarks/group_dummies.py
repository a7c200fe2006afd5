"""The size of 5% tests with a dummy for each group, and errors clustered by group."""

import warnings
from functools import partial

import numpy as np

import ccrm
from ccrm.studies.replications import replicate

TRUTH = {"pi_1": 0.5, "b_1": 1.0, "b_2": 2.0, "z1": 1.0}
# Groups, their size, whether slopes depend on the group, and replications.
CASES = [(100, 50, False, 500), (100, 50, True, 500), (250, 20, False, 100), (500, 5, False, 100)]


def rejections(method: str, groups: int, size: int, dependent: bool, replication: int) -> list:
    """The paper's baseline, with group effects that are correlated with x.

    If `dependent`, half of the rows also take the slope of their group.
    """
    rng = np.random.default_rng([18, replication])
    data = ccrm.simulate(ccrm.paper_design(), groups * size, seed=18_000 + replication, slopes=True)
    g = data["g"] = np.arange(len(data)) // size
    if dependent:
        shared = np.where(rng.random(len(data)) < 0.5, rng.integers(1, 3, groups)[g], data.beta)
        data["y"] += (shared - data.beta) * data.x
    data["y"] += rng.standard_normal(groups)[g] + data.groupby("g").x.transform("mean")
    with warnings.catch_warnings(action="ignore"):
        fit = ccrm.fit("y ~ x + z1 + z2 + C(g)", data, "x", method=method, cluster="g", threads=1)
    # A missing standard error counts as a rejection.
    missed = [not abs(fit.params[k] - v) < 1.959964 * fit.std_errors[k] for k, v in TRUTH.items()]
    return [*missed, any(finding.code == "small_groups" for finding in fit.diagnostics)]


if __name__ == "__main__":
    print("method, groups, rows in each, dependent slopes;", [*TRUTH, "small_groups"])
    for *case, count in CASES:
        for method in ("optimal", "likelihood"):
            task = partial(rejections, method, *case)
            runs = replicate(task, count, method, None, None, None, None)
            print(method, *case, np.mean(runs, axis=0).round(3), flush=True)
