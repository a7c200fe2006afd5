"""Types from the eigenvectors of the second and third moments, with no search.

A regression of e^2 on the products of the regressors gives var(beta), whose rank is one less than
the number of types. In the coordinates that whiten it, the third moment is a sum of orthogonal
cubes, one for each type (Anandkumar and others, 2014). Both methods start from this.
"""

from itertools import combinations_with_replacement, permutations
from typing import NamedTuple

import numpy as np

_MOST_STEPS, _SOLVED = 60, 1e-3  # of conjugate gradients; the share of the first residual
_LEAST_FITTED = 0.1  # of the residual's variance
_LEAST_EIGENVALUE = 1e-3
_DIRECTIONS = 30  # against which the third moment is tried
_POWER_STEPS = 5
_LEAST_SHARE = 0.01


class Types(NamedTuple):
    shares: np.ndarray  # (types,)
    levels: np.ndarray  # (types,): each one's t where x is zero
    slopes: np.ndarray  # (types, p): as gaps from least squares


class Whitened(NamedTuple):
    columns: np.ndarray  # (1 + p, rows): one, then the regressors, centred and made uncorrelated
    mean: np.ndarray
    whitener: np.ndarray  # (p, p)

    @classmethod
    def of(cls, x: np.ndarray, weights: np.ndarray) -> "Whitened":
        mean = x @ weights / weights.sum()
        centred = x - mean[:, None]
        values, axes = np.linalg.eigh(centred * weights @ centred.T / weights.sum())
        whitener = (axes / np.sqrt(values.clip(1e-12 * values[-1]))).T
        return cls(np.vstack([np.ones(len(weights)), whitener @ centred]), mean, whitener)


def quadratic(matrix: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """x' matrix x, for each row."""
    return np.einsum("ji,ji->i", matrix @ columns, columns)


def second_moment(
    columns: np.ndarray, squares: np.ndarray, weights: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """The M whose x'Mx fits the `squares` by weighted least squares.

    Conjugate gradients need no table of the products, and so cost n p^2 a step.
    """

    def against_products(values: np.ndarray) -> np.ndarray:
        return columns * (weights * values) @ columns.T

    matrix = start.copy()
    residual = against_products(squares - quadratic(matrix, columns))
    direction, size = residual.copy(), np.vdot(residual, residual)
    enough = _SOLVED**2 * size
    for _ in range(_MOST_STEPS):
        if not size > enough:
            break
        moved = against_products(quadratic(direction, columns))
        step = size / np.vdot(direction, moved)
        matrix += step * direction
        residual -= step * moved
        size, last = np.vdot(residual, residual), size
        direction = residual + size / last * direction
    return matrix


def _third_moment(v: np.ndarray, cubes: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The symmetric tensor of the cubic terms, in a regression on all monomials of v."""
    with_one = np.vstack([np.ones(len(cubes)), v])
    triples = np.array(list(combinations_with_replacement(range(len(with_one)), 3)))
    design = with_one[triples[:, 0]] * with_one[triples[:, 1]] * with_one[triples[:, 2]]
    design *= np.sqrt(weights)
    fitted = np.linalg.lstsq(design @ design.T, design @ (np.sqrt(weights) * cubes), 1e-12)[0]
    tensor = np.zeros((len(with_one),) * 3)
    for triple, value in zip(triples.tolist(), fitted, strict=True):
        orders = set(permutations(triple))
        for order in orders:
            tensor[order] = value / len(orders)
    return tensor[1:, 1:, 1:]


def _cubes_of(tensor: np.ndarray) -> np.ndarray:
    """The orthonormal vectors, as columns, of whose cubes the tensor is nearly a sum."""
    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, len(tensor)))
    candidates = np.linalg.eigh(np.tensordot(directions, tensor, 1))[1]

    def cubed(vectors: np.ndarray) -> np.ndarray:
        return np.einsum("abc,bk,ck->ak", tensor, vectors, vectors)

    vectors = max(candidates, key=lambda own: ((cubed(own) * own).sum(axis=0) ** 2).sum())
    for _ in range(_POWER_STEPS):
        pulled = cubed(vectors)
        left, _, right = np.linalg.svd(pulled * (pulled * vectors).sum(axis=0))
        vectors = left @ right
    return vectors


def spectral_types(e: np.ndarray, x: np.ndarray, weights: np.ndarray, count: int) -> Types:
    """e has a variance of one, and x is (p, rows), with p at least `count` - 1."""
    columns, mean, whitener = Whitened.of(x, weights)
    guess = np.diag(np.r_[0.5, np.full(len(x), 0.5 / len(x))])
    matrix = second_moment(columns, e**2, weights / quadratic(guess, columns) ** 2, guess)
    values, axes = np.linalg.eigh(matrix[1:, 1:])
    roots, axes = np.sqrt(values[1 - count :].clip(_LEAST_EIGENVALUE)), axes[:, 1 - count :]
    v = (axes * roots).T @ columns[1:]
    levels = matrix[0, 1:] @ axes / roots  # their regression on the types' coordinates
    fitted = ((v + levels[:, None]) ** 2).sum(axis=0)
    fitted += max(1 - fitted @ weights / weights.sum(), _LEAST_FITTED)

    # With a one before its coordinates, each type's vector times root pi has length one.
    tensor = np.zeros((count,) * 3)
    tensor[1:, 1:, 1:] = _third_moment(v, e**3, weights / fitted**3)
    tensor[0] = tensor[:, 0] = tensor[..., 0] = np.eye(count)
    vectors = _cubes_of(tensor)
    shares = np.maximum(vectors[0] ** 2, _LEAST_SHARE)
    points = (vectors[1:] * np.sign(vectors[0]) / np.sqrt(shares)).T
    slopes = points @ (axes * roots).T @ whitener
    return Types(shares / shares.sum(), points @ levels - slopes @ mean, slopes)
