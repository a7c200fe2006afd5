"""Formulas and sections, of which a page is made."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import sympy as sp

from .notation import latex, literal, text


class Formula(NamedTuple):
    """`value` is a sympy expression or matrix; or a pair of text and LaTeX, which Python omits."""

    name: str  # a Python identifier
    text: str
    latex: str
    value: Any
    is_bound: bool = False  # whether it is at most its value, and not equal to it


class Section(NamedTuple):
    title: str
    note: str  # plain words that need no escaping in any format, and symbols in backticks
    formulas: Sequence[Formula]


def named(symbol: sp.Symbol | str, value: Any, shown: str = "{}", typeset: str = "{}") -> Formula:
    symbol = sp.Symbol(symbol) if isinstance(symbol, str) else symbol
    name = "lambda_" if symbol.name == "lambda" else symbol.name
    return Formula(name, shown.format(text(symbol)), typeset.replace("{}", latex(symbol)), value)


def row_vector(symbol: str, value: sp.Matrix) -> Formula:
    return named(symbol, value.T, "{}'", "{}'")


def derivatives(of: Formula, symbols: Sequence[sp.Symbol]) -> list[Formula]:
    return [
        Formula(
            f"d{of.name}_d{s}",
            f"d {of.text} / d {text(s)}",
            rf"\partial {of.latex} / \partial {latex(s)}",
            of.value.diff(s),
        )
        for s in symbols
        if s in of.value.free_symbols
    ]


def condition(label: Any, value: sp.Expr, number: int) -> Formula:
    if re.fullmatch(r"\([\d, ()]+\)", shown := str(label)):
        return Formula(
            "_".join(["g", *re.findall(r"\d+", shown)]), f"g{shown}", f"g^{{{shown}}}", value
        )
    if isinstance(label, tuple):
        shown = ", ".join(map(str, label))
    return Formula(f"g{number}", f"g[{' '.join(shown.split())}]", f"g^{{{literal(shown)}}}", value)


def written(name: str, plain: str, typeset: str) -> Formula:
    return named(name, (plain, typeset))


Parts = dict[str, Callable[[Any], Iterator[Section]]]  # by the name that selects them
