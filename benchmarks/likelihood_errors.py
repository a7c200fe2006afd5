"""The size of 5% tests under each kind of standard error for the likelihood method."""

from functools import partial

import numpy as np

import ccrm
from ccrm.data.arrays import from_arrays
from ccrm.estimators.likelihood.estimate import find_maximum, fit_pilots, model_for
from ccrm.estimators.likelihood.model.frame import frame_of
from ccrm.estimators.likelihood.reporting.covariance import Kind
from ccrm.estimators.likelihood.reporting.record import report
from ccrm.options import Options
from ccrm.studies.designs import generator
from ccrm.studies.replications import replicate


def rejections(design: ccrm.Design, n: int, replication: int) -> list:
    rows, options = (
        from_arrays(*design._draw(n, generator(0, replication))[:3]),
        Options(method="likelihood", threads=1),
    )
    frame = frame_of(rows, options)
    moments, truth = fit_pilots(rows, frame, options), [design.probabilities[0], *design.support[0]]
    ascent = find_maximum(rows, frame, model_for(frame, options), options, moments)
    fits = [report(rows, options, ascent, moments, kind).distribution.estimates for kind in Kind]
    chosen = [0, 2, 3]
    return [(np.abs(f.values[chosen] - truth) > 1.959964 * f.errors[chosen]).tolist() for f in fits]


if __name__ == "__main__":
    sizes = []
    for name in ("baseline", "categorical_x", "categorical_u"):
        task = partial(rejections, ccrm.paper_design(name, "low"), 1000)
        sizes.append(np.mean(replicate(task, 1000, name, None, None, None, None), axis=0))
    print("Low variance, n = 1,000: the range over three designs and three parameters")
    for kind, size in zip(Kind, np.swapaxes(sizes, 0, 1), strict=True):
        print(f"{kind.name:12} {size.min():.3f} to {size.max():.3f}")
