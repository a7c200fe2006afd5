"""Taking the numbers out of expressions, so that one kernel serves any values of them."""

from functools import lru_cache

import sympy as sp

from momentgen.runtime.errors import SpecificationError


class Numbers:
    """`values` maps each symbol that it has put in a number's place to that number."""

    def __init__(self) -> None:
        self.values: dict[sp.Symbol, float] = {}
        self._decimals: dict[sp.Expr, sp.Symbol] = {}

    def _symbol_for(self, number: sp.Expr) -> sp.Symbol:
        if not (number.is_real and number.is_finite):
            raise SpecificationError(f"{number} is no finite real number. Correct the system.")
        symbol = sp.Symbol(f"(number {len(self.values) + 1})")
        self.values[symbol] = float(number)
        return symbol

    def lifted(self, expression: sp.Expr) -> sp.Expr:
        """With a symbol for each number, but for exponents and minus signs."""
        if expression.is_number:
            return self._symbol_for(expression)
        if expression.is_Pow:
            return self.lifted(expression.base) ** expression.exp
        if expression.is_Mul and expression.args[0] == -1:
            return -self.lifted(-expression)
        if expression.is_Add or expression.is_Mul or isinstance(expression, sp.exp | sp.log):
            # sympy orders terms by their numbers too, which must not decide the symbols.
            parts = sorted(expression.args, key=lambda part: sp.default_sort_key(_shape(part)))
            return expression.func(*map(self.lifted, parts))
        return expression

    def without_decimals(self, expression: sp.Expr) -> sp.Expr:
        """With a symbol for each floating-point number, but for exponents."""
        for number in (decimals := _decimals_in(expression)):
            if number not in self._decimals:
                self._decimals[number] = self._symbol_for(number)
        return expression.xreplace(self._decimals) if decimals else expression


def _shape(term: sp.Expr) -> sp.Expr:
    """Without its numerical factor."""
    return term.as_coeff_Mul()[1]


@lru_cache(maxsize=1024)
def _decimals_in(expression: sp.Expr) -> list[sp.Expr]:
    exponents = {power.exp for power in expression.atoms(sp.Pow)}
    found = (node for node in sp.preorder_traversal(expression) if node.is_Float)
    return [number for number in dict.fromkeys(found) if number not in exponents]
