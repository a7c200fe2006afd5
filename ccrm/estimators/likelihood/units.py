"""From the likelihood's parameters to those that are reported, in the user's units."""

import numpy as np

from ccrm.estimators.moments.inversion import normal_moments
from ccrm.records import Estimates, with_jacobian

from .closing import Closing
from .frame import Frame
from .shape import Shape, softmax


def linear_part(shape: Shape, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
    """matrix @ theta + offset gives every coefficient. Shares and type scales get rows of zeros."""
    model, where, p = shape.model, shape.places, len(shape.model.grid.K)
    (shift, factor, _), ols, unit = (
        frame.transform[:, 1:],
        frame.first.coefficients,
        np.eye(shape.size),
    )
    edges = np.cumsum([0, p, model.controls, model.shares, model.scale])
    x, z, odds, scale = map(slice, edges, edges[1:])

    slopes = unit[where.points] * (frame.sd * factor[x]).repeat(model.grid.K)[:, None]
    controls = unit[shape.controls] * (frame.sd * factor[z])[:, None]
    own = (
        unit[where.intercepts] if model.grid.intercept else unit[[shape.location] * model.intercept]
    )
    intercepts = frame.sd * own - shift[z] @ controls
    if model.grid.intercept:
        intercepts -= np.einsum("j,jkt->kt", shift[x], slopes.reshape(p, shape.C, shape.size))
    dummies = unit[shape.dummies] * frame.dummy_units[: model.dummies, None]
    rows = [0 * unit[shape.cells], slopes, intercepts, controls, dummies]
    for logits in shape.logits[1:] if shape.has_odds else ():
        gaps = unit[logits] - unit[shape.logits[0]]
        gaps[1:] *= factor[odds, None]
        rows += [gaps[:1] - shift[odds] @ gaps[1:], gaps[1:]]
    matrix = np.vstack(
        [*rows, unit[shape.scale] * factor[scale, None], 0 * unit[shape.type_scales]]
    )
    least = [np.zeros(shape.C), ols[1 : 1 + p].repeat(model.grid.K), np.full(len(own), ols[0])]
    offset = np.concatenate([*least, ols[1 + p :][: model.controls + model.dummies]])
    return matrix, np.concatenate([offset, np.zeros(len(matrix) - len(offset))])


def average_shares(
    shape: Shape, theta: np.ndarray, closing: Closing
) -> tuple[np.ndarray, np.ndarray]:
    """The probabilities, averaged over the sample, and their derivatives in `shape.logits`."""
    if closing.triples is None:
        shares = softmax(theta[shape.cells])
        return shares, np.diag(shares) - np.outer(shares, shares)
    pairs = closing.triples.sum(axis=2)
    slopes = np.einsum("ck,cmj->ckj", np.eye(shape.C), pairs) - pairs
    return pairs[..., 0].sum(axis=1), slopes.reshape(shape.C, -1)


def _error_parts(shape: Shape, shares: np.ndarray, values: np.ndarray, order: int) -> tuple:
    """From the type scales and the normals: each type's factor, and the raw moments of u."""
    logits, means, scales = values[-3 * shape.L :].reshape(-1, 3).T
    factors, weights = np.exp(values[: -3 * shape.L]), softmax(logits)
    pooled = np.sqrt(shares @ factors**2) if len(factors) else 1.0
    means = (means - weights @ means) * pooled
    moments = normal_moments(means, np.exp(2 * scales) * pooled**2, max(order, 2))
    return factors / pooled, [weights @ moment for moment in moments[1:]]


def error_moments(shape: Shape, fitted: Estimates, shares: np.ndarray, order: int) -> Estimates:
    own = np.r_[shape.type_scales, shape.normals]
    part = Estimates(fitted.values[own], fitted.cov[np.ix_(own, own)])
    return part.delta(lambda values: _error_parts(shape, shares, values, order)[1][:order])


def in_units(shape: Shape, frame: Frame, fitted: Estimates, closing: Closing) -> Estimates:
    """As `Distribution.estimates` lays them out."""
    theta, (matrix, offset) = fitted.values, linear_part(shape, frame)
    values = matrix @ theta + offset
    values[shape.cells], matrix[shape.cells, shape.logits.ravel()] = average_shares(
        shape, theta, closing
    )
    if not shape.centred:
        intercepts = slice(shape.places.points.stop, shape.places.size + shape.common_intercept)
        weights = softmax(theta[shape.weights])
        mean = weights @ theta[shape.means]
        values[intercepts] += frame.sd * mean
        matrix[intercepts, shape.weights] = frame.sd * weights * (theta[shape.means] - mean)
        matrix[intercepts, shape.means] = frame.sd * weights
    if shape.has_type_scales:
        own = np.r_[shape.type_scales, shape.normals]

        def deviations(point: np.ndarray) -> np.ndarray:
            factors, moments = _error_parts(shape, values[shape.cells], point, 2)
            return frame.sd * factors * np.sqrt(moments[1])

        values[-shape.C :], matrix[-shape.C :, own] = with_jacobian(deviations, theta[own])
    cov = matrix @ fitted.cov @ matrix.T
    if closing.share_cov is not None:
        cov[shape.cells, shape.cells] += closing.share_cov
    return Estimates(values, cov)


def share_effects(shape: Shape, frame: Frame, fitted: Estimates, closing: Closing) -> Estimates:
    """The derivative of each type's probability in each term, averaged over the sample."""
    assert closing.triples is not None
    unit, triples, model = np.eye(shape.C), closing.triples, shape.model
    factor = frame.transform[1, 1 + len(model.grid.K) + model.controls :][: model.shares]
    odds = fitted.values[shape.logits[:, 1:]] * factor
    first = average_shares(shape, fitted.values, closing)[1].reshape(shape.C, shape.C, -1)
    # The mean of d(pi_c pi_k) in the logit m's coefficient j, then that of d(d pi_c / d logit k).
    pairs = (unit[:, None] + unit)[..., None] * triples.sum(axis=2)[:, :, None] - 2 * triples
    second = np.einsum("ck,cmj->ckmj", unit, first) - pairs
    jacobian = np.einsum("ckmj,kt->ctmj", second, odds)
    jacobian[..., 1:] += np.einsum("cm,tj->ctmj", first[..., 0], np.diag(factor))
    jacobian, own = jacobian.reshape(odds.size, -1), shape.logits.ravel()
    return Estimates(
        (first[..., 0] @ odds).ravel(), jacobian @ fitted.cov[np.ix_(own, own)] @ jacobian.T
    )
