"""The working units of a family: the fit with one type stands where least squares otherwise does.

A family says nothing of its link or of its scale. So the first guess, and the unit of its index,
are found by trying values in its log density on a few rows.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Rows, Sample, trials_of
from ccrm.errors import DataError
from ccrm.options import Options
from ccrm.sums.first_step import Spread, measure
from ccrm.sums.pieces import total
from momentgen.runtime import evaluate

from .evaluation.objective import Likelihood
from .model.common_blocks import Dummies
from .model.frame import Frame, Measured, frame_from
from .model.model import blocks_for, model_of
from .model.separation import PREDICTED, undetermined
from .model.user_units import linearised, reported
from .search.newton import maximise
from .search.subsamples import a_few_rows

_MOST_ROUNDS = 6  # of climbing, each from the last one's end and in new units
_SETTLED = 1e-9  # in log-likelihood
_MOST_RESCALINGS = 60
_STEP = 1e-3  # of the shift that costs a row about one in log density
_MOST_BEND = 2.0  # a step of one unit may cost this many times what its curvature says
_SHRINK = 0.8
_CERTAIN = 1e-6  # in a row's log density, from zero


class Origin(NamedTuple):
    coefficients: np.ndarray  # the intercept, then every slope
    own: np.ndarray  # the working values of the family's parameters


def log_densities(rows: Rows, origin: Origin, shift: float = 0.0) -> np.ndarray:
    """That of each row under one type, with every index moved by `shift`."""
    form = rows.layout.family
    assert form is not None
    intercept, *slopes = origin.coefficients
    index = rows.combine(np.r_[0.0, slopes]) + sum(rows.offset, intercept + shift)
    own = form.from_working(origin.own)
    return form.log_density(form.variables(rows.columns[0], index, trials_of(rows), own))


def standardised_scores(rows: Rows, frame: Frame) -> np.ndarray:
    """Each row's derivative in its index under one type, which stands for its residual.

    The `rows` are as `some_rows` gives them.
    """
    origin = Origin(frame.least_squares.coefficients[: len(rows.columns)], frame.own_origin)
    dense = replace(frame.without_dummies(rows), dummies=None)
    step = _STEP * frame.sd
    scores = log_densities(dense, origin, step) - log_densities(dense, origin, -step)
    return scores / scores.std()


def at_one_type(sample: Sample, measured: Measured, plain: Frame, options: Options) -> Frame:
    """The frame of the family. The `plain` one is by least squares, and has checked the columns."""
    layout, few = plain.layout, a_few_rows(sample, plain)
    lone = replace(options, K=2, types=1, random_intercept=layout.intercept, independent=False)

    def framed(origin: Origin, options: Options) -> Frame:
        scale = np.r_[_unit(few, origin), plain.least_squares.scale[1:]]
        fitted = plain.least_squares._replace(coefficients=origin.coefficients, scale=scale)
        frame = frame_from(measured, layout, fitted, plain.n_units, options)
        return replace(frame, own_origin=origin.own)

    origin = _first_guess(few)
    for _ in range(_MOST_ROUNDS):
        origin, is_settled = _climbed(sample, framed(origin, lone), lone)
        if is_settled:
            break
    of_data, uncertain = total(sample, _last_sums, origin, options.n_threads)
    if not uncertain.rows:
        raise DataError(
            f"The regressors predict {layout.names[0]!r} perfectly, so no coefficient has a finite "
            "estimate. Drop those that were computed from it."
        )
    return replace(
        framed(origin, options),
        loglik_constant=of_data * plain.least_squares.weight_factor,
        undetermined=undetermined(uncertain, measured.spread, layout, PREDICTED),
    )


def _climbed(sample: Sample, frame: Frame, lone: Options) -> tuple[Origin, bool]:
    """The maximum with one type, and whether it was reached inside the frame's bounds."""
    model = model_of(blocks_for(frame, lone))
    likelihood = Likelihood(sample, frame, model, lone.n_threads, normals=1)
    start = likelihood.at(model, model.origin(frame))
    if not math.isfinite(start.objective):
        raise DataError(
            f"The log density is not finite in some rows of {frame.layout.names[0]!r}. Check that "
            "the family allows all its values, and give the family's bounds."
        )
    point, converged = maximise(likelihood, start, _SETTLED)

    dense, p = model.without(Dummies), frame.layout.p
    values, _ = linearised(reported, dense, frame, point.theta[model.dense])
    slopes, later = values[1 : 1 + p], values[1 + p : len(values) - model.component.size]
    intercept, controls = np.split(later, [int(frame.layout.intercept)])
    dummies = frame.dummy_origin + frame.dummy_units * point.theta[model.dummies]
    coefficients = np.r_[intercept.sum(), slopes, controls, dummies]
    lower, upper = model.bounds(frame, likelihood.floor)
    is_inside = ((lower < point.theta) & (point.theta < upper)).all()
    return Origin(coefficients, point.theta[model.places[model.component]]), converged and is_inside


def _last_sums(rows: Rows, origin: Origin, threads: int) -> tuple[float, Spread]:
    """The part of the log-likelihood that no parameter moves; and the spread of the rows whose
    outcome the fit leaves uncertain.
    """
    form = rows.layout.family
    assert form is not None
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    of_data = evaluate(form.of_data, form.variables(rows.columns[0], 0.0, trials_of(rows), []))
    is_certain = np.abs(log_densities(rows, origin)) < _CERTAIN
    uncertain = replace(rows, weights=np.where(is_certain, 0.0, weights))
    return float((weights * of_data).sum()), measure(uncertain, threads)


def _mean_log_density(rows: Rows, origin: Origin, shift: float = 0.0) -> float:
    value = np.average(log_densities(rows, origin, shift), weights=rows.weights)
    return -math.inf if np.isnan(value) else float(value)


def _first_guess(rows: Rows) -> Origin:
    """The best of a few intercepts and parameters that the usual links suggest, with no slopes."""
    form, y = rows.layout.family, rows.columns[0]
    assert form is not None
    with np.errstate(all="ignore"):
        level, spread, offset = y.mean(), y.std(), np.mean(sum(rows.offset, 0.0))
        log_level = np.log(abs(level))
        intercepts = np.array([np.median(y), log_level, -log_level, 1 / level, 0.0]) - offset
        working = np.array([0.0, np.log(spread), 2 * np.log(spread), -np.log(spread), -4.0, 1.0])

    def neighbours(origin: Origin, j: int) -> Iterator[Origin]:
        """With every value for parameter j, each beside every intercept."""
        for intercept in intercepts if rows.layout.intercept else [0.0]:
            for value in working if len(origin.own) else [0.0]:
                own = np.where(np.arange(len(origin.own)) == j, value, origin.own)
                yield Origin(np.r_[intercept, origin.coefficients[1:]], own)

    origin = Origin(np.zeros(len(rows.layout.names)), np.zeros(len(form.parameters)))
    with np.errstate(all="ignore"):
        for j in range(max(1, len(origin.own))):
            origin = max(neighbours(origin, j), key=partial(_mean_log_density, rows))
    return origin


def _unit(rows: Rows, origin: Origin) -> float:
    """The standard error of the index from one row. For a normal it is the residual's s.d.

    It is shortened where the log density is far from a parabola over that distance.
    """
    here = _mean_log_density(rows, origin)

    def loss(shift: float) -> float:
        return here - min(_mean_log_density(rows, origin, way * shift) for way in (-1, 1))

    reach = _costing_about_one(loss)
    step = _STEP * reach
    below, middle, above = (log_densities(rows, origin, way * step) for way in (-1, 0, 1))
    with np.errstate(all="ignore"):
        squared_score = np.average(((above - below) / (2 * step)) ** 2, weights=rows.weights)
        curvature = np.average(2 * middle - above - below, weights=rows.weights) / step**2
    if not (squared_score > 0 and curvature > 0):
        return reach
    unit = math.sqrt(squared_score) / curvature
    for _ in range(_MOST_RESCALINGS):
        bend = 2 * here - sum(_mean_log_density(rows, origin, way * unit) for way in (-1, 1))
        if bend < _MOST_BEND * curvature * unit**2:
            break
        unit *= _SHRINK
    return unit


def _costing_about_one(loss: Callable[[float], float]) -> float:
    """A shift whose loss is under one, and is not if it is four times as long."""
    shift, is_too_short = 1.0, loss(1.0) < 1
    for _ in range(_MOST_RESCALINGS):
        if (loss(4 * shift) if is_too_short else loss(shift)) < 1:
            if not is_too_short:
                break
            shift *= 4
        elif is_too_short:
            break
        else:
            shift /= 4
    return shift
