"""Reading a formula into terms. formulaic does their algebra, on stand-ins for the factors."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize

from ccrm.errors import SpecificationError

from .factors import MOST_COLUMNS, Factor, mask, unmask

_LONGEST = 100_000
_MOST_PRODUCTS = 30_000  # of terms, before formulaic merges those that are equal
STAND_IN = re.compile(r"_f(\d+)_")


@dataclass(frozen=True)
class Term:
    """`source` is formulaic's term, and `factors` maps its stand-ins to what they stand for."""

    name: str
    source: Any
    factors: dict[str, Factor]


@dataclass(frozen=True)
class ParsedFormula:
    text: str
    outcome: Term
    terms: tuple[Term, ...]
    constant: Any  # formulaic's intercept term, or None
    factors: dict[str, Factor]  # by stand-in

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for f in self.factors.values() for name in f.roles))

    def explaining(self, outcome: str) -> str:
        """The same regressors, for the column `outcome`."""
        return f"`{outcome}` ~" + self.text[_tilde(self.text) + 1 :]

    @property
    def functions(self) -> list[str]:
        return sorted({name for factor in self.factors.values() for name in factor.functions})


def _tilde(text: str) -> int:
    """Where the two sides part: at the first ~ outside quotes and brackets."""
    depth = 0
    for match in re.finditer(r"""`[^`]*`|"[^"]*"|'[^']*'|[][(){}~]""", text):
        depth += (match[0] in "([{") - (match[0] in ")]}")
        if match[0] == "~" and not depth:
            break
    return match.start()


def parse(text: object) -> ParsedFormula:
    if not isinstance(text, str):
        raise SpecificationError(
            f'The formula must be a string such as "y ~ x + z", not {type(text).__name__}. '
            "For arrays, use ccrm.fit_arrays."
        )
    return _parse(text)


def _unreadable(text: str, reason: str) -> SpecificationError:
    return SpecificationError(
        f"Cannot read the formula {text[:200]!r}: {reason[:200]} Put arithmetic inside I(), and "
        "names with spaces or signs in backticks."
    )


@lru_cache(maxsize=128)
def _parse(text: str) -> ParsedFormula:
    factors: dict[str, Factor] = {}
    try:
        _limit("characters", len(text), _LONGEST)
        skeleton = _with_stand_ins(text, factors)
        _limit(
            "products of terms", _products(DefaultFormulaParser().get_ast(skeleton)), _MOST_PRODUCTS
        )
        formula: Any = Formula(skeleton)
    except SpecificationError:
        raise
    except (RecursionError, MemoryError):
        raise SpecificationError(
            "An expression in the formula is past the limit of about 200 operations. Compute it "
            "as a column beforehand."
        ) from None
    except (FormulaicError, SyntaxError, ValueError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()[0]
        raise _unreadable(
            text, unmask(STAND_IN.sub(lambda m: factors[m[0]].name, reason))
        ) from None
    sides: list[Any] = [getattr(formula, side, None) for side in ("lhs", "rhs")]
    if any(side is None or isinstance(side, tuple) for side in sides) or len(sides[0]) != 1:
        raise SpecificationError(
            f"The formula {text!r} must have one outcome, a '~', then the regressors, as in "
            '"y ~ x + z". For fixed effects write C(group), not "| group".'
        )
    _limit("terms", len(formula.rhs), MOST_COLUMNS)

    def described(term: Any) -> Term:
        own = {f.expr: factors[f.expr] for f in term.factors if f.expr in factors}
        if not own:
            raise _unreadable(text, f"{term} uses no column.")
        name = ":".join(own[f.expr].name if f.expr in own else f.expr for f in term.factors)
        return Term(name, term, own)

    constant = next((term for term in formula.rhs if str(term) == "1"), None)
    outcome, *terms = (described(t) for t in [*formula.lhs, *formula.rhs] if t is not constant)
    used = {key: factor for term in (outcome, *terms) for key, factor in term.factors.items()}
    return ParsedFormula(text, outcome, tuple(terms), constant, used)


def _with_stand_ins(text: str, factors: dict[str, Factor]) -> str:
    """The formula's operators and numbers around stand-ins, which are added to `factors`."""
    words: list[str] = []
    keys: dict[tuple[str, bool], str] = {}
    for token in tokenize(mask(text)):
        word, kind = token.token, token.kind and token.kind.value
        if kind in ("name", "python"):
            factor = Factor(word, kind == "name")
            if not factor.roles:
                raise _unreadable(text, f"{factor.name} uses no column.")
            word = keys.setdefault((factor.name, factor.bare), f"_f{len(keys)}_")
            factors.setdefault(word, factor)
        elif word == ".":
            raise _unreadable(text, "'.' stands for other columns only in a fit, right of the '~'.")
        elif word == "^" or (word == "**" and not _ends_with_a_sum(words)):
            raise SpecificationError(
                f"In a formula, {word} is not a power: x{word}2 would mean just x. "
                "Write I(x**2) for a square, or (a + b)**2 for all interactions."
            )
        words.append("%in%" if word == "in" else word)
    return " ".join(words)


def _ends_with_a_sum(words: list[str]) -> bool:
    depth = 0
    for word in reversed(words):
        depth += (word == ")") - (word == "(")
        if depth == 0 or word in ("+", "*", "/"):
            return depth > 0
    return False


def _products(tree: Any) -> int:
    """How many terms the operators would form, found without forming them."""
    order = [tree]
    sizes: dict[int, int] = {}
    for node in order:
        order += getattr(node, "args", ())
    for node in reversed(order):
        parts = [sizes[id(argument)] for argument in getattr(node, "args", ())]
        symbol = node.operator.symbol if parts else ""
        if symbol == "**":
            power = getattr(node.args[1], "token", "")
            size = max(2, parts[0]) ** min(int(power), 64) if power.isdigit() else parts[0]
        else:
            size = sum(parts) * (symbol != ":") + prod(parts) * (symbol in ("*", ":", ""))
        sizes[id(node)] = min(size, 10 * _MOST_PRODUCTS)
    return sizes[id(tree)]


def _limit(what: str, size: int, most: int) -> None:
    if size > most:
        raise SpecificationError(
            f"The formula has at least {size:,} {what}, and the limit is {most:,}. Shorten it."
        )


def expand_dot(text: Any, columns: Callable[[], Iterable], taken: Iterable[object]) -> Any:
    """Write out a '.' as the columns that are not the outcome's, and have no other role."""
    dot = re.compile(r"(?<=[~+\-*:/(])\s*\.(?=\s*(?:[+\-*:/)]|$))")
    if not isinstance(text, str) or "~" not in text or not dot.search(text):
        return text
    masked = mask(text)
    outcome = parse(unmask(masked.split("~")[0], "`") + "~ 1").columns
    used = {name.strip().casefold() for name in (*outcome, *taken) if isinstance(name, str)}
    names = [str(name) for name in columns() if str(name).strip().casefold() not in used]
    listed = " + ".join(f"`{n}`" for n in names if not re.fullmatch(r"unnamed_\d+", n))
    return unmask(dot.sub(lambda _: mask(f" ({listed or 1})"), masked), "`")


def term_name(text: str) -> str:
    """A term as it is spelt here, so that I(x**2) finds I(x ** 2)."""
    try:
        terms = parse(f"y ~ {text}").terms
    except SpecificationError:
        return text
    return terms[0].name if len(terms) == 1 else text
