"""Reading a formula: its terms, the columns that it uses, and the mistakes that it may hide."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from ccrm.errors import SpecificationError

# Functions whose value in a row depends on that row alone.
_ROW_WISE = {"I", "C", "Q", "log", "log2", "log10", "exp", "exp2", "exp10", "abs"}
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_NUMPY_ROW_WISE = {"where", "clip", "round"}
# Functions that learn from the sample, and whose state formulaic keeps.
STATEFUL = frozenset({"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"})
_PLAIN_SYNTAX = (
    ast.Name, ast.Constant, ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.keyword,
    ast.operator, ast.unaryop, ast.cmpop, ast.expr_context,
)  # fmt: skip


@dataclass(frozen=True)
class Term:
    """One term. `computed` and `labelled` are the columns used as numbers and inside C()."""

    name: str
    source: Any
    factors: tuple[str, ...]
    looked_up: tuple[str, ...]
    computed: tuple[str, ...]
    labelled: tuple[str, ...]
    functions: tuple[str, ...]  # those that are not known to work row by row

    @property
    def columns(self) -> tuple[str, ...]:
        return (*self.looked_up, *self.computed, *self.labelled)

    @property
    def is_column(self) -> bool:
        return len(self.factors) == 1 and bool(self.looked_up)

    @property
    def has_C(self) -> bool:
        return any(factor.startswith("C(") for factor in self.factors)


@dataclass(frozen=True)
class ParsedFormula:
    text: str
    outcome: Term
    terms: tuple[Term, ...]
    constant: Any  # formulaic's intercept term, or None

    @property
    def all_terms(self) -> tuple[Term, ...]:
        return (self.outcome, *self.terms)

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for term in self.all_terms for name in term.columns))

    @property
    def functions(self) -> list[str]:
        return sorted({name for term in self.all_terms for name in term.functions})


def parse(text: object) -> ParsedFormula:
    if not isinstance(text, str):
        raise SpecificationError(
            f'The formula must be a string such as "y ~ x + z", not {type(text).__name__}. '
            "For arrays, use ccrm.fit_arrays."
        )
    return _parse(text)


@lru_cache(maxsize=128)
def _parse(text: str) -> ParsedFormula:
    try:
        _refuse_bare_powers(text)
        formula: Any = Formula(text)
    except SpecificationError:
        raise
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()[0]
        raise SpecificationError(
            f"Cannot read the formula {text!r}: {reason} Put arithmetic inside I(), and names "
            "with spaces or signs in backticks."
        ) from None
    sides = [getattr(formula, side, None) for side in ("lhs", "rhs")]
    if any(side is None or isinstance(side, tuple) for side in sides) or len(sides[0]) != 1:  # type: ignore[arg-type]
        raise SpecificationError(
            f"The formula {text!r} must have one outcome, a '~', then the regressors, as in "
            '"y ~ x + z". For fixed effects write C(group), not "| group".'
        )
    constant = next((term for term in formula.rhs if str(term) == "1"), None)
    terms = tuple(_describe(term) for term in formula.rhs if term is not constant)
    return ParsedFormula(text, _describe(formula.lhs[0]), terms, constant)


def term_name(text: str) -> str:
    """A term as formulaic spells it, so that I(x**2) finds I(x ** 2)."""
    try:
        terms = parse(f"y ~ {text}").terms
    except SpecificationError:
        return text
    return terms[0].name if len(terms) == 1 else text


def _refuse_bare_powers(text: str) -> None:
    tokens = [token.token for token in tokenize(text)]
    for i, token in enumerate(tokens):
        expands_a_sum = token == "**" and i > 2 and tokens[i - 1] == ")" and tokens[i - 3] == "+"
        if token in ("^", "**") and not expands_a_sum:
            raise SpecificationError(
                f"In a formula, {token} is not a power: x{token}2 would mean just x. "
                "Write I(x**2) for a square, or (a + b)**2 for all interactions."
            )


def _describe(term: Any) -> Term:
    found: dict[str, list[str]] = {"looked_up": [], "computed": [], "labelled": [], "functions": []}
    for factor in term.factors:
        if factor.eval_method.value == "lookup":
            found["looked_up"].append(factor.expr)
        elif factor.eval_method.value == "python":
            aliases: dict[str, str] = {}
            code = sanitize_variable_names(factor.expr, {}, aliases)
            for role, name in _scan(ast.parse(code, mode="eval").body):
                found[role].append(aliases.get(name, name))
    factors = tuple(factor.expr for factor in term.factors)
    return Term(":".join(factors), term, factors, *map(tuple, found.values()))


def _scan(node: ast.AST, role: str = "computed") -> Iterator[tuple[str, str]]:
    match node:
        case ast.BinOp(op=ast.BitXor()):
            raise SpecificationError(
                f"In {ast.unparse(node)!r}, ^ means exclusive or. Write ** for a power: I(x**2)."
            )
        case ast.Name(id=name) if name not in _CONTRASTS:
            yield role, name
        case ast.Call(ast.Name(id="Q"), [ast.Constant(value=str() as name)]):
            yield role, name
        case ast.Call(function, arguments, keywords):
            name = ast.unparse(function)
            if not _is_row_wise(name):
                yield "functions", name
            if isinstance(function, ast.Attribute) and name.split(".")[0] not in ("np", "contr"):
                yield from _scan(function.value)
            for i, argument in enumerate([*arguments, *keywords]):
                yield from _scan(argument, "labelled" if name == "C" and i == 0 else "computed")
        case ast.Attribute(ast.Name(id=module), name) if module in TRANSFORMS:
            if module != "contr" and name not in ("pi", "e", "inf", "nan"):
                yield "functions", ast.unparse(node)
        case _:
            if not isinstance(node, _PLAIN_SYNTAX):
                yield "functions", ast.unparse(node) or type(node).__name__
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult):
                yield "functions", "@"
            for child in ast.iter_child_nodes(node):
                yield from _scan(child)


def _is_row_wise(name: str) -> bool:
    module, _, function = name.partition(".")
    if module == "np":
        value = vars(np).get(function)
        return function in _NUMPY_ROW_WISE or (isinstance(value, np.ufunc) and not value.signature)
    if module == "contr":
        return function.isalpha()
    return name in _ROW_WISE or name in _CONTRASTS
