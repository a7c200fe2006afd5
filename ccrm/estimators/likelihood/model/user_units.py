"""Between theta and what a model reports, in the user's units.

The blocks say how. Their derivatives are taken by complex steps (Squire and Trapp, 1998), which are
exact to rounding.
"""

from collections.abc import Callable
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from .block import Block, Fitted, softmax
from .frame import Frame
from .model import Model

_STEP = 1e-30


class Linear(NamedTuple):
    """Some quantities at one theta, and their derivatives there."""

    values: np.ndarray  # (quantities,)
    jacobian: np.ndarray  # (quantities, parameters)

    def stepped(self) -> np.ndarray:
        """Their values after the complex step in each parameter, as a `Fitted` holds them."""
        return self.values[:, None] + 1j * _STEP * self.jacobian


def labels_of(model: Model, frame: Frame) -> list[str]:
    """The names of all that the model reports."""
    return [label for block in model.blocks for label in block.labels(frame)]


def places_reported(model: Model, frame: Frame) -> dict[Block, slice]:
    """Where each block's labels stand among those."""
    edges = accumulate((len(block.labels(frame)) for block in model.blocks), initial=0)
    return {block: slice(*ends) for block, ends in zip(model.blocks, pairwise(edges), strict=True)}


def linearised(
    function: Callable[[Fitted], np.ndarray],
    model: Model,
    frame: Frame,
    theta: np.ndarray,
    average_shares: Linear | None = None,
) -> Linear:
    """A function of a fit, with its derivatives in theta.

    Where the cells' probabilities vary, only a pass over the rows gives their `average_shares`.
    """
    stepped = Linear(theta, np.eye(model.size)).stepped()
    if model.is_centred:
        stepped[model.means] -= model.mean_of_u(stepped)
    shares = softmax(stepped[model.shares]) if average_shares is None else average_shares.stepped()
    found = function(Fitted(frame, {b: stepped[model.places[b]] for b in model.blocks}, shares))
    return Linear(found[:, 0].real.copy(), found.imag / _STEP)


def reported(fit: Fitted) -> np.ndarray:
    """All that the blocks report, in the order of `labels_of`."""
    return np.concatenate([block.in_user_units(fit) for block in fit.values])


def theta_reporting(model: Model, frame: Frame, wanted: np.ndarray, near: np.ndarray) -> np.ndarray:
    """The theta nearest to `near` that reports the `wanted` values. NaN leaves a value open."""
    solved_for = ~np.isnan(wanted)
    given = {}
    for block, own in places_reported(model, frame).items():
        if (values := block.start_from(wanted[own], frame)) is not None:
            given[block] = values
            solved_for[own] = False

    values, jacobian = linearised(reported, model, frame, near)
    jacobian[:, model.normals] = 0.0  # the mean of u is no way to reach an intercept
    sizes = np.abs(jacobian[solved_for]).max(axis=1, initial=0)  # so that units do not matter
    gaps = (wanted - values)[solved_for]
    theta = near + np.linalg.lstsq(jacobian[solved_for] / sizes[:, None], gaps / sizes)[0]
    for block, values in given.items():
        theta[model.places[block]] = values
    return theta
