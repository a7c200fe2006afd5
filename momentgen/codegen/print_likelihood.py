"""The likelihood's kernel: the templates beside this file, filled with formulas from sympy."""

import textwrap
from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from pathlib import Path

import mpmath
import sympy as sp

from momentgen.algebra import mixture, penalties
from momentgen.algebra.functions import log_cdf
from momentgen.algebra.mixture import CELL, COMPONENTS, NORMAL, ROW, TAIL, Component, ratio
from momentgen.runtime import mixture_layout as layout
from momentgen.runtime.jit import BLOCK

from . import source

_TEMPLATE = Path(__file__).with_name("likelihood.py.in")
_COMPONENT_TEMPLATE = Path(__file__).with_name("component.py.in")
_EXP_DEGREE = 12  # on |r| <= log(2) / 2 the series is then exact to rounding
_LOG_DEGREE = 21  # likewise for 2 atanh(s), on |s| <= 3 - sqrt(8)
_MILLS_TERMS, _MILLS_CENTRE = 24, 5.0  # likewise for Mills' ratio, anywhere
_ARRAYS = [
    "C, L = int(sizes[0]), int(sizes[1])",
    "normals = carray(normals_pointer, (L, 3))",
    "cells = carray(cells_pointer, (C + 1, CELL_ROWS, BLOCK))",
    "work = carray(work_pointer, (C, L, 2, BLOCK))",
    "rows = carray(rows_pointer, (3, BLOCK))",
    "columns = carray(columns_pointer, (OUTCOME + 1, BLOCK))",
]
_HAZARDS = "hazards = carray(work_pointer, (3, C, L, BLOCK))[2]"  # they are costly, and so kept
_PAIRS = layout.pairs(layout.NORMAL_INDICES)

Lines = list[str]
Indices = tuple[sp.Symbol, ...]  # those in which a derivative is taken


def likelihood_source() -> str:
    """The text of generated/likelihood.py."""
    constants = {name: value for name, value in vars(layout).items() if type(value) is int}
    constants["FIRST_PAIR"] = layout.first_pair(layout.NORMAL_INDICES)
    constants["FIRST_PAIR_WITH_SCALE"] = constants["FIRST_PAIR"] + len(layout.pairs(layout.SCALE))
    constants["CELL_ROWS"] = layout.cell_rows(layout.NORMAL_INDICES)
    blocks = {
        "constants": [f"{name} = {value}" for name, value in {"BLOCK": BLOCK, **constants}.items()],
        **_series(),
        "normal_excess": [f"return {_code(mixture.normal_excess())}"],
        "components": "\n\n".join(map(_component_source, COMPONENTS)).splitlines(),
        "scale_penalty": _returning(penalties.with_two_derivatives(penalties.SCALE_PENALTY)),
        "normal_prior": _returning(penalties.with_two_derivatives(penalties.NORMAL_PRIOR)),
        "log_total": _returning(penalties.log_total_derivatives()),
        "mixture_mean": _returning(penalties.mixture_mean_derivatives()),
    }
    expressions = {
        "standardised": source.code(mixture.STANDARDISED),
        "log_density": _code(ROW.log_value),
        "log_tail": _code(TAIL.log_value),
        "log_normal": _code(mixture.LOG_NORMAL),
        "mills_centre": repr(_MILLS_CENTRE),
        "log_2": repr(float(sp.log(2))),
        "inverse_log_2": repr(float(1 / sp.log(2))),
        "root_2": repr(float(sp.sqrt(2))),
    }
    return source.filled(_TEMPLATE.read_text(encoding="utf-8"), blocks, expressions)


def _code(expression: sp.Expr) -> str:
    """With its constants as numbers."""
    return source.code(expression.evalf(20), functions=["log_cdf", "erfc"])


def _component_source(component: Component) -> str:
    """Its three kernels."""
    in_kernel = mixture.in_kernel_terms(component.standardised).subs(mixture.y, 0)
    blocks = {
        "description": [f"# {line}" for line in textwrap.wrap(component.description, 96)],
        "arrays": _arrays(component),
        "value": _value(component),
        **_derivatives(component),
        **_crossed(component),
    }
    expressions = {"name": component.name, "standardised_in_kernel": source.code(in_kernel)}
    return source.filled(_COMPONENT_TEMPLATE.read_text(encoding="utf-8"), blocks, expressions)


def _arrays(component: Component) -> Lines:
    """What its kernels read once for a block of rows."""
    given = [f"{symbol} = sizes[GIVEN + {j}]" for j, symbol in enumerate(component.given)]
    return [*_ARRAYS, *given, *([_HAZARDS] if component.log_value.has(log_cdf) else [])]


def _own_values(component: Component) -> Lines:
    """What its derivatives read in each row, beyond what all components do."""
    lines = ["hazard = hazards[c, k, i]"] if component.log_value.has(log_cdf) else []
    if component.outcome is not None:
        lines.append(f"{component.outcome} = columns[OUTCOME, i]")
    return lines


def _value(component: Component) -> Lines:
    """Lines that leave its log in `value`, and keep the hazard of any tail."""
    lines, log_value = [], component.log_value
    for tail in log_value.atoms(log_cdf):
        lines.append(f"tail, hazards[c, k, i] = log_cdf_and_hazard({_code(tail.args[0])})")
        log_value = log_value.subs(tail, sp.Symbol("tail"))
    return [*lines, *_own_values(component), *source.assign("value", _code(log_value), depth=0)]


def _horner(coefficients: Sequence[sp.Expr], variable: str) -> Lines:
    """Lines that leave a polynomial in `series`. Its highest coefficient comes first."""
    first, *rest = map(float, coefficients)
    return [f"series = {first!r}", *(f"series = series*{variable} + {c!r}" for c in rest)]


def _mills_coefficients() -> list:
    """Chebyshev's fit to (x + c) cdf(-x) / density(x), in v = (x - c) / (x + c)."""

    def scaled_ratio(v: mpmath.mpf) -> mpmath.mpf:
        if v == 1:
            return mpmath.mpf(1)  # its limit
        x = _MILLS_CENTRE * (1 + v) / (1 - v)
        return (x + _MILLS_CENTRE) * mpmath.ncdf(-x) / mpmath.npdf(x)

    with mpmath.workdps(50):
        return mpmath.chebyfit(scaled_ratio, [-1, 1], _MILLS_TERMS)


def _series() -> dict[str, Lines]:
    exp = [1 / sp.factorial(power) for power in range(_EXP_DEGREE, -1, -1)]
    atanh = [sp.Rational(2, power) for power in range(_LOG_DEGREE, 0, -2)]
    return {
        "exp_series": _horner(exp, "r"),
        "atanh_series": _horner(atanh, "square"),
        "mills_series": _horner(_mills_coefficients(), "v"),
    }


def _returning(values: Sequence[sp.Expr]) -> Lines:
    """The body of a function that returns these values, all as floats."""
    shared, texts = source.shared_terms(values, depth=0)
    floats = [
        repr(float(v)) if v.is_number else text for v, text in zip(values, texts, strict=True)
    ]
    return [*shared, "return (", *(f"    {text}," for text in floats), ")"]


def _loop_over_rows(
    component: Component,
    per_row: Mapping[str, Indices],
    totals: Mapping[str, Indices],
    weight: str = "",
) -> Lines:
    """A loop over a block's rows, for one cell c and one normal k.

    Each key of `per_row` is a place in row i, and gains p times that derivative over f. Each key
    of `totals` gains the sum of the same over the rows, each times its `weight`.
    """
    wanted = [*per_row.values(), *totals.values()]
    ratios = [sp.Symbol("p") * ratio(component, *indices) for indices in wanted]
    shared, values = source.shared_terms(ratios)
    sums = [f"s{j}" for j in range(len(totals))]
    additions = [f"{place} += {value}" for place, value in zip(per_row, values, strict=False)]
    additions += [f"{s} += w*({v})" for s, v in zip(sums, values[len(per_row) :], strict=True)]

    lines = [f"{' = '.join(sums)} = 0.0"] if sums else []
    lines.append("for i in range(BLOCK):")
    lines.append("    p, t, narrowing = work[c, k, 0, i], work[c, k, 1, i], cells[c, NARROWING, i]")
    lines += [f"    {line}" for line in _own_values(component)]
    if sums:
        lines.append(f"    w = {weight}")
    lines += shared
    for addition, indices in zip(additions, wanted, strict=True):
        lines += [f"    # {', '.join(map(str, indices))}", f"    {addition}"]
    return lines + [f"{place} += {s}" for place, s in zip(totals, sums, strict=True)]


def _derivatives(component: Component) -> dict[str, Lines]:
    """The second derivatives within a cell's indices, and within a normal's."""
    without_scale: dict[str, Indices] = {}
    with_scale: dict[str, Indices] = {}
    of_normals = {}
    for j, (a, b) in enumerate(_PAIRS):
        pairs = with_scale if a == layout.SCALE else without_scale
        pairs[f"cells[c, FIRST_PAIR + {j}, i]"] = (CELL[a], CELL[b])
        of_normals[f"out[{len(_PAIRS)}*k + {j}]"] = (NORMAL[a], NORMAL[b])
    scores = {f"scores[k, {j}, i]": (index,) for j, index in enumerate(NORMAL)}
    return {
        "derivatives": _loop_over_rows(
            component, without_scale | scores, of_normals, "rows[ROW_WEIGHT, i]"
        ),
        "derivatives_in_scale": _loop_over_rows(component, with_scale, {}),
    }


def _crossed(component: Component) -> dict[str, Lines]:
    """The second derivatives in one of a cell's indices and one of a normal's."""
    blocks = {}
    for index in CELL:
        totals = {f"out[3*k + {j}]": (index, other) for j, other in enumerate(NORMAL)}
        blocks[f"crossed_with_{index}"] = _loop_over_rows(component, {}, totals, "rows[SPARE, i]")
    return blocks


def likelihood_formulas() -> str:
    """The text of generated/likelihood.md."""
    pairs = combinations_with_replacement([*CELL[1:], *NORMAL[1:]], 2)
    wanted = [*((index,) for index in (*CELL, *NORMAL)), *pairs]
    lines = [
        *("# Likelihood of a normal mixture", "", "Generated by momentgen.", ""),
        (mixture.__doc__ or "").split("\n\n")[1].strip(),
        *("", "Each derivative is divided by f. A log weight leaves a derivative as it is.", ""),
        "narrowing = exp(-log_scale), and precision = exp(-tau).",
    ]
    for component in COMPONENTS:
        lines += ["", f"## The {component.name}", "", *textwrap.wrap(component.description, 100)]
        lines += ["", "```text", f"log f = {component.log_value}"]
        lines.append(f"t = {mixture.in_kernel_terms(component.standardised)}")
        lines += [f"d {' d '.join(map(str, own))}: {ratio(component, *own)}" for own in wanted]
        lines.append("```")
    return "\n".join([*lines, ""])
