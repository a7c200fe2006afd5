"""What a block of the likelihood's parameters must say about itself.

A block numbers its own parameters from zero, and knows nothing of where they stand in theta.
Blocks are frozen values that hold sizes and column numbers, but no data.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from ccrm.grid import Grid
from ccrm.sums.mixture import Entry
from ccrm.sums.parameter_terms import Term

from .frame import Frame

Values = np.ndarray | float  # one for each of a block's parameters, or one for all


def softmax(logits: np.ndarray) -> np.ndarray:
    """The probabilities with these log weights, along the first axis. They may be complex."""
    weights = np.exp(logits - logits.real.max(axis=0, initial=-np.inf))
    return weights / weights.sum(axis=0)


class Spreading(NamedTuple):
    """What the blocks of one start agree on."""

    frame: Frame
    is_neutral: bool  # the first start, with equal shares and evenly spaced slopes
    probabilities: np.ndarray  # of the cells
    explained: float  # the share of the residual's variance that the cells account for


@dataclass(frozen=True)
class Fitted:
    """A fit in working units. Each array has a last axis with several values of theta.

    Those values are complex, which is how derivatives are taken of whatever is computed from them.
    So use only arithmetic and numpy's smooth functions on them: no abs, max or float.
    """

    frame: Frame
    values: Mapping["Block", np.ndarray]  # (the block's parameters, values of theta)
    shares: np.ndarray  # (cells, values of theta): the probabilities, averaged over the sample

    def __getitem__(self, block: "Block") -> np.ndarray:
        return self.values[block]

    def of_kind(self, kind: type["Block"]) -> np.ndarray:
        """The values of another block, by its class."""
        return next(values for block, values in self.values.items() if isinstance(block, kind))

    @property
    def variance_factor(self) -> Values:
        """That of all blocks together."""
        return math.prod(block.variance_factor(own) for block, own in self.values.items())

    @cached_property
    def level(self) -> Values:
        """The intercept in the user's units, apart from its own parameter."""
        intercept = self.frame.least_squares.coefficients[0]
        return intercept + sum(block.level(self) for block in self.values)


@dataclass(frozen=True)
class Block:
    """A subclass gives `size`, `entries`, `labels` and `in_user_units`. The rest have defaults."""

    # Whether its parameters tell cells apart. The search then varies them from start to start.
    by_cell: ClassVar[bool] = False

    @property
    def size(self) -> int:
        """The number of its parameters."""
        raise NotImplementedError

    def entries(self) -> Iterable[Entry]:
        """How each parameter enters the cells' log weights, means or log scales."""
        raise NotImplementedError

    def labels(self, frame: Frame) -> list[str]:
        """The names of what it reports."""
        raise NotImplementedError

    def in_user_units(self, fit: Fitted) -> np.ndarray:
        """What it reports, of shape (labels, values of theta)."""
        raise NotImplementedError

    def level(self, fit: Fitted) -> Values:
        """What it adds to the intercept, as a coefficient on a centred column does."""
        return 0.0

    def variance_factor(self, values: np.ndarray) -> Values:
        """By what it multiplies the variance of u. The values may have a further axis."""
        return 1.0

    def bounds(self, frame: Frame, floor: float) -> tuple[Values, Values]:
        """The lower and upper limits of its parameters. `floor` is the least scale of a normal."""
        return -np.inf, np.inf

    def penalty(self, typical_scale: float) -> Iterable[Term]:
        """Its terms of the penalty. `typical_scale` is that of u in the fit with one normal."""
        return ()

    @property
    def n_redundant(self) -> int:
        """How many of its parameters add nothing, as when only their differences count."""
        return 0

    def normalised(self, values: np.ndarray, commonest_cell: int, penalised: bool) -> Iterable[int]:
        """Which parameters to hold where they are, to take that redundancy away."""
        return ()

    def origin(self, frame: Frame) -> Values:
        """Its values in the fit with one cell that the frame is centred on."""
        return 0.0

    def spread_start(self, scores: np.ndarray, spreading: Spreading) -> Values:
        """Its values in one of the starts that are spread about. A block that is `by_cell` gets a
        standard normal score for each parameter, which differs from start to start.
        """
        return 0.0

    def start_from(self, reported: np.ndarray, frame: Frame) -> Values | None:
        """Its values for a start that reports this, with NaN for what was not given.

        None leaves that to the model, which can do it if `in_user_units` is linear.
        """
        return None

    def reordering(self, cells: np.ndarray) -> np.ndarray:
        """The order of its parameters when the cells are put in this order.

        By default, a block that is `by_cell` has as many for each cell, one cell after another.
        """
        parameters = np.arange(self.size)
        return parameters.reshape(len(cells), -1)[cells].ravel() if self.by_cell else parameters

    def on_grid(self, grid: Grid) -> "Block | None":
        """The block in the model with fewer cells that a test compares with; None to drop it."""
        return None if self.by_cell else self

    def is_collapsed(self, values: np.ndarray, rows_by_cell: np.ndarray) -> bool:
        """Whether these values exploit a few rows, so that their likelihood counts for nothing."""
        return False
