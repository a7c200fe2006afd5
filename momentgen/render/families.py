"""Which formulas a family shows."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import sympy as sp

from momentgen.algebra.family import Family
from momentgen.algebra.functions import elementary, real_form
from momentgen.algebra.system import MomentSystem

from .formulas import Formula, Parts, Section
from .notation import latex, text


def _density(family: Family) -> Iterator[Section]:
    note = (
        "A row's density is a sum over the types, of each one's share times `f` at its index. That "
        "is linear in the regressors, and includes any offset."
    )
    formulas = [Formula("log_f", "log f", r"\log f", family.log_density)]
    if family.mean is not None:
        outcome = family.outcome
        formulas.append(Formula("mean", f"E({text(outcome)})", f"E({latex(outcome)})", family.mean))
    yield Section("Density", note, formulas)


def _derivatives(family: Family) -> Iterator[Section]:
    real = {symbol: sp.Dummy(real=True) for symbol in family._symbols}
    back = {dummy: symbol for symbol, dummy in real.items()}
    log_density = real_form(family.log_density.xreplace(real))
    formulas = []
    for order in (1, 2):
        for symbols in combinations_with_replacement(family._moving, order):
            value = elementary(log_density.diff(*map(real.get, symbols))).xreplace(back)
            below = r"\,".join(rf"\partial {latex(symbol)}" for symbol in symbols)
            formulas.append(
                Formula(
                    "_d".join(["dlog_f", *map(str, symbols)]),
                    f"{'d' if order == 1 else 'd^2'} log f / d {' d '.join(map(text, symbols))}",
                    rf"\partial{'' if order == 1 else '^2'} \log f / {below}",
                    value,
                )
            )
    note = "The kernel weights these by each type's posterior, and the chain rule gives the rest."
    yield Section("Derivatives", note, formulas)


def as_system(family: Family) -> MomentSystem:
    """For a program: the log density as its one condition, whose Jacobian is the mean score."""
    data = [symbol for symbol in family._symbols if symbol not in family._moving]
    bounds = {symbol: family._ends(symbol) for symbol in family.parameters}
    return MomentSystem({"log density": family.log_density}, data, family._moving, bounds=bounds)


def with_safe_names(family: Family) -> Family:
    """With no name that could be read as code."""
    names = family._variables
    return Family(
        family.log_density.xreplace(names),
        outcome=names[family.outcome],
        index=names[family.index],
        parameters=[names[symbol] for symbol in family.parameters],
        bounds={names[symbol]: family._ends(symbol) for symbol in family.parameters},
        mean=None if family.mean is None else family.mean.xreplace(names),
        trials=names.get(family.trials),
    )


FAMILY: Parts = {"density": _density, "derivatives": _derivatives}
