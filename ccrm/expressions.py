"""Expressions in the parameters, read by a small interpreter that runs no code."""

import ast
import keyword
import operator
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ccrm.data.names import in_backticks
from ccrm.errors import SpecificationError, suggestion
from ccrm.records import Estimates, with_jacobian

_OPERATORS: dict[type, Callable] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable] = {"exp": np.exp, "log": np.log, "sqrt": np.sqrt}
_LONGEST = 2000
_LINEAR = 1e-9  # the relative change in a derivative that is put down to rounding
_QUOTED = r"`(?:[^`]|``)*`"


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
    spellings = (r"\s*".join(map(re.escape, re.findall(r"\w+|\S", label))) for label in awkward)
    choices = "|".join(f"({spelling})" for spelling in spellings)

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
        f"Cannot read {str(text)[:80]!r}. Use parameter names, numbers, + - * / **, exp, log, sqrt "
        f"and at most one '=', in at most {_LONGEST} characters. Put other names in backticks."
    )
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise invalid
    aliases: dict[str, str] = {}

    def alias(match: re.Match) -> str:
        aliases[name := f"_quoted_{len(aliases)}"] = match[0][1:-1].replace("``", "`")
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

    sides = re.split(
        "==?", re.sub(_QUOTED, alias, _with_backticks(text, labels)).replace("^", "**")
    )
    if len(sides) > 2:
        raise invalid
    try:
        trees = [ast.parse(side.strip(), mode="eval").body for side in sides]
        return build(trees[0]) if len(trees) == 1 else apply(operator.sub, *trees)
    except SpecificationError:
        raise
    except (SyntaxError, ValueError, RecursionError, OverflowError):
        raise invalid from None
