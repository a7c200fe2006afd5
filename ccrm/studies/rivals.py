"""The rival explanations of one regression. Each is a value, whose fields say what it is."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from enum import Enum

from ccrm.data.formula import ParsedFormula, Term
from ccrm.data.request import Request, terms_alone

from .rival_terms import RivalTerms


class Kinds(Enum):
    """What sets kinds of row apart."""

    NONE = "one slope"
    LEVELS = "levels by type"  # the intercept alone, which is a cheap way to a skewed u
    TAIL = "spread and tail by x"  # a second level whose weight moves with x, as in top-coding
    UNIT_LEVELS = "levels by unit"  # the intercept alone, shared by the rows of a unit
    CATEGORIES = "the paper's categories"  # the slopes, under a common intercept
    TYPES = "types"  # the slopes, and any intercept


class Spread(Enum):
    """What the scale of u follows."""

    CONSTANT = ""
    BY_X = "spread by x"  # a linear spline
    BY_CONTROLS = "spread by controls"
    BY_BOTH = "spread by both"
    SMOOTH = "smooth spread by x"  # the fan that a smoothly varying slope gives


@dataclass(frozen=True)
class Rival:
    kinds: Kinds = Kinds.NONE
    spread: Spread = Spread.CONSTANT
    shares_by_controls: bool = False
    curved: bool = False  # whether powers of x bend the mean

    @property
    def has_types(self) -> bool:
        """Whether slopes differ between kinds of row."""
        return self.kinds in (Kinds.CATEGORIES, Kinds.TYPES)

    @property
    def spread_follows_x(self) -> bool:
        return self.spread in (Spread.BY_X, Spread.BY_BOTH, Spread.SMOOTH)

    @property
    def name(self) -> str:
        """For people, as in "one slope, spread by x". Nothing is decided by it."""
        words = [self.kinds.value]
        if not self.has_types and self.kinds is not Kinds.NONE:
            words.insert(0, Kinds.NONE.value)
        if self.shares_by_controls and self.spread is Spread.BY_CONTROLS:
            words.append("spread and shares by controls")
        elif self.shares_by_controls:
            words.append("shares by controls")
        elif self.spread is not Spread.CONSTANT:
            words.append(self.spread.value)
        elif self.kinds is Kinds.TYPES:
            words = ["types with intercepts"]
        if self.curved:
            words.append("curved mean")
        return ", ".join(words)

    @property
    def parents(self) -> tuple["Rival", ...]:
        """The rivals from the best of which it climbs. With none, it makes a search of its own."""
        if self.curved:
            return (replace(self, curved=False),)
        if self.kinds is Kinds.LEVELS:
            return (Rival(Kinds.TYPES),)
        if self.shares_by_controls and self.spread is Spread.BY_CONTROLS:
            return replace(self, shares_by_controls=False), replace(self, spread=Spread.CONSTANT)
        if self.has_types or self.spread is Spread.CONSTANT:
            return ()
        nested = [Spread.CONSTANT]
        if self.spread is Spread.BY_BOTH:
            nested += [Spread.BY_X, Spread.BY_CONTROLS]
        return tuple(replace(self, spread=spread) for spread in nested)

    def scale_terms(self, terms: RivalTerms) -> list[Term]:
        if self.kinds is Kinds.TAIL:
            return terms.random + terms.controls
        return {
            Spread.CONSTANT: [],
            Spread.BY_X: terms.random + terms.kinks,
            Spread.BY_CONTROLS: terms.controls,
            Spread.BY_BOTH: terms.random + terms.kinks + terms.controls,
            Spread.SMOOTH: terms.fans,
        }[self.spread]

    def share_terms(self, terms: RivalTerms) -> list[Term]:
        if self.kinds is Kinds.TAIL:
            return terms.random
        return terms.fixed_controls if self.shares_by_controls else []

    def request(self, base: Request, terms: RivalTerms, K: int) -> Request:
        """The fit that it stands for. `base` is that of one slope, with the user's options."""
        formula, options = base.formulas[""], base.options
        if self.kinds is Kinds.CATEGORIES:
            options = replace(options, K=K)
        elif self.kinds is Kinds.TYPES:
            has_intercept = formula.constant is not None
            options = replace(options, K=2, types=K, random_intercept=has_intercept)
        elif self.kinds is not Kinds.NONE:
            options = replace(options, p=0, K=2, types=K, random_intercept=True)
        if self.kinds in (Kinds.NONE, Kinds.TAIL):  # here a unit's rows are merely dependent
            cluster = options.unit if options.cluster is None else options.cluster
            options = replace(options, unit=None, cluster=cluster)
        return replace(
            base,
            formula=formula.plus(terms.curve) if self.curved else formula,
            random=base.random if options.p else [],
            options=replace(
                options,
                shares=_as_option(self.share_terms(terms)),
                scale=_as_option(self.scale_terms(terms)),
            ),
        )


ONE_SLOPE = Rival()


def _as_option(terms: list[Term]) -> ParsedFormula | None:
    return terms_alone(terms) if terms else None


def rivals_of(base: Request, terms: RivalTerms) -> Iterator[Rival]:
    """Those with a straight mean that these terms allow, starting with one slope.

    With units, rows that belong together share a level even if they share no slope. So each
    rival with one slope then also comes with types that differ in their level alone.
    """
    has_intercept = base.formulas[""].constant is not None
    has_units = base.options.unit is not None
    spreads = [Spread.CONSTANT, Spread.BY_X]
    if terms.controls:
        spreads += [Spread.BY_CONTROLS, Spread.BY_BOTH]

    yield from (Rival(spread=spread) for spread in spreads)
    if terms.fans and terms.kinks:  # the spline has this shape too, but pays for four terms
        yield Rival(spread=Spread.SMOOTH)
    if has_intercept:
        yield Rival(Kinds.TAIL)
    if has_intercept and has_units:
        yield from (Rival(Kinds.UNIT_LEVELS, spread) for spread in spreads)
        if terms.fixed_controls:
            yield Rival(Kinds.UNIT_LEVELS, shares_by_controls=True)

    yield Rival(Kinds.CATEGORIES)
    if has_intercept:
        yield Rival(Kinds.TYPES)
    if has_intercept and not has_units:
        yield Rival(Kinds.LEVELS)
    if terms.controls:
        yield Rival(Kinds.TYPES, Spread.BY_CONTROLS)
    if terms.fixed_controls:
        yield Rival(Kinds.TYPES, shares_by_controls=True)
        yield Rival(Kinds.TYPES, Spread.BY_CONTROLS, shares_by_controls=True)
