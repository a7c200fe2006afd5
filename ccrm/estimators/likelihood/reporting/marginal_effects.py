"""Under a family, the average derivative of the outcome's mean in each regressor."""

import numpy as np

from ccrm.data.sample import Rows
from ccrm.estimates import with_jacobian
from ccrm.estimators.likelihood.evaluation.objective import Likelihood, Point
from ccrm.estimators.likelihood.evaluation.passes import Evaluation
from ccrm.estimators.likelihood.model.block import Fitted, softmax
from ccrm.estimators.likelihood.model.common_blocks import Controls
from ccrm.estimators.likelihood.model.user_units import Linear, reported
from ccrm.sums.pieces import total
from momentgen.runtime import MEAN, OUTCOME, WEIGHT, evaluate

from .estimates import Maximum


def marginal_effects(likelihood: Likelihood, point: Point, maximum: Maximum) -> np.ndarray:
    """As `Mixture.marginal_effects`. Each type's rows are weighted by its prior probability.

    The shares are held where they are as a regressor moves, and the regressors are taken as given.
    """
    frame, model = likelihood.frame, point.model
    if frame.layout.family is None or frame.layout.family.mean is None:
        return np.zeros(0)
    evaluation = Evaluation(frame, model, point.theta, likelihood.threads)
    sums = total(likelihood.sample, _over_piece, evaluation) / frame.n
    responses, shares = (Linear(own[:, 0], own[:, 1:]).stepped() for own in sums)
    slopes = model.grid.places.cells[:, int(model.grid.intercept) :]

    def effects(fit: Fitted) -> np.ndarray:
        coefficients = reported(fit)[slopes]
        if model.has(Controls):
            gamma = model.block(Controls).in_user_units(fit)
            coefficients = np.hstack([coefficients, np.repeat([gamma], len(slopes), axis=0)])
        weighted = coefficients * responses[:, None]
        table = np.concatenate([weighted / shares[:, None], [weighted.sum(axis=0)]])
        return table.reshape(-1, table.shape[2])

    found = maximum.delta_method(effects)
    return np.array([found.values, found.errors]).reshape(2, model.n_cells + 1, -1)


def _over_piece(rows: Rows, evaluation: Evaluation) -> np.ndarray:
    """(2, cells, 1 + parameters): the sums of prior times d mean / d index, and of the prior; each
    followed by its derivatives in theta.
    """
    return np.sum([_over_slice(part, evaluation) for _, part in evaluation.slices(rows)], axis=0)


def _over_slice(rows: Rows, evaluation: Evaluation) -> np.ndarray:
    frame, model, theta = evaluation.frame, evaluation.model, evaluation.theta
    form = frame.layout.family
    assert form is not None
    columns = frame.loader.apply(frame.columns(rows, theta[model.dummies]))
    entries = [entry for entry in model.entries if entry.index <= MEAN]
    indices = np.zeros((MEAN + 1, model.n_cells + 1, len(rows)))
    for parameter, cell, index, column in entries:
        indices[index, cell] += theta[parameter] * columns[column]
    priors = softmax(indices[WEIGHT, :-1] if model.shares_vary else indices[WEIGHT, :-1, :1])
    weighted = evaluation.weights(rows) * priors
    means = frame.sd * (indices[MEAN, :-1] + indices[MEAN, -1] - columns[OUTCOME])
    own = model.places[model.component]
    variables = form.variables(columns[-2], means, columns[-1], form.from_working(theta[own]))
    slope, in_index, *in_own = (weighted * evaluate(tree, variables) for tree in form.slopes)

    addends = np.array([slope, weighted])
    sums = np.zeros((2, model.n_cells, 1 + model.size))
    sums[..., 0] = addends.sum(axis=2)
    derivatives = sums[..., 1:]
    for parameter, cell, index, column in entries:
        if index == WEIGHT:  # d log prior_k / d log weight_c = (k == c) - prior_c
            derivatives[:, cell, parameter] += addends[:, cell] @ columns[column]
            derivatives[..., parameter] -= addends @ (priors[cell] * columns[column])
        else:
            cells = slice(None) if cell < 0 else cell
            derivatives[0, cells, parameter] += frame.sd * in_index[cells] @ columns[column]
    if in_own:
        _, paces = with_jacobian(form.from_working, theta[own])
        derivatives[0, :, own] = np.sum(in_own, axis=2).T @ paces
    if rows.dummies is not None:
        derivatives[0, :, model.dummies] = in_index @ rows.dummies * frame.dummy_units
    return sums
