"""What the functions in a formula do, as far as their spelling shows.

A term made only of what is listed here runs no code of its author's. Its value in a row depends
on that row alone, or on what it learnt from the fitted rows. Nothing is known of any other term.
"""

import ast
from typing import NamedTuple

import numpy as np

# These learn from the sample, and keep what they learn in a state.
STATEFUL = frozenset({"center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc"})
# These give several columns, and their options say how many.
WIDE = frozenset({"poly", "bs", "cr", "cs", "cc", "hashed"})
CONTRASTS = frozenset({"Treatment", "Sum", "Helmert", "Diff", "Poly"})
TYPES = frozenset({"int", "float", "bool", "str"})
_CONTRAST_FAMILIES = frozenset({"treatment", "SAS", "sum", "helmert", "diff", "poly", "custom"})
_NUMPY_CONSTANTS = frozenset({"pi", "e", "inf", "nan", "int64", "float64"})
# These options make a function look at other rows, or write into its input.
_OTHER_ROWS = frozenset({"out", "inplace", "method", "limit", "axis"})
_LITERAL_NODES = (
    ast.Constant, ast.List, ast.Tuple, ast.Set, ast.Dict, ast.Slice, ast.UnaryOp, ast.BinOp,
)  # fmt: skip


class RowWise(NamedTuple):
    """The arguments of a function that may differ by row. The others are its settings."""

    positions: int  # how many of the first
    keywords: tuple[str, ...] = ()


_FUNCTIONS = {
    **dict.fromkeys(["I", "C", "abs", "residual", "hashed", *STATEFUL], RowWise(1)),
    **dict.fromkeys(["log", "log2", "log10", "exp", "exp2", "exp10"], RowWise(1)),
}
_NUMPY_FUNCTIONS = {
    **dict.fromkeys(["round", "around", "fix", "sinc", "nan_to_num", "float64"], RowWise(1)),
    **dict.fromkeys(["isin", "digitize", "interp"], RowWise(1)),
    "isclose": RowWise(2),
    "where": RowWise(3),
    "clip": RowWise(3, ("a_min", "a_max", "min", "max")),
}
_METHODS = {
    **dict.fromkeys(["abs", "round", "astype", "isin", "map", "to_numpy"], RowWise(0)),
    **dict.fromkeys(["isna", "notna", "isnull", "notnull"], RowWise(0)),
    **dict.fromkeys(["eq", "ne", "lt", "le", "gt", "ge", "fillna"], RowWise(1)),
    **dict.fromkeys(["add", "sub", "mul", "div", "truediv", "floordiv", "mod", "pow"], RowWise(1)),
    "clip": RowWise(2, ("lower", "upper")),
    "between": RowWise(2, ("left", "right")),
    "where": RowWise(2, ("other",)),
    "mask": RowWise(2, ("other",)),
}
_TEXT_METHODS = frozenset(
    {"lower", "upper", "strip", "startswith", "endswith", "contains", "len", "slice", "replace"}
)


def ufunc_of(function: ast.expr) -> np.ufunc | None:
    """The elementwise numpy function that this names, as in np.log."""
    match function:
        case ast.Attribute(ast.Name(id="np"), name):
            found = vars(np).get(name)
            if isinstance(found, np.ufunc) and not found.signature:
                return found
    return None


def row_wise(call: ast.Call) -> RowWise | None:
    """How the call works row by row; None if it is not known to."""
    if any(word.arg is None or word.arg in _OTHER_ROWS for word in call.keywords):
        return None
    if ufunc := ufunc_of(call.func):
        return RowWise(ufunc.nin) if len(call.args) <= ufunc.nin else None
    match call.func:
        case ast.Name(id=name):
            return _FUNCTIONS.get(name)
        case ast.Attribute(ast.Name(id="np"), name):
            return _NUMPY_FUNCTIONS.get(name)
        case ast.Attribute(ast.Attribute(attr="str"), name):
            return RowWise(0) if name in _TEXT_METHODS else None
        case ast.Attribute(attr=name):
            return _METHODS.get(name)
    return None


def is_numpy_constant(node: ast.AST) -> bool:
    match node:
        case ast.Attribute(ast.Name(id="np"), name):
            return name in _NUMPY_CONSTANTS
    return False


def is_literal(node: ast.AST) -> bool:
    """Whether this is made of numbers and strings alone, such as -1, [0, 1] or {'a': 1}."""
    if is_numpy_constant(node):
        return True
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow | ast.LShift):
        return False  # whole numbers could grow without limit
    parts = (child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr))
    return isinstance(node, _LITERAL_NODES) and all(map(is_literal, parts))


def is_contrast(node: ast.AST) -> bool:
    """Whether this is a coding of dummies, such as Sum, Treatment(2) or contr.helmert()."""
    match node:
        case ast.Name(id=name):
            return name in CONTRASTS
        case ast.Attribute(ast.Name(id="contr"), name):
            return name in _CONTRAST_FAMILIES
        case ast.Call(function, arguments, keywords):
            settings = [*arguments, *(word.value for word in keywords)]
            return is_contrast(function) and all(map(is_literal, settings))
    return False


def declared_width(call: ast.Call) -> int:
    """At least how many columns a call of a `WIDE` function asks for."""
    options = ("df", "degree", "levels", "knots")
    sizes = [1]
    for value in [*call.args[1:2], *(w.value for w in call.keywords if w.arg in options)]:
        if isinstance(value, ast.List | ast.Tuple):
            sizes.append(len(value.elts))
        elif (number := _whole_number(value)) is not None:
            sizes.append(number)
    return max(sizes)


def _whole_number(node: ast.AST) -> int | None:
    """The value of a whole number, or of a sum or product of them."""
    match node:
        case ast.Constant(value=int() as number):
            return number
        case ast.BinOp(left, ast.Add() | ast.Mult() as operator, right):
            first, second = _whole_number(left), _whole_number(right)
            if first is not None and second is not None:
                return first + second if isinstance(operator, ast.Add) else first * second
    return None
