"""Where the climbs begin: at a moment estimate, at the user's values, or spread about."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from ccrm.data.sample import Rows
from ccrm.errors import SpecificationError, suggestion
from ccrm.estimators.likelihood.model.block import Spreading, softmax
from ccrm.estimators.likelihood.model.cell_blocks import Shares, ShareTerms, TypeScales
from ccrm.estimators.likelihood.model.frame import Frame
from ccrm.estimators.likelihood.model.model import Model
from ccrm.estimators.likelihood.model.user_units import labels_of, theta_reporting
from ccrm.estimators.spectral import spectral_types
from ccrm.options import Options, Quadrature
from ccrm.records import HoldsRecord, Mixture, Record, odds_labels, record_of, scale_labels
from momentgen.runtime import OUTCOME

_MOST_DEFAULT_STARTS = 30
_LARGE_SAMPLE = 2000  # rows, from which the moments locate two points of one slope
_STARTS_BESIDE_A_DOUBTFUL_PILOT = 3
_RETRIED_WITH_INTERCEPTS = 3  # intercepts mimic the shape of u more easily than slopes do
# The share of the residual's variance that the cells explain in the neutral start, and in others.
_NEUTRAL_EXPLAINED = 0.2
_LEAST_EXPLAINED, _MOST_EXPLAINED = 0.15, 0.9
# A rare cell starts with this probability, this many standard deviations of the residual away.
_RARE_SHARE, _RARE_EFFECT = 0.03, 2.0
_MOST_PARTINGS = 3  # terms of `shares` along which types start apart
_STEEP = 4.0  # their log odds then, for one standard deviation of the term
_FEWEST_SLOPES = 4  # for a spectral start: with fewer, the spread starts are cheap
_SCORE_TAIL = 0.01  # no score lies further out than this quantile


class Starts(NamedTuple):
    """Values of theta for a model with one normal, and perhaps an earlier fit with its own."""

    model: Model
    first: Sequence[np.ndarray]
    retried: Sequence[np.ndarray]  # their cells get another chance with more normals
    earlier_fit: tuple[Model, np.ndarray] | None = None
    earlier_fit_alone: bool = False  # whether it stands for the whole search
    is_thorough: bool = False  # whether the search may also start from smaller models
    spectral: np.ndarray | None = None  # from the eigenvectors of the moments

    def of(self, model: Model) -> "Starts":
        """The same, for a model that lacks some of the blocks."""
        earlier_fit = None
        if self.earlier_fit is not None:
            with_normals = model.with_normals(self.earlier_fit[0].n_normals)
            earlier_fit = with_normals, with_normals.taking(*self.earlier_fit)
        return self._replace(
            model=model,
            first=[model.taking(self.model, theta) for theta in self.first],
            retried=[model.taking(self.model, theta) for theta in self.retried],
            earlier_fit=earlier_fit,
            spectral=None if self.spectral is None else model.taking(self.model, self.spectral),
        )


def starts_for(
    model: Model, frame: Frame, options: Options, optimal: Record | None, paper: Record | None
) -> Starts:
    """The user's start, the moment fits (the *pilots*) and starts that are spread about."""
    users = Starts(model, [], [])
    if options.start is not None:
        users = _users_start(model, frame, options)
        if options.starts == 0:
            return users
    pilots = [optimal, paper] if optimal is None or optimal.diagnostics else [optimal]
    chosen = list(users.first)
    for pilot in pilots:
        if pilot is not None and not any(pilot.distribution.collapsed):
            chosen.append(_from_pilot(model, frame, pilot))

    n_first = _default_count(model, optimal) if options.starts is None else options.starts
    n_retried = _RETRIED_WITH_INTERCEPTS if model.grid.intercept else 1
    if model.n_cells == 1:
        n_first = min(n_first, 1)
    if model.n_cells == 1 or options.fixed_normals == 1:
        n_retried = 0
    if not chosen:
        n_first = max(n_first, 1)
    spread = [spread_start(model, frame, number) for number in range(max(n_first, n_retried))]
    parted = [] if options.starts == 0 else list(parted_by_terms(model, frame))
    has_own_search = options.starts is not None and (
        options.starts == 0 or options.start is not None or not options.effort.checks_itself
    )
    return users._replace(
        first=chosen + spread[:n_first] + parted,
        retried=spread[:n_retried] + chosen,
        is_thorough=not has_own_search,
    )


def with_spectral_start(starts: Starts, some: Rows, frame: Frame, options: Options) -> Starts:
    """For types with many slopes. It stands alone only in a search that the user left to us."""
    model, grid = starts.model, starts.model.grid
    has_residuals = not (frame.layout.family or frame.layout.by_unit)
    has_room = grid.types > 1 and len(grid.K) >= max(grid.types - 1, _FEWEST_SLOPES)
    if not (has_residuals and has_room) or (options.start is not None and options.starts == 0):
        return starts
    columns = frame.loader.only([OUTCOME, *frame.slopes.numbers]).apply(frame.columns(some))
    weights = np.ones(len(some)) if some.weights is None else some.weights
    types = spectral_types(columns[OUTCOME], columns[frame.slopes.numbers], weights, grid.types)
    theta = spread_start(model, frame, 0)
    theta[model.shares], theta[grid.places.points] = np.log(types.shares), types.slopes.T.ravel()
    if grid.intercept:
        theta[grid.places.intercepts] = types.levels
    explained = types.shares @ (types.slopes @ columns[frame.slopes.numbers]).var(axis=1)
    theta[model.log_scales] = math.log(max(1 - explained, 1 - _MOST_EXPLAINED)) / 2
    if options.starts is None and options.start is None:
        return starts._replace(spectral=theta)
    return starts._replace(first=[*starts.first, theta])


def _default_count(model: Model, pilot: Record | None) -> int:
    """How many starts to spread about: one for each free parameter of the cells, and more for each
    cell beyond the second. That was enough on the designs of benchmarks/maxima.py.
    """
    if model.n_cells == 1:
        return 0
    is_two_points_of_one_slope = model.n_cells == 2 and model.by_cell.stop == 4
    if is_two_points_of_one_slope and pilot is not None and pilot.nobs >= _LARGE_SAMPLE:
        # The moments locate this maximum well, unless they came with a warning.
        return _STARTS_BESIDE_A_DOUBTFUL_PILOT if pilot.diagnostics else 0
    of_shares = {entry.parameter for entry in model.weight_entries}
    free = model.by_cell.stop - len(of_shares) + model.n_cells - 1
    for_further_cells = 2 * (model.n_cells - 2) * (1 + len(model.grid.K))
    return min(free + for_further_cells, _MOST_DEFAULT_STARTS)


@lru_cache(maxsize=512)
def _scores(number: int, size: int) -> np.ndarray:
    """That point of Weyl's sequence, which fills space evenly, as `size` normal scores."""
    candidates = range(2, 12 * size + 9)  # these hold more than `size` primes
    primes = [n for n in candidates if all(n % d for d in range(2, math.isqrt(n) + 1))]
    points = (number * np.sqrt(primes[:size]) + 0.5 * np.sqrt(primes[1 : size + 1])) % 1
    return np.array([NormalDist().inv_cdf(_SCORE_TAIL + (1 - 2 * _SCORE_TAIL) * u) for u in points])


def spread_start(model: Model, frame: Frame, number: int) -> np.ndarray:
    """Start 0 is neutral: equal shares, and evenly spaced slopes. The others vary all that differs
    between cells, with least squares as their mean.
    """
    scores = np.zeros(model.size)
    explained = _NEUTRAL_EXPLAINED
    if number > 0:
        *scores[model.by_cell], last = _scores(number, model.by_cell.stop + 1)
        explained = _LEAST_EXPLAINED + (_MOST_EXPLAINED - _LEAST_EXPLAINED) * NormalDist().cdf(last)
    probabilities = softmax(model.block(Shares).log_weights(scores[model.shares]))
    spreading = Spreading(frame, number == 0, probabilities, explained)
    theta = np.empty(model.size)
    for block, place in model.places.items():
        theta[place] = block.spread_start(scores[place], spreading)
    return theta


def parted_by_terms(model: Model, frame: Frame) -> Iterator[np.ndarray]:
    """Starts in which the types are alike, but each holds its own range of one term of `shares`."""
    if not model.has(ShareTerms):
        return
    ranks = np.arange(model.n_cells) - (model.n_cells - 1) / 2
    by_type = np.r_[model.place(ShareTerms)].reshape(model.n_cells, -1)
    for of_term in by_type.T[:_MOST_PARTINGS]:
        theta = model.origin(frame)
        theta[of_term] = _STEEP * ranks
        theta[model.shares] = -_STEEP * ranks**2 / (model.n_cells + 1)
        yield theta


def quadrature_starts(model: Model, frame: Frame, quadrature: Quadrature) -> Starts:
    """One, in which the slopes follow the first coordinate, and any intercept a second."""
    points, places = np.array(quadrature.points), model.grid.places
    theta = spread_start(model, frame, 0)
    theta[model.shares] = np.log(quadrature.weights)
    theta[model.coefficients] = 0.0
    for of_slope in places.support:
        theta[of_slope] = math.sqrt(_NEUTRAL_EXPLAINED / len(places.support)) * points[:, 0]
    if model.grid.intercept and (points.shape[1] > 1 or not places.support):
        theta[places.intercepts] = math.sqrt(_NEUTRAL_EXPLAINED) * points[:, -1]
    return Starts(model, [theta], [])


def with_a_rare_cell(model: Model, theta: np.ndarray) -> Iterator[np.ndarray]:
    """Starts where the thinnest cell is rare and far out: both ways in each of its coefficients.

    There are none for a grid of several slopes, whose cells cannot move one by one.
    """
    if len(model.grid.K) > 1 and not model.grid.types:
        return
    cells, probabilities = model.grid.places.cells, model.probabilities(theta)
    rare = probabilities.argmin()
    mean = probabilities @ theta[cells]
    pooled = theta.copy()
    pooled[model.coefficients.stop : model.by_cell.stop] = 0.0
    pooled[cells[rare] if model.n_cells > 2 else cells] = mean
    probabilities[rare] = _RARE_SHARE
    pooled[model.shares] = np.log(probabilities.clip(_RARE_SHARE))
    for coefficient in cells[rare]:
        for effect in (_RARE_EFFECT, -_RARE_EFFECT):
            start = pooled.copy()
            start[coefficient] += effect
            yield start


def _reporting(model: Model, frame: Frame, wanted: np.ndarray) -> np.ndarray:
    return theta_reporting(model, frame, wanted, near=spread_start(model, frame, 0))


def _from_pilot(model: Model, frame: Frame, pilot: Record) -> np.ndarray:
    """A moment estimate. Its gamma is that of least squares, and so ours at zero."""
    fitted = pilot.distribution
    if fitted.grid.joint:
        table = fitted.table(fitted.grid.whole)
    else:
        table = reduce(np.multiply.outer, [fitted.table((j,)) for j in range(pilot.spec.p)])
    rest = fitted.estimates.values[fitted.places.tables.stop :]
    size = len(labels_of(model, frame))  # it may lack the dummies, and have further blocks
    wanted = np.concatenate([table.ravel(), rest, np.full(size, np.nan)])[:size]
    return _reporting(model, frame, wanted)


def _users_start(model: Model, frame: Frame, options: Options) -> Starts:
    labels = labels_of(model, frame)
    values = _given_values(options.start, [*labels, *frame.layout.controls])
    record = record_of(options.start) if isinstance(options.start, HoldsRecord) else None
    if record is not None:
        # A new term had no effect in the earlier fit, unless it was random there.
        controls = frame.controls.names[: len(frame.controls.names) - frame.layout.effect_dummies]
        absent = [*controls, *scale_labels(frame.scale.names)]
        absent += odds_labels(model.grid.types, frame.shares.names, intercepts=False)
        means = dict(zip(record.layout.random, options.start.mean, strict=True))
        values = {name: means.get(name, 0.0) for name in absent} | values
        values |= _intercepts_at_common_slopes(record, frame)
    theta = _reporting(model, frame, np.array([values.get(name, math.nan) for name in labels]))
    mixture = record and record.mixture
    has_normals = mixture is not None and len(mixture.weights) and options.family is None
    if mixture is None or not has_normals or options.normals not in (None, len(mixture.weights)):
        return Starts(model, [theta], [theta])
    return Starts(
        model, [theta], [theta], _with_density(model, frame, theta, mixture), options.starts == 0
    )


def _intercepts_at_common_slopes(earlier: Record, frame: Frame) -> dict[str, float]:
    """Its types' intercepts, moved so that each keeps its level where slopes are now common."""
    fitted = earlier.distribution
    if not fitted.grid.intercept:
        return {}
    values = fitted.estimates.values
    intercepts = values[fitted.places.intercepts].copy()
    means = dict(zip(frame.controls.names, frame.controls.shift, strict=True))
    for j, name in enumerate(earlier.layout.random):
        intercepts += (fitted.support(j) - fitted.mean(j, values)) * means.get(name, 0.0)
    return dict(zip(fitted.grid.point_labels[-len(intercepts) :], intercepts, strict=True))


def _given_values(start: Any, labels: list[str]) -> dict[str, float]:
    """`start` is a result, of which the parameters in common are used, or values by label."""
    is_result = hasattr(start, "params")
    try:
        given = dict(start.params if is_result else start)
        values = {name: float(value) for name, value in given.items()}
    except (TypeError, ValueError):
        raise SpecificationError(
            'start must be a result, or numbers by label, as in start={"b_1": 1, "b_2": 2}.'
        ) from None
    known = set(labels)
    unknown = [name for name in values if name not in known]
    if unknown and (not is_result or len(unknown) == len(values)):
        raise SpecificationError(
            f"start names {unknown[0]!r}, which is no parameter. {suggestion(unknown[0], labels)}"
        )
    if not all(map(math.isfinite, values.values())):
        raise SpecificationError("start holds a value that is not a finite number. Correct it.")
    return values


def _with_density(
    model: Model, frame: Frame, theta: np.ndarray, mixture: Mixture
) -> tuple[Model, np.ndarray]:
    """A start with one normal, given those of an earlier fit in its place."""
    larger = model.with_normals(len(mixture.weights))
    start = larger.taking(model, theta)
    start[larger.log_weights] = np.log(mixture.weights + 1e-12)  # a saved weight may be zero
    start[larger.means] = mixture.means / frame.sd
    start[larger.log_scales] = np.log(mixture.scales / frame.sd)
    if mixture.has_type_scales:  # they are now relative to these normals, not to the residual
        start[larger.place(TypeScales)] -= math.log(mixture.sd / frame.sd)
    return larger, start
