"""How the moments of t = x'(beta - b) follow from the parameters. There are three forms.

`Cells` has a probability and coefficients for each type or cell. A grid with too many cells has
`FreeMoments` of the slopes, or if they are independent, `Cumulants`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from ccrm.estimators.moments.inversion import normal_moments
from ccrm.grid import Grid
from momentgen.runtime import conditional_module, multinomial, of_degree, up_to_degree

Moments = list  # from order zero; each is a number, or has a value for each row
_LEAST_VARIANCE = 0.02  # of the mean one that the slopes give, in the weights


class Channel(NamedTuple):
    """Some parameters that move the moments of e through one quantity, which is linear in them."""

    rates: np.ndarray  # (order, rows): the derivatives of E(e^r | x) in that quantity
    columns: np.ndarray  # (parameters, rows or 1): its own derivatives
    places: np.ndarray | slice  # of the parameters in theta
    lowest: int = 1  # the least r that it moves


class Form(Protocol):
    @property
    def size(self) -> int: ...

    def local(
        self, theta: np.ndarray, x: np.ndarray, sigma: Moments
    ) -> tuple[Moments, list[Channel]]:
        """The moments of t, to the order of those of u; and the Jacobian of those of e."""

    def for_weights(self, theta: np.ndarray, x: np.ndarray, highest: int) -> Moments:
        """The moments of a law of t that is near enough to weight by."""


def _stacked(values: list, shape: tuple[int, ...]) -> np.ndarray:
    """One array from numbers and arrays."""
    stacked = np.empty((len(values), *shape))
    for row, value in zip(stacked, values, strict=True):
        row[...] = value
    return stacked


def powers_of(values: np.ndarray, highest: int) -> Moments:
    powers: Moments = [1.0, values]
    for _ in range(highest - 1):
        powers.append(powers[-1] * values)
    return powers


@dataclass(frozen=True)
class Cells:
    """theta is laid out as in `Grid.places`."""

    grid: Grid

    @property
    def size(self) -> int:
        return self.grid.places.size

    def _powers(self, theta: np.ndarray, x: np.ndarray, highest: int) -> tuple[Moments, Moments]:
        """Those of each cell's t, (cells, rows), and their means."""
        powers = powers_of(theta[self.grid.places.cells] @ x, highest)
        return powers, [1.0, *(theta[self.grid.places.tables] @ own for own in powers[1:])]

    def for_weights(self, theta: np.ndarray, x: np.ndarray, highest: int) -> Moments:
        return self._powers(theta, x, highest)[1]

    def local(
        self, theta: np.ndarray, x: np.ndarray, sigma: Moments
    ) -> tuple[Moments, list[Channel]]:
        kernel, places, orders = conditional_module(), self.grid.places, range(1, len(sigma))
        powers, means = self._powers(theta, x, len(orders))
        shape = powers[1].shape
        in_share = _stacked([kernel.MOMENT[r](powers, sigma) for r in orders], shape)
        in_index = _stacked([kernel.IN_INDEX[r](powers, sigma) for r in orders], shape)
        in_index *= theta[places.tables, None]
        one = np.ones((1, 1))
        channels = [Channel(in_share[:, k], one, slice(k, k + 1)) for k in range(shape[0])]
        if self.grid.types:
            channels += [Channel(in_index[:, k], x, own) for k, own in enumerate(places.cells)]
            return means, channels
        for j, points in enumerate(places.support):  # the cells that share a value add up
            for place in range(points.start, points.stop):
                rates = in_index[:, places.cells[:, j] == place].sum(axis=1)
                channels.append(Channel(rates, x[j : j + 1], slice(place, place + 1)))
        return means, channels


def _in_powers(sigma: Moments, n_rows: int) -> np.ndarray:
    """(q, r, rows): the derivatives of E(e^r | x) in the moments of t."""
    order = len(sigma) - 1
    rates = np.zeros((order, order, n_rows))
    for r in range(1, order + 1):
        rates[:r, r - 1] = _stacked(conditional_module().IN_POWERS[r](sigma), (n_rows,))
    return rates


def _as_if_normal(
    variances: np.ndarray, of_slopes: np.ndarray, x: np.ndarray, highest: int
) -> Moments:
    """A sum over many slopes nearly is. The rows' variances get a floor from those `of_slopes`."""
    typical = max(of_slopes.clip(0).sum(), _LEAST_VARIANCE) * (x**2).mean(axis=0)
    return normal_moments(0.0, np.maximum(variances, _LEAST_VARIANCE * typical), highest)


@dataclass(frozen=True)
class FreeMoments:
    """theta has every moment of the slopes, by degree, in the order of `up_to_degree`."""

    p: int
    order: int

    @cached_property
    def _steps(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each degree's monomials: one of the degree before, a factor, and a multinomial."""
        steps = []
        for degree in range(1, self.order + 1):
            earlier = {q: i for i, q in enumerate(of_degree(degree - 1, self.p))}
            exponents = np.array(of_degree(degree, self.p))
            factors = (exponents > 0).argmax(axis=1)
            parents = [
                earlier[tuple(q)] for q in (exponents - np.eye(self.p, dtype=int)[factors]).tolist()
            ]
            counts = [multinomial(q) for q in exponents.tolist()]
            steps.append((np.array(parents), factors, np.array(counts, float)[:, None]))
        return steps

    @property
    def size(self) -> int:
        return sum(len(parents) for parents, _, _ in self._steps)

    @cached_property
    def own_places(self) -> np.ndarray:
        """(p, order): where the powers of each slope alone stand."""
        exponents = np.array(up_to_degree(self.order, self.p)[1:])
        return np.flatnonzero(np.count_nonzero(exponents, axis=1) == 1).reshape(self.order, -1).T

    def _terms(self, x: np.ndarray, highest: int) -> list[tuple[np.ndarray, slice]]:
        """For each degree, the derivatives of that moment of t, and its parameters."""
        terms, monomials, start = [], np.ones((1, 1)), 0
        for parents, factors, counts in self._steps[:highest]:
            monomials = monomials[parents] * x[factors]
            terms.append((counts * monomials, slice(start, start + len(parents))))
            start += len(parents)
        return terms

    def for_weights(self, theta: np.ndarray, x: np.ndarray, highest: int) -> Moments:
        mean, square = (theta[own] @ columns for columns, own in self._terms(x, 2))
        return _as_if_normal(square - mean**2, theta[self.own_places[:, 1]], x, highest)

    def local(
        self, theta: np.ndarray, x: np.ndarray, sigma: Moments
    ) -> tuple[Moments, list[Channel]]:
        terms, rates = self._terms(x, self.order), _in_powers(sigma, x.shape[1])
        channels = [Channel(rates[q], *term, lowest=q + 1) for q, term in enumerate(terms)]
        return [1.0, *(theta[own] @ columns for columns, own in terms)], channels


@dataclass(frozen=True)
class Cumulants:
    """theta has every slope's first cumulant, then every second, and so on. Those of t add up."""

    p: int
    order: int

    @property
    def size(self) -> int:
        return self.p * self.order

    @property
    def own_places(self) -> np.ndarray:
        """(p, order): where each slope's cumulants stand."""
        return np.arange(self.size).reshape(self.order, -1).T

    def for_weights(self, theta: np.ndarray, x: np.ndarray, highest: int) -> Moments:
        of_slopes = theta[self.p : 2 * self.p].clip(0)
        return _as_if_normal(of_slopes @ x**2, of_slopes, x, highest)

    def local(
        self, theta: np.ndarray, x: np.ndarray, sigma: Moments
    ) -> tuple[Moments, list[Channel]]:
        kernel, orders, n_rows = conditional_module(), range(1, self.order + 1), x.shape[1]
        powers, places = (
            powers_of(x, self.order),
            [slice(self.p * (q - 1), self.p * q) for q in orders],
        )
        kappa = [0.0, *(theta[own] @ power for own, power in zip(places, powers[1:], strict=True))]
        in_powers, rates = _in_powers(sigma, n_rows), np.zeros((self.order, self.order, n_rows))
        for s in orders:
            rates[:s] += (
                _stacked(kernel.IN_CUMULANTS[s](kappa), (n_rows,))[:, None] * in_powers[s - 1]
            )
        channels = [Channel(rates[q - 1], powers[q], places[q - 1], q) for q in orders]
        return [1.0, *(kernel.FROM_CUMULANTS[r](kappa) for r in orders)], channels
