"""Levenberg-Marquardt on the whitened conditions, with bounds and simplexes.

`limits` has one column for each parameter and the rows LOWER, UPPER, GROUP and SHARE. Members of
a group keep sum(share * parameter) at its starting value: the largest member, the pivot, absorbs
the others' moves. Matrices with a row for each parameter are transposed Jacobians.

A whitener may have further columns, for theta and then for a constant. Its rows can so hold linear
equations in theta, as conditions with a very large weight.
"""

import numpy as np

from momentgen.runtime import call, compiled, inner, integers, zeros

LOWER, UPPER, GROUP, SHARE = range(4)
# Distances to the minimum are in standard errors. The solver aims at the first, and inside the
# second it trusts the gradient alone, since the objective's change drowns in rounding.
_AIM = 1e-10
_CLOSE = 1e-3
# A column is dependent when those before it leave less than this share of its length.
_DEPENDENT = 1e-9


@inner
def _dot(a: np.ndarray, i: int, b: np.ndarray, j: int) -> float:
    total = 0.0
    for k in range(a.shape[1]):
        total += a[i, k] * b[j, k]
    return total


@inner
def _evaluate(
    address: int, theta: np.ndarray, rho: np.ndarray, whitener: np.ndarray, scratch: tuple,
    out: np.ndarray,
) -> float:  # fmt: skip
    """Fill `out` with the whitened Jacobian and, in its last row, the whitened conditions."""
    coefficients, g, jacobian = scratch
    size = len(out) - 1
    for i in range(len(g)):
        for j in range(size):
            jacobian[i, j] = 0.0
    call(address, (theta, rho, coefficients, g, jacobian))
    for a in range(len(whitener)):
        for j in range(size + 1):
            out[j, a] = 0.0
        for i in range(len(g)):
            weight = whitener[a, i]
            if weight != 0.0:
                out[size, a] += weight * g[i]
                for j in range(size):
                    out[j, a] += weight * jacobian[i, j]
        if whitener.shape[1] > len(g):
            out[size, a] += whitener[a, len(g) + size]
            for j in range(size):
                out[size, a] += whitener[a, len(g) + j] * theta[j]
                out[j, a] += whitener[a, len(g) + j]
    return _dot(out, size, out, size)


@inner
def _reduce(theta: np.ndarray, limits: np.ndarray, point: np.ndarray, pivot: np.ndarray) -> None:
    """Choose each parameter's pivot (-1 for none), and fold its move into the Jacobian."""
    size = len(pivot)
    for j in range(size):
        pivot[j] = -1
        if limits[GROUP, j] >= 0:
            for k in range(size):
                member = limits[GROUP, k] == limits[GROUP, j]
                if member and (pivot[j] < 0 or theta[k] > theta[pivot[j]]):
                    pivot[j] = k
    for j in range(size):
        if pivot[j] >= 0 and pivot[j] != j:
            ratio = limits[SHARE, j] / limits[SHARE, pivot[j]]
            for a in range(point.shape[1]):
                point[j, a] -= ratio * point[pivot[j], a]


@inner
def _factor(
    point: np.ndarray, free: np.ndarray, ridge: np.ndarray, q: np.ndarray, r: np.ndarray
) -> None:
    """Modified Gram-Schmidt on the free columns over a diagonal ridge, then on the conditions."""
    size, rank = len(free), point.shape[1]
    for j in range(size + 1):
        for k in range(size + 1):
            r[k, j] = 0.0
        for a in range(q.shape[1]):
            q[j, a] = 0.0
        if j < size and not free[j]:
            continue
        for a in range(rank):
            q[j, a] = point[j, a]
        if j < size:
            q[j, rank + j] = ridge[j]
        before = _dot(q, j, q, j)
        for k in range(j):
            if r[k, k] > 0.0:
                r[k, j] = overlap = _dot(q, k, q, j)
                for a in range(q.shape[1]):
                    q[j, a] -= overlap * q[k, a]
        after = _dot(q, j, q, j)
        if j < size and after > _DEPENDENT**2 * before:
            r[j, j] = length = np.sqrt(after)
            for a in range(q.shape[1]):
                q[j, a] /= length


@inner
def _back_substitute(r: np.ndarray, step: np.ndarray) -> None:
    size = len(step)
    for j in range(size - 1, -1, -1):
        step[j] = 0.0
        if r[j, j] > 0.0:
            total = -r[j, size]
            for k in range(j + 1, size):
                total -= r[j, k] * step[k]
            step[j] = total / r[j, j]


@inner
def _bounded_step(
    theta: np.ndarray, limits: np.ndarray, point: np.ndarray, pivot: np.ndarray, free: np.ndarray,
    ridge: np.ndarray, work: tuple, trial: np.ndarray,
) -> float:  # fmt: skip
    """Put the damped step's end in `trial`, and return the objective that it predicts.

    The parameter that crosses a bound first is held there, and the others are solved again.
    """
    q, r, shifted, moving, step = work
    size, rank = len(free), point.shape[1]
    for j in range(size + 1):
        for a in range(rank):
            shifted[j, a] = point[j, a]
    for j in range(size):
        moving[j], trial[j] = free[j], theta[j]
    while True:
        _factor(shifted, moving, ridge, q, r)
        _back_substitute(r, step)
        first, reach, stop = -1, 1.0, 0.0
        for j in range(size):
            bound = limits[LOWER, j] if step[j] < 0.0 else limits[UPPER, j]
            if step[j] != 0.0 and (bound - theta[j]) / step[j] < reach:
                first, reach, stop = j, (bound - theta[j]) / step[j], bound
        if first < 0:
            break
        moving[first], trial[first] = False, stop
        for a in range(rank):
            shifted[size, a] += (stop - theta[first]) * point[first, a]
    for j in range(size):
        trial[j] += step[j]
        for a in range(rank):
            shifted[size, a] += step[j] * point[j, a]
    for j in range(size):
        if pivot[j] >= 0 and pivot[j] != j:
            trial[pivot[j]] -= (trial[j] - theta[j]) * limits[SHARE, j] / limits[SHARE, pivot[j]]
    for j in range(size):
        if pivot[j] == j and not limits[LOWER, j] <= trial[j] <= limits[UPPER, j]:
            return np.inf
    return _dot(shifted, size, shifted, size)


@inner
def _scratch(rho: np.ndarray, size: int) -> tuple:
    return zeros(rho.size), zeros(len(rho)), zeros((len(rho), size))


@compiled("the GMM driver")
def minimise(
    address: int, start: np.ndarray, rho: np.ndarray, whitener: np.ndarray, limits: np.ndarray,
    n: float, iterations: int,
) -> tuple[np.ndarray, float, float, float]:  # fmt: skip
    """Return the minimiser, the objective, and two measures of optimality in standard errors.

    The first is the length of the Gauss-Newton step that remains. The second is the longest such
    step in one parameter alone, which is all that can vanish where the Jacobian is singular.
    """
    size, rank = limits.shape[1], len(whitener)
    scratch = _scratch(rho, size)
    theta, trial = zeros(len(start)), zeros(len(start))
    for j in range(len(start)):
        theta[j] = trial[j] = start[j]
    point, candidate = zeros((size + 1, rank)), zeros((size + 1, rank))
    q, r = zeros((size + 1, rank + size)), zeros((size + 1, size + 1))
    free, pivot = integers(size), integers(size)
    scale, ridge = zeros(size), zeros(size)
    work = q, r, zeros((size + 1, rank)), integers(size), zeros(size)

    objective = _evaluate(address, theta, rho, whitener, scratch, point)
    damping, best, stalls = 0.0, np.inf, 0
    distance = slope = np.inf
    for iteration in range(iterations + 1):
        _reduce(theta, limits, point, pivot)
        slope = 0.0
        for j in range(size):
            gradient, length = _dot(point, j, point, size), np.sqrt(_dot(point, j, point, j))
            blocked = theta[j] <= limits[LOWER, j] if gradient > 0 else theta[j] >= limits[UPPER, j]
            free[j] = pivot[j] != j and not blocked and length > 0.0
            scale[j], ridge[j] = max(scale[j], length), 0.0
            if free[j]:
                slope = max(slope, np.sqrt(n) * abs(gradient) / length)
        _factor(point, free, ridge, q, r)
        distance = 0.0
        for j in range(size):
            distance += n * r[j, size] ** 2
        distance = np.sqrt(distance)
        close = distance < _CLOSE
        if close and distance > 0.999 * best:
            stalls, damping = stalls + 1, max(8.0 * damping, 1e-12)
        best = min(best, distance)
        if not distance > _AIM or stalls > 3 or slope < 1e-3 * _AIM or iteration == iterations:
            break

        value = np.inf
        while damping < 1e12:
            for j in range(size):
                ridge[j] = np.sqrt(damping) * scale[j]
            gain = objective - _bounded_step(theta, limits, point, pivot, free, ridge, work, trial)
            if gain > 0.0 or (close and gain > -np.inf):
                value = _evaluate(address, trial, rho, whitener, scratch, candidate)
                if close and n * (value - objective) < _CLOSE**2:
                    break
                if value < objective:
                    if objective - value > 0.75 * gain:
                        damping = damping / 4.0 if damping > 1e-18 else 0.0
                    elif objective - value < 0.25 * gain:
                        damping = max(2.0 * damping, 1e-16)
                    break
            damping = max(4.0 * damping, 1e-16) if damping > 1e-10 else max(30.0 * damping, 1e-16)
        if damping >= 1e12:
            break
        theta, trial, point, candidate, objective = trial, theta, candidate, point, value
    if not np.isfinite(objective):
        return theta, np.inf, np.inf, np.inf
    return theta, objective, distance, slope


@compiled("the GMM driver")
def linearise(
    address: int, theta: np.ndarray, rho: np.ndarray, whitener: np.ndarray, limits: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Return the whitened conditions, an orthonormal basis of the whitened Jacobian, the response
    of the estimate to each whitened condition, and how many directions are not identified.
    """
    size, rank = limits.shape[1], len(whitener)
    point = zeros((size + 1, rank))
    q, r = zeros((size + 1, rank + size)), zeros((size + 1, size + 1))
    free, pivot = integers(size), integers(size)
    _evaluate(address, theta, rho, whitener, _scratch(rho, size), point)
    _reduce(theta, limits, point, pivot)
    for j in range(size):
        free[j] = pivot[j] != j and limits[LOWER, j] < limits[UPPER, j]
    step = zeros(size)
    _factor(point, free, step, q, r)
    basis, response = zeros((size, rank)), zeros((size, rank))
    found = missing = 0
    for j in range(size):
        if r[j, j] > 0.0:
            for a in range(rank):
                basis[found, a] = q[j, a]
            found += 1
        elif free[j]:
            missing += 1
    for a in range(rank):
        for j in range(size):
            r[j, size] = q[j, a]
        _back_substitute(r, step)
        for j in range(size):
            response[j, a] += step[j]
            if pivot[j] >= 0 and pivot[j] != j:
                response[pivot[j], a] -= step[j] * limits[SHARE, j] / limits[SHARE, pivot[j]]
    return point[size], basis[:found], response, missing


@compiled("the GMM driver")
def conditions(
    address: int, theta: np.ndarray, rho: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean conditions, and their Jacobian in the first `size` entries of theta."""
    coefficients, g, jacobian = _scratch(rho, size)
    call(address, (theta, rho, coefficients, g, jacobian))
    return g, jacobian
