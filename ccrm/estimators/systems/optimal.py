"""Optimal instruments for a system that only restricts the paper's.

Optimal GMM is a minimum distance in the distribution's parameters. A restriction gives those as
functions of the system's, so the same distance serves, and nothing is compiled.
"""

from __future__ import annotations

from collections.abc import Callable
from math import comb
from typing import TYPE_CHECKING, Any

import numpy as np

from ccrm.data.sample import Sample
from ccrm.errors import SpecificationError
from ccrm.estimators.moments.distribution_stage import distribution_problem
from ccrm.estimators.moments.optimal import fit_optimal
from ccrm.estimators.moments.paper import Fit
from ccrm.gmm.smooth import Moments, SmoothProblem
from ccrm.grid import Grid

from .limits import sums_of_gaps

if TYPE_CHECKING:
    from momentgen import MomentSystem


def require_restricted_model(system: MomentSystem) -> None:
    """Refuse a system whose conditions the paper's optimal instruments do not cover."""
    model = system._model
    if model is None or system._as_written.written != model.conditions:
        reason = "has conditions of its own"
    elif model._has_free_moments:
        reason = "restricts the moments of the slopes"
    elif len(system.data) > 1 + model.p or any(
        value.has(*system.data) for value in _distribution(system)
    ):
        reason = "lets parameters depend on the data"
    elif model.a or not model._spec.identifies_joint:
        reason = "has random intercepts, or too low an order for its joint table"
    elif not _leaves_the_mean_of_u_free(system):
        reason = "restricts sigma_1 or raw higher moments of u, as symmetric_errors() does not"
    else:
        return
    raise SpecificationError(
        f'method="optimal" serves a system that only restricts the paper\'s. This one {reason}. '
        "Leave method out."
    )


def _distribution(system: MomentSystem) -> list[Any]:
    """Each of the model's (pi, b, sigma), in the system's parameters."""
    values = list(system._model._distribution_parameters)
    for restriction in system._as_written.restrictions:
        values = [value.xreplace(restriction) for value in values]
    return values


def _leaves_the_mean_of_u_free(system: MomentSystem) -> bool:
    """sigma_1 takes up the error in the least-squares intercept, so nothing may pin it down.

    The variance may be restricted, since that error enters it only squared.
    """
    import sympy as sp

    mean, *higher = _distribution(system)[-system._model.order :]
    if mean != system._model.sigma[1] or any(
        v.has(mean) for v in _distribution(system)[: -1 - len(higher)]
    ):
        return False
    raw = [sp.S.One, mean, *higher]
    for r in range(3, len(raw)):
        central = sum(comb(r, q) * raw[q] * (-mean) ** (r - q) for q in range(r + 1))
        if raw[r] != system._model.sigma[r] and sp.expand(central).has(mean):
            return False
    return True


def _as_function(system: MomentSystem) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """From the system's parameters to `_distribution`, and its Jacobian."""
    import sympy as sp

    names = {symbol: sp.Symbol(f"s{j}", real=True) for j, symbol in enumerate(system.parameters)}
    values = sp.Matrix([value.xreplace(names) for value in _distribution(system)])
    both = values.row_join(values.jacobian(list(names.values())))
    function = sp.lambdify(list(names.values()), both.tolist(), ["scipy", "numpy"])

    def at(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = np.array(function(*parameters), float)
        return found[:, 0], found[:, 1:]

    return at


def optimal_problem(
    system: MomentSystem, sample: Sample, free: Fit, limits: np.ndarray, threads: int
) -> tuple[SmoothProblem, Fit, int]:
    """The problem; the optimal fit without restrictions; and the number of conditions."""
    fit = fit_optimal(sample, free, threads)
    spec, first, points = fit.spec, fit.statistics.first, Grid.of(fit.spec).places.points
    distance = distribution_problem(fit.statistics, spec)
    _, whitener = distance.weigh(fit.stage.theta)
    identity, sums, distribution = np.eye(len(whitener)), sums_of_gaps(system), _as_function(system)

    # From the user's units to working ones.
    origin, units = np.zeros(len(fit.stage.theta)), np.ones(len(fit.stage.theta))
    origin[points] = first.coefficients[1 : 1 + spec.p].repeat(spec.K)
    units[points] = fit.statistics.slope_units.repeat(spec.K)
    units[-spec.order :] = first.scale[0] ** np.arange(1, spec.order + 1)

    def moments(theta: np.ndarray) -> Moments:
        values, slopes = distribution(sums @ theta)
        conditions, jacobian = distance.conditions((values - origin) / units)
        chained = whitener @ (jacobian / units) @ slopes @ sums
        return Moments(whitener @ conditions, chained, identity, identity)

    return SmoothProblem(moments, float(first.n), limits), fit, len(whitener)
