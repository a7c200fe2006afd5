"""A moment system as a runnable function in R or MATLAB, through sympy's printers."""

import re
import textwrap
from collections.abc import Callable, Iterator
from typing import NamedTuple

import sympy as sp

from momentgen.algebra.functions import real_form
from momentgen.algebra.system import MomentSystem
from momentgen.runtime.errors import SpecificationError

from .languages import MATLAB_CHOICE, matlab_code, r_code

# These are reserved in none of the languages, and do not clash with our own variables.
_SAFE = re.compile(r"(?!(?:x|t|g|theta|data)_)[a-z]{1,12}(_\d{1,3})+|[abcdefhkmpqrsuvz]\d{0,3}")


def _renaming(system: MomentSystem) -> dict[sp.Symbol, sp.Symbol]:
    return {
        symbol: symbol if _SAFE.fullmatch(symbol.name) else sp.Symbol(f"{stem}_{k}")
        for stem, symbols in (("theta", system.parameters), ("data", system.data))
        for k, symbol in enumerate(symbols, 1)
    }


def with_safe_names(system: MomentSystem) -> MomentSystem:
    """With no name that could be read as code, and with numbers for labels."""
    names = _renaming(system)
    conditions = [g.xreplace(names) for g in system.conditions.values()]
    parameters = [*(names[symbol] for symbol in system.parameters), *system._constants]
    return MomentSystem(
        dict(enumerate(conditions, 1)), [names[symbol] for symbol in system.data], parameters
    )


class _Program(NamedTuple):
    comments: list[str]
    parameters: list[sp.Symbol]
    regressors: list[sp.Symbol]
    conditions: list[sp.Expr]
    jacobian: dict[tuple[int, int], sp.Expr]  # without its zeros, and counted from 1


def _steps(
    values: list[sp.Expr], code: Callable[[sp.Expr], str]
) -> tuple[list[tuple[str, str]], list[str]]:
    shared, reduced = sp.cse(values, sp.numbered_symbols("t_"))
    return [(str(name), code(value)) for name, value in shared], list(map(code, reduced))


def _r(program: _Program) -> Iterator[str]:
    opening = ["  x <- as.matrix(x)"]
    opening += [f"  {symbol} <- theta[[{k}]]" for k, symbol in enumerate(program.parameters, 1)]
    opening += [f"  {symbol} <- x[, {k}]" for k, symbol in enumerate(program.regressors, 1)]
    yield from (f"# {line}".rstrip() for line in program.comments)
    yield "# jacobian(theta, y, x) is the mean Jacobian: conditions by parameters."
    shared, values = _steps(program.conditions, r_code)
    yield from (
        "",
        "moments <- function(theta, y, x) {",
        *opening,
        *(f"  {a} <- {b}" for a, b in shared),
    )
    yield f"  g <- matrix(0, length(y), {len(values)})"
    yield from (*(f"  g[, {k}] <- {value}" for k, value in enumerate(values, 1)), "  g", "}")
    shared, values = _steps(list(program.jacobian.values()), r_code)
    yield from (
        "",
        "jacobian <- function(theta, y, x) {",
        *opening,
        *(f"  {a} <- {b}" for a, b in shared),
    )
    yield f"  G <- matrix(0, {len(program.conditions)}, {len(program.parameters)})"
    yield from (
        f"  G[{i}, {j}] <- mean({v})" for (i, j), v in zip(program.jacobian, values, strict=True)
    )
    yield from ("  G", "}")


def _matlab(program: _Program) -> Iterator[str]:
    yield "function [g, G] = moments(theta, y, x)"
    yield from (f"% {line}".rstrip() for line in program.comments)
    yield "% G is the mean Jacobian: conditions by parameters. Save this file as moments.m."
    yield "  y = y(:);"
    yield from (f"  {symbol} = theta({k});" for k, symbol in enumerate(program.parameters, 1))
    yield from (f"  {symbol} = x(:, {k});" for k, symbol in enumerate(program.regressors, 1))
    shared, values = _steps(program.conditions, matlab_code)
    yield from (*(f"  {a} = {b};" for a, b in shared), f"  g = zeros(numel(y), {len(values)});")
    yield from (f"  g(:, {k}) = {value};" for k, value in enumerate(values, 1))
    yield from ("  if nargout < 2", "    return", "  end")
    shared, values = _steps(list(program.jacobian.values()), matlab_code)
    yield from (f"  {a} = {b};" for a, b in shared)
    yield f"  G = zeros({len(program.conditions)}, {len(program.parameters)});"
    yield from (
        f"  G({i}, {j}) = mean({v});" for (i, j), v in zip(program.jacobian, values, strict=True)
    )
    yield "end"
    if any(value.has(sp.Piecewise, sp.sinc) for value in program.conditions):
        yield from ("", *MATLAB_CHOICE)


WRITERS = {"r": _r, "matlab": _matlab}


def _listed(title: str, items: list) -> list[str]:
    shown = (re.sub(r"[^ -~]", "?", str(item)) for item in items)
    return textwrap.wrap(f"{title}: {', '.join(shown)}", 96, subsequent_indent="  ")


def program(system: MomentSystem, language: str, title: str) -> str:
    """The first data symbol is y, and the rest are the columns of x."""
    outcome, *others = system.data
    regressors = [sp.Symbol(f"x_{k}") for k in range(1, len(others) + 1)]
    names = (
        _renaming(system) | {outcome: sp.Symbol("y")} | dict(zip(others, regressors, strict=True))
    )
    names = {symbol: sp.Symbol(name.name, real=True) for symbol, name in names.items()}
    # With least-squares slopes of zero, a derived system's residual is the outcome itself.
    names |= dict.fromkeys(system._constants, sp.S.Zero)
    system._require_no_jumps()
    conditions = [real_form(g.xreplace(names)) for g in system.conditions.values()]
    parameters = [names[symbol] for symbol in system.parameters]
    jacobian = {
        (i, j): g.diff(symbol)
        for i, g in enumerate(conditions, 1)
        for j, symbol in enumerate(parameters, 1)
        if symbol in g.free_symbols
    }
    comments = [
        f"{title}. Generated by momentgen.",
        "moments(theta, y, x) has a row for each observation and a column for each condition.",
        *_listed("theta", list(system.parameters)),
        *_listed("y", [outcome if system._model is None else "the outcome, net of any controls"]),
        *_listed("columns of x", others or ["none"]),
        *_listed("conditions", list(system.conditions)),
    ]
    try:
        return "\n".join(
            [
                *WRITERS[language](
                    _Program(comments, parameters, regressors, conditions, jacobian)
                ),
                "",
            ]
        )
    except (NotImplementedError, ValueError) as error:
        raise SpecificationError(
            f"A condition uses a function that {language} lacks. Write it with elementary ones."
        ) from error
