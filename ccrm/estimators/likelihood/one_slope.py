"""A panel's fit with one slope, which comes before any method's own.

It chooses the dependence, gives the starts for that, and tests for a varying slope by placebo.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from ccrm.data.sample import Rows, cluster_ways, first_rows, label_hashes
from ccrm.estimators import diagnostics
from ccrm.estimators.effects.units import Panel
from ccrm.estimators.hypotheses import upper_tail
from ccrm.options import AR1, AUTO, FREE, INDEPENDENT, Options
from ccrm.records import OneSlope
from ccrm.sums.dependence import times_precision, weighted_products
from ccrm.sums.histories import Histories
from momentgen.runtime import CONSTANT, OUTCOME, likelihood_module

from .evaluation.objective import Likelihood, Point
from .evaluation.within import UnitRows, coefficients_of
from .model.block import softmax
from .model.common_blocks import ScaleTerms
from .model.dependence_blocks import WithinType
from .model.frame import Frame
from .model.model import MOST_FREE_PERIODS, UNITS_A_PERIOD, blocks_for, model_of
from .placebo import Residuals, placebo_test
from .posing import posed
from .search.maxima import climb
from .search.subsamples import some_rows

_CLASSES = np.log([0.5, 0.9, 1.6])  # the scales of the variance classes, in the first start
_UNITS_A_PAIR = 3  # times the number of periods
_VARIANCE_LEVEL = 0.01
_SIDES: tuple[Literal["left", "right"], ...] = "left", "right"  # so that ties share their rank


class _Fits(NamedTuple):
    """Those with one slope, on some of the units."""

    some: Rows
    frame: Frame
    options: Options

    def under(self, kind: str, earlier: Point | None, with_effects: bool) -> Point:
        """It climbs from an `earlier` fit, if there is one."""
        options = replace(self.options, dependence=kind)
        model = model_of(blocks_for(self.frame, options)).without(ScaleTerms)
        model = model.on_grid(model.grid.of_one_cell())
        if not with_effects:
            model = model.without(WithinType)
        likelihood = Likelihood(self.some, self.frame, model, options.n_threads, options.normals)
        model = model.with_normals(1 if options.normals == 1 else len(_CLASSES))
        theta = model.origin(self.frame)
        theta[model.log_scales] = _CLASSES if model.n_normals > 1 else 0.0
        for block, place in model.places.items():
            if earlier is not None and block in earlier.model.places:
                theta[place] = earlier.theta[earlier.model.places[block]]
        return climb(likelihood, model, theta)

    def _sees_all_pairs(self) -> bool:
        """With fewer units in a pair of periods, a free covariance could fit them exactly."""
        assert isinstance(self.some, UnitRows)
        histories = self.some.histories
        seen = histories.by_period(np.ones((len(histories.periods), 1)))[..., 0]
        return bool((seen.T @ seen).min() >= _UNITS_A_PAIR * len(histories.times))

    def by_bic(self, with_effects: bool) -> tuple[str, Point]:
        """The best kind of dependence, and its fit. Each nests the one before it, or nearly."""
        frame, periods = self.frame, len(self.frame.calendar.keys)
        kinds = [AR1] if periods > 2 else []
        has_effects = with_effects and bool(frame.layout.within_type)
        has_room = periods > 1 + frame.layout.within and periods * UNITS_A_PERIOD <= len(self.some)
        if has_room and periods <= MOST_FREE_PERIODS and not has_effects and self._sees_all_pairs():
            kinds.append(FREE)
        plain = self.under(INDEPENDENT, None, with_effects)
        best = INDEPENDENT, plain
        # On a subsample, a parameter gains a half by chance, and the rest grows with the units.
        share = len(self.some) / (frame.n_units or 1)
        price = (1 - share) / 2 + share * math.log(frame.n) / 2
        for kind in kinds:
            point = self.under(kind, plain, with_effects)
            added = point.model.n_parameters - best[1].model.n_parameters
            if point.loglik - best[1].loglik > price * added:
                best = kind, point
        return best


def fit_one_slope(panel: Panel, options: Options) -> OneSlope:
    """For a panel whose periods are known."""
    units, frame = posed(panel, options)
    assert isinstance(units, UnitRows)
    fits = _Fits(some_rows(units, frame), frame, options)
    # The placebos are weighted by the serial part alone, and by some even if the fit has none.
    if options.dependence in (AR1, FREE):
        serial = options.dependence, fits.under(options.dependence, None, with_effects=False)
    else:
        serial = fits.by_bic(with_effects=False)
    kind, point = serial
    if options.dependence == AUTO and frame.layout.within_type:
        kind, point = fits.by_bic(with_effects=True)
    elif options.dependence != AUTO and (frame.layout.within_type or kind != options.dependence):
        kind, point = options.dependence, fits.under(options.dependence, None, with_effects=True)
    values = point.theta[point.model.dependence]
    if point.model.has(WithinType):
        values = values[: len(values) - point.model.block(WithinType).size]

    tests, findings = {}, {}
    for j, name in enumerate(frame.layout.random if options.spec.most > 1 else ()):
        residuals = _residuals(panel, units, frame, serial[1], j)
        if name in frame.layout.within_type:  # it then varies with one type too
            continue
        if test := placebo_test(f"the slope on {name!r} is the same for everyone", residuals):
            tests[name] = test
        if _variance_follows_slope(residuals, _net_of_others(units, fits, serial[1], j)):
            findings[name] = diagnostics.variance_by_type(name)
    return OneSlope(kind, values, tests, findings)


def _residuals(panel: Panel, units: UnitRows, frame: Frame, point: Point, j: int) -> Residuals:
    columns = units.histories.columns
    c = coefficients_of(point.model, columns.shape[1]).dot(point.theta)[0]
    c[OUTCOME] = -1.0
    chosen = np.column_stack([columns[:, CONSTANT], -columns @ c, columns[:, OUTCOME + 1 + j]])
    ways = []
    if panel.clusters is not panel.units:
        ways = [codes[first_rows(panel)] for codes, _ in cluster_ways(panel)]
    histories = replace(units.histories, columns=chosen)
    return Residuals(
        histories,
        point.model.unit_covariance(point.theta, frame),
        partial(_precisions, point),
        units.weights,
        ways,
        label_hashes(panel.unit_labels),
    )


def _precisions(point: Point, squares: np.ndarray, degrees: np.ndarray) -> np.ndarray:
    """As `Residuals.precisions`. A unit's contrasts count as so many of their mean size."""
    model, formulas = point.model, likelihood_module()
    log_scales = point.theta[model.log_scales, None]
    typical = np.sqrt(squares.clip(0) / degrees.clip(1))
    logs = degrees * formulas.log_density(typical, 0.0, 0.0, 0.0, 0.0, 0.0, log_scales)
    posterior = softmax(point.theta[model.log_weights, None] + logs)
    return np.array([(posterior * np.exp(-power * log_scales)).sum(axis=0) for power in (2, 4)])


def _net_of_others(units: UnitRows, fits: _Fits, point: Point, j: int) -> np.ndarray:
    """(rows,): regressor j, less what the others explain of it."""
    assert isinstance(fits.some, UnitRows)
    width, own = units.histories.columns.shape[1], OUTCOME + 1 + j
    cov = point.model.unit_covariance(point.theta, fits.frame)
    products = weighted_products(fits.some.histories, cov, np.eye(width)).values.sum(axis=2)
    others = np.delete(np.arange(width), [OUTCOME, own])
    mix = np.eye(width)[own]
    mix[others] = -np.linalg.lstsq(products[np.ix_(others, others)], products[others, own], 1e-10)[
        0
    ]
    return units.histories.columns @ mix


def _variance_follows_slope(residuals: Residuals, net: np.ndarray) -> bool:
    """Whether a unit's own slope goes with the rank of the variance that this slope leaves it."""
    histories: Histories = residuals.histories
    r, x = histories.columns[:, 1:].T
    weighted = times_precision(histories, residuals.cov, histories.columns[:, 1:])
    rr, xr, xx, pull = (
        histories.totals(left * weighted[:, k]) for left, k in [(r, 0), (x, 0), (x, 1), (net, 0)]
    )
    varies = xx > 1e-9 * xx.mean()
    degrees = histories.sizes - int(residuals.cov.absorbed) - 1
    if not (counted := varies & (degrees > 0)).any():
        return False
    left = (rr - xr**2 / np.where(varies, xx, 1.0)) / degrees.clip(1)
    terms = np.zeros(len(histories))
    ordered = np.sort(left[counted])
    ranks = sum(ordered.searchsorted(left[counted], side) for side in _SIDES) / (2 * len(ordered))
    terms[counted] = pull[counted] * (ranks - 0.5)
    if residuals.weights is not None:
        terms *= residuals.weights
    spread = max((own @ own for own in _by_cluster(terms, residuals.clusters)), default=0.0)
    return spread > 0 and 2 * upper_tail(abs(terms.sum()) / math.sqrt(spread)) < _VARIANCE_LEVEL


def _by_cluster(terms: np.ndarray, ways: list[np.ndarray]) -> Iterator[np.ndarray]:
    yield terms
    for way in ways:
        yield np.bincount(way, terms)
