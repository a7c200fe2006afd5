"""Expressions in the parameters, read by a small interpreter that runs no code."""

import ast
import keyword
import operator
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from itertools import permutations
from typing import Any

import numpy as np

from ccrm.data.names import in_backticks, is_misread, spelling
from ccrm.errors import SpecificationError, suggestion
from ccrm.estimates import Estimates, with_jacobian

_OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def _erf(value: Any) -> Any:
    from scipy.special import erf

    return erf(value)


def _abs(value: Any) -> Any:
    """It keeps a complex step, as `numpy.abs` would not."""
    return value * np.sign(np.real(value))


_FUNCTIONS: dict[str, Callable] = {
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh")},
    "atan": np.arctan,
    "atanh": np.arctanh,
    "erf": _erf,
    "abs": _abs,
    "Abs": _abs,
}
_MOST_FACTORS = 4  # of an interaction that may be written in any order
_LONGEST = 2000
_LINEAR = 1e-9  # the relative change in a derivative that is put down to rounding
_QUOTED = r"`(?:[^`]|``)*`"


def as_texts(expressions: Any) -> list[str]:
    """One or several, each as text or in sympy, as a list of texts."""
    is_one = isinstance(expressions, str) or not isinstance(expressions, Iterable)
    return [_from_sympy(given) for given in ([expressions] if is_one else expressions)]


def _from_sympy(given: Any) -> Any:
    sympy = sys.modules.get("sympy")
    if sympy is None or not isinstance(given, sympy.Basic):
        return given
    if isinstance(given, sympy.Equality):
        return " = ".join(map(_from_sympy, given.args))
    names = {symbol: sympy.Symbol(spelling(symbol.name)) for symbol in given.free_symbols}
    numbers = {number: sympy.Float(number, 17) for number in given.atoms(sympy.NumberSymbol)}
    return sympy.sstr(given.xreplace(names | numbers), full_prec=False)


def evaluate(texts: Sequence[str], labels: Sequence[str], estimates: Estimates) -> Estimates:
    """Values and delta-method covariance. An equation stands for left - right."""
    if not texts:
        raise SpecificationError('Give at least one expression, such as "b_2 - b_1".')
    used: list[int] = []
    functions = [_parse(text, list(labels), used) for text in texts]
    if not used:
        raise SpecificationError(f"{texts[0]!r} holds no parameter. {suggestion('', labels)}")
    cov = estimates.cov[np.ix_(used, used)]
    undefined = np.isnan(cov.diagonal())
    if np.isnan(cov[np.ix_(~undefined, ~undefined)]).any():
        raise SpecificationError(
            "Under GMM the moments m come from a stage of their own, so they cannot be combined "
            "with other parameters. Use them alone, or write a moment as in sd**2 + mean**2."
        )

    def all_of(values: np.ndarray) -> list:
        return [function(values) for function in functions]

    result = Estimates(estimates.values[used], np.nan_to_num(cov)).delta(all_of)
    # A unit variance on the parameters that have none shows which expressions depend on them.
    touched = Estimates(estimates.values[used], np.diag(undefined * 1.0)).delta(all_of).errors != 0
    touched |= ~np.isfinite(result.values)
    result.cov[touched] = result.cov[:, touched] = np.nan
    return result


def labels_in(texts: Sequence[str], labels: Sequence[str]) -> list[str]:
    """Those that the expressions name."""
    used: list[int] = []
    for text in texts:
        _parse(text, list(labels), used)
    return [labels[position] for position in used]


def linear_equation(text: str, labels: Sequence[str]) -> tuple[np.ndarray, float]:
    """The row and the value of the equation row @ parameters = value. It must be linear."""
    used: list[int] = []
    function = _parse(text, list(labels), used)
    if not used:
        raise SpecificationError(f"{text!r} holds no parameter. {suggestion('', labels)}")
    anywhere = np.sqrt(np.arange(2.0, 2 + len(used)))
    (at_zero,), (slopes,) = with_jacobian(function, np.zeros(len(used)))
    for point in (anywhere, -anywhere[::-1] / 3):
        _, (there,) = with_jacobian(function, point)
        is_finite = np.isfinite([at_zero, *slopes, *there]).all()
        if not (is_finite and np.allclose(slopes, there, rtol=_LINEAR, atol=0)):
            raise SpecificationError(
                f"The constraint {text!r} is not a linear equation with finite numbers. Write a "
                'ratio as in "b_2 = 2 * b_1", or test it with wald_test.'
            )
    row = np.zeros(len(labels))
    row[used] = slopes
    return row, -float(at_zero)


def _is_plain(label: str) -> bool:
    return label.isidentifier() and not keyword.iskeyword(label)


def _other_orders(labels: list[str]) -> dict[str, str]:
    """From each other way to write an interaction, as w:z for z:w, to its label."""
    found: dict[str, str] = {}
    for label in labels:
        of_role = re.fullmatch(r"((?:scale|gamma|share_\d+)\[)(.*)(\])", label)
        opening, term, closing = of_role.groups() if of_role else ("", label, "")
        factors = re.split(r":(?![^(\[]*[)\]])", term)
        if 1 < len(factors) <= _MOST_FACTORS:
            found |= {opening + ":".join(own) + closing: label for own in permutations(factors)}
    taken = set(labels)
    return {text: label for text, label in found.items() if text not in taken}


def _is_expression(label: str, labels: list[str]) -> bool:
    """Whether a label, such as log(z), also reads as an expression in the others."""
    try:
        _parse(label, [other for other in labels if _is_plain(other)], [])
    except SpecificationError:
        return False
    return True


def _with_backticks(text: str, labels: list[str]) -> str:
    """The text with each label that is no plain name, such as scale[z], in backticks."""
    without_spaces = "".join(text.split())
    awkward = [
        label
        for label in sorted(labels, key=len, reverse=True)
        if not _is_plain(label)
        and any(map(str.isalpha, label))
        and "`" not in label[:1]
        and "".join(label.split()) in without_spaces
    ]
    if not awkward:
        return text
    # Spaces may differ, as between I(z**2) and I(z ** 2).
    patterns = (r"\s*".join(map(re.escape, re.findall(r"\w+|\S", label))) for label in awkward)
    choices = "|".join(f"({pattern})" for pattern in patterns)

    def quote(match: re.Match) -> str:
        if match.lastindex is None:  # it has its backticks
            return match[0]
        label = awkward[match.lastindex - 1]
        if _is_expression(label, labels):
            raise SpecificationError(
                f"{label!r} is both a label and an expression in other labels. Put the one or the "
                "others in backticks."
            )
        return in_backticks(label)

    return re.sub(rf"{_QUOTED}|(?<![\w.])(?:{choices})(?![\w\[])", quote, text)


def _parse(text: str, labels: list[str], used: list[int]) -> Callable[[np.ndarray], Any]:
    invalid = SpecificationError(
        f"Cannot read {str(text)[:80]!r}. Use parameter names, numbers, + - * / **, the functions "
        f"{', '.join(_FUNCTIONS)} and at most one '=', in at most {_LONGEST} characters. Put other "
        "names in backticks."
    )
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise invalid
    aliases: dict[str, str] = {}
    reordered = _other_orders(labels) if ":" in text else {}

    def alias(match: re.Match) -> str:
        """Python would take other names for operators, and normalise some letters to others."""
        if match[0][0] == "`":
            label = match[0][1:-1].replace("``", "`")
        elif is_misread(match[0]) or match[0].startswith("_quoted_"):
            label = match[0]
        else:
            return match[0]
        aliases[name := f"_quoted_{len(aliases)}"] = reordered.get(label, label)
        return name

    def build(node: ast.AST) -> Callable[[np.ndarray], Any]:
        match node:
            case ast.Constant(value=int() | float() as number):
                constant = np.float64(number)
                return lambda values: constant
            case ast.Name(id=name):
                name = aliases.get(name, name)
                if name not in labels:
                    raise SpecificationError(f"No parameter {name!r}. {suggestion(name, labels)}")
                if labels.index(name) not in used:
                    used.append(labels.index(name))
                return operator.itemgetter(used.index(labels.index(name)))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], left, right)
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                return apply(_OPERATORS[type(op)], operand)
            case ast.Call(ast.Name(id=name), [argument], []) if name in _FUNCTIONS:
                return apply(_FUNCTIONS[name], argument)
        raise invalid

    def apply(function: Callable, *nodes: ast.AST) -> Callable[[np.ndarray], Any]:
        arguments = [build(node) for node in nodes]
        return lambda values: function(*[argument(values) for argument in arguments])

    masked = re.sub(rf"{_QUOTED}|\w+", alias, _with_backticks(text, [*labels, *reordered]))
    sides = re.split("==?", masked.replace("^", "**"))
    if len(sides) > 2:
        raise invalid
    try:
        trees = [ast.parse(side.strip(), mode="eval").body for side in sides]
        return build(trees[0]) if len(trees) == 1 else apply(operator.sub, *trees)
    except SpecificationError:
        raise
    except (SyntaxError, ValueError, RecursionError, OverflowError):
        raise invalid from None
