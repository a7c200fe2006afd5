"""A model is a list of blocks. It places them in one vector, theta, and asks each for its part."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import TypeVar

import numpy as np

from ccrm.data.sample import positions_within_type
from ccrm.errors import DataError
from ccrm.grid import Grid
from ccrm.options import AR1, FREE, Options
from ccrm.sums.dependence import UnitCovariance
from ccrm.sums.mixture import Entry, Table
from ccrm.sums.parameter_terms import NORMALISER, Term, Terms
from momentgen.runtime import CONSTANT, MEAN, SCALE, WEIGHT

from .block import Block, softmax
from .cell_blocks import Coefficients, Shares, ShareTerms, TypeScales
from .common_blocks import Controls, Dummies, GroupEffects, Intercept, ScaleTerms
from .components import Component, FamilyParameters, Normals, VarianceClasses
from .dependence_blocks import Autoregression, Dependence, FreeCovariance, WithinType
from .frame import Frame

MOST_FREE_PERIODS = 20
UNITS_A_PERIOD = 5  # that a free covariance needs

Kind = TypeVar("Kind", bound=Block)


def blocks_for(frame: Frame, options: Options) -> list[Block]:
    """The blocks of the user's model with one normal, in the order in which they are reported."""
    grid = Grid.of(options.spec, joint=True)
    has_common_intercept = frame.layout.intercept and not grid.intercept
    n_dummies = len(frame.dummy_units)
    blocks: list[Block] = [Shares(grid), Coefficients(grid, frame.slopes.numbers)]
    if has_common_intercept or n_dummies:
        blocks.append(Intercept(free=has_common_intercept))
    if frame.controls.names:
        blocks.append(Controls(frame.controls.numbers))
    if frame.level_shares is not None:
        blocks.append(GroupEffects(n_dummies, frame.free_levels))
    elif n_dummies:
        blocks.append(Dummies(n_dummies))
    if frame.shares.names and grid.types > 1:
        blocks.append(ShareTerms(grid.types, frame.shares.numbers))
    if frame.scale.names:
        blocks.append(ScaleTerms(frame.scale.numbers))
    if options.scale_by_type and grid.types > 1:
        blocks.append(TypeScales(grid))
    if frame.layout.family is not None:
        return [*blocks, FamilyParameters(frame.layout.family)]
    if frame.layout.by_unit:
        degrees = round(frame.n / (frame.n_units or 1))
        return [*blocks, *_dependence(frame, options, degrees), VarianceClasses(1, degrees=degrees)]
    return [*blocks, Normals(1)]


def _dependence(frame: Frame, options: Options, degrees: int) -> Iterator[Dependence]:
    """Any serial part, then any random effects. A typical unit has these degrees of freedom."""
    absorbed, periods = frame.layout.within, len(frame.calendar.keys)
    if options.dependence == AR1:
        yield Autoregression(degrees + absorbed, absorbed)
    if options.dependence == FREE:
        if periods > MOST_FREE_PERIODS or periods * UNITS_A_PERIOD > (frame.n_units or 0):
            raise DataError(
                f"A free covariance takes up to {MOST_FREE_PERIODS} periods, and {UNITS_A_PERIOD} "
                f'units for each. These data have {periods:,} periods. Use dependence="ar1".'
            )
        yield FreeCovariance(periods - absorbed, absorbed)
    if frame.layout.within_type:
        yield WithinType(len(positions_within_type(frame.layout)))


def model_of(blocks: Iterable[Block]) -> "Model":
    """The model with these blocks. Equal blocks give the same object, whose tables are kept."""
    return _remembered(tuple(blocks))


class Model:
    """Where each block stands in theta, and all that follows from its blocks alone.

    The blocks that are `by_cell` come first, starting with the `Shares` and the `Coefficients`, so
    that `grid.places` holds for theta too. The `Component` follows all others but the `Dummies`.

    Attributes:
        blocks: In the order in which they are reported.
        places: Each block's slice of theta, in the order of theta.
        by_cell: The slice of the blocks that tell cells apart.
        dependence: The slice of those that say how a unit's errors go together.
        dense: The slice of all but the sparse dummies.
        log_weights, means, log_scales: The slices of the normals' three kinds of parameter.
    """

    def __init__(self, blocks: tuple[Block, ...]) -> None:
        self.blocks = blocks
        self.places: dict[Block, slice] = {}
        self.size = 0
        for block in sorted(blocks, key=_turn_in_theta):
            self.places[block] = slice(self.size, self.size + block.size)
            self.size += block.size
        self.grid = self.block(Shares).grid
        self.n_cells = self.grid.n_cells
        self.component = self.block(Component)
        self.n_normals = self.component.n_normals
        self.n_parameters = self.size - sum(block.n_redundant for block in blocks)
        self.by_cell = slice(sum(block.size for block in blocks if block.by_cell))
        self.shares = self.place(Shares)
        self.coefficients = self.place(Coefficients)
        self.dummies = self.place(Dummies)
        self.dense = slice(self.places[self.component].stop)
        of_dependence = [own for b, own in self.places.items() if isinstance(b, Dependence)]
        self.has_dependence = bool(of_dependence)
        self.dependence = slice(0, 0)
        if of_dependence:
            self.dependence = slice(of_dependence[0].start, of_dependence[-1].stop)
        self.normals = self.place(Normals) if self.has(Normals) else slice(0, 0)
        self.log_weights, self.means, self.log_scales = (
            slice(self.normals.start + index, self.normals.stop, 3)
            for index in (WEIGHT, MEAN, SCALE)
        )

    def __reduce__(self) -> tuple:
        return model_of, (self.blocks,)

    def has(self, kind: type[Block]) -> bool:
        return any(isinstance(block, kind) for block in self.blocks)

    def block(self, kind: type[Kind]) -> Kind:
        """Its block of this class."""
        return next(block for block in self.blocks if isinstance(block, kind))

    def place(self, kind: type[Block]) -> slice:
        """The slice of theta for its block of this class, which is empty if it has none."""
        return self.places[self.block(kind)] if self.has(kind) else slice(self.size, self.size)

    # Related models.

    def with_normals(self, count: int) -> "Model":
        if count == self.n_normals:
            return self
        return self.with_density(replace(self.block(Normals), count=count))

    def with_density(self, component: Component) -> "Model":
        return model_of(component if isinstance(b, Component) else b for b in self.blocks)

    def origin(self, frame: Frame) -> np.ndarray:
        """The theta at which all cells are the fit that the frame is centred on."""
        theta = np.zeros(self.size)
        for block, place in self.places.items():
            theta[place] = block.origin(frame)
        return theta

    def unit_covariance(self, theta: np.ndarray, frame: Frame) -> UnitCovariance:
        """That of a unit's errors, on the working columns."""
        cov = UnitCovariance(absorbed=frame.layout.within)
        for block, place in self.places.items():
            if isinstance(block, Dependence):
                cov = block.within(cov, theta[place], frame)
        return cov

    def mean_of_u(self, theta: np.ndarray) -> np.ndarray | float:
        """What the component adds to every cell's mean."""
        return self.component.mean(theta[self.places[self.component]])

    @cached_property
    def as_reported(self) -> "Model":
        """Without any absorbed effects. They stand last, so only the end of theta is lost."""
        return self.without(GroupEffects)

    def centred(self, theta: np.ndarray) -> tuple["Model", np.ndarray]:
        """The same fit with u held at mean zero, so that its intercepts are linear in theta."""
        if self.is_centred or not self.has(Normals):
            return self, theta
        mean, theta = self.mean_of_u(theta), theta.copy()
        theta[self.grid.places.intercepts if self.grid.intercept else self.place(Intercept)] += mean
        theta[self.means] -= mean
        return self.with_density(replace(self.block(Normals), centred=True)), theta

    def without(self, *kinds: type[Block]) -> "Model":
        return model_of(block for block in self.blocks if not isinstance(block, kinds))

    def on_grid(self, grid: Grid) -> "Model":
        """The model with these fewer cells, that a test compares with."""
        return model_of(filter(None, (block.on_grid(grid) for block in self.blocks)))

    def taking(self, other: "Model", theta: np.ndarray) -> np.ndarray:
        """A theta with the other model's values in the blocks that they share, and else zeros."""
        taken = np.zeros(self.size)
        for block, place in self.places.items():
            if block in other.places:
                taken[place] = theta[other.places[block]]
        return taken

    def positions_of(self, part: "Model") -> np.ndarray:
        """Where the parameters of a model with some of its blocks stand in its theta."""
        every = np.arange(self.size)
        return np.concatenate([every[self.places[block]] for block in part.places])

    # What the passes over the rows need.

    @cached_property
    def entries(self) -> list[Entry]:
        """Those of all blocks, with the parameters numbered as in theta."""
        return [
            entry._replace(parameter=place.start + entry.parameter)
            for block, place in self.places.items()
            for entry in block.entries()
        ]

    @cached_property
    def table(self) -> Table:
        return Table.of(self.entries, self.n_cells, self.n_normals, self.component.kernel)

    @cached_property
    def weight_entries(self) -> list[Entry]:
        """Those of the log weights. The first are the cells' constants."""
        return [entry for entry in self.entries if entry.index == WEIGHT]

    @cached_property
    def weight_columns(self) -> frozenset[int]:
        return frozenset(entry.column for entry in self.weight_entries)

    @cached_property
    def shares_vary(self) -> bool:
        """Whether the cells' probabilities differ between rows."""
        return len(self.weight_entries) > self.n_cells

    @cached_property
    def is_centred(self) -> bool:
        """Whether u is held at mean zero. Otherwise an intercept takes its mean in the end, which
        is cheaper, but possible only if there is one and u has the same scale in every row.
        """
        if self.has(VarianceClasses) or not self.has(Normals):
            return False  # each class has mean zero, and a family has no u
        has_intercept = self.grid.intercept or Intercept(free=True) in self.places
        scale_varies = any(entry.index == SCALE for entry in self.entries)
        return scale_varies or not has_intercept or self.block(Normals).centred

    def terms(self, typical_scale: float | None) -> Terms:
        """The normalisers that are the same in all rows; and given a typical scale, the penalty."""
        every = range(self.size)
        terms = [Term(NORMALISER, every[self.log_weights])] if self.has(Normals) else []
        if not self.shares_vary:
            terms.append(Term(NORMALISER, every[self.shares]))
        if typical_scale is not None:
            for block, place in self.places.items():
                for term in block.penalty(typical_scale):
                    terms.append(term._replace(places=np.add(term.places, place.start)))
        return Terms.of(terms, self.dense.stop)

    # What the search needs.

    def bounds(self, frame: Frame, floor: float) -> np.ndarray:
        """(2, parameters): the lower and the upper limits of theta."""
        limits = np.empty((2, self.size))
        for block, place in self.places.items():
            limits[0, place], limits[1, place] = block.bounds(frame, floor)
        return limits

    def normalised(self, theta: np.ndarray, penalised: bool) -> list[int]:
        """The parameters that are held where they are, because only differences from them count."""
        commonest_cell = int(theta[self.shares].argmax())
        return [
            place.start + parameter
            for block, place in self._redundant
            for parameter in block.normalised(theta[place], commonest_cell, penalised)
        ]

    @cached_property
    def _redundant(self) -> list[tuple[Block, slice]]:
        return [(block, place) for block, place in self.places.items() if block.n_redundant]

    def parameters_on(self, columns: frozenset[int]) -> list[int]:
        """Those that multiply any of these columns."""
        return [e.parameter for e in self.entries if e.column != CONSTANT and e.column in columns]

    def probabilities(self, theta: np.ndarray) -> np.ndarray:
        """Those of the cells; if they vary, where their terms are at their means."""
        return softmax(theta[self.shares])

    def is_collapsed(self, theta: np.ndarray, nobs: float) -> bool:
        """Whether some block exploits a few rows."""
        rows_by_cell = nobs * self.probabilities(theta)
        return any(b.is_collapsed(theta[place], rows_by_cell) for b, place in self.places.items())

    def ascending(self, theta: np.ndarray) -> np.ndarray:
        """The reordering of theta that sorts the categories."""
        order = self.grid.ascending(theta)
        if order is None:
            return np.arange(self.size)
        cells = order[self.shares]
        return np.concatenate([at.start + b.reordering(cells) for b, at in self.places.items()])

    def outline(self, theta: np.ndarray) -> np.ndarray:
        """The sorted probabilities and coefficients, by which two maxima are told apart."""
        outline = theta[self.ascending(theta)[: self.coefficients.stop]]
        outline[self.shares] = self.probabilities(outline)
        if self.grid.intercept:
            outline[self.grid.places.intercepts] += self.mean_of_u(theta)
        return outline


def _turn_in_theta(block: Block) -> tuple[bool, bool, bool]:
    return not block.by_cell, isinstance(block, Dummies), isinstance(block, Component)


_remembered = lru_cache(maxsize=512)(Model)
