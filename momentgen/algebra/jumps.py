"""Refusing a function that jumps in a parameter, whose mean no derivative by row describes."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from itertools import pairwise

import numpy as np
import sympy as sp
from sympy.core.relational import Relational

from momentgen.runtime.errors import SpecificationError

from .functions import Floor, Sign, elementary, real_form

_SWITCHING = (sp.Piecewise, sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.Mod)
_POINTS = 300
_DECADES = (-1.5, 3.0)  # over which their values spread
_CROSSINGS = 4  # that are tried, of each switch
_HALVINGS = 60
_JUMP = 1e-6  # of the function's size at the switch, and its change on the way there

Bounds = Mapping[sp.Symbol, tuple[float | None, float | None]]
Function = Callable[[np.ndarray], float]


@lru_cache(maxsize=1024)
def can_jump(expression: sp.Expr) -> bool:
    return expression.has(*_SWITCHING)


def require_no_jumps(
    what: str, expression: sp.Expr, parameters: Sequence[sp.Symbol], bounds: Bounds
) -> None:
    """The check is numerical: it closes in on each switch between branches, from both sides."""
    symbols = sorted(expression.free_symbols, key=str)
    real = {symbol: sp.Symbol(f"s{j}", real=True) for j, symbol in enumerate(symbols)}
    expression = real_form(expression.xreplace(real))
    value = _as_function(expression, list(real.values()))
    moving = {real[symbol] for symbol in parameters if symbol in real}
    for switch in _switches(expression):
        if switch.free_symbols & moving:
            branch = _as_function(switch, list(real.values()))
            crossings = _crossings(branch, value, [bounds.get(s, (None, None)) for s in symbols])
            if any(_jumps(value, branch, *ends) for ends in crossings):
                raise SpecificationError(
                    f"{what} jumps as a parameter moves, so its derivative gives wrong standard "
                    "errors. Smooth the step, as with 1 / (1 + exp(-u / h)) for a small h."
                )


def _switches(expression: sp.Expr) -> Iterator[sp.Expr]:
    """Expressions that are constant on each branch."""
    yield from sorted(expression.atoms(Sign, Floor), key=str)
    for relation in sorted(expression.atoms(Relational), key=str):
        yield Sign(relation.lhs - relation.rhs)


def _as_function(expression: sp.Expr, symbols: list[sp.Symbol]) -> Function:
    function = sp.lambdify(symbols, elementary(expression), ["scipy", "numpy"])

    def at(point: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return float(function(*point))

    return at


def _crossings(
    branch: Function, value: Function, bounds: list[tuple[float | None, float | None]]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Pairs of points on different branches. Positive ones come first, as scales must be."""
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform(*_DECADES, (_POINTS, len(bounds)))
    for points in (sizes, sizes * rng.choice([-1.0, 1.0], sizes.shape)):
        for column, (lower, upper) in zip(points.T, bounds, strict=True):
            if lower is not None and upper is not None:
                column[:] = rng.uniform(float(lower), float(upper), _POINTS)
            elif lower is not None:
                column[:] = float(lower) + np.abs(column)
            elif upper is not None:
                column[:] = float(upper) - np.abs(column)
        defined = [point for point in points if np.isfinite(value(point) + branch(point))]
        if found := [(a, b) for a, b in pairwise(defined) if branch(a) != branch(b)]:
            return found[:_CROSSINGS]
    return []


def _jumps(value: Function, branch: Function, near: np.ndarray, far: np.ndarray) -> bool:
    """Whether the value's gap across a switch between these points stays as they close in."""
    own, gap_halfway = branch(near), 0.0
    for halving in range(_HALVINGS):
        middle = (near + far) / 2
        if halving == _HALVINGS // 4:
            gap_halfway = abs(value(far) - value(near))
        if branch(middle) == own:
            near = middle
        else:
            far = middle
    beyond = far + 4 * (far - near)  # the switch itself may have a value of its own
    gap = abs(value(beyond) - value(near))
    return gap > _JUMP * abs(value(near)) and gap > gap_halfway / 100 > 0
