"""What a first fit will compile late, and so can leave to helpers on other cores."""

from dataclasses import replace

import numpy as np

from ccrm.gmm import solver
from ccrm.options import Options
from ccrm.sums.mixture import mixture_task
from ccrm.sums.parameter_terms import terms_task
from momentgen.runtime import Task, instrument_kernel, likelihood_task, model_kernel, task_for


def upcoming(options: Options) -> list[list[Task]]:
    """A list for each helper, in the order of use."""
    spec, vector, matrix, lists = options.spec, np.zeros(1), np.zeros((1, 1)), []
    likelihood = options.method == "likelihood"
    moments = options.has_moments and not options.beyond_moments
    if spec.in_indices or options.instruments is not None:
        return []
    if moments:
        arguments = 0, vector, matrix, matrix, matrix
        lists.append(
            [task_for(solver.minimise, *arguments, 0.0, 0), task_for(solver.linearise, *arguments)]
        )
        if spec.identifies_joint:
            lists[0].append(model_kernel(spec).task("distribution_moments_entry"))
    # With one helper, this process takes the instruments if the helper has the likelihood.
    if moments and options.method != "gmm" and (options.n_threads > 2 or not likelihood):
        lists.append(
            [instrument_kernel(spec.p, spec.order).task(name) for name in ("power_sums", "derive")]
        )
        lists[-1].append(model_kernel(replace(spec, S=None)).task("moments_entry"))
    if likelihood and options.family is not None:
        lists.append([mixture_task(), terms_task()])
    elif likelihood:
        lists.append([mixture_task(), terms_task(), *[likelihood_task()] * moments])
    count = min(options.n_threads - 1, len(lists))
    return [[task for own in lists[k::count] for task in own] for k in range(count)]
