"""A checked choice of K, p, S and order, with its counts. Needs no algebra."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import comb, prod
from numbers import Integral

from . import monomials
from .errors import SpecificationError
from .monomials import Exponents

MAX_SLOPES = 6
MAX_ORDER = 11
MAX_S = 22
MAX_CONDITIONS = 200
MAX_FEATURES = 1100
MAX_CELLS = 32
MAX_TYPES = 8
MAX_RANDOM_TERMS = 60
MAX_INDEX_ORDER = 7
MAX_INDEX_CELLS = 64  # of a grid whose cells are listed, with no list of conditions
MAX_FREE_MOMENTS = 1000  # of one whose cells are not
_MOST_REPORTED = 500  # moments; beyond this only each slope's own are
_FEW_SLOPES = 4  # up to which a fifth power pays


@dataclass(frozen=True)
class Specification:
    """`K` has one entry per random slope. `S` is None for the instruments s = 0..r.

    With `types`, the slopes move together, each type with its own `intercept` if that is set.
    """

    K: tuple[int, ...]
    S: int | None
    order: int
    types: int = 0
    intercept: bool = False
    in_indices: bool = False  # whether it is fitted by conditional moments, with no list of them
    independent: bool = False  # and if so, whether only the marginals of independent slopes are
    widest_table: int = 0  # if the regressors do not identify the joint table: 1 or 2 slopes

    @property
    def most(self) -> int:
        """The largest number of values that a coefficient takes."""
        return self.types or max(self.K)

    @property
    def p(self) -> int:
        return len(self.K)

    @cached_property
    def name(self) -> str:
        cells = f"types{self.types}" if self.types else f"k{'x'.join(map(str, self.K))}"
        instruments = "" if self.S is None else f"_s{self.S}"
        order = "" if self.order == 2 * self.most - 1 else f"_order{self.order}"
        return f"p{self.p}_{cells}{'_intercept' * self.intercept}{instruments}{order}"

    @property
    def model(self) -> str:
        """In words, without the moment conditions."""
        if self.types:
            return f"p = {self.p}, types = {self.types}{' with intercepts' * self.intercept}"
        return f"p = {self.p}, K = {self.K[0] if self.p == 1 else self.K}"

    def __str__(self) -> str:
        instruments = "s = 0..r" if self.S is None else f"S = {self.S}"
        if self.in_indices:
            instruments = "in indices"
        return f"{self.model}, {instruments}, order = {self.order}"

    def instrument_degree(self, r: int) -> int:
        return r if self.S is None else self.S - r

    @cached_property
    def moment_exponents(self) -> tuple[Exponents, ...]:
        """The q of every E(prod beta_j^q_j) in the moment stage, by degree.

        Where they would be very many, or some are not identified, those of each slope alone.
        """
        are_many = comb(self.order + self.p, self.p) > _MOST_REPORTED
        if self.widest_table or (are_many and (self.in_indices or self.types)):
            orders = range(1, self.order + 1)
            return tuple(monomials.unit(j, self.p, r) for r in orders for j in range(self.p))
        return tuple(monomials.up_to_degree(self.order, self.p)[1:])

    @cached_property
    def mixed_exponents(self) -> tuple[tuple[int, Exponents], ...]:
        """With a random intercept a, the (i, q) of every E((a + u)^i prod beta_j^q_j).

        Those with q = 0 come last, where the moments of u otherwise stand.
        """
        powers = range(1, self.order + 1) if self.intercept else ()
        mixed = [(i, q) for i in powers for q in self.moment_exponents if i + sum(q) <= self.order]
        return (*mixed, *((i, (0,) * self.p) for i in powers))

    @cached_property
    def own_moments(self) -> tuple[tuple[int, ...], ...]:
        """For each slope, where E(beta_j), E(beta_j^2), .. stand in `moment_exponents`."""
        find = self.moment_exponents.index
        return tuple(
            tuple(find(monomials.unit(j, self.p, r)) for r in range(1, self.order + 1))
            for j in range(self.p)
        )

    @cached_property
    def n_cells(self) -> int:
        return self.types or prod(self.K)

    @property
    def n_conditions(self) -> int:
        degrees = map(self.instrument_degree, range(1, self.order + 1))
        return sum(comb(degree + self.p, self.p) for degree in degrees if degree >= 0)

    @property
    def joint_order(self) -> int:
        """The lowest order that identifies the joint table."""
        return self.types or sum(self.K) - self.p

    @cached_property
    def identifies_joint(self) -> bool:
        if self.in_indices and self.types:
            return True
        is_listed = not self.in_indices or (
            self.n_cells <= MAX_INDEX_CELLS and not self.independent
        )
        return is_listed and not self.widest_table and self.order >= self.joint_order

    @cached_property
    def smallest_S(self) -> int:
        """The last r needs as many instruments as it has new unknowns."""
        if self.intercept:
            return 2 * self.order
        unknowns = comb(self.order + self.p - 1, self.p - 1) + 1
        degree = 1
        while comb(degree + self.p, self.p) < unknowns:
            degree += 1
        return self.order + degree

    def require_enough_conditions(self) -> None:
        if self.order < 2 * self.most - 1:
            raise SpecificationError(
                f"order = {self.order} is too small: {self.most} categories need the moments up "
                f"to order {2 * self.most - 1}. Raise order, or leave it out."
            )
        if self.S is not None and self.smallest_S > self.S:
            raise SpecificationError(
                f"S = {self.S} is too small: with p = {self.p} and order = {self.order} it leaves "
                f"fewer conditions than unknowns. Use S >= {self.smallest_S}, or leave S out."
            )


def whole_number(name: str, value: object, lowest: int = 1, most: int | None = None) -> int:
    if isinstance(value, bool) or not isinstance(value, int | Integral) or int(value) < lowest:
        raise SpecificationError(f"{name} must be a whole number >= {lowest}, not {value!r}.")
    if most is not None and int(value) > most:
        raise SpecificationError(f"{name} is past its limit of {most:,}. Ask for less.")
    return int(value)


def _checked_types(K: object, types: object, intercept: object, most: int = MAX_TYPES) -> int:
    if not isinstance(intercept, bool):
        raise SpecificationError(f"intercept must be True or False, not {intercept!r}.")
    if types is None and intercept:
        raise SpecificationError(
            "The paper's categories share an intercept. For a random one, give types in place of K."
        )
    if types is not None and not (isinstance(K, Integral) and K == 2):
        raise SpecificationError("types stands in place of K. Give one of the two.")
    return 0 if types is None else whole_number("types", types, most=most)


def _categories(K: object, p: int | None) -> tuple[int, ...]:
    if isinstance(K, Iterable) and not isinstance(K, str):
        categories = tuple(whole_number("K", k) for k in K)
    else:
        categories = (whole_number("K", K),) * (p or 1)
    if not categories or (p is not None and len(categories) != p):
        raise SpecificationError(
            f"K has {len(categories)} entries for {p or 1} random slope(s). "
            "Give one number, or one for each slope."
        )
    return categories


def specify_cells(
    K: object, p: int, types: int | None, intercept: bool, is_continuous: bool = False
) -> Specification:
    """A model with no moment system behind it. Its order is that of what is reported.

    Where the types are the fixed points of a continuous law, there may be more of them.
    """
    most = MAX_INDEX_CELLS if is_continuous else MAX_TYPES
    types = _checked_types(K, types, intercept, most)
    whole_number("The number of random terms", p + intercept, most=MAX_RANDOM_TERMS)
    categories = (types,) * p if types else _categories(K, p)
    spec = Specification(categories, None, 3 if p < 5 else 2, types, intercept)
    if spec.n_cells > MAX_INDEX_CELLS or spec.most > most:
        raise SpecificationError(
            f"The model is too large: the likelihood's limit is {MAX_INDEX_CELLS} cells, and "
            f'{MAX_TYPES} values of a slope. Fit types, or use method="optimal" for the marginals.'
        )
    return spec


def specify_in_indices(
    K: object, p: int, order: int | None, types: int | None, intercept: bool, independent: bool
) -> Specification:
    """Three moments identify types that are affinely independent. Others need 2K - 1."""
    types = _checked_types(K, types, intercept)
    whole_number(
        "The number of random terms", whole_number("p", p) + intercept, most=MAX_RANDOM_TERMS
    )
    categories = (types,) * p if types else _categories(K, p)
    least = usual = max(3, 2 * max(categories) - 1)
    if 0 < types <= p + 1:
        least, usual = 3, min(usual, 5) if p <= _FEW_SLOPES else 3
    order = usual if order is None else whole_number("order", order)
    limit("as its order", order, MAX_INDEX_ORDER)
    if order < least:
        raise SpecificationError(
            f"order = {order} is too small: this model needs the moments up to order {least}. "
            "Raise order, or leave it out."
        )
    spec = Specification(categories, None, order, types, intercept, True, independent and not types)
    if not (spec.identifies_joint or spec.independent):
        limit("moments of its slopes", comb(order + p, p) - 1, MAX_FREE_MOMENTS)
    return spec


def specify(
    K: int | Sequence[int],
    p: int | None = None,
    S: int | None = None,
    order: int | None = None,
    types: int | None = None,
    intercept: bool = False,
) -> Specification:
    """Fill in the defaults, and refuse what is malformed or past the size limits."""
    types = _checked_types(K, types, intercept)
    K = types or K
    if p is not None:
        limit("random slopes", p := whole_number("p", p), MAX_SLOPES)
    categories = _categories(K, p)
    p = len(categories)
    limit("random slopes", p, MAX_SLOPES)
    order = 2 * max(categories) - 1 if order is None else whole_number("order", order)
    limit("as its order", order, MAX_ORDER)
    limit("as its largest K", max(categories), (MAX_ORDER + 1) // 2)
    if S is not None:
        limit("as S", S := whole_number("S", S), MAX_S)
    elif p == 1 and not intercept:
        S = order + 1
    spec = Specification(categories, S, order, types, intercept)
    limit("conditions", spec.n_conditions, MAX_CONDITIONS)
    top_degree = 2 * order if S is None else S
    limit("monomials of the data", comb(top_degree + p, p) + spec.n_conditions, MAX_FEATURES)
    if spec.identifies_joint:
        limit("cells in its joint table", spec.n_cells, MAX_CELLS)
    return spec


def limit(what: str, size: int, most: int) -> None:
    if size > most:
        raise SpecificationError(
            f"The model is too large: it has at least {size} {what}, and the limit is {most}. "
            "Use fewer conditions or lower powers: lower K, S, order or the number of slopes."
        )
