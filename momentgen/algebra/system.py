"""A set of moment conditions in sympy, and the ways to change one."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from types import MappingProxyType
from typing import Any

import sympy as sp

from momentgen.runtime.errors import SpecificationError

Bounds = tuple[float | None, float | None]


@dataclass(frozen=True, eq=False)
class MomentSystem:
    """Conditions E[g(data, parameters)] = 0, each a polynomial in the data.

    `conditions` maps a label to an expression; a plain sequence is labelled 1, 2, ...
    `bounds` maps a parameter to (lower, upper). Each entry of `simplexes` lists probabilities
    that are non-negative and add up to one.
    """

    conditions: Mapping[Hashable, sp.Expr]
    data: Sequence[sp.Symbol]
    parameters: Sequence[sp.Symbol]
    _: KW_ONLY
    bounds: Mapping[sp.Symbol, Bounds] = field(default_factory=dict)
    simplexes: Sequence[Sequence[sp.Expr]] = ()
    _model: Any = field(default=None, repr=False)  # the Derivation that made it, if one did
    _restrictions: Sequence[Mapping[sp.Symbol, sp.Expr]] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        normalised = {
            "conditions": MappingProxyType(_labelled(self.conditions, first=1)),
            "data": _symbols("data", self.data),
            "parameters": _symbols("parameters", self.parameters),
            "bounds": MappingProxyType(dict(self.bounds)),
            "simplexes": tuple(tuple(group) for group in self.simplexes),
        }
        for name, value in normalised.items():
            object.__setattr__(self, name, value)
        self._check()

    @property
    def _constants(self) -> tuple[sp.Symbol, ...]:
        """Symbols whose values the first step supplies."""
        return () if self._model is None else self._model._least_squares_slopes

    def _check(self) -> None:
        if not (self.conditions and self.data and self.parameters):
            raise SpecificationError("A system needs conditions, data symbols and parameters.")
        known = [*self.data, *self.parameters, *self._constants]
        names = [symbol.name for symbol in known]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise SpecificationError(
                f"{', '.join(twice)} is listed twice among the data and parameters. List it once."
            )
        for label, condition in self.conditions.items():
            if unknown := condition.free_symbols - set(known):
                raise SpecificationError(
                    f"Condition {label!r} uses {_names(unknown)}, which is neither data nor a "
                    "parameter. List it as one of them."
                )
        constrained = set(self.bounds).union(*(sp.Add(*g).free_symbols for g in self.simplexes))
        if unknown := constrained - set(self.parameters):
            raise SpecificationError(f"{_names(unknown)} is constrained but is not a parameter.")

    def restrict(
        self,
        restrictions: Mapping[sp.Symbol, Any],
        *,
        simplexes: Sequence[Sequence[sp.Symbol]] = (),
    ) -> MomentSystem:
        """Replace parameters by numbers or expressions. New symbols become parameters.

        `simplexes` declares new symbols to be probabilities.
        """
        if unknown := set(restrictions) - set(self.parameters):
            raise SpecificationError(
                f"{_names(unknown)} is not a parameter. The parameters are "
                f"{_names(self.parameters)}; use the system's own symbols."
            )
        values = {s: _expression(f"The value of {s}", v) for s, v in restrictions.items()}
        used = set().union(*(value.free_symbols for value in values.values()))
        if clash := used & {*values, *self.data}:
            raise SpecificationError(
                f"A restriction is written in terms of {_names(clash)}, which is data or is "
                "itself restricted. Use the remaining parameters or new ones."
            )
        kept = [s for s in self.parameters if s not in values]
        return replace(
            self,
            conditions={label: g.xreplace(values) for label, g in self.conditions.items()},
            parameters=kept + sorted(used - set(kept), key=str),
            bounds={s: bound for s, bound in self.bounds.items() if s not in values},
            simplexes=[
                *([share.xreplace(values) for share in group] for group in self.simplexes),
                *simplexes,
            ],
            _restrictions=(*self._restrictions, values),
        )

    def add(
        self,
        conditions: Mapping[Hashable, sp.Expr] | Sequence[sp.Expr],
        *,
        parameters: Sequence[sp.Symbol] = (),
    ) -> MomentSystem:
        """Append conditions, and any parameters that only they use. Restrictions carry over."""
        added = _labelled(conditions, first=len(self.conditions) + 1)
        if taken := [label for label in added if label in self.conditions]:
            raise SpecificationError(f"The label {taken[0]!r} is taken. Choose another.")
        if self._model is not None:
            added = {label: self._model._on_residual(g) for label, g in added.items()}
        for values in self._restrictions:
            added = {label: g.xreplace(values) for label, g in added.items()}
        return replace(
            self,
            conditions={**self.conditions, **added},
            parameters=[*self.parameters, *parameters],
        )

    def jacobian(self) -> sp.Matrix:
        """Derivatives of the conditions (rows) in the parameters (columns)."""
        return sp.Matrix(list(self.conditions.values())).jacobian(list(self.parameters))

    def _repr_latex_(self) -> str:
        rows = (rf"\mathrm{{E}}\left[{sp.latex(g)}\right] = 0" for g in self.conditions.values())
        return r"$$\begin{array}{l}" + r" \\ ".join(rows) + r"\end{array}$$"


def _labelled(conditions: Any, first: int) -> dict[Hashable, sp.Expr]:
    if isinstance(conditions, sp.Expr):
        conditions = [conditions]
    pairs = conditions.items() if isinstance(conditions, Mapping) else enumerate(conditions, first)
    return {label: _expression(f"Condition {label!r}", g) for label, g in pairs}


def _expression(what: str, value: Any) -> sp.Expr:
    try:
        # Strict, so that a string is never evaluated as code.
        expression = sp.sympify(value, strict=True)
    except sp.SympifyError:
        expression = None
    if not isinstance(expression, sp.Expr) or expression.is_Matrix:
        raise SpecificationError(
            f"{what} must be a number or a scalar sympy expression, not {value!r}. "
            "Write an equation as left - right."
        )
    return expression


def _symbols(what: str, symbols: Any) -> tuple[sp.Symbol, ...]:
    listed = tuple(symbols) if isinstance(symbols, Iterable) else (symbols,)
    if not all(isinstance(symbol, sp.Symbol) for symbol in listed):
        raise SpecificationError(f"{what} must be sympy symbols; make them with sympy.symbols.")
    return listed


def _names(symbols: Iterable[sp.Symbol]) -> str:
    return ", ".join(sorted(map(str, symbols)))
