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


@dataclass(frozen=True)
class Specification:
    """`K` has one entry per random slope. `S` is None for the instruments s = 0..r."""

    K: tuple[int, ...]
    S: int | None
    order: int

    @property
    def p(self) -> int:
        return len(self.K)

    @cached_property
    def name(self) -> str:
        instruments = "" if self.S is None else f"_s{self.S}"
        order = "" if self.order == 2 * max(self.K) - 1 else f"_order{self.order}"
        return f"p{self.p}_k{'x'.join(map(str, self.K))}{instruments}{order}"

    def __str__(self) -> str:
        categories = self.K[0] if self.p == 1 else self.K
        instruments = "s = 0..r" if self.S is None else f"S = {self.S}"
        return f"p = {self.p}, K = {categories}, {instruments}, order = {self.order}"

    def instrument_degree(self, r: int) -> int:
        return r if self.S is None else self.S - r

    @cached_property
    def moment_exponents(self) -> tuple[Exponents, ...]:
        """The q of every E(prod beta_j^q_j) in the moment stage, by degree."""
        return tuple(monomials.up_to_degree(self.order, self.p)[1:])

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
        return prod(self.K)

    @property
    def n_conditions(self) -> int:
        degrees = map(self.instrument_degree, range(1, self.order + 1))
        return sum(comb(degree + self.p, self.p) for degree in degrees if degree >= 0)

    @property
    def joint_order(self) -> int:
        """The lowest order that identifies the joint table."""
        return sum(self.K) - self.p

    @cached_property
    def identifies_joint(self) -> bool:
        return self.order >= self.joint_order

    @cached_property
    def smallest_S(self) -> int:
        """The last r needs as many instruments as it has new unknowns."""
        unknowns = comb(self.order + self.p - 1, self.p - 1) + 1
        degree = 1
        while comb(degree + self.p, self.p) < unknowns:
            degree += 1
        return self.order + degree

    def require_enough_conditions(self) -> None:
        if self.order < 2 * max(self.K) - 1:
            raise SpecificationError(
                f"order = {self.order} is too small: {max(self.K)} categories need the moments up "
                f"to order {2 * max(self.K) - 1}. Raise order, or leave it out."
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


def specify(
    K: int | Sequence[int], p: int | None = None, S: int | None = None, order: int | None = None
) -> Specification:
    """Fill in the defaults, and refuse what is malformed or past the size limits."""
    if p is not None:
        limit("random slopes", p := whole_number("p", p), MAX_SLOPES)
    if isinstance(K, Iterable) and not isinstance(K, str):
        categories = tuple(whole_number("K", k) for k in K)
    else:
        categories = (whole_number("K", K),) * (p or 1)
    if not categories or (p is not None and len(categories) != p):
        raise SpecificationError(
            f"K has {len(categories)} entries for {p or 1} random slope(s). "
            "Give one number, or one for each slope."
        )
    p = len(categories)
    limit("random slopes", p, MAX_SLOPES)
    order = 2 * max(categories) - 1 if order is None else whole_number("order", order)
    limit("as its order", order, MAX_ORDER)
    limit("as its largest K", max(categories), (MAX_ORDER + 1) // 2)
    if S is not None:
        limit("as S", S := whole_number("S", S), MAX_S)
    elif p == 1:
        S = order + 1
    spec = Specification(categories, S, order)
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
