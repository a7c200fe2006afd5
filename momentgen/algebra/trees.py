"""Between sympy's expressions and the trees of `momentgen.runtime.trees`."""

from collections.abc import Mapping

import sympy as sp

from momentgen.runtime.errors import SpecificationError
from momentgen.runtime.trees import Tree, operations

from . import functions


def tree_of(expression: sp.Basic) -> Tree:
    """Of an expression in its `real_form`. Variables go by the names of their symbols."""
    if expression.is_Symbol:
        return str(expression)
    if expression.is_Integer or expression in (sp.true, sp.false):
        return int(expression) if expression.is_Integer else int(bool(expression))
    if expression.is_Rational:
        return ("Mul", int(expression.p), ("Pow", int(expression.q), -1))
    if expression.is_Atom and expression.is_real:
        return float(expression)
    if isinstance(expression, sp.ITE):
        return tree_of(expression.to_nnf())
    name, arguments = type(expression).__name__, expression.args
    if name not in operations() or type(expression) is not _operation(name):
        raise SpecificationError(
            f"A family cannot use {name}. Write it with arithmetic, elementary functions, erf, "
            "gamma, loggamma, Abs, Max, Min and Piecewise."
        )
    if isinstance(expression, sp.Piecewise):
        arguments = tuple(part for pair in arguments for part in pair)
    return (name, *map(tree_of, arguments))


def expression_of(tree: Tree, variables: Mapping[str, sp.Expr]) -> sp.Expr:
    """This undoes `tree_of`."""
    if isinstance(tree, str):
        return variables[tree]
    if not isinstance(tree, tuple):
        return sp.Integer(tree) if isinstance(tree, int) else sp.Float(tree, 17)
    arguments = [expression_of(part, variables) for part in tree[1:]]
    if tree[0] == "Piecewise":
        conditions = [bool(part) if part.is_Integer else part for part in arguments[1::2]]
        return sp.Piecewise(*zip(arguments[::2], conditions, strict=True))
    return _operation(tree[0])(*arguments)


def _operation(name: str) -> type:
    return getattr(functions, name, None) or getattr(sp, name)
