"""Source of the kernel that computes each row's optimal instruments."""

import sympy as sp

from momentgen.algebra.instruments import Instruments

from . import source


def print_instruments(model: Instruments) -> list[str]:
    """`derive`, and the tables that say what its rows mean."""
    inputs, place = 1 + model.p, model.variables.index
    constants = [*list(model.s.values())[1:], *model.c.values()]
    slopes = [sp.Symbol(f"b_{j + 1}") for j in range(model.p)]
    cell = [sp.Symbol("pi"), sp.Symbol("a"), *slopes]
    scratch = {symbol: f"work[{inputs + i}, i]" for i, symbol in enumerate(model.d.values())}
    steps = [
        *model.working_moments().items(),
        *model.inversion(),
        *model.residuals().items(),
        *model.weighted_residuals().items(),
    ]
    body = [line for name, v in steps for line in source.assign(str(name), source.code(v), "", 2)]
    loads = [f"{symbol} = work[{place(symbol)}, i]" for symbol in model.x]
    first = 1 + len(constants)
    return [
        "",
        "# Where each variable's derivative in e stands, and W_rs for each pair of conditions.",
        *source.table("SLOPES", [(place(model.v[r]), place(model.dv[r])) for r in model.v]),
        *source.table("WEIGHTS", [(r, s, place(w)) for (r, s), w in model.W.items()]),
        "",
        "",
        "def derive(work_pointer, law):",
        f'    """Fill the rows of v, dv and W from e and x. {source.operations(body)} operations.',
        "",
        "    `law` holds the number of cells, s, c, then each cell's probability, a and b.",
        '    """',
        "    work = carray(work_pointer, (WORK_ROWS, BLOCK))",
        *(f"    {symbol} = law[{i}]" for i, symbol in enumerate(constants, 1)),
        "    for i in range(BLOCK):",
        *(f"        {row} = 0.0" for row in scratch.values()),
        f"    for k in range({first}, {first} + {len(cell)}*int(law[0]), {len(cell)}):",
        *(f"        {symbol} = law[k + {i}]" for i, symbol in enumerate(cell)),
        "        for i in range(BLOCK):",
        *(f"            {load}" for load in loads),
        f"            d = {source.code(cell[1] + sum(map(sp.Mul, slopes, model.x)))}",
        *(f"            {row} += pi*d**{k}" for k, row in enumerate(scratch.values(), 1)),
        "    for i in range(BLOCK):",
        "        e = work[0, i]",
        *(f"        {load}" for load in loads),
        *(f"        {symbol} = {row}" for symbol, row in scratch.items()),
        *body,
        *(f"        work[{place(symbol)}, i] = {symbol}" for symbol in model.variables[inputs:]),
    ]
