"""The size of 5% tests under each kind of standard error for the likelihood method."""

from functools import partial

import numpy as np
from ccrm.estimators.likelihood.refine import climb, report

import ccrm
from ccrm.data.arrays import from_arrays
from ccrm.estimators.moments.paper import fit_gmm
from ccrm.options import Options
from ccrm.studies.designs import generator
from ccrm.studies.replications import replicate

KINDS = ("information", "outer", "sandwich", "envelope")


def rejections(design: ccrm.Design, n: int, replication: int) -> list:
    rows = from_arrays(*design._draw(n, generator(0, replication))[:3])
    gmm = fit_gmm(rows, Options(threads=1))
    found, truth = climb(rows, gmm, 1), [design.probabilities[0], *design.support[0]]
    fits = [report(gmm, *found, kind).distribution.estimates for kind in KINDS]
    chosen = [0, 2, 3]
    return [(np.abs(f.values[chosen] - truth) > 1.959964 * f.errors[chosen]).tolist() for f in fits]


if __name__ == "__main__":
    sizes = []
    for name in ("baseline", "categorical_x", "categorical_u"):
        task = partial(rejections, ccrm.paper_design(name, "low"), 1000)
        sizes.append(np.mean(replicate(task, 1000, name, None, None, None, None), axis=0))
    print("Low variance, n = 1,000: the range over three designs and three parameters")
    for kind, size in zip(KINDS, np.swapaxes(sizes, 0, 1), strict=True):
        print(f"{kind:12} {size.min():.3f} to {size.max():.3f}")
