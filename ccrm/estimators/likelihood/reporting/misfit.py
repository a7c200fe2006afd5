"""The bias that comes from taking a unit's errors to be normal, given its variance class.

Real paths are skewed and have spikes, and then the score of the types does not have a mean of zero.
That mean is measured on placebos, in which each unit keeps its regressors and its type, and takes
the errors of another unit that is seen in the same periods. One Newton step turns it into a bias.
"""

from dataclasses import replace

import numpy as np

from ccrm.estimators.likelihood.evaluation.draws import draws_of
from ccrm.estimators.likelihood.evaluation.objective import Likelihood, Point
from ccrm.estimators.likelihood.evaluation.passes import Evaluation
from ccrm.estimators.likelihood.evaluation.within import UnitRows, coefficients_of
from ccrm.estimators.likelihood.model.cell_blocks import TypeScales
from ccrm.estimators.likelihood.model.common_blocks import ScaleTerms
from ccrm.estimators.likelihood.model.dependence_blocks import WithinType
from ccrm.estimators.likelihood.search.maxima import Information
from momentgen.runtime import OUTCOME

_PLACEBO_UNITS = 100_000  # over all placebos
_FEWEST_PLACEBOS, _MOST_PLACEBOS = 2, 16


def misfit_bias(likelihood: Likelihood, point: Point, information: Information) -> np.ndarray:
    """That of theta, shrunk by as much as the placebos' own noise would explain."""
    gradients = _placebo_gradients(likelihood, point)
    if not (len(gradients) and information.n_of_cells):
        return np.zeros(point.model.size)
    steps = gradients @ information.factor.T
    of_cells = steps[:, -information.n_of_cells :]
    size, noise = (
        (of_cells.mean(axis=0) ** 2).sum(),
        of_cells.var(axis=0, ddof=1).sum() / len(steps),
    )
    share = 1 - noise / size if size > noise else 0.0
    return np.sqrt(share) * steps.mean(axis=0) @ information.factor


def _placebo_gradients(likelihood: Likelihood, point: Point) -> np.ndarray:
    """(placebos, parameters). There are none unless errors can be swapped between units."""
    model, units, frame = point.model, likelihood.sample, likelihood.frame
    follow_x = model.has(WithinType) or model.has(ScaleTerms)  # then they belong to their unit
    has_periods = isinstance(units, UnitRows) and frame.layout.period is not None
    if model.n_cells == 1 or follow_x or not has_periods or not likelihood.effort.checks_itself:
        return np.zeros((0, model.size))
    assert isinstance(units, UnitRows)
    histories, rng = units.histories, np.random.default_rng(0)
    evaluation = Evaluation(frame, model, point.theta, likelihood.threads)
    below = draws_of(units, evaluation).posterior.cumsum(axis=0)[:-1]
    fitted = (
        histories.columns @ coefficients_of(model, histories.columns.shape[1]).dot(point.theta).T
    )
    scales = (
        np.exp(point.theta[model.place(TypeScales)])
        if model.has(TypeScales)
        else np.ones(model.n_cells)
    )

    # Within a pattern, units stand in the order of their outcomes' size, whatever that of the rows.
    groups = histories.patterns.of_units
    order = np.lexsort((units.columns[0], groups))
    _, firsts, numbers, sizes = np.unique(groups[order], True, True, True)
    first, size, rows = firsts[numbers], sizes[numbers], np.arange(len(fitted))
    count = min(max(_PLACEBO_UNITS // len(units), _FEWEST_PLACEBOS), _MOST_PLACEBOS)
    gradients = []
    for _ in range(count):
        chances = np.empty(len(units))
        partners = order.copy()
        chances[order] = rng.random(len(units))
        steps = np.asarray(rng.integers(sizes))[numbers]
        moved: np.ndarray = (np.arange(len(units)) - first + steps) % size
        partners[order] = order[first + moved]
        cells = (below < chances).sum(axis=0)[histories.units]
        errors = (histories.columns[:, OUTCOME] - fitted[rows, cells]) / scales[cells]
        columns = histories.columns.copy()
        columns[:, OUTCOME] = (
            fitted[rows, cells] + scales[cells] * errors[histories.rows_of(partners)]
        )
        placebo = replace(units, histories=replace(histories, columns=columns))
        gradients.append(
            replace(likelihood, sample=placebo).at(model, point.theta).gradient - point.gradient
        )
    return np.array(gradients)
