"""The rows in working units, a run at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from ccrm.data.sample import Layout, Rows, Sample
from ccrm.sums.first_step import FirstStep, Spread, first_step, measure, require_noise, require_rows
from ccrm.sums.pieces import combined, total
from ccrm.sums.subsample import drawn
from ccrm.sums.threads import stop_if_cancelled

_RUN_FLOATS = 1 << 17  # in an array with a row for each parameter
_SHORTEST_RUN, _LONGEST_RUN = 2048, 16_384


class Run(NamedTuple):
    """Some consecutive rows."""

    rows: Rows
    start: int  # the position of the first in its piece
    e: np.ndarray  # the least-squares residual, of variance one
    x: np.ndarray  # (coefficients, rows): one for any random intercept, then the random regressors
    weights: np.ndarray  # they add up to n over the sample
    strata: np.ndarray | None  # within each of which u has one law; None if there is just one


@dataclass(frozen=True, eq=False)
class Working:
    """Each random regressor has a mean square of one. With a random intercept it is centred."""

    layout: Layout
    spread: Spread
    first: FirstStep
    has_intercept: bool  # a random one
    run_length: int

    @classmethod
    def of(cls, sample: Sample, has_intercept: bool, n_parameters: int, threads: int) -> "Working":
        layout, spread = sample.layout, sample.total(measure, threads)
        require_rows(spread, layout, len(layout.names) + 2 * n_parameters)
        first = first_step(sample, spread)
        require_noise(spread, layout, _noise(sample, spread, first))
        length = min(max(_RUN_FLOATS // n_parameters, _SHORTEST_RUN), _LONGEST_RUN)
        return cls(layout, spread, first, has_intercept, length)

    @property
    def n(self) -> int:
        return self.first.n

    @property
    def shift(self) -> np.ndarray:
        """(p,): what is taken from the random regressors."""
        if self.has_intercept:
            return self.spread.mean[1 : 1 + self.layout.p].copy()
        return np.zeros(self.layout.p)

    @property
    def sizes(self) -> np.ndarray:
        """(p,): what they are then divided by."""
        random = slice(1, 1 + self.layout.p)
        return np.hypot(self.first.scale[random], self.spread.mean[random] - self.shift)

    @property
    def slope_units(self) -> np.ndarray:
        """(p,): what a slope of one in working units is in the user's."""
        return self.first.scale[0] / self.sizes

    def runs(self, rows: Rows) -> Iterator[Run]:
        first, p = self.first, self.layout.p
        shift, sizes = self.shift[:, None], self.sizes[:, None]
        for start in range(0, len(rows), self.run_length):
            part = rows.take(slice(start, start + self.run_length))
            e = part.combine(np.r_[1.0, -first.coefficients[1:]]) - first.coefficients[0]
            x = np.ones((self.has_intercept + p, len(part)))
            x[int(self.has_intercept) :] = (np.array(part.columns[1 : 1 + p]) - shift) / sizes
            weights = (
                np.ones(len(e)) if part.weights is None else part.weights * first.weight_factor
            )
            strata = part.periods.codes if self.layout.within and part.periods else None
            yield Run(part, start, e / first.scale[0], x, weights, strata)

    def total(self, sample: Sample, function: Callable[..., Any], *arguments: Any) -> Any:
        """function(run, *arguments), `combined` over all runs."""
        return total(sample, _over_runs, self, function, arguments)

    def some_rows(self, sample: Sample, count: int) -> Rows:
        """In memory: about this many, or all of them if there are under twice as many."""
        share = count / self.spread.rows
        if share < 0.5:
            return drawn(sample, self.spread.rows, share).rows
        return sample if isinstance(sample, Rows) else drawn(sample, self.spread.rows, 1.0).rows


def _over_runs(rows: Rows, working: Working, function: Callable[..., Any], arguments: tuple) -> Any:
    def of_run(run: Run) -> Any:
        stop_if_cancelled()
        return function(run, *arguments)

    return reduce(combined, map(of_run, working.runs(rows)))


def _noise(sample: Sample, spread: Spread, first: FirstStep) -> float:
    """The residual's standard deviation. Cross products cannot measure one that is next to zero."""
    if first.scale[0] ** 2 > 1e-12 * spread.products[0, 0] / spread.weight:
        return first.scale[0]
    return float(np.sqrt(total(sample, _squared_residuals, first.coefficients) / spread.weight))


def _squared_residuals(rows: Rows, coefficients: np.ndarray) -> float:
    residuals = rows.combine(np.r_[1.0, -coefficients[1:]]) - coefficients[0]
    return float(residuals @ (residuals if rows.weights is None else residuals * rows.weights))
