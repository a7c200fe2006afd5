"""The first pass of the likelihood: checks on the data, and the units that it works in.

In working units the outcome is the least-squares residual over its standard deviation, so that
zero coefficients mean least squares. A regressor is centred if an intercept of its kind, common or
random, can absorb that, and has a mean square of one. The controls are also made uncorrelated with
one another, as are the terms of `shares` and of `scale`: so it is no matter how they are written.
Under a family, `origin.py` puts the fit with one type in the place of least squares.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ccrm.data.censoring import ABOVE, BELOW, SEEN
from ccrm.data.periods import NO_CALENDAR, Calendar
from ccrm.data.sample import (
    Layout,
    Rows,
    Sample,
    first_rows,
    label_hashes,
    positions_within_type,
    require_constant_within_units,
    trials_of,
)
from ccrm.errors import DataError, IdentificationError
from ccrm.options import Options
from ccrm.sums.first_step import FirstStep, Spread, first_step, least_squares, measure, require_rows
from ccrm.sums.mixture import Loader
from ccrm.sums.pieces import combined, total
from momentgen.runtime import CONSTANT, OUTCOME

from .separation import CENSORED, require_seen_rows, undetermined

_FEWEST_UNITS = 10


class Columns(NamedTuple):
    """The data's columns of one role. In working units they are (values - shift) @ to_user."""

    names: tuple[str, ...]
    numbers: range  # among the kernel's columns
    shift: np.ndarray  # (k,)
    to_user: np.ndarray  # (k, k), upper triangular: takes working coefficients to the user's

    @classmethod
    def uncorrelated(
        cls, names: tuple[str, ...], first: int, shift: np.ndarray, second_moments: np.ndarray
    ) -> "Columns":
        """Those whose `second_moments` around the shift become the identity, by Gram-Schmidt."""
        numbers = range(first, first + len(names))
        if not names:
            return cls(names, numbers, shift, second_moments)
        size = np.sqrt(second_moments.diagonal())
        root = np.linalg.cholesky(second_moments / np.outer(size, size))
        return cls(names, numbers, shift, np.triu(np.linalg.inv(root.T)) / size[:, None])


class EffectColumns(NamedTuple):
    """Those of `within_type`, made orthonormal."""

    loadings: np.ndarray  # (1 + names, effects): on the constant and the working columns
    to_user: np.ndarray  # (effects, effects): they are the user's columns times this


@dataclass(frozen=True, eq=False)
class Frame:
    layout: Layout
    spread: Spread  # the means and cross products of the outcome and the regressors
    least_squares: FirstStep
    n_units: int | None
    slopes: Columns
    controls: Columns  # the dense ones
    shares: Columns
    scale: Columns
    loader: Loader  # puts the kernel's columns in working units
    dummy_units: np.ndarray  # from the sparse dummies' parameters to their coefficients
    effects_to_slopes: np.ndarray  # (p, p): from uncorrelated effects of size one
    dummy_origin: np.ndarray  # the sparse dummies' coefficients by least squares
    censored: np.ndarray  # the observations at the lower and at the upper limit
    undetermined: np.ndarray  # as `Record.undetermined`
    level_shares: np.ndarray | None = None  # of the rows, if the dummies are absorbed levels
    free_levels: int = 0  # as `GroupEffects.free`
    loglik_constant: float = 0.0  # takes the kernel's log-likelihood to that of the user's outcome
    # The working values, with one type, of a family's parameters or of a serial dependence's.
    own_origin: np.ndarray = field(default_factory=lambda: np.zeros(0))
    calendar: Calendar = NO_CALENDAR
    _loaders: dict[frozenset[int], Loader] = field(default_factory=dict, init=False, repr=False)

    @property
    def sd(self) -> float:
        """That of the least-squares residual; or under a family, the unit of its index."""
        return float(self.least_squares.scale[0])

    @property
    def n(self) -> int:
        """The terms of the likelihood: observations, less one for each unit that lost its mean."""
        return self.least_squares.n

    @property
    def nobs(self) -> int:
        """The observations, which under frequency weights are more than the rows."""
        return self.n + (self.n_units or 0) if self.layout.within else self.n

    @cached_property
    def effects(self) -> EffectColumns:
        names, spread = self.layout.names, self.spread
        in_working = np.eye(1 + len(names))
        for role in (self.slopes, self.controls):
            own = slice(role.numbers.start, role.numbers.stop)
            in_working[CONSTANT, own], in_working[own, own] = (
                role.shift,
                np.linalg.inv(role.to_user),
            )
        chosen = positions_within_type(self.layout)
        mean = np.r_[1.0, spread.mean][chosen]
        second = np.pad(spread.products, (1, 0))[np.ix_(chosen, chosen)] / spread.weight
        orthonormal = Columns.uncorrelated(
            self.layout.within_type, 0, mean, second + np.outer(mean, mean)
        )
        return EffectColumns(in_working[:, chosen] @ orthonormal.to_user, orthonormal.to_user)

    def loader_of(self, columns: frozenset[int]) -> Loader:
        """The loader that reads only these of the kernel's columns."""
        if columns not in self._loaders:
            self._loaders[columns] = self.loader.only(columns)
        return self._loaders[columns]

    def columns(self, rows: Rows, dummies: np.ndarray | float = 0.0) -> list[np.ndarray]:
        """What the `loader` reads, with any sparse dummies at these parameters.

        The first column is taken from every cell's mean. It is the outcome; or under a family,
        whose outcome and trials come last, it is minus the offset.
        """
        rows = self.without_dummies(rows, dummies)
        others = [*rows.columns[1:], *rows.shares, *rows.scale]
        if self.layout.family is None:
            return [rows.columns[0], *others]
        taken = -rows.offset[0] if len(rows.offset) else np.broadcast_to(0.0, len(rows))
        return [taken, *others, rows.columns[0], trials_of(rows)]

    def without_dummies(self, rows: Rows, dummies: np.ndarray | float = 0.0) -> Rows:
        """With any sparse ones, at these parameters, moved into the outcome or the offset."""
        if rows.dummies is None:
            return rows
        fitted = rows.dummies @ (self.dummy_origin + self.dummy_units * dummies)
        if self.layout.family is None:
            columns = [rows.columns[0] - fitted, *rows.columns[1:]]
            return replace(rows, columns=columns, dummies=None)
        return replace(rows, offset=[sum(rows.offset, fitted)], dummies=None)


class Measured(NamedTuple):
    """What the first pass finds. In the spreads of terms, the outcome comes first."""

    spread: Spread
    of_shares: Spread | None
    of_scale: Spread | None
    dense_widths: set[int]  # the number of dense columns, unless there are no rows
    hashes: list[np.ndarray]  # of the units that have weight
    censored: np.ndarray  # the weight at each limit
    seen: Spread | None  # under censoring, that of the other rows

    def __add__(self, other: "Measured") -> "Measured":  # type: ignore[override]
        return Measured(*map(combined, self, other))


def frame_of(sample: Sample, options: Options) -> Frame:
    """The sample's working units by least squares. Collinear terms, and bad units, are refused."""
    return measured_frame(sample, options)[1]


def measured_frame(sample: Sample, options: Options) -> tuple[Measured, Frame]:
    """`frame_of`, after what its pass found."""
    measured = total(sample, inspect, options.n_threads, even_if_empty=True)
    require_rows(measured.spread, sample.layout, len(sample.layout.names) + 2)
    require_seen_rows(measured.seen, measured.spread, sample.layout)
    n_units = _count_units(measured.hashes, measured.spread, options)
    fitted = first_step(sample, measured.spread)
    return measured, frame_from(measured, sample.layout, fitted, n_units, options)


def frame_from(
    measured: Measured, layout: Layout, fitted: FirstStep, n_units: int | None, options: Options
) -> Frame:
    spread, of_shares, of_scale, dense_widths, _, censored, seen = measured
    n_dense = min(dense_widths, default=len(layout.names))
    x, z = slice(1, 1 + layout.p), slice(1 + layout.p, n_dense)

    shift = np.zeros(len(layout.names))
    if options.random_intercept:
        shift[x] = spread.mean[x]
    if layout.intercept:
        shift[z] = spread.mean[z]

    def second_moments(span: slice) -> np.ndarray:
        gaps = spread.mean[span] - shift[span]
        return spread.products[span, span] / spread.weight + np.outer(gaps, gaps)

    # The slopes are only scaled, since each has categories of its own.
    joint = Columns.uncorrelated(layout.random, OUTCOME + 1, shift[x], second_moments(x))
    size = np.sqrt(second_moments(x).diagonal())
    slopes = joint._replace(to_user=np.diag(1 / size))
    controls = Columns.uncorrelated(
        layout.names[z], slopes.numbers.stop, shift[z], second_moments(z)
    )
    shares = _terms("shares", of_shares, layout.shares, controls.numbers.stop)
    scale = _terms("scale", of_scale, layout.scale, shares.numbers.stop)
    others = [shares, scale]
    if layout.family is not None:
        data = ("outcome", "trials")
        others.append(Columns.uncorrelated(data, scale.numbers.stop, np.zeros(2), np.eye(2)))
    n_seen = fitted.n - censored.sum() * fitted.weight_factor  # a probability has no units
    return Frame(
        layout,
        spread,
        fitted,
        n_units,
        slopes,
        controls,
        shares,
        scale,
        _loader(fitted, [slopes, controls], others),
        _dummy_units(spread, n_dense, fitted.scale[0]),
        effects_to_slopes=joint.to_user * size[:, None],
        dummy_origin=fitted.coefficients[n_dense:],
        censored=censored * fitted.weight_factor,
        undetermined=undetermined(seen, spread, layout, CENSORED),
        loglik_constant=-n_seen * math.log(fitted.scale[0]),
    )


def inspect(rows: Rows, threads: int) -> Measured:
    """The first pass over one piece."""

    def of_terms(layout: Layout | None, columns: list) -> Spread | None:
        if layout is None:
            return None
        return measure(Rows(layout, [rows.columns[0], *columns], weights=rows.weights), threads)

    of_shares = of_terms(rows.layout.shares, list(rows.shares))
    of_scale = of_terms(rows.layout.scale, list(rows.scale))
    hashes = []
    if rows.units is not None and len(rows):
        require_constant_within_units(rows)
        counted = slice(None) if rows.weights is None else rows.weights[first_rows(rows)] > 0
        hashes.append(label_hashes(rows.unit_labels)[counted])
    dense_widths = {len(rows.columns)} if len(rows) else set()
    censored = np.zeros(2)
    for end, side in enumerate((BELOW, ABOVE) if rows.sides is not None else ()):
        is_at = rows.sides == side
        censored[end] = np.count_nonzero(is_at) if rows.weights is None else rows.weights @ is_at
    seen = None
    if rows.sides is not None:
        weights = np.where(rows.sides == SEEN, 1.0 if rows.weights is None else rows.weights, 0.0)
        seen = measure(replace(rows, weights=weights), threads)
    spread = measure(rows, threads)
    return Measured(spread, of_shares, of_scale, dense_widths, hashes, censored, seen)


def _count_units(hashes: list[np.ndarray], spread: Spread, options: Options) -> int | None:
    if options.unit is None:
        return None
    every = np.sort(np.concatenate(hashes))
    if (every[1:] == every[:-1]).any():
        raise DataError(
            "The rows of a unit lie apart. When data are read in pieces they must lie together: "
            "sort them by the unit, or load them into memory."
        )
    if len(every) < _FEWEST_UNITS:
        raise DataError(f"Too few units: {len(every)}. Check that unit names the right column.")
    is_open = not options.given(["normals", "shares", "family"])
    if len(every) == spread.rows and not options.p and is_open:
        raise IdentificationError(
            "Every unit has one row, so types that differ only in their intercept cannot be told "
            "from the shape of u. Add a random slope, or fix normals."
        )
    return len(every)


def _terms(role: str, spread: Spread | None, layout: Layout | None, first: int) -> Columns:
    """The columns of `shares` or of `scale`. In their `spread`, the outcome comes first."""
    if spread is None or layout is None:
        return Columns.uncorrelated((), first, np.zeros(0), np.zeros((0, 0)))
    try:
        least_squares(spread, layout)  # it refuses constant and collinear terms by name
    except DataError as error:
        raise DataError(f"In {role}: {str(error).replace('The control', 'The term')}") from None
    covariance = spread.products[1:, 1:] / spread.weight
    return Columns.uncorrelated(layout.controls, first, spread.mean[1:], covariance)


def _loader(fitted: FirstStep, regressors: list[Columns], others: list[Columns]) -> Loader:
    """The steps that give each role's working columns, and the working outcome."""
    sd = fitted.scale[0]
    width = others[-1].numbers.stop - OUTCOME
    shift, factor, mixing = np.zeros(width), np.zeros(width), np.zeros((width, width))
    shift[0] = fitted.coefficients[0]
    factor[0] = 1 / sd
    for role in (columns for columns in [*regressors, *others] if columns.names):
        own = slice(role.numbers.start - OUTCOME, role.numbers.stop - OUTCOME)
        to_working = np.linalg.inv(role.to_user)
        shift[own] = role.shift
        factor[own] = role.to_user.diagonal()
        mixing[own, own] = -np.tril(to_working.T * factor[own, None], -1)
        if any(role is columns for columns in regressors):
            shift[0] += fitted.coefficients[own] @ role.shift
            mixing[0, own] = -to_working @ fitted.coefficients[own] / sd
    return Loader(shift, factor, mixing)


def _dummy_units(spread: Spread, n_dense: int, sd: float) -> np.ndarray:
    """A dummy's parameter moves its rows by that many standard deviations of the residual.

    A dummy that is not 0 or 1, such as a contrast or an interaction, is scaled by its height.
    """
    mean = spread.mean[n_dense:]
    rms = np.sqrt(np.abs(spread.products.diagonal()[n_dense:]) / spread.weight + mean**2)
    # For a column that is h in a share q of the rows, rms = h sqrt(q) and mean = h q.
    root_share = np.maximum(np.abs(mean) / rms, max(1, len(mean)) ** -0.5)
    return sd * root_share / rms
