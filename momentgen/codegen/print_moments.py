"""Source of the kernels for the mean conditions and their analytic Jacobian."""

from collections.abc import Mapping, Sequence

import sympy as sp

from momentgen.algebra.functions import real_form
from momentgen.algebra.split import Residual, Split
from momentgen.runtime.monomials import monomial_text

from . import source

# numba's compile time grows faster than a function's length.
_STATEMENTS_PER_FUNCTION = 250
# Strict arithmetic, since these are not inlined and must round alike when fresh and when cached.
_DECORATOR = '@register_jitable(fastmath=False, error_model="numpy", no_cfunc_wrapper=True)'


def _unpack(symbols: Sequence[sp.Symbol], expressions: Sequence[sp.Expr]) -> list[str]:
    used = set().union(*(expression.free_symbols for expression in expressions))
    return [f"    {symbol} = theta[{i}]" for i, symbol in enumerate(symbols) if symbol in used]


def _function(signature: str, summary: str, body: Sequence[str]) -> list[str]:
    return [
        "",
        "",
        _DECORATOR,
        f"def {signature}:",
        f'    """{summary} {source.operations(body)} operations."""',
        *body,
    ]


def print_moments(
    system: Split, parameters: Sequence[sp.Symbol], constants: Sequence[sp.Symbol] = ()
) -> list[str]:
    """One function for each residual, then `moments`, which calls them all."""
    renaming = source.renaming([*parameters, *constants])
    lines, calls = [], []
    row = term = 0
    for number, residual in enumerate(system.residuals, 1):
        body = _residual_body(system, residual, renaming, len(parameters), row, term)
        call = f"residual_{number}(theta, rho, c, g, jacobian)"
        last = row + len(residual.instruments) - 1
        lines += _function(call, f"Conditions {row} to {last}.", body)
        calls.append(f"    {call}")
        row, term = last + 1, term + len(residual.terms)
    return [
        *lines,
        "",
        "",
        _DECORATOR,
        "def moments(theta, rho, c, g, jacobian):",
        '    """The mean conditions g and their Jacobian over PARAMETERS, which starts as zeros.',
        "",
        "    rho[i, k] is the mean of condition i's instrument times its residual's monomial k.",
        "    c receives the coefficients of those monomials, the distinct entries of C(theta).",
        '    """',
        *calls,
        *_entry("moments", system, len(renaming), len(parameters)),
    ]


def _residual_body(
    system: Split,
    residual: Residual,
    renaming: Mapping[sp.Symbol, sp.Symbol],
    n_parameters: int,
    first_row: int,
    first_term: int,
) -> list[str]:
    symbols = list(renaming.values())
    coefficients = [real_form(sp.S(c.xreplace(renaming))) for c in residual.terms.values()]
    derivatives = {
        (j, k): coefficient.diff(symbol)
        for j, symbol in enumerate(symbols[:n_parameters])
        for k, coefficient in enumerate(coefficients)
        if symbol in coefficient.free_symbols
    }
    shared, values = source.shared_terms([*coefficients, *derivatives.values()])
    names = source.identifiers(system.variables)
    lines = _unpack(symbols, coefficients) + shared
    for k, q in enumerate(residual.terms):
        lines += source.assign(f"c[{first_term + k}] = c{k}", values[k], monomial_text(q, names))
    lines.append(f"    for i in range({first_row}, {first_row + len(residual.instruments)}):")
    lines += [f"        rho{k} = rho[i, {k}]" for k in range(len(coefficients))]
    total = " + ".join(f"c{k}*rho{k}" for k in range(len(coefficients)))
    lines += source.assign("g[i]", total, depth=2)
    columns: dict[int, list[str]] = {}
    for (j, k), value in zip(derivatives, values[len(coefficients) :], strict=True):
        factor = f"({value})" if " " in value or value.startswith("-") else value
        columns.setdefault(j, []).append(f"{factor}*rho{k}".removeprefix("1*"))
    for j, parts in columns.items():
        lines += source.assign(f"jacobian[i, {j}]", " + ".join(parts), f"d/d {symbols[j]}", 2)
    return lines


def print_distribution(
    system: Split, parameters: Sequence[sp.Symbol], free: Mapping[sp.Symbol, sp.Expr]
) -> list[str]:
    """`distribution_moments`: the same conditions, with the `free` parameters as expressions."""
    parts: list[list[tuple[str, sp.Expr, str]]] = [[]]
    for i, (symbol, value) in enumerate(free.items()):
        if len(parts[-1]) > _STATEMENTS_PER_FUNCTION:
            parts.append([])
        parts[-1].append((f"free[{i}]", value, str(symbol)))
        parts[-1] += [
            (f"chain[{i}, {j}]", value.diff(parameter), f"d {symbol}/d {parameter}")
            for j, parameter in enumerate(parameters)
            if parameter in value.free_symbols
        ]
    lines, calls = [], []
    for number, outputs in enumerate(parts, 1):
        expressions = [value for _, value, _ in outputs]
        shared, values = source.shared_terms(expressions)
        body = _unpack(parameters, expressions) + shared
        for (target, _, comment), text in zip(outputs, values, strict=True):
            body += source.assign(target, text, comment)
        call = f"moment_map_{number}(theta, free, chain)"
        lines += _function(call, "PARAMETERS from DISTRIBUTION, with their derivatives.", body)
        calls.append(f"    {call}")
    rows, inner, outer = _n_conditions(system), len(free), len(parameters)
    return [
        *lines,
        "",
        "",
        _DECORATOR,
        "def distribution_moments(theta, rho, c, g, jacobian):",
        '    """`moments` over DISTRIBUTION, by the chain rule."""',
        f"    free = zeros({inner})",
        f"    chain = zeros(({inner}, {outer}))",
        f"    inner = zeros(({rows}, {inner}))",
        *calls,
        "    moments(free, rho, c, g, inner)",
        f"    for i in range({rows}):",
        f"        for k in range({inner}):",
        f"            for j in range({outer}):",
        "                jacobian[i, j] += inner[i, k]*chain[k, j]",
        *_entry("distribution_moments", system, outer, outer),
    ]


def _n_conditions(system: Split) -> int:
    return sum(len(residual.instruments) for residual in system.residuals)


def _entry(name: str, system: Split, n_theta: int, n_parameters: int) -> list[str]:
    rows = _n_conditions(system)
    sizes = [len(residual.terms) for residual in system.residuals]
    return [
        "",
        "",
        f"def {name}_entry(theta, rho, c, g, jacobian):",
        f'    """`{name}` on pointers, for the compiled solver."""',
        f"    {name}(",
        f"        carray(theta, {n_theta}),",
        f"        carray(rho, ({rows}, {max(sizes)})),",
        f"        carray(c, {sum(sizes)}),",
        f"        carray(g, {rows}),",
        f"        carray(jacobian, ({rows}, {n_parameters})),",
        "    )",
    ]
