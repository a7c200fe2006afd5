"""A fitted model as the record holds it: each cell's indices, in the data's own columns."""

import numpy as np

from ccrm.estimators.likelihood.evaluation.objective import Point
from ccrm.estimators.likelihood.model.frame import Frame
from ccrm.indices import Indices
from momentgen.runtime import CONSTANT, MEAN, NORMAL_INDICES, SCALE


def indices_at(point: Point, frame: Frame, log_unit_of_u: float) -> Indices:
    """From the entries of all blocks. `log_unit_of_u` is what the record's density of u has taken
    out of the log scales. Absorbed effects are left to the record's own.
    """
    model, theta, layout = point.model, point.theta, frame.layout
    working = np.zeros((NORMAL_INDICES, model.n_cells + 1, frame.scale.numbers.stop))
    for parameter, cell, index, column in model.entries:
        if index <= MEAN or layout.family is None:  # a family's parameters are reported as such
            working[index, cell, column] += theta[parameter]
    working[MEAN, -1, CONSTANT] += model.mean_of_u(theta)
    working[MEAN] *= frame.sd
    working[SCALE, -1, CONSTANT] -= log_unit_of_u

    constants, parts = working[..., CONSTANT], []
    for columns in (frame.slopes, frame.controls, frame.shares, frame.scale):
        parts.append(working[..., columns.numbers] @ columns.to_user.T)
        constants = constants - parts[-1] @ columns.shift
    n_sparse = len(layout.names) - 1 - len(frame.slopes.names) - len(frame.controls.names)
    dummies = np.zeros((*constants.shape, n_sparse))
    if n_sparse:
        dummies[MEAN, -1] = frame.dummy_units * theta[model.dummies]
    table = np.concatenate([constants[..., None], *parts[:2], dummies, *parts[2:]], axis=2)
    table[MEAN, -1, : len(layout.names)] += frame.least_squares.coefficients
    shown = len(layout.names) - layout.effect_dummies
    return Indices.of(np.delete(table, slice(shown, len(layout.names)), axis=2))
