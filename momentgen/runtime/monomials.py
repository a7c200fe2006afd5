"""Monomials as tuples of exponents."""

from collections.abc import Iterable, Sequence
from itertools import product
from math import factorial, prod

Exponents = tuple[int, ...]


def of_degree(degree: int, size: int) -> list[Exponents]:
    """Exponents of tau_degree, in the paper's order: x1**2, x1*x2, x2**2."""
    if size < 2:
        return [(degree,) * size] if size or not degree else []
    return [
        (first, *rest)
        for first in range(degree, -1, -1)
        for rest in of_degree(degree - first, size - 1)
    ]


def up_to_degree(degree: int, size: int) -> list[Exponents]:
    return [q for d in range(degree + 1) for q in of_degree(d, size)]


def unit(index: int, size: int, power: int = 1) -> Exponents:
    return tuple(power * (j == index) for j in range(size))


def multinomial(q: Exponents) -> int:
    return factorial(sum(q)) // prod(map(factorial, q))


def times(a: Exponents, b: Exponents) -> Exponents:
    return tuple(map(int.__add__, a, b))


def over(a: Exponents, b: Exponents) -> Exponents:
    return tuple(map(int.__sub__, a, b))


def divisors(q: Exponents, centred: Sequence[bool]) -> Iterable[Exponents]:
    """The monomials that appear in q once the centred variables are shifted."""
    return product(*(range(k + 1) if shift else (k,) for k, shift in zip(q, centred, strict=True)))


def monomial_text(q: Exponents, names: Sequence[str]) -> str:
    factors = [name if k == 1 else f"{name}**{k}" for name, k in zip(names, q, strict=True) if k]
    return "*".join(factors) or "1"
