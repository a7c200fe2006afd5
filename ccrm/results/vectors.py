"""A record's estimates as labelled vectors, each with its covariance, in the user's units."""

from math import comb, prod

import numpy as np

from ccrm.estimates import NO_ESTIMATES, Estimates, with_jacobian
from ccrm.estimators.moments.inversion import shift_moments
from ccrm.grid import INTERCEPT, Grid, label
from ccrm.records import Record
from momentgen.runtime import divisors

from .parameters import Labelled


def has_own_moments(record: Record) -> bool:
    """Whether the moments are those of the fitted distribution, not of a moment stage."""
    if record.spec.in_indices:
        return record.spec.identifies_joint
    return record.mixture is not None and not record.borrowed


def moments(record: Record) -> Labelled:
    """By the binomial theorem, from the moments in working units."""
    exponents = record.spec.moment_exponents
    anchor, units, p = record.least_squares.values[1:], record.slope_units, record.spec.p
    position = {q: i for i, q in enumerate([(0,) * p, *exponents])}
    matrix = np.zeros((len(exponents), len(position)))
    for row, q in enumerate(exponents):
        for part in divisors(q, [True] * p):
            matrix[row, position[part]] = prod(
                comb(q[j], k) * units[j] ** k * anchor[j] ** (q[j] - k) for j, k in enumerate(part)
            )
    (values, cov), slope = record.moments, matrix[:, 1:]
    cov = cov * np.nan if has_own_moments(record) and any(record.distribution.collapsed) else cov
    estimates = Estimates(matrix[:, 0] + slope @ values, slope @ cov @ slope.T)
    return Labelled([label("m", *q) for q in exponents], estimates)


def error_moments(record: Record) -> Labelled:
    if record.layout.family is not None:
        return Labelled([], NO_ESTIMATES)
    sd, powers = record.residual_sd, np.arange(2, record.spec.order + 1)
    central = record.errors.delta(lambda m: shift_moments(m, -m[0])[1:] * sd**powers)
    if record.layout.by_unit:  # a unit's rows are fitted for only the variance of u
        central.values[1:] = central.cov[1:] = central.cov[:, 1:] = np.nan
    return Labelled([label("sigma", r) for r in powers.tolist()], central)


def gamma(record: Record) -> Labelled:
    own = record.places.gamma
    estimates = record.distribution.estimates.part(own)
    return Labelled(record.gamma_labels, _without(estimates, undetermined(record)[own]))


def _without(estimates: Estimates, lost: np.ndarray) -> Estimates:
    """With NaN for those that are marked."""
    if not lost.any():
        return estimates
    cov = np.where(lost | lost[:, None], np.nan, estimates.cov)
    return Estimates(np.where(lost, np.nan, estimates.values), cov)


def undetermined(record: Record) -> np.ndarray:
    """The entries of the distribution that have no finite estimate."""
    marks = np.zeros(len(record.distribution.estimates.values), bool)
    if record.undetermined.size:
        takes_part = np.abs(record.undetermined).max(axis=0) > 0
        gamma = marks[record.places.gamma]
        gamma[len(gamma) - len(record.layout.controls) :] = takes_part[1 + record.spec.p :]
        gamma[: len(gamma) - len(record.layout.controls)] = takes_part[0]
        marks[record.distribution.places.intercepts] = takes_part[0]
    return marks


def ols(record: Record) -> Labelled:
    used = slice(0 if record.layout.intercept else 1, None)
    labels = [INTERCEPT, *record.layout.names[1:]]
    estimates = record.least_squares.part(used)
    if record.layout.family is not None:
        estimates = _without(estimates, np.isin(labels, record.undetermined_labels)[used])
    return Labelled(labels[used], estimates)


def marginal_effects(record: Record) -> tuple[list[str], np.ndarray] | None:
    """The regressors that have them; and `Mixture.marginal_effects`, with NaN where none exist."""
    if record.mixture is None or not record.mixture.marginal_effects.size:
        return None
    effects = record.mixture.marginal_effects.copy()
    names = list(record.layout.names[1 : 1 + effects.shape[2]])
    if any(record.distribution.collapsed):
        effects[1] = np.nan
    effects[..., np.isin(names, record.undetermined_labels)] = np.nan
    return names, effects


def undefined(record: Record) -> np.ndarray:
    """The entries of the distribution that have no standard errors, apart from its tables."""
    d = record.distribution
    marks = np.zeros(len(d.estimates.values), bool)
    marks[d.places.points] = np.repeat(d.collapsed[: len(d.grid.K)], d.grid.K)
    for of_types in (d.places.intercepts, record.places.odds, record.places.type_sds):
        marks[of_types] = d.collapsed[0]
    if record.mixture is not None and record.layout.family is not None:
        for own, is_at_bound in zip(
            record.layout.family.parameters, record.mixture.at_bounds, strict=True
        ):
            marks[record.places.others.start + record.other_labels.index(own.name)] = is_at_bound
    return marks | undetermined(record)


def _expanded(grid: Grid, rows: np.ndarray) -> np.ndarray:
    """From the distribution's entries to the parameters, which include the marginals."""
    sums = grid.to_reported
    return np.concatenate([sums @ rows[: sums.shape[1]], rows[sums.shape[1] :]])


def parameters(record: Record) -> Labelled:
    """Tables, supports, intercepts, gamma, then `Record.extra_labels`."""
    d, grid = record.distribution, record.distribution.grid
    cov = _expanded(grid, _expanded(grid, d.estimates.cov).T)
    tables = [np.isnan(d.table_errors(axes).ravel()) for axes in grid.reported]
    lost = np.concatenate([*tables, undefined(record)[d.places.points.start :]])
    cov[lost] = cov[:, lost] = np.nan
    estimates = Estimates(_expanded(grid, d.estimates.values), cov)
    return Labelled(record.labels, _without(estimates, _expanded(grid, undetermined(record)) > 0))


def vocabulary(record: Record, known: Labelled) -> Labelled:
    """The `known` parameters, each slope's mean and s.d., and the moments.

    Those of a moment stage have no covariance with the rest.
    """
    d, p, raw = record.distribution, record.spec.p, moments(record)
    endings = [(j, f"_{j + 1}") for j in range(p)] + [(0, "")] * (p == 1)
    names = [stem + ending for _, ending in endings for stem in ("mean", "sd")]
    exponents = record.spec.moment_exponents if has_own_moments(record) else ()

    def derived(values: np.ndarray) -> list:
        own = [function(j, values) for j, _ in endings for function in (d.mean, d.sd)]
        return [*own, *d.moments(exponents, values)] if exponents else own

    values, slopes = with_jacobian(derived, d.estimates.values[: d.n_used])
    slopes = np.nan_to_num(slopes.reshape(len(values), d.n_used))
    cross = d.estimates.cov[:, : d.n_used] @ slopes.T
    own, (labels, (params, cov)) = slopes @ cross[: d.n_used], known
    lost = [d.collapsed[j] for j, _ in endings for _ in "ms"] + [any(d.collapsed)] * len(exponents)
    own[lost, lost], cross = np.nan, _expanded(d.grid, cross)
    values[: len(names) : 2] = [record.mean_slopes[j] for j, _ in endings]
    values, cov = np.concatenate([params, values]), np.block([[cov, cross], [cross.T, own]])
    if not has_own_moments(record):
        unknown = np.full((len(values), len(raw.labels)), np.nan)
        values = np.concatenate([values, raw.estimates.values])
        cov = np.block([[cov, unknown], [unknown.T, raw.estimates.cov]])
    return Labelled([*labels, *names, *raw.labels], Estimates(values, cov))
