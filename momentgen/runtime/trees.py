"""Formulas as plain data, which can be saved, and evaluated without sympy or any code being run.

A *tree* is a number, the name of a variable, or a tuple of an operation's name and its arguments.
"""

import operator
from collections.abc import Callable, Collection, Mapping
from functools import cache, reduce
from typing import TypeAlias

import numpy as np

Tree: TypeAlias = int | float | str | tuple
Values: TypeAlias = np.ndarray | float

_ELEMENTARY = ("exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh")
_MOST_NODES = 20_000


def _folded(function: Callable) -> Callable:
    return lambda *values: reduce(function, values)


def _cases(*values_and_conditions: Values) -> np.ndarray:
    conditions = [np.asarray(condition, bool) for condition in values_and_conditions[1::2]]
    return np.select(conditions, values_and_conditions[::2], np.nan)


@cache
def operations() -> dict[str, Callable]:
    """By the names of their classes in sympy, or in `momentgen.algebra.functions`."""
    from scipy import special

    return {
        **{name: getattr(np, name) for name in _ELEMENTARY},
        **{f"a{name}": getattr(np, f"arc{name}") for name in _ELEMENTARY[2:]},
        "Add": _folded(operator.add),
        "Mul": _folded(operator.mul),
        "Pow": np.power,
        "Max": _folded(np.maximum),
        "Min": _folded(np.minimum),
        "Magnitude": np.abs,
        "Sign": np.sign,
        "Floor": np.floor,
        "Heaviside": np.heaviside,
        "Logistic": lambda u: 1 / (1 + np.exp(-u)),  # unlike expit, it takes a complex step
        "Softplus": lambda u: np.logaddexp(0.0, u),
        "log_cdf": special.log_ndtr,
        "inverse_mills": lambda u: np.sqrt(2 / np.pi) / special.erfcx(-u / np.sqrt(2)),
        "erf": special.erf,
        "erfc": special.erfc,
        "gamma": special.gamma,
        "loggamma": special.gammaln,
        "polygamma": lambda order, u: special.polygamma(int(order), u),
        "Piecewise": _cases,
        "And": _folded(np.logical_and),
        "Or": _folded(np.logical_or),
        "Not": np.logical_not,
        "Equality": operator.eq,
        "Unequality": operator.ne,
        "LessThan": operator.le,
        "StrictLessThan": operator.lt,
        "GreaterThan": operator.ge,
        "StrictGreaterThan": operator.gt,
    }


def evaluate(tree: Tree, variables: Mapping[str, Values]) -> np.ndarray:
    """Its value, with NaN or infinity where it has none. The variables broadcast."""

    def value(node: Tree) -> Values:
        if isinstance(node, tuple):
            return operations()[node[0]](*map(value, node[1:]))
        return variables[node] if isinstance(node, str) else np.float64(node)

    with np.errstate(all="ignore"):
        return np.asarray(value(tree))


def tree_from(saved: object, variables: Collection[str]) -> Tree:
    """From its form in JSON. Anything but a sound tree in these variables raises a ValueError."""
    nodes = 0

    def checked(node: object) -> Tree:
        nonlocal nodes
        nodes += 1
        if nodes > _MOST_NODES:
            raise ValueError("a formula is too long")
        if isinstance(node, list | tuple) and node and node[0] in operations():
            return (node[0], *map(checked, node[1:]))
        if isinstance(node, int | float) or (isinstance(node, str) and node in variables):
            return node
        raise ValueError(f"a formula holds {str(node)[:40]!r}")

    tree = checked(saved)
    evaluate(tree, dict.fromkeys(variables, np.ones(1)))  # a wrong count of arguments shows here
    return tree
