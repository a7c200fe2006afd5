"""Which formulas a moment system shows. It reads as it was written, and is expanded on request."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from itertools import count, pairwise

import sympy as sp

from momentgen.algebra.system import MomentSystem

from .formulas import Formula, Parts, Section, condition, derivatives, named, row_vector
from .notation import latex, text
from .sections import variance

Conditions = Mapping[Hashable, sp.Expr]
_WORTH_A_NAME = 3  # operations
_ON_THE_RESIDUAL = (
    " Here `e` is the least-squares residual, and `betahat` the least-squares slopes."
)


def _formulas(conditions: Conditions) -> list[Formula]:
    return [condition(label, g, k) for k, (label, g) in enumerate(conditions.items(), 1)]


def _defined(symbol: sp.Symbol, value: sp.Expr) -> Formula:
    return Formula("", text(symbol), latex(symbol), value)


def _repeated_sums(conditions: Conditions) -> list[sp.Expr]:
    """Those that stand in two or more places, each after any that it contains."""
    nodes = dict.fromkeys(node for g in conditions.values() for node in sp.postorder_traversal(g))
    places = Counter(conditions.values())
    places.update(part for node in nodes for part in node.args)
    return [s for s in nodes if s.is_Add and places[s] > 1 and s.count_ops() >= _WORTH_A_NAME]


def _with_named_sums(
    conditions: Conditions, stem: str, taken: set[str]
) -> tuple[Conditions, list[Formula]]:
    """The conditions with a symbol for each repeated sum; and what each symbol stands for."""
    free = (sp.Symbol(name) for k in count(1) if (name := f"{stem}_{k}") not in taken)
    symbols: dict[sp.Expr, sp.Symbol] = {}
    definitions = []
    for total in _repeated_sums(conditions):
        value = total.xreplace(symbols)
        symbols[total] = next(free)
        definitions.append(_defined(symbols[total], value))
    return {label: g.xreplace(symbols) for label, g in conditions.items()}, definitions


def _notation(system: MomentSystem) -> Iterator[Section]:
    note, data = "The parameters are `theta`.", list(system.data)
    if system._model is not None:
        data[0] = system._model.y
        note += " The outcome is net of the controls, and the `sigma` are moments of `u`."
    columns = Formula("w", "data", r"\text{data}", sp.Matrix([data]))
    formulas = [columns, row_vector("theta", sp.Matrix(system.parameters))]
    yield Section("Notation", note, [*formulas, *_limits(system)])


def _limits(system: MomentSystem) -> Iterator[Formula]:
    """Probabilities that add up to one, orders and bounds."""

    def at_most(lower: sp.Expr, upper: sp.Expr) -> Formula:
        return Formula("", text(lower), latex(lower), upper, is_bound=True)

    for group in system.simplexes:
        if sp.expand(total := sp.Add(*group)).free_symbols:
            yield Formula("", text(total), latex(total), sp.S.One)
    for chain in system.ordered:
        yield from (at_most(*pair) for pair in pairwise(chain))
    for symbol, (lower, upper) in system.bounds.items():
        if lower is not None:
            yield at_most(sp.sympify(lower, strict=True), symbol)
        if upper is not None:
            yield at_most(symbol, sp.sympify(upper, strict=True))


def _conditions(system: MomentSystem) -> Iterator[Section]:
    model, history = system._model, system._as_written
    conditions = history.written
    taken = {symbol.name for g in conditions.values() for symbol in g.free_symbols}
    note = "Each has mean zero."
    if model is not None:
        yield from _models_own(system)
        residuals = {value: sp.Symbol(f"R_{r}") for r, value in model._residuals.items()}
        if taken.isdisjoint(symbol.name for symbol in residuals.values()):
            residuals |= {-value: -symbol for value, symbol in residuals.items()}
            conditions = {label: g.xreplace(residuals) for label, g in conditions.items()}
        if model._residual.name in taken:
            note += _ON_THE_RESIDUAL
    conditions, definitions = _with_named_sums(conditions, "R" if model is None else "Q", taken)
    if definitions:
        yield Section("Repeated terms", "These stand in several conditions.", definitions)
    yield Section("Conditions", note, _formulas(conditions))
    imposed = [_defined(*pair) for values in history.restrictions for pair in values.items()]
    if imposed:
        yield Section("Restrictions", "Each replaces its parameter above, in turn.", imposed)


def _models_own(system: MomentSystem) -> Iterator[Section]:
    """The named moments and residuals of a derived system, if it is written in them."""
    model = system._model
    if not any(g.has(model.y) for g in system._as_written.written.values()):
        return
    moments = {} if model._has_free_moments else model.moment_map()
    formulas = [named(*pair) for pair in moments.items()]
    formulas += [named(f"R_{r}", value) for r, value in model._residuals.items()]
    note = (
        "The `m` are moments of `beta`. Residual `r` is the expected `r`-th power of the outcome "
        "given `x`, less the power itself."
    )
    yield Section("Moments and residuals", note, formulas)


def _expanded(system: MomentSystem) -> Iterator[Section]:
    note = (
        "Each has mean zero." if system._model is None else "Each has mean zero." + _ON_THE_RESIDUAL
    )
    yield Section("Conditions", note, _formulas(system.conditions))


def _jacobian(system: MomentSystem) -> Iterator[Section]:
    formulas = [f for g in _formulas(system.conditions) for f in derivatives(g, system.parameters)]
    yield Section("Jacobian", "Zeros are left out.", formulas)


AS_WRITTEN: Parts = {"notation": _notation, "conditions": _conditions, "variance": variance}
ON_REQUEST: Parts = {"expanded": _expanded, "jacobian": _jacobian}
# A program needs every formula in full.
IN_PYTHON: Parts = {"notation": _notation, "conditions": _expanded, "jacobian": _jacobian}
