"""Split moment conditions into g = C(theta) f(data), and list the sums that GMM needs.

Each condition is an instrument (a monomial) times a residual (a polynomial whose coefficients
depend on theta). Conditions share residuals, so generated code grows with the residuals only.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import combinations_with_replacement

import sympy as sp

from momentgen.runtime import monomials
from momentgen.runtime.errors import SpecificationError
from momentgen.runtime.monomials import Exponents
from momentgen.runtime.specification import MAX_CONDITIONS, MAX_FEATURES, limit

MAX_DEGREE = 30
MAX_SUMS = 60_000

Polynomial = dict[Exponents, sp.Expr]


@dataclass(frozen=True)
class Residual:
    """sum_q terms[q] data^q. Its instruments are monomials of the centred data."""

    terms: Polynomial
    instruments: dict[Hashable, Exponents]


@dataclass(frozen=True)
class Split:
    """`features` is f. `sums` holds every product of two features.

    `control_sums` is what each control multiplies in the first-step correction.
    """

    variables: tuple[sp.Symbol, ...]
    centred: tuple[bool, ...]
    residuals: list[Residual]
    features: list[Exponents]
    sums: list[Exponents]
    control_sums: list[Exponents]


def split(
    conditions: Mapping[Hashable, sp.Expr], variables: Sequence[sp.Symbol], first_step: bool
) -> Split:
    """With `first_step`, variable 0 is a least-squares residual and the rest are regressors."""
    limit("conditions", len(conditions), MAX_CONDITIONS)
    size = len(variables)
    centred = (not first_step, *[True] * (size - 1))
    residuals = _share_residuals(polynomials(conditions, variables), centred)

    needed = {(0,) * size}
    for residual in residuals:
        parts: set[Exponents] = set()
        for q in residual.terms:
            for part in monomials.divisors(q, centred):
                parts.add(part)
                limit("monomials of the data", len(parts), MAX_FEATURES)
        needed |= {monomials.times(s, q) for s in residual.instruments.values() for q in parts}
    e = monomials.unit(0, size)
    if first_step:
        needed |= {e, *(monomials.times(e, monomials.unit(j, size)) for j in range(1, size))}
        # With the lower powers of e, the derivative of a feature in e is among the sums.
        needed |= {monomials.over(q, e) for q in needed if q[0] == 1}
    limit("monomials of the data", len(needed), MAX_FEATURES)

    features = sorted(needed)
    sums = {monomials.times(a, b) for a, b in combinations_with_replacement(features, 2)}
    control_sums: set[Exponents] = set()
    if first_step:
        derivatives = {monomials.over(q, e) for q in features if q[0]}
        sums |= derivatives
        control_sums = derivatives | {monomials.times(q, e) for q in features}
    limit("power sums", len(sums), MAX_SUMS)
    return Split(tuple(variables), centred, residuals, features, sorted(sums), sorted(control_sums))


def is_polynomial(conditions: Mapping[Hashable, sp.Expr], variables: Sequence[sp.Symbol]) -> bool:
    """Whether every condition is one in these variables, whatever it does with parameters."""

    @cache
    def holds(node: sp.Expr) -> bool:
        if node.is_Atom or not node.has(*variables):
            return True
        if node.is_Pow:
            return bool(node.exp.is_Integer and node.exp > 0) and holds(node.base)
        return (node.is_Add or node.is_Mul) and all(map(holds, node.args))

    return all(map(holds, conditions.values()))


def polynomials(
    conditions: Mapping[Hashable, sp.Expr], variables: Sequence[sp.Symbol]
) -> dict[Hashable, Polynomial]:
    expander = _Expander(variables)
    return {label: expander.expand(label, g) for label, g in conditions.items()}


def _share_residuals(
    expanded: Mapping[Hashable, Polynomial], centred: Sequence[bool]
) -> list[Residual]:
    groups: dict[tuple, dict[Hashable, Exponents]] = defaultdict(dict)
    for label, polynomial in expanded.items():
        common = tuple(map(min, zip(*polynomial, strict=True)))
        terms = ((monomials.over(q, common), c) for q, c in polynomial.items())
        groups[tuple(sorted(terms, key=_by_degree))][label] = common

    residuals = []
    for shared, instruments in groups.items():
        present = set(instruments.values())
        # Centring the instruments is a change of basis only if it brings in no new ones.
        if all(q in present for s in present for q in monomials.divisors(s, centred)):
            residuals.append(Residual(dict(shared), instruments))
        else:
            one = (0,) * len(centred)
            residuals += [Residual(expanded[label], {label: one}) for label in instruments]
    return residuals


def _by_degree(term: tuple[Exponents, sp.Expr]) -> tuple:
    q = term[0]
    return q[0], sum(q), [-k for k in q]


class _Expander:
    """Collects powers of the data. Unlike sympy.Poly it leaves the coefficients unexpanded."""

    def __init__(self, variables: Sequence[sp.Symbol]) -> None:
        self.variables = set(variables)
        self.one = (0,) * len(variables)
        self.known: dict[sp.Expr, Polynomial] = {
            symbol: {monomials.unit(j, len(variables)): sp.S.One}
            for j, symbol in enumerate(variables)
        }

    def expand(self, label: Hashable, condition: sp.Expr) -> Polynomial:
        polynomial = {q: c for q, c in self._visit(label, condition).items() if c != 0}
        if not any(map(any, polynomial)):
            raise SpecificationError(
                f"Condition {label!r} does not involve the data. Remove it, or impose it with "
                "restrict."
            )
        limit("as the degree of a condition", max(map(sum, polynomial)), MAX_DEGREE)
        return polynomial

    def _visit(self, label: Hashable, node: sp.Expr) -> Polynomial:
        if node not in self.known:
            self.known[node] = self._convert(label, node)
        return self.known[node]

    def _convert(self, label: Hashable, node: sp.Expr) -> Polynomial:
        if not node.free_symbols & self.variables:
            return {self.one: node}
        if node.is_Add:
            return _collect([t for arg in node.args for t in self._visit(label, arg).items()])
        if node.is_Mul:
            factors = node.args
        elif node.is_Pow and node.exp.is_Integer and node.exp > 0:
            limit("as the degree of a condition", int(node.exp), MAX_DEGREE)
            factors = (node.base,) * int(node.exp)
        else:
            raise ValueError(f"Condition {label!r} is not a polynomial in the data.")
        result = {self.one: sp.S.One}
        for factor in factors:
            terms = self._visit(label, factor).items()
            result = _collect(
                [(monomials.times(a, b), c * d) for a, c in result.items() for b, d in terms]
            )
            limit("monomials of the data", len(result), MAX_FEATURES)
        return result


def _collect(terms: Sequence[tuple[Exponents, sp.Expr]]) -> Polynomial:
    grouped = defaultdict(list)
    for q, coefficient in terms:
        grouped[q].append(coefficient)
    return {q: sp.Add(*coefficients) for q, coefficients in grouped.items()}
