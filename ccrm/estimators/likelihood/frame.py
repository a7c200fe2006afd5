"""The first pass of the likelihood: checks on the data, and the units that it works in."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ccrm.data.sample import Layout, Rows, Sample, first_rows, require_constant_within_units
from ccrm.errors import DataError, IdentificationError
from ccrm.grid import Grid
from ccrm.options import Options
from ccrm.sums.first_step import FirstStep, Spread, least_squares, measure, require_rows

from .shape import Model, shape_of


def combined(left: Any, right: Any) -> Any:
    if left is None or right is None:
        return right if left is None else left
    if type(left) is tuple:
        return tuple(map(combined, left, right))
    return left | right if isinstance(left, set) else left + right


@dataclass(frozen=True)
class _Part:
    value: Any

    def __add__(self, other: "_Part") -> "_Part":
        return _Part(combined(self.value, other.value))


def _part(rows: Rows, function: Callable, *arguments: Any) -> _Part:
    return _Part(function(rows, *arguments) if len(rows) or function is _inspect else None)


def total(sample: Sample, function: Callable, *arguments: Any) -> Any:
    """`sample.total`, for a function that needs rows, and may return a tuple of things to add."""
    return sample.total(_part, function, *arguments).value


class Frame(NamedTuple):
    """The outcome is the least-squares residual over its standard deviation. A regressor is centred
    if an intercept of its kind, common or random, can absorb that, and has a mean square of one.
    """

    model: Model
    spread: Spread
    first: FirstStep
    transform: np.ndarray  # as the compiled pass takes it
    dummy_units: np.ndarray  # from the dummies' parameters to their coefficients
    mixing: np.ndarray  # from independent effects of size one to the slopes
    n_units: int | None
    roots: tuple[np.ndarray, ...]  # R with R'R the second moments of: controls, shares, scale

    @property
    def sd(self) -> float:
        return float(self.first.scale[0])

    @property
    def reach(self) -> np.ndarray:
        """Types' coefficients on collinear terms may be this much larger than their effects."""
        lengths = np.sqrt((self.mixing**2).sum(axis=1))
        return lengths if self.model.grid.types else np.ones(len(lengths))

    def outcome(self, rows: Rows, dummies: np.ndarray | float = 0.0) -> np.ndarray:
        """y, net of any sparse dummies at these parameters."""
        if rows.dummies is None:
            return rows.columns[0]
        least = self.first.coefficients[len(rows.columns) :]
        return rows.columns[0] - rows.dummies @ (least + self.dummy_units * dummies)


def unit_hashes(rows: Rows) -> np.ndarray:
    from pandas.util import hash_array

    return hash_array(rows.unit_labels.astype(str).astype(object), categorize=False)


def _inspect(rows: Rows, threads: int) -> tuple:
    terms = [
        own and measure(Rows(own, [rows.columns[0], *columns], weights=rows.weights), threads)
        for own, columns in ((rows.layout.shares, rows.shares), (rows.layout.scale, rows.scale))
    ]
    units = []
    if rows.units is not None and len(rows):
        require_constant_within_units(rows)
        hashes = unit_hashes(rows)
        units.append(hashes if rows.weights is None else hashes[rows.weights[first_rows(rows)] > 0])
    return measure(rows, threads), *terms, {len(rows.columns)} if len(rows) else set(), units


def _count_units(hashes: list[np.ndarray], spread: Spread, options: Options) -> int | None:
    if options.unit is None:
        return None
    every = np.sort(np.concatenate(hashes))
    if (every[1:] == every[:-1]).any():
        raise DataError(
            "The rows of a unit lie apart. When data are read in pieces they must lie together: "
            "sort them by the unit, or load them into memory."
        )
    if len(every) < 10:
        raise DataError(f"Too few units: {len(every)}. Check that unit names the right column.")
    if len(every) == spread.rows and not options.p and not options.given(["normals", "shares"]):
        raise IdentificationError(
            "Every unit has one row, so types that differ only in their intercept cannot be told "
            "from the shape of u. Add a random slope, or fix normals."
        )
    return len(every)


def _standardised(role: str, spread: Spread | None, layout: Layout | None) -> np.ndarray:
    """Shifts and scales. Least squares refuses constant and collinear terms by name."""
    if spread is None or layout is None:
        return np.zeros((2, 0))
    try:
        first = least_squares(spread, layout)
    except DataError as error:
        raise DataError(f"In {role}: {str(error).replace('The control', 'The term')}") from None
    return np.array([first.shift[1:], first.scale[1:]])


def frame_of(sample: Sample, options: Options) -> Frame:
    layout, p = sample.layout, sample.layout.p
    spread, shares, scale, widths, units = total(sample, _inspect, options.n_threads)
    dense = min(widths, default=len(layout.names))
    sizes = (
        dense - 1 - p,
        len(layout.share_terms),
        len(layout.scale_terms),
        len(layout.names) - dense,
    )
    model = Model(Grid.of(options.spec, True), layout.intercept, *sizes, options.scale_by_type)
    require_rows(spread, layout, shape_of(model, options.normals or 1).n_parameters + 2)
    first, n_units = least_squares(spread, layout), _count_units(units, spread, options)

    mean, sd = spread.mean, first.scale[0]
    shift = mean * layout.intercept
    shift[1 : 1 + p] *= model.grid.intercept
    shift[dense:] = 0.0
    gaps = mean - shift
    size = np.sqrt(np.abs(spread.products.diagonal()) / spread.weight + gaps**2)
    x = slice(1, 1 + p)
    second = (spread.products[x, x] / spread.weight + np.outer(gaps[x], gaps[x])) / np.outer(
        size[x], size[x]
    )
    shift[0], size[0] = first.coefficients[0] + first.coefficients[1:].dot(shift[1:]), sd
    others = [
        _standardised("shares", shares, layout.shares),
        _standardised("scale", scale, layout.scale),
    ]
    columns = np.hstack([[shift[:dense], size[:dense]], *others])
    transform = np.vstack([columns[0], 1 / columns[1], np.zeros(columns.shape[1])])
    transform[2, :dense] = first.coefficients[:dense] * size[:dense] / sd
    transform[2, 0] = -1.0
    # A 0/1 dummy gets the scale 1.
    heights = size[dense:] / np.maximum(
        np.abs(mean[dense:]) / size[dense:], max(1, model.dummies) ** -0.5
    )
    mixing = np.linalg.inv(np.linalg.cholesky(second)).T
    z = slice(1 + p, dense)
    products = [spread.products[z, z] / spread.weight + np.outer(gaps[z], gaps[z])]
    products += [own.products[1:, 1:] if own else np.zeros((0, 0)) for own in (shares, scale)]
    roots = tuple(
        np.linalg.cholesky(own / np.sqrt(np.outer(own.diagonal(), own.diagonal()))).T
        for own in products
    )
    return Frame(model, spread, first, transform, sd / heights, mixing, n_units, roots)
