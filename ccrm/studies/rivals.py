"""The rival explanations of one regression. Each is a value, whose fields say what it is."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple

from ccrm.data.formula import ParsedFormula, Term
from ccrm.data.request import Request, terms_alone
from ccrm.options import AUTO, FREE, Options, Quadrature
from momentgen.runtime import MAX_CELLS

from . import continuous
from .rival_terms import RivalTerms


class Words(NamedTuple):
    name: str  # in the rival's name, which programs may use
    description: str  # for a newcomer


class Kinds(Enum):
    """What sets kinds of row apart."""

    NONE = Words("one slope", "one line")
    # The intercept alone, which is also a cheap way to a skewed u.
    LEVELS = Words("one slope, levels by type", "parallel lines")
    UNIT_LEVELS = Words("one slope, levels by unit", "parallel lines")
    # A second level whose weight moves with x, as in top-coding.
    TAIL = Words("one slope, spread and tail by x", "one line, spread and tail changing with x")
    # Several levels, each with its own spread and a weight that moves with x.
    SHAPE = Words("one slope, shape by x", "one line, the errors' shape changing with x")
    FREE_SHAPE = Words("one slope, any shape by x", "one line, errors of any shape at each x")
    NORMAL_SLOPE = Words("a normal slope", "a bell curve of slopes")
    NORMAL_LEVEL = Words("one slope, a normal level", "a bell curve of parallel lines")
    MIXED_MODEL = Words("the mixed model", "a bell curve of slopes and levels")
    RIGHT_SKEWED_SLOPE = Words("a right-skewed slope", "a smooth range of slopes, a few high")
    LEFT_SKEWED_SLOPE = Words("a left-skewed slope", "a smooth range of slopes, a few low")
    CATEGORIES = Words("the paper's categories", "types with one intercept")
    TYPES = Words("types", "types with their own lines")


class Spread(Enum):
    """What the scale of u follows."""

    CONSTANT = Words("", "")
    BY_X = Words("spread by x", "spread changing with x")  # a linear spline
    BY_CONTROLS = Words("spread by controls", "spread changing with the controls")
    BY_BOTH = Words("spread by both", "spread changing with x and the controls")
    SMOOTH = Words("smooth spread by x", "spread fanning out with x")
    BY_TYPE = Words("own spreads", "own spreads")
    EXTRA = Words("extra spread", "more spread than the family allows")  # by a wider family


class Shares(Enum):
    """What the probabilities of the kinds follow."""

    CONSTANT = Words("", "")
    BY_X = Words("shares by x", "shares changing with x")
    BY_CONTROLS = Words("shares by controls", "shares changing with the controls")


class Mean(Enum):
    """What is added to the user's formula."""

    STRAIGHT = Words("", "")
    CURVED = Words("curved mean", "curved")
    KINKED = Words("kinked mean", "with a kink")
    JUMP = Words("mean with a jump", "with a jump")  # and a new slope after it
    CURVED_JUMP = Words("curved mean with a jump", "curved, with a jump")


# Their levels, and the normals of each. The second can follow a sharp skew that changes its sign.
_SHAPES = {Kinds.SHAPE: (3, None), Kinds.FREE_SHAPE: (5, 1)}
_STARTS_OF_A_SHAPE = 3
_QUADRATURES = {
    Kinds.NORMAL_SLOPE: continuous.NORMAL,
    Kinds.NORMAL_LEVEL: continuous.NORMAL_LEVEL,
    Kinds.MIXED_MODEL: continuous.MIXED_MODEL,
    Kinds.RIGHT_SKEWED_SLOPE: continuous.RIGHT_SKEWED,
    Kinds.LEFT_SKEWED_SLOPE: continuous.LEFT_SKEWED,
}


@dataclass(frozen=True)
class Rival:
    kinds: Kinds = Kinds.NONE
    spread: Spread = Spread.CONSTANT
    shares: Shares = Shares.CONSTANT
    mean: Mean = Mean.STRAIGHT

    @property
    def has_types(self) -> bool:
        """Whether slopes differ between a few kinds of row."""
        return self.kinds in (Kinds.CATEGORIES, Kinds.TYPES)

    @property
    def has_levels(self) -> bool:
        return self.kinds in (Kinds.LEVELS, Kinds.UNIT_LEVELS)

    @property
    def quadratures(self) -> tuple[Quadrature, ...]:
        """Ever finer rules for its slope, if that is continuous."""
        return _QUADRATURES.get(self.kinds, ())

    @property
    def spread_follows_x(self) -> bool:
        return self.spread in (Spread.BY_X, Spread.BY_BOTH, Spread.SMOOTH)

    @property
    def is_plain(self) -> bool:
        """Whether it has one slope and a straight mean, and nothing in it follows x."""
        follows_x = self.spread_follows_x or self.shares is Shares.BY_X
        has_one_slope = self.kinds is Kinds.NONE or self.has_levels
        return has_one_slope and self.mean is Mean.STRAIGHT and not follows_x

    @property
    def _words(self) -> list[Words]:
        parts = [self.kinds.value, self.shares.value, self.spread.value]
        if self.shares is Shares.BY_CONTROLS and self.spread is Spread.BY_CONTROLS:
            both = "spread and shares"
            parts[1:] = [Words(f"{both} by controls", f"{both} changing with the controls")]
        elif replace(self, mean=Mean.STRAIGHT) == TYPES:
            parts[0] = parts[0]._replace(name="types with intercepts")
        return [words for words in (*parts, self.mean.value) if words.name]

    @property
    def name(self) -> str:
        """As in "one slope, spread by x". Nothing is decided by it."""
        return ", ".join(words.name for words in self._words)

    @property
    def description(self) -> str:
        """As in "one line, spread changing with x"."""
        return ", ".join(words.description for words in self._words)

    def twin(self, terms: RivalTerms) -> "Rival":
        """For a rival with types, the same model with their slopes held equal."""
        if self.kinds is Kinds.CATEGORIES or not terms.has_intercept:
            spread = Spread.CONSTANT if self.spread is Spread.BY_TYPE else self.spread
            return Rival(spread=spread, mean=self.mean)
        return replace(self, kinds=Kinds.UNIT_LEVELS if terms.has_units else Kinds.LEVELS)

    @property
    def parents(self) -> tuple["Rival", ...]:
        """The rivals from the best of which it climbs. With none, it makes a search of its own."""
        if self.mean is not Mean.STRAIGHT:
            return (replace(self, mean=Mean.STRAIGHT),)
        simpler = []
        if self.spread is Spread.BY_BOTH:
            simpler += [replace(self, spread=Spread.BY_X), replace(self, spread=Spread.BY_CONTROLS)]
        if self.spread is not Spread.CONSTANT:
            simpler.append(replace(self, spread=Spread.CONSTANT))
        if self.shares is not Shares.CONSTANT:
            simpler.append(replace(self, shares=Shares.CONSTANT))
        if self.has_levels:
            simpler.append(replace(self, kinds=Kinds.TYPES))
        return tuple(simpler)

    @property
    def needs_a_search(self) -> bool:
        """Whether its best maximum often lies far from those of its parents."""
        parts_along_x = self.shares is Shares.BY_X and self.spread is Spread.CONSTANT
        return parts_along_x and self.mean is Mean.STRAIGHT

    def scale_terms(self, terms: RivalTerms) -> list[Term]:
        if self.kinds is Kinds.TAIL:
            return terms.random + terms.controls
        return {
            Spread.BY_X: terms.random + terms.kinks,
            Spread.BY_CONTROLS: terms.controls,
            Spread.BY_BOTH: terms.random + terms.kinks + terms.controls,
            Spread.SMOOTH: terms.fans,
        }.get(self.spread, [])

    def share_terms(self, terms: RivalTerms) -> list[Term]:
        if self.kinds in (Kinds.TAIL, *_SHAPES):
            return terms.random
        return {
            Shares.BY_X: terms.fixed_random,
            Shares.BY_CONTROLS: terms.fixed_controls,
        }.get(self.shares, [])

    def mean_terms(self, terms: RivalTerms) -> list[Term]:
        if self.mean is Mean.CURVED_JUMP:
            return terms.curve + terms.jumps if terms.curve and terms.jumps else []
        by_mean = {Mean.CURVED: terms.curve, Mean.KINKED: terms.best_kinks, Mean.JUMP: terms.jumps}
        return by_mean.get(self.mean, [])

    def n_places(self, terms: RivalTerms) -> int:
        """Those of kinks and jumps, which were chosen from the data."""
        if self.mean in (Mean.JUMP, Mean.CURVED_JUMP):
            return len(terms.jumps) // 2
        return len(terms.best_kinks) if self.mean is Mean.KINKED else 0

    def _options(self, options: Options, terms: RivalTerms, K: int, rule: int) -> Options:
        quadrature = self.quadratures[rule] if self.quadratures else None
        if self.kinds in (Kinds.MIXED_MODEL, Kinds.NORMAL_SLOPE) and terms.mixed:
            serial = AUTO if options.dependence == FREE else options.dependence
            return replace(options, within_type=terms.mixed, dependence=serial)
        if self.kinds is Kinds.CATEGORIES:
            options = replace(options, K=K)
        elif self.kinds is Kinds.TYPES or quadrature:
            count = len(quadrature.weights) if quadrature else K
            options = replace(
                options,
                K=2,
                types=count,
                quadrature=quadrature,
                random_intercept=terms.has_intercept,
                p=0 if self.kinds is Kinds.NORMAL_LEVEL else options.p,
            )
        elif self.kinds is not Kinds.NONE:
            options = replace(options, p=0, K=2, types=K, random_intercept=True)
        if self.kinds in _SHAPES:
            levels, normals = _SHAPES[self.kinds]
            options = replace(options, types=levels, normals=normals, starts=_STARTS_OF_A_SHAPE)
        is_by_row = self.kinds is Kinds.TAIL or (self.kinds is Kinds.NONE and not terms.has_periods)
        if is_by_row and not terms.is_within:
            # Here a unit's rows are merely dependent.
            cluster = options.unit if options.cluster is None else options.cluster
            options = replace(options, unit=None, period=None, dependence=AUTO, cluster=cluster)
        if self.spread is Spread.EXTRA:
            options = replace(options, family=terms.wider_family)
        return replace(
            options,
            shares=_as_option(self.share_terms(terms)),
            scale=_as_option(self.scale_terms(terms)),
            scale_by_type=self.spread is Spread.BY_TYPE or self.kinds in _SHAPES,
        )

    def request(self, base: Request, terms: RivalTerms, K: int, rule: int = 0) -> Request:
        """The fit that it stands for. `base` is that of one slope, with the user's options.

        `rule` picks one of any `quadratures`.
        """
        options = self._options(base.options, terms, K, rule)
        return replace(
            base,
            formula=base.formulas[""].plus(self.mean_terms(terms)),
            random=base.random if options.p else [],
            options=options,
        )


ONE_SLOPE = Rival()
TYPES = Rival(Kinds.TYPES)
SHAPES = tuple(map(Rival, _SHAPES))


def _as_option(terms: list[Term]) -> ParsedFormula | None:
    return terms_alone(terms) if terms else None


def _with_types(terms: RivalTerms) -> Iterator[Rival]:
    yield Rival(Kinds.CATEGORIES)
    if terms.has_intercept:  # without one, these would have no twins
        yield TYPES
        yield Rival(Kinds.TYPES, Spread.BY_TYPE)
    elif terms.n_slopes > 1:
        yield TYPES
    if terms.is_within:  # its twin's variance classes do the work of these spreads
        yield Rival(Kinds.TYPES, Spread.BY_TYPE)
    if terms.has_intercept and terms.fixed_random:
        yield Rival(Kinds.TYPES, shares=Shares.BY_X)
        yield Rival(Kinds.TYPES, Spread.BY_TYPE, Shares.BY_X)
    if terms.controls:
        yield Rival(Kinds.TYPES, Spread.BY_CONTROLS)
    if terms.fixed_controls:
        yield Rival(Kinds.TYPES, shares=Shares.BY_CONTROLS)
        yield Rival(Kinds.TYPES, Spread.BY_CONTROLS, Shares.BY_CONTROLS)


def _without_types(terms: RivalTerms) -> Iterator[Rival]:
    spreads = [Spread.CONSTANT, Spread.BY_X]
    if terms.controls:
        spreads += [Spread.BY_CONTROLS, Spread.BY_BOTH]
    yield from (Rival(spread=spread) for spread in spreads)
    if terms.fans and (
        terms.kinks or terms.n_slopes > 1
    ):  # the spline has this shape too, but pays for four terms
        yield Rival(spread=Spread.SMOOTH)
    if terms.has_intercept:
        yield Rival(Kinds.TAIL)
    if terms.has_intercept and terms.has_units:
        # Rows that belong together share a level, even if they share no slope.
        yield from (Rival(Kinds.UNIT_LEVELS, spread) for spread in spreads)
        yield Rival(Kinds.MIXED_MODEL)
    else:
        yield Rival(Kinds.NORMAL_SLOPE)


def _of_family(terms: RivalTerms) -> Iterator[Rival]:
    """A family fixes the spread given the mean, so any more of it passes for types."""
    spreads = [Spread.CONSTANT] if terms.wider_family is None else [Spread.CONSTANT, Spread.EXTRA]
    yield from (Rival(spread=spread) for spread in spreads)
    yield Rival(Kinds.NORMAL_SLOPE)
    yield Rival(Kinds.CATEGORIES)
    if not terms.has_intercept:
        return
    yield Rival(Kinds.NORMAL_LEVEL)
    yield Rival(Kinds.MIXED_MODEL)
    for spread in spreads:
        yield Rival(Kinds.TYPES, spread)
    if terms.fixed_random:
        yield Rival(Kinds.TYPES, shares=Shares.BY_X)
    if terms.fixed_controls:
        yield Rival(Kinds.TYPES, shares=Shares.BY_CONTROLS)


def rivals_of(terms: RivalTerms, K: int = 2) -> list[Rival]:
    """Those with a straight mean that these terms allow. Each with types has its twin."""
    rivals = (
        [*_of_family(terms)] if terms.has_family else [*_without_types(terms), *_with_types(terms)]
    )
    if K**terms.n_slopes > MAX_CELLS:
        rivals.remove(Rival(Kinds.CATEGORIES))
    twins = [rival.twin(terms) for rival in rivals if rival.has_types]
    return list(dict.fromkeys([*rivals, *twins]))
