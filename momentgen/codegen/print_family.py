"""A family's kernel: the template beside this file, filled with formulas from sympy."""

from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from pprint import pformat

import sympy as sp

from momentgen.algebra.trees import expression_of
from momentgen.runtime import mixture_layout as layout
from momentgen.runtime.family import INDEX, OUTCOME, TRIALS, VALUE, FamilyForm, own_variable
from momentgen.runtime.jit import BLOCK

from . import source

_TEMPLATE = Path(__file__).with_name("family.py.in")
_VECTORISED = ("exp", "log", "log_cdf", "inverse_mills")  # the likelihood's own versions
_COSTLY = (sp.loggamma, sp.gamma, sp.polygamma)
_NO_WEIGHT = 1e-100  # of a posterior

weight, mean, unit, y, trials = sp.symbols("weight mean unit y trials", real=True)


def family_source(form: FamilyForm) -> str:
    """The text of its kernel module."""
    working = [sp.Symbol(f"working_{j}", real=True) for j in range(len(form.parameters))]
    variables = {OUTCOME: y, TRIALS: trials, INDEX: unit * mean}
    for j, (own, symbol) in enumerate(zip(form.parameters, working, strict=True)):
        variables[own_variable(j)] = expression_of(own.from_working, {VALUE: symbol})
    log_value = weight + expression_of(form.of_model, variables)
    indices = [weight, mean, *working]

    constants = {name: getattr(layout, name) for name in ("WEIGHT", "MEAN", "ROW_WEIGHT")}
    constants |= {"OUTCOME": layout.OUTCOME, "GIVEN": layout.GIVEN, "NO_WEIGHT": _NO_WEIGHT}
    constants |= {"BLOCK": BLOCK, "FIRST_PAIR": layout.first_pair(len(indices))}
    constants["CELL_ROWS"] = layout.cell_rows(len(indices))
    costly_for_value, (value,) = _with_costly_terms_first([log_value])
    costly_for_derivatives, derivatives = _derivatives(log_value, indices)
    blocks = {
        "constants": [f"{name} = {number}" for name, number in constants.items()],
        "form": _literal(form),
        "arrays": [
            "C, unit, first_data = int(sizes[0]), sizes[GIVEN], int(sizes[GIVEN + 1])",
            "cells = carray(cells_pointer, (C + 1, CELL_ROWS, BLOCK))",
            "work = carray(work_pointer, (C, 2, BLOCK))",
            "rows = carray(rows_pointer, (3, BLOCK))",
            "columns = carray(columns_pointer, (first_data + 2, BLOCK))",
            *(f"{symbol} = cells[C, {j}, 0]" for j, symbol in enumerate(working, layout.MEAN + 1)),
        ],
        "row": [
            _DATA,
            "weight = cells[c, WEIGHT, i]",
            "mean = cells[c, MEAN, i] + cells[C, MEAN, i] - columns[OUTCOME, i]",
        ],
        "costly_for_value": costly_for_value,
        "value": _assigned({"value": value}),
        "costly_for_derivatives": costly_for_derivatives,
        "derivatives": derivatives,
    }
    return source.filled(_TEMPLATE.read_text(encoding="utf-8"), blocks, {})


_DATA = "y, trials = columns[first_data, i], columns[first_data + 1, i]"


def _literal(form: FamilyForm) -> list[str]:
    """Lines that define `FORM`. They hold none of the user's names."""
    lines = ["inf = math.inf", "FORM = FamilyForm("]
    for own in fields(form):
        shown = pformat(getattr(form, own.name), width=source.WIDTH - 20, compact=True)
        lines += f"{own.name}={shown},".replace("\n", "\n" + " " * (len(own.name) + 1)).splitlines()
    return [*lines[:2], *(f"    {line}" for line in lines[2:]), ")"]


def _assigned(targets: dict[str, sp.Expr]) -> list[str]:
    shared, values = source.shared_terms(list(targets.values()), 0, _VECTORISED)
    pairs = zip(targets, values, strict=True)
    return [*shared, *(line for pair in pairs for line in source.assign(*pair, depth=0))]


def _derivatives(log_value: sp.Expr, indices: Sequence[sp.Symbol]) -> tuple[list[str], list[str]]:
    """Lines for before the loops, and for a row of a cell: p f''/f in each pair of indices."""
    pairs = [(indices[a], indices[b]) for a, b in layout.pairs(len(indices))]
    ratios = [log_value.diff(a, b) + log_value.diff(a) * log_value.diff(b) for a, b in pairs]
    costly, ratios = _with_costly_terms_first(ratios)
    lines = _assigned({f"ratio_{j}": ratio for j, ratio in enumerate(ratios)})
    for j, (a, b) in enumerate(pairs):
        lines.append(f"cells[c, FIRST_PAIR + {j}, i] = p*ratio_{j} if counts else 0.0  # {a}, {b}")
    return costly, lines


def _with_costly_terms_first(values: Sequence[sp.Expr]) -> tuple[list[str], list[sp.Expr]]:
    """Lines that take gamma functions once for all cells, or for all rows; and what is left."""
    terms = {term for value in values for term in value.atoms(*_COSTLY) if not term.has(mean)}
    of_rows = sorted((term for term in terms if term.has(y, trials)), key=str)
    of_all = sorted(terms - set(of_rows), key=str)
    constants = {f"constant_{j}": term for j, term in enumerate(of_all)}
    by_row = {f"by_row[{j}, i]": term for j, term in enumerate(of_rows)}
    lines = _assigned(constants)
    if by_row:
        lines += [f"by_row = zeros(({len(by_row)}, BLOCK))", "for i in range(BLOCK):"]
        lines += [f"    {line}" for line in (_DATA, *_assigned(by_row))]
    names = {term: sp.Symbol(name, real=True) for name, term in (constants | by_row).items()}
    return lines, [value.xreplace(names) for value in values]
