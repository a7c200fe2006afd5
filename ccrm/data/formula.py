"""Reading a formula into terms, and putting terms together into other formulas.

Text is read once. formulaic does the algebra of the terms, but sees only known operators, numbers
and *stand-ins* for the factors, so it has nothing to run.
"""

import ast
import hashlib
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from math import prod
from typing import Any

from formulaic import Formula
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.algos.tokenize import tokenize

from ccrm.errors import SpecificationError

from .factors import MOST_COLUMNS, Factor
from .names import mask, unmask

STAND_IN = re.compile(r"_f(\d+)_")
_LONGEST = 100_000
_MOST_PRODUCTS = 30_000  # of terms, before formulaic merges those that are equal
_OPERATOR_OR_NUMBER = re.compile(r"[-+~*/:|^]+|[][()]|[0-9.]+|in")
_DOT = "."
_BAR = "|"

Word = str | Factor  # an operator or a number; or a factor


def _stand_in(factor: Factor) -> str:
    """The same for one factor in every formula, so that their terms can be combined."""
    digest = hashlib.sha256(factor.text.encode(errors="surrogatepass")).digest()
    return f"_f{int.from_bytes(digest[:10])}_"


@dataclass(frozen=True)
class Term:
    """A product of factors. `source` is formulaic's term, and `factors` are by their stand-ins."""

    name: str
    source: Any
    factors: dict[str, Factor]

    @classmethod
    def of(cls, factor: Factor) -> "Term":
        key = _stand_in(factor)
        formula: Any = Formula(f"0 + {key}")
        return cls(factor.name, formula[0], {key: factor})

    @classmethod
    def column(cls, name: str) -> "Term":
        return cls.of(Factor.column(name))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for f in self.factors.values() for name in f.roles))

    @property
    def text(self) -> str:
        """As it is written in a formula."""
        keys = [factor.expr for factor in self.source.factors]
        return ":".join(self.factors[key].text if key in self.factors else key for key in keys)

    def inside(self, template: str) -> "Term":
        """The expression `template`, such as "I(X**2)", with this term's value for its X."""
        product = " * ".join(f"({factor.source})" for factor in self.factors.values())
        value = ast.parse(product, mode="eval").body

        class Substitute(ast.NodeTransformer):
            def visit_Name(self, node: ast.Name) -> ast.expr:
                return value if node.id == "X" else node

        return Term.of(Factor(ast.unparse(Substitute().visit(ast.parse(template, mode="eval")))))


@dataclass(frozen=True, repr=False)
class ParsedFormula:
    """`constant` is formulaic's term for the intercept, or None."""

    text: str
    outcome: Term
    terms: tuple[Term, ...]
    constant: Any

    @classmethod
    def of(cls, outcome: Term, terms: Iterable[Term], intercept: bool = True) -> "ParsedFormula":
        """The formula with these terms, each once and the interactions last, as if it was read."""
        distinct = {term.source: term for term in terms}
        ordered = tuple(sorted(distinct.values(), key=lambda term: len(term.factors)))
        regressors = [term.text for term in ordered]
        if not intercept:
            regressors.insert(0, "0")
        text = f"{outcome.text} ~ {' + '.join(regressors) or 1}"
        _limit("characters", len(text), _LONGEST)
        only_constant: Any = Formula("1")
        return cls(text, outcome, ordered, only_constant[0] if intercept else None)

    def __repr__(self) -> str:
        return repr(self.text)

    @property
    def factors(self) -> dict[str, Factor]:
        """By stand-in."""
        return {key: f for term in (self.outcome, *self.terms) for key, f in term.factors.items()}

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for f in self.factors.values() for name in f.roles))

    def explaining(self, outcome: Term) -> "ParsedFormula":
        """The same regressors, for another outcome."""
        return self.of(outcome, self.terms, self.constant is not None)

    def plus(self, terms: Sequence[Term]) -> "ParsedFormula":
        """With these further regressors."""
        if not terms:
            return self
        return self.of(self.outcome, [*self.terms, *terms], self.constant is not None)


def parse(formula: object) -> ParsedFormula:
    """The terms of a formula that has no '.'. One that is already parsed stays as it is."""
    if isinstance(formula, ParsedFormula):
        return formula
    return _parse(_checked(formula))


def _checked(text: object) -> str:
    if not isinstance(text, str):
        raise SpecificationError(
            f'The formula must be a string such as "y ~ x + z", not {type(text).__name__}. '
            "For arrays, use ccrm.fit_arrays."
        )
    _limit("characters", len(text), _LONGEST)
    return text


def _text_of(words: Sequence[Word]) -> str:
    return " ".join(word.text if isinstance(word, Factor) else word for word in words)


def split_instruments(formula: object, instruments: object) -> tuple[Any, tuple[str, ...], Any]:
    """The formula without any "| x ~ w" but with its x; the names of those terms; and the w.

    The option `instruments` may hold "x ~ w" instead, or the w alone.
    """
    if not isinstance(formula, str) or (formula.count("~") < 2 and instruments is None):
        return formula, (), instruments
    words = _words(_checked(formula))
    if [word for word in words if isinstance(word, str)].count("~") > 1:
        if _BAR not in words:
            raise _other_syntax(formula)
        if instruments is not None:
            raise SpecificationError("Give instruments in the formula or as an option, not both.")
        last = len(words) - 1 - words[::-1].index(_BAR)
        words, instruments = words[:last], _text_of(words[last + 1 :])
        if "~" not in _words(instruments):
            raise _other_syntax(formula)
        formula = _text_of(words)
    stage = _words(_checked(instruments)) if isinstance(instruments, str) else ()
    if "~" not in stage[1:]:
        return formula, (), instruments
    left, right = stage[: stage.index("~")], stage[stage.index("~") + 1 :]
    if not right or "[" in left:
        raise _other_syntax(formula)
    names = tuple(term.name for term in parse(f"_ ~ {_text_of(left)}").terms)
    end = words.index(_BAR) if _BAR in words else len(words)
    return _text_of([*words[:end], "+", *left, *words[end:]]), names, _text_of(right)


def _other_syntax(formula: str) -> SpecificationError:
    """For the formulas of ivreg and linearmodels."""
    return SpecificationError(
        f"Cannot read the formula {formula[:200]!r}. For an instrument w of x, write "
        '"y ~ z | x ~ w", with any fixed effects before it, as in "y ~ z | firm | x ~ w"; or give '
        'instruments="w". '
        "Name only the excluded instruments. Without a '~', columns after a bar are fixed effects."
    )


def split_at_bar(formula: object) -> tuple[Any, list[str]]:
    """For "y ~ x | firm + year", the text before the bar and the columns after it.

    A formula without a bar comes back as it is.
    """
    if not isinstance(formula, str) or _BAR not in formula:
        return formula, []
    words = _words(_checked(formula))
    if _BAR not in words:  # it is inside a name or an expression
        return formula, []
    before, after = words[: words.index(_BAR)], words[words.index(_BAR) + 1 :]
    columns = [word for word in after[::2] if isinstance(word, Factor) and word.bare]
    regressors = [word.text for word in after if isinstance(word, Factor)]
    if _BAR in after or any(_stands_alone(text, before) for text in regressors):
        raise _other_syntax(formula)
    if 2 * len(columns) != len(after) + 1 or any(word != "+" for word in after[1::2]):
        raise _unreadable(
            formula, "only columns joined by + may follow the bar. Make others beforehand."
        )
    return _text_of(before), [name for column in columns for name in column.roles]


def _stands_alone(text: str, words: Sequence[Word]) -> bool:
    """Whether a factor with this text is a regressor of its own among these words."""
    texts = [word.text if isinstance(word, Factor) else word for word in (*words, "+")]
    triples = zip(texts, texts[1:], texts[2:], strict=False)
    return any(left in ("~", "+") and (own, right) == (text, "+") for left, own, right in triples)


def has_dot(formula: object) -> bool:
    """Whether a '.' stands for the other columns."""
    return not isinstance(formula, ParsedFormula) and _DOT in _words(_checked(formula))


def labelled_columns(formula: object) -> list[str]:
    """The columns inside C(), which are known even while a '.' is not spelt out."""
    if isinstance(formula, ParsedFormula):
        factors = list(formula.factors.values())
    else:
        factors = [word for word in _words(_checked(formula)) if isinstance(word, Factor)]
    return [name for f in factors for name, role in f.roles.items() if role == "labelled"]


def with_dot_as(text: str, columns: Iterable[object], taken: Iterable[object]) -> ParsedFormula:
    """The formula with its '.' as the `columns` that are not the outcome's, nor `taken`."""
    words = _words(text)
    tilde = next((i for i, word in enumerate(words) if str(word).startswith("~")), len(words))
    outcome = [name for word in words[:tilde] if isinstance(word, Factor) for name in word.roles]
    used = {name.strip().casefold() for name in (*outcome, *taken) if isinstance(name, str)}
    others: list[Word] = []
    for name in map(str, columns):
        if name.strip().casefold() not in used and not re.fullmatch(r"unnamed_\d+", name):
            others += ["+", Factor.column(name)]
    spelt = list(words[:tilde])
    for word in words[tilde:]:
        spelt += ["(", *(others[1:] or ["1"]), ")"] if word == _DOT else [word]
    formula = _from_words(text, spelt)
    return formula.explaining(formula.outcome)  # which also writes the text out


def _unreadable(text: str, reason: str) -> SpecificationError:
    return SpecificationError(
        f"Cannot read the formula {text[:200]!r}: {reason[:200]} Put arithmetic inside I(), and "
        "names with spaces or signs in backticks."
    )


@contextmanager
def _reading(text: str, factors: dict[str, Factor]) -> Iterator[None]:
    """Turns the parsers' errors into ours, with the user's words for masks and stand-ins."""
    try:
        yield
    except SpecificationError:
        raise
    except (RecursionError, MemoryError):
        raise SpecificationError(
            "An expression in the formula is past the limit of about 200 operations. Compute it "
            "as a column beforehand."
        ) from None
    except (FormulaicError, SyntaxError, ValueError, TypeError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).partition("\n")[0]
        for key, factor in factors.items():
            reason = reason.replace(key, factor.name)
        raise _unreadable(text, unmask(reason)) from None


@lru_cache(maxsize=128)
def _words(text: str) -> tuple[Word, ...]:
    words: list[Word] = []
    with _reading(text, {}):
        for token in tokenize(mask(text)):
            kind = token.kind and token.kind.value
            if kind == "name":
                words.append(Factor.column(unmask(token.token)))
            elif kind == "python":
                factor = Factor(token.token)
                if not factor.roles:
                    raise _unreadable(text, f"{factor.name} uses no column.")
                words.append(factor)
            elif _OPERATOR_OR_NUMBER.fullmatch(token.token):
                words.append(token.token)
            else:
                raise _unreadable(text, f"{unmask(token.token)[:40]!r} is no operator or number.")
    return tuple(words)


@lru_cache(maxsize=128)
def _parse(text: str) -> ParsedFormula:
    return _from_words(text, _words(text))


def _skeleton(text: str, words: Sequence[Word]) -> str:
    """The operators and numbers, around stand-ins."""
    parts: list[str] = []
    for word in words:
        if isinstance(word, Factor):
            parts.append(_stand_in(word))
        elif word == _DOT:
            raise _unreadable(text, "'.' stands for other columns only in a fit, right of the '~'.")
        elif "^" in word or (word == "**" and not _ends_with_a_sum(parts)):
            raise SpecificationError(
                f"In a formula, {word} is not a power: x{word}2 would mean just x. "
                "Write I(x**2) for a square, or (a + b)**2 for all interactions."
            )
        else:
            parts.append("%in%" if word == "in" else word)
    return " ".join(parts)


def _from_words(text: str, words: Sequence[Word]) -> ParsedFormula:
    factors = {_stand_in(word): word for word in words if isinstance(word, Factor)}
    skeleton = _skeleton(text, words)
    with _reading(text, factors):
        tree = DefaultFormulaParser().get_ast(skeleton)
        _limit("products of terms", _products(tree), _MOST_PRODUCTS)
        formula: Any = Formula(skeleton)
    sides: list[Any] = [getattr(formula, side, None) for side in ("lhs", "rhs")]
    if any(side is None or isinstance(side, tuple) for side in sides) or len(sides[0]) != 1:
        raise SpecificationError(
            f"The formula {text[:200]!r} must have one outcome, a '~', then the regressors, as in "
            '"y ~ x + z". Any fixed effects follow one bar, as in "y ~ x | firm + year".'
        )
    _limit("terms", len(formula.rhs), MOST_COLUMNS)

    def described(term: Any) -> Term:
        used = {f.expr: factors[f.expr] for f in term.factors if f.expr in factors}
        if not used:
            raise _unreadable(text, f"{term} uses no column.")
        name = ":".join(used[f.expr].name if f.expr in used else f.expr for f in term.factors)
        return Term(name, term, used)

    constant = next((term for term in formula.rhs if str(term) == "1"), None)
    outcome, *terms = (described(t) for t in [*formula.lhs, *formula.rhs] if t is not constant)
    return ParsedFormula(text, outcome, tuple(terms), constant)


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


def term_name(text: str) -> str:
    """A term as it is spelt here, so that I(x**2) finds I(x ** 2)."""
    try:
        terms = parse(f"y ~ {text}").terms
    except SpecificationError:
        return text
    return terms[0].name if len(terms) == 1 else text
