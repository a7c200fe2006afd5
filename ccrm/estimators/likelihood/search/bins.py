"""The likelihood on a histogram of the rows: nearly all their information, at a fixed cost.

With the controls at least squares, a row matters only through its residual and the few columns
that set cells or scales apart. Rows that are close in those share a *bin*. Two points with their
means and variances stand for them, which is exact to the second order.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ccrm.data.censoring import ABOVE, BELOW, SEEN
from ccrm.data.sample import Rows
from ccrm.estimators.likelihood.evaluation.objective import Likelihood, Point, Position
from ccrm.estimators.likelihood.evaluation.passes import Read
from ccrm.estimators.likelihood.model.cell_blocks import TypeScales
from ccrm.estimators.likelihood.model.common_blocks import Controls, Dummies
from ccrm.estimators.likelihood.model.frame import Frame
from ccrm.estimators.likelihood.model.model import Model
from ccrm.sums.histogram import Histogram, histogram
from ccrm.sums.mixture import Loader
from ccrm.sums.pieces import total
from momentgen.runtime import CONSTANT, MEAN, OUTCOME, SCALE, WEIGHT

# The widths of bins for a million rows, in standard deviations: of the residual, and of a column
# by the index that it enters. The likelihood is far smoother in a log weight than in a mean.
_RESIDUAL_WIDTH = 0.13
_WIDTHS = {MEAN: 0.32, SCALE: 0.7, WEIGHT: 1.3}
_REFERENCE_ROWS = 1e6
# Fewer rows show less detail. Widths go as this power of n, between these multiples of the above.
_WIDTH_POWER = -1 / 6
_FINEST, _COARSEST = 0.7, 1.35

_FEWEST_ROWS = 4000  # below this, a pass costs little more than the steps between passes
_ROWS_PER_BIN = 3.0  # on average, or the histogram saves too little
# Beyond this many bins, and this share of the rows, a search on subsamples is cheaper.
_MANY_BINS = 20_000
_MOST_SHARE_OF_ROWS = 1 / 50
_MOST_BINS = 100_000
_NO_VARIANCE = 1e-8  # of a squared width; rounding leaves about this much in a bin of equal rows
_NARROWEST = 0.6  # of a bin's width: a narrower normal could fit the lattice of points
_HELD = (Controls, Dummies)
_SIDES = (SEEN, BELOW, ABOVE)


@dataclass(frozen=True)
class Binned:
    likelihood: Likelihood  # on the bins' points, for the model without its controls and dummies
    widths: dict[int, float]  # by the kernel's column
    held: Point | Position | None  # whose controls and dummies were taken out, if not least squares

    def penalised_as(self, other: Likelihood) -> "Binned":
        return replace(self, likelihood=self.likelihood.penalised_as(other))

    def on_rows(self, exact: Likelihood, point: Point | Position) -> Position:
        """The point as a start on the rows. What it lacks is as the bins hold it."""
        model = exact.model_like(point.model)
        theta = model.taking(point.model, point.theta)
        for kind in _HELD:
            if self.held is not None and not point.model.has(kind):
                theta[model.place(kind)] = self.held.theta[self.held.model.place(kind)]
        return Position(model, theta)

    def cost_of_holding(self, point: Point) -> float:
        """About what this maximum on the rows would lose with its controls as the bins hold them,
        in log-likelihood for each control.
        """
        move = np.zeros(point.model.size)
        for kind in _HELD:
            place = point.model.place(kind)
            move[place] = point.theta[place]
            if self.held is not None:
                move[place] -= self.held.theta[self.held.model.place(kind)]
        return -move.dot(point.hessian.dot(move)) / (2 * max(1, int(np.count_nonzero(move))))

    def resolves(self, point: Point) -> bool:
        """Whether the bins are fine enough for the narrowest normal at this point."""
        model, theta = point.model, point.theta
        narrowest = theta[model.log_scales].min() + min(theta[model.place(TypeScales)], default=0.0)
        # A bin's width in x is as much in the residual, times the cell's slope.
        squares = np.zeros(model.n_cells)
        for parameter, cell, index, column in model.entries:
            if index == MEAN and column != CONSTANT:
                squares[cell] += (theta[parameter] * self.widths[column]) ** 2
        width = max(self.widths[OUTCOME], math.sqrt(model.probabilities(theta) @ squares))
        return math.exp(narrowest) >= _NARROWEST * width


def may_be_binned(frame: Frame) -> bool:
    """Whether the rows are many, and independent: a unit's rows cannot be parted.

    A family's rows have no residual by which to bin them.
    """
    return frame.spread.rows >= _FEWEST_ROWS and frame.n_units is None and not frame.layout.family


def binned(
    likelihood: Likelihood, refinement: float, held: Point | Position | None = None
) -> Binned | None:
    """The likelihood on bins that are this many times finer than usual; None if it does not pay."""
    frame = likelihood.frame
    n = frame.spread.rows
    if not may_be_binned(frame):
        return None
    model = likelihood.model.without(*_HELD)
    widths = {column: width / refinement for column, width in _widths(model, frame).items()}
    most_bins = int(min(n / _ROWS_PER_BIN, max(_MANY_BINS, n * _MOST_SHARE_OF_ROWS), _MOST_BINS))
    found = total(
        likelihood.sample, _histograms, *_net_of(held, frame), widths, most_bins, likelihood.threads
    )
    by_side = {side: own.sums for side, own in zip(_SIDES, found, strict=True) if own is not None}
    if any(sums is None for sums in by_side.values()):
        return None
    width = len(frame.loader.shift)
    as_they_are = Loader(np.zeros(width), np.ones(width), np.zeros((width, width))).only(widths)
    on_bins = replace(
        likelihood,
        sample=_points(by_side, widths, frame),
        frame=replace(frame, loader=as_they_are),
        model=model,
    )
    return Binned(on_bins, widths, held)


def _net_of(held: Point | Position | None, frame: Frame) -> tuple[Frame, np.ndarray]:
    """The frame whose outcome is net of the point's controls; and the point's dummies."""
    if held is None:
        return frame, np.zeros(len(frame.dummy_units))
    mixing = frame.loader.mixing.copy()
    controls = [number - OUTCOME for number in frame.controls.numbers]
    mixing[0, controls] -= held.theta[held.model.place(Controls)]
    loader = frame.loader._replace(mixing=mixing)
    return replace(frame, loader=loader), held.theta[held.model.dummies]


def _widths(model: Model, frame: Frame) -> dict[int, float]:
    """For the outcome and each column that the model uses, in working units."""
    size = min(max((frame.n / _REFERENCE_ROWS) ** _WIDTH_POWER, _FINEST), _COARSEST)
    # Regressors that are not centred have a standard deviation below one.
    variances = frame.spread.products.diagonal()[1 : 1 + frame.layout.p] / frame.spread.weight
    deviations = np.sqrt(variances) * frame.slopes.to_user.diagonal()
    sd = dict(zip(frame.slopes.numbers, deviations.tolist(), strict=True))
    widths = {OUTCOME: size * _RESIDUAL_WIDTH}
    for _, _, index, column in model.entries:
        if column != CONSTANT:
            width = size * _WIDTHS[index] * sd.get(column, 1.0)
            widths[column] = min(width, widths.get(column, math.inf))
    return widths


def _histograms(
    rows: Rows,
    frame: Frame,
    dummies: np.ndarray,
    widths: dict[int, float],
    most_bins: int,
    threads: int,
) -> tuple[Histogram | None, ...]:
    """One for each of `_SIDES`, or None where no rows are."""
    axes, sizes = np.array(list(widths)), np.array(list(widths.values()))
    read = Read.of(rows, frame.columns(rows, dummies), rows.weights)
    tables = {SEEN: read.seen} | {side: columns for side, _, columns in read.censored}
    return tuple(
        histogram(tables[side], frame.loader, axes, sizes, most_bins, threads)
        if side in tables
        else None
        for side in _SIDES
    )


def _points(by_side: dict[int, np.ndarray], widths: dict[int, float], frame: Frame) -> Rows:
    """A row for each point, in working units. Columns that are no axis are zero."""
    values, weights = zip(*(_points_of(sums, widths) for sums in by_side.values()), strict=True)
    sides = np.repeat(list(by_side), list(map(len, weights)))
    columns = np.zeros((frame.scale.numbers.stop, len(sides)))
    columns[list(widths)] = np.hstack(values)
    return Rows(
        frame.layout,
        list(columns[OUTCOME : frame.controls.numbers.stop]),
        weights=np.concatenate(weights),
        shares=[columns[number] for number in frame.shares.numbers],
        scale=[columns[number] for number in frame.scale.numbers],
        sides=sides if frame.layout.limits else None,
    )


def _points_of(sums: np.ndarray, widths: dict[int, float]) -> tuple[np.ndarray, np.ndarray]:
    """The points of one histogram, (axes, points), and their weights.

    A bin's points lie one standard deviation either side of its centroid, on every axis at once.
    That correlates the axes, so the signs alternate from bin to bin, and the errors cancel.
    A narrow normal could still fit that pattern, so bins that are heavier than average get both.
    """
    weights = sums[:, 0]
    centroids, squares = np.split(sums[:, 1:].T / weights, 2)
    sizes = np.array(list(widths.values()))[:, None]
    variances = squares - centroids**2
    deviations = np.sqrt(np.where(variances > _NO_VARIANCE * sizes**2, variances, 0.0))
    positions = np.floor(centroids / sizes)
    deviations[1:] *= 1 - 2 * (positions.cumsum(axis=0)[:-1] % 2)
    heavy = (weights > weights.mean()) & deviations[0].astype(bool) & deviations[1:].any(axis=0)
    mirrored = deviations[:, heavy]
    mirrored[0] *= -1
    weights = np.concatenate([np.where(heavy, weights / 2, weights), weights[heavy] / 2])
    centroids = np.hstack([centroids, centroids[:, heavy]])
    deviations = np.hstack([deviations, mirrored])

    split = deviations.any(axis=0)  # a bin of equal rows needs just one point
    weights = np.concatenate([np.where(split, weights / 2, weights), weights[split] / 2])
    return np.hstack([centroids - deviations, (centroids + deviations)[:, split]]), weights
