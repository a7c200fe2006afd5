"""The first pass over the data: means, cross products and least squares."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Layout, Rows, Sample, require_finite
from ccrm.errors import DataError, quoted
from ccrm.gmm.weighting import whiten

from . import blocks
from .degrees import variance_factor
from .heaps import Glimpse

# A column is constant when its standard deviation is below this share of its mean.
_CONSTANT = 1e-14
_SINGLE_PRECISION = 2.0**-23  # the spacing of such numbers, as a share of their size
_NEARLY_COLLINEAR = 1e-3  # of a column's variance, left by the others


@dataclass(frozen=True)
class Spread:
    """Weighted means of the columns, and sums of products around them."""

    rows: int
    dropped: int
    weight: float
    mean: np.ndarray
    products: np.ndarray
    glimpse: Glimpse  # of the first column

    def __add__(self, other: Spread) -> Spread:
        weight = self.weight + other.weight
        share, gap = other.weight / weight if weight else 0.0, other.mean - self.mean
        return Spread(
            self.rows + other.rows,
            self.dropped + other.dropped,
            weight,
            self.mean + share * gap,
            self.products + other.products + self.weight * share * np.outer(gap, gap),
            self.glimpse + other.glimpse,
        )

    def observations(self, layout: Layout) -> int:
        return round(self.weight) if layout.weight_type == "frequency" else self.rows


def measure(rows: Rows, threads: int) -> Spread:
    weight, mean, products = blocks.centred_products(rows.columns, rows.weights, threads)
    if not math.isfinite(products.trace()):
        require_finite(rows.layout.names, rows.columns)
        name = rows.layout.names[int(np.argmin(np.isfinite(products.diagonal())))]
        raise DataError(f"{name!r} is too large to square in floating point. Rescale it.")
    if rows.dummies is not None:
        mean, products = _with_dummies(rows, weight, mean, products)
    count = len(rows) if rows.weights is None else int(np.count_nonzero(rows.weights))
    return Spread(count, rows.dropped, weight, mean, products, Glimpse.of(rows))


def _with_dummies(
    rows: Rows, weight: float, mean: np.ndarray, products: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    assert rows.dummies is not None
    weighted = rows.dummies.T if rows.weights is None else rows.dummies.T.multiply(rows.weights)
    shares = weighted.sum(axis=1) / (weight or 1.0)
    cross = np.column_stack([weighted @ (c - m) for c, m in zip(rows.columns, mean, strict=True)])
    own = (weighted @ rows.dummies).toarray() - weight * np.outer(shares, shares)
    return np.concatenate([mean, shares]), np.block([[products, cross.T], [cross, own]])


class FirstStep(NamedTuple):
    """Least squares, and the working units that it defines.

    A regressor is worked with as t = (value - shift) / scale, and the outcome as the residual
    e = (y - shift[0]) / scale[0] - loadings't, which has unit variance.
    """

    n: int
    dropped: int
    weight_factor: float  # makes the weights add up to n
    shift: np.ndarray
    scale: np.ndarray
    loadings: np.ndarray
    coefficients: np.ndarray  # the intercept (zero if there is none), then the slopes
    bread: np.ndarray  # from the mean of (1, t) e to the error in the coefficients of (1, t)
    variance_factor: float = 1.0  # as `degrees.variance_factor`

    @property
    def centre(self) -> np.ndarray:
        """value / scale = centre + t, for each regressor."""
        return self.shift[1:] / self.scale[1:]

    def rescaled(self, factor: float) -> FirstStep:
        scale = np.concatenate([[self.scale[0] * factor], self.scale[1:]])
        return self._replace(scale=scale, loadings=self.loadings / factor)

    def to_units(self, errors: np.ndarray) -> np.ndarray:
        """From rows for the coefficients of (1, t) to rows for `coefficients`."""
        moved = errors * (self.scale[0] / self.scale)[:, None]
        moved[0] = self.scale[0] * (errors[0] - self.centre.dot(errors[1:]))
        return moved


def require_rows(spread: Spread, layout: Layout, needed: int) -> None:
    if spread.observations(layout) < needed:
        dropped = f" after dropping {spread.dropped} with missing values" * bool(spread.dropped)
        raise DataError(
            f"Too few rows: {spread.observations(layout)}{dropped}, and this model needs at least "
            f"{needed}. Use more data, or fewer categories and controls."
        )


def require_noise(spread: Spread, layout: Layout, residual_sd: float) -> None:
    level = math.sqrt(spread.products[0, 0] / spread.weight + spread.mean[0] ** 2)
    if residual_sd < 1e-13 * level:
        raise DataError(
            f"The regressors explain {layout.names[0]!r} exactly, so nothing is random. "
            "Check that the outcome is not computed from them."
        )


def standardise(spread: Spread) -> tuple[np.ndarray, np.ndarray]:
    """Standard deviations, and which columns are constant."""
    sd = np.sqrt(np.abs(spread.products.diagonal()) / spread.weight)
    return sd, sd <= _CONSTANT * np.abs(spread.mean) + 1e-150


def least_squares(spread: Spread, layout: Layout) -> FirstStep:
    mean = spread.mean
    scale, constant = standardise(spread)
    if constant.any():
        _refuse_constants(constant, mean, layout)
        scale = np.where(constant, np.abs(mean), scale)
    second = spread.products / spread.weight / scale / scale[:, None]
    centre = mean / scale
    if not layout.intercept:
        second = second + np.outer(centre, centre)
    whitener, kept = whiten(second[1:, 1:])
    if len(kept) < len(mean) - 1:
        raise _collinear(second[1:, 1:], whitener, kept, layout)
    inverse = whitener.T.dot(whitener)
    slopes = inverse.dot(second[1:, 0])
    # Rounding can spoil this variance when the fit is nearly exact. The second pass corrects it.
    unexplained = math.sqrt(max(second[0, 0] - slopes.dot(second[1:, 0]), 1e-16))

    coefficients, shift = np.zeros(len(mean)), mean.copy()
    coefficients[1:] = slopes * scale[0] / scale[1:]
    fitted = coefficients.dot(mean)
    if layout.intercept:
        coefficients[0] = mean[0] - fitted
        bread = np.zeros(second.shape)
        bread[0, 0], bread[1:, 1:] = 1.0, inverse
    else:
        shift[0] = fitted
        edge = inverse.dot(centre[1:])
        bread = np.block([[edge.dot(centre[1:]), edge], [edge[:, None], inverse]])
    scale[0] *= unexplained
    n = spread.observations(layout)
    loadings = slopes / unexplained
    return FirstStep(
        n, spread.dropped, n / spread.weight, shift, scale, loadings, coefficients, bread
    )


def first_step(sample: Sample, spread: Spread) -> FirstStep:
    """Least squares from the sample's `spread`, with what only its rows can add."""
    first = least_squares(spread, sample.layout)
    require_precision(sample, spread, first)
    factor = variance_factor(sample, first.n, first.coefficients, first.scale[0])
    return first._replace(variance_factor=factor)


def require_precision(sample: Sample, spread: Spread, first: FirstStep) -> None:
    """Refuse a regressor in single precision of which the others leave only its rounding.

    `first` is least squares on the sample's columns, or on what fixed effects leave of them.
    """
    left = first.scale[1:] ** 2 / first.bread.diagonal()[1:]
    variances = spread.products.diagonal()[1:] / spread.weight
    is_doubtful = left[: len(variances)] < _NEARLY_COLLINEAR * variances
    if not is_doubtful.any():
        return
    rounding = _SINGLE_PRECISION**2 * (variances + spread.mean[1:] ** 2)
    layout = sample.layout
    for j in 1 + np.flatnonzero(is_doubtful & (left[: len(variances)] < rounding)):
        if sample.total(_values_in_double_precision, j):
            continue
        others = "the other regressors"
        if layout.absorbed:
            others += f" and the effects of {quoted(layout.absorbed)}"
        raise DataError(
            f"Collinear columns: {layout.names[j]!r} is held in single precision, and is a linear "
            f"combination of {others} but for its rounding. Drop it, or one of those."
        )


def _values_in_double_precision(rows: Rows, j: int) -> int:
    """How many of column j's values single precision cannot hold."""
    if j >= len(rows.columns):  # a sparse dummy is exact
        return len(rows)
    with np.errstate(over="ignore"):
        return int(np.count_nonzero(rows.columns[j] != rows.columns[j].astype(np.float32)))


def _refuse_constants(constant: np.ndarray, mean: np.ndarray, layout: Layout) -> None:
    for j in np.flatnonzero(constant):
        name = layout.names[j]
        if j == 0:
            raise DataError(f"The outcome {name!r} is constant. Check the column and the sample.")
        if j <= layout.p:
            raise DataError(
                f"{name!r} is constant, so a random slope on it cannot be told from the error. "
                "Choose a regressor that varies."
            )
        if abs(mean[j]) < 1e-150:
            raise DataError(f"The control {name!r} is zero in every row. Drop it.")
        if layout.intercept:
            raise DataError(
                f"The control {name!r} is constant, so it is collinear with the intercept. "
                "Drop it: the intercept is added for you."
            )


def _collinear(
    second: np.ndarray, whitener: np.ndarray, kept: np.ndarray, layout: Layout
) -> DataError:
    names = layout.names[1:]
    redundant = np.setdiff1d(np.arange(len(names)), kept)
    weights = whitener.T @ whitener @ second[:, redundant[0]]
    others = [names[j] for j in np.flatnonzero(np.abs(weights) > 1e-6 * np.abs(weights).max())]
    more = f" The same holds for {quoted(names[j] for j in redundant[1:])}." * (len(redundant) > 1)
    return DataError(
        f"Collinear columns: {names[redundant[0]]!r} is a linear combination of {quoted(others)}"
        f"{' and perhaps the intercept' * layout.intercept}.{more} Drop one of them; if they are "
        "powers of a large number, such as a year, subtract its typical value first."
    )
