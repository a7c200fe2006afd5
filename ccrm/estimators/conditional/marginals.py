"""From the moments of many slopes to each one's law, and to the table of each pair."""

from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ccrm.estimates import with_jacobian
from ccrm.estimators.moments.inversion import quadrature
from ccrm.grid import Grid
from momentgen.runtime import conditional_module, up_to_degree

from .forms import Cumulants, FreeMoments


class Marginal(NamedTuple):
    shares: np.ndarray
    points: np.ndarray
    is_exact: bool  # whether it has the moments; if no K points have, some of its points are equal


def own_moments(form: FreeMoments | Cumulants, theta: np.ndarray) -> np.ndarray:
    """(p, order): each slope's raw moments. theta may be complex."""
    own = theta[form.own_places]
    if isinstance(form, FreeMoments):
        return own
    kappa, kernel = [0.0, *own.T], conditional_module()
    return np.array([kernel.FROM_CUMULANTS[r](kappa) for r in range(1, form.order + 1)]).T


def marginals_of(
    form: FreeMoments | Cumulants, theta: np.ndarray, K: tuple[int, ...]
) -> list[Marginal]:
    marginals = []
    for moments, count in zip(own_moments(form, theta), K, strict=True):
        points, shares = quadrature(moments[: 2 * count - 1], count)
        copies = np.r_[np.ones(len(points) - 1, int), count - len(points) + 1]
        marginals.append(
            Marginal((shares / copies).repeat(copies), points.repeat(copies), len(points) == count)
        )
    return marginals


def _in_moments(marginal: Marginal) -> np.ndarray:
    """(2K, 2K - 1): the derivatives of its shares and points, by inverting those of its moments."""
    count = len(marginal.points)
    if not marginal.is_exact:
        return np.zeros((2 * count, 2 * count - 1))

    def moments(values: np.ndarray) -> np.ndarray:
        return np.vander(values[count:], 2 * count, increasing=True).T @ values[:count]

    return np.linalg.pinv(with_jacobian(moments, np.r_[marginal.shares, marginal.points])[1])[:, 1:]


def distribution_from(
    form: FreeMoments | Cumulants, theta: np.ndarray, grid: Grid
) -> tuple[np.ndarray, np.ndarray, list[bool]]:
    """The values of `Grid.places`, their derivatives in theta, and which marginals are exact."""
    marginals, places = marginals_of(form, theta, grid.K), grid.places
    values, jacobian = np.zeros(places.size), np.zeros((places.size, len(theta)))
    in_theta = with_jacobian(lambda own: own_moments(form, own), theta)[1]
    start = 0
    for j, (marginal, rates) in enumerate(zip(marginals, np.split(in_theta, form.p), strict=True)):
        own = np.r_[start : start + grid.K[j], places.support[j]]
        values[own] = np.r_[marginal.shares, marginal.points]
        jacobian[own] = _in_moments(marginal) @ rates[: 2 * grid.K[j] - 1]
        start += grid.K[j]
    position = (
        {q: i for i, q in enumerate(up_to_degree(form.order, form.p)[1:])}
        if len(grid.stored) > form.p
        else {}
    )
    for j, k in combinations(range(form.p), 2) if position else ():
        own = slice(start, start + grid.K[j] * grid.K[k])
        start = own.stop
        if not (marginals[j].is_exact and marginals[k].is_exact):
            values[own] = np.outer(marginals[j].shares, marginals[k].shares).ravel()
            continue
        crossed = [
            position[_powers(form.p, {j: a, k: b})]
            for a, b in np.ndindex(grid.shape((j, k)))
            if a + b
        ]
        points = np.r_[places.support[j], places.support[k]]
        values[own], rates = with_jacobian(
            partial(_pair_table, grid.K[j], len(crossed)),
            np.r_[theta[crossed], values[points]],
        )
        jacobian[own] = rates[:, len(crossed) :] @ jacobian[points]
        jacobian[own, crossed] += rates[:, : len(crossed)]
    return values, jacobian, [marginal.is_exact for marginal in marginals]


def _powers(p: int, of_slopes: dict[int, int]) -> tuple[int, ...]:
    return tuple(of_slopes.get(j, 0) for j in range(p))


def _pair_table(first_count: int, n_moments: int, values: np.ndarray) -> np.ndarray:
    """From the pair's cross moments, then the points of each slope."""
    moments, first, second = np.split(values, [n_moments, n_moments + first_count])
    left, right = (np.vander(points, increasing=True).T for points in (first, second))
    return np.linalg.solve(np.kron(left, right), np.append(1.0, moments))
