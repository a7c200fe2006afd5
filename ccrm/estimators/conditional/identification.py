"""What the regressors' values identify, where they break the paper's rank condition.

That condition asks for every moment of the slopes. Two 0/1 regressors merge some cross moments, yet
give each slope's own, and so its law. Given those laws the moments are linear in the joint table.
"""

from math import comb
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Sample
from ccrm.grid import Grid
from momentgen.runtime import MAX_FREE_MOMENTS, MAX_INDEX_CELLS, Specification, up_to_degree

from .forms import Cells, FreeMoments
from .problem import Problem
from .search import arbitrary_cells, first_problem, normal_start
from .working import Working

_ROWS = 50_000  # that are looked at
_NO_RANK = 1e-6


class Identified(NamedTuple):
    marginals: bool  # each slope's law
    pairs: bool  # the table of each pair of slopes
    table: bool  # the joint table, or the types


def identified_in(sample: Sample, spec: Specification, threads: int) -> Identified:
    """By the ranks of the conditional moments' Jacobian, at arbitrary values of the parameters."""
    width = spec.intercept + spec.p
    if comb(width + spec.order, width) > MAX_FREE_MOMENTS + 1:
        return Identified(False, False, False)
    free, grid = FreeMoments(width, spec.order), Grid.of(spec, joint=True)
    working = Working.of(sample, spec.intercept, 1, threads)
    rows = working.some_rows(sample, _ROWS)

    def at(form: Cells | FreeMoments, theta: np.ndarray) -> Problem:
        problem = first_problem(rows, working, form, theta, spec.order, 1)
        problem.linearised(theta)
        return problem

    marginals, pairs = moments_identified(at(free, normal_start(free)), spec)
    if spec.types or not marginals or grid.n_cells > MAX_INDEX_CELLS:
        return Identified(marginals, pairs, bool(spec.types) and pairs)
    curvature = at(Cells(grid), arbitrary_cells(grid)).curvature
    assert curvature is not None
    total = np.arange(grid.places.size) < grid.n_cells  # of the probabilities, which is known
    rank = np.linalg.matrix_rank(np.column_stack([curvature.axes, total]), _NO_RANK)
    return Identified(True, pairs, pairs and rank == grid.places.size)


def moments_identified(problem: Problem, spec: Specification) -> tuple[bool, bool]:
    """Whether a problem in free moments gives each slope's law; and also each pair's table."""
    powers = np.array(up_to_degree(spec.order, spec.intercept + spec.p)[1:])
    known = problem.determines(np.eye(len(powers)))
    if spec.intercept:
        powers, known = powers[powers[:, 0] == 0, 1:], known[powers[:, 0] == 0]
    n_slopes, K = np.count_nonzero(powers, axis=1), np.array(spec.K)
    marginals = known[(n_slopes == 1) & (powers < 2 * K).all(axis=1)].all()
    pairs = known[(n_slopes == 2) & (powers < K).all(axis=1)].all()
    return bool(marginals), bool(marginals and pairs)
