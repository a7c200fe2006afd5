"""A set of moment conditions in sympy, and the ways to change one."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from types import MappingProxyType
from typing import Any

import sympy as sp

from momentgen.runtime.errors import SpecificationError

from .printable import Printable

Bounds = tuple[float | None, float | None]


@dataclass(frozen=True, eq=False, repr=False)
class MomentSystem(Printable):
    """Conditions E[g(data, parameters)] = 0, each a polynomial in the data.

    `conditions` maps a label to an expression; a plain sequence is labelled 1, 2, ...
    `bounds` maps a parameter to (lower, upper). Each entry of `simplexes` lists probabilities
    that are non-negative and add up to one. Each entry of `ordered` lists parameters that are kept
    in ascending order, so that categories keep their labels.
    """

    conditions: Mapping[Hashable, sp.Expr]
    data: Sequence[sp.Symbol]
    parameters: Sequence[sp.Symbol]
    _: KW_ONLY
    bounds: Mapping[sp.Symbol, Bounds] = field(default_factory=dict)
    simplexes: Sequence[Sequence[sp.Expr]] = ()
    ordered: Sequence[Sequence[sp.Symbol]] = ()
    _implied: Sequence[sp.Symbol] = field(default=(), repr=False)  # parameters that `restrict` made
    _model: Any = field(default=None, repr=False)  # the Derivation that made it, if one did
    _restrictions: Sequence[Mapping[sp.Symbol, sp.Expr]] = field(default=(), repr=False)

    def __post_init__(self) -> None:
        normalised = {
            "conditions": MappingProxyType(_labelled(self.conditions, first=1)),
            "data": _symbols("data", self.data),
            "parameters": _symbols("parameters", self.parameters),
            "bounds": MappingProxyType(dict(self.bounds)),
            "simplexes": tuple(tuple(group) for group in self.simplexes),
            "ordered": tuple(_symbols("Each entry of ordered", chain) for chain in self.ordered),
        }
        for name, value in normalised.items():
            object.__setattr__(self, name, value)
        self._check()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"conditions": dict(self.conditions), "bounds": dict(self.bounds)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __repr__(self) -> str:
        facts = {
            "data": ", ".join(map(str, self.data)),
            "parameters": ", ".join(map(str, self.parameters)),
            "bounds": ", ".join(f"{symbol} in {ends}" for symbol, ends in self.bounds.items()),
            "probabilities": "; ".join(", ".join(map(str, group)) for group in self.simplexes),
            "ordered": "; ".join(" <= ".join(map(str, chain)) for chain in self.ordered),
        }
        lines = [f"MomentSystem of {len(self.conditions)} conditions, each with mean zero"]
        lines += [f"  {name}: {value}" for name, value in facts.items() if value]
        return "\n".join([*lines, "", self.render(section="conditions").split("\n\n")[-1].rstrip()])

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
        shares = set().union(*(sp.expand(sp.Add(*group)).free_symbols for group in self.simplexes))
        chained = [symbol for chain in self.ordered for symbol in chain]
        later = {symbol for chain in self.ordered for symbol in chain[1:]}
        if len(set(chained)) < len(chained) or shares & set(chained) or later & set(self.bounds):
            raise SpecificationError(
                "An ordered parameter may stand in one list only, and be no probability. Only the "
                "first of a list may have bounds. Order the slopes, say, and drop the rest."
            )
        constrained = shares.union(self.bounds, chained)
        if unknown := constrained - set(self.parameters):
            raise SpecificationError(f"{_names(unknown)} is constrained but is not a parameter.")

    def _with_data(self, data: Any) -> list[sp.Symbol]:
        return list(dict.fromkeys([*self.data, *_symbols("data", data)]))

    def _on_residual(self, expression: sp.Expr) -> sp.Expr:
        return expression if self._model is None else self._model._on_residual(expression)

    def restrict(
        self,
        restrictions: Mapping[sp.Symbol, Any],
        *,
        data: Sequence[sp.Symbol] = (),
        bounds: Mapping[sp.Symbol, Bounds] | None = None,
        simplexes: Sequence[Sequence[sp.Symbol]] = (),
        ordered: Sequence[Sequence[sp.Symbol]] = (),
    ) -> MomentSystem:
        """Replace parameters by numbers or expressions.

        New symbols become parameters, unless they are listed in `data`: those read the columns of
        their names. `bounds`, `simplexes` and `ordered` add constraints.
        """
        if unknown := set(restrictions) - set(self.parameters):
            raise SpecificationError(
                f"{_names(unknown)} is not a parameter. The parameters are "
                f"{_names(self.parameters)}; use the system's own symbols."
            )
        values = {s: _expression(f"The value of {s}", v) for s, v in restrictions.items()}
        used, data = (
            set().union(*(value.free_symbols for value in values.values())),
            self._with_data(data),
        )
        if clash := used & set(values):
            raise SpecificationError(
                f"A restriction is written in terms of {_names(clash)}, which is itself "
                "restricted. Use the remaining parameters or new ones."
            )
        kept = [s for s in self.parameters if s not in values]
        new = sorted(used - {*kept, *data}, key=str)
        return replace(
            self,
            conditions={label: g.xreplace(values) for label, g in self.conditions.items()},
            data=data,
            parameters=kept + new,
            bounds={s: ends for s, ends in self.bounds.items() if s not in values}
            | dict(bounds or {}),
            simplexes=[
                *([share.xreplace(values) for share in group] for group in self.simplexes),
                *simplexes,
            ],
            ordered=[*([s for s in chain if s not in values] for chain in self.ordered), *ordered],
            _implied=[s for s in (*self._implied, *new) if s not in values],
            _restrictions=(*self._restrictions, values),
        )

    def add(
        self,
        conditions: Mapping[Hashable, sp.Expr] | Sequence[sp.Expr],
        *,
        parameters: Sequence[sp.Symbol] = (),
        data: Sequence[sp.Symbol] = (),
    ) -> MomentSystem:
        """Append conditions, with any new parameters or data. Restrictions carry over."""
        added = _labelled(conditions, first=len(self.conditions) + 1)
        if taken := [label for label in added if label in self.conditions]:
            raise SpecificationError(f"The label {taken[0]!r} is taken. Choose another.")
        added = {label: self._on_residual(g) for label, g in added.items()}
        for values in self._restrictions:
            added = {label: g.xreplace(values) for label, g in added.items()}
        return replace(
            self,
            conditions={**self.conditions, **added},
            data=self._with_data(data),
            parameters=[*self.parameters, *parameters],
        )

    def jacobian(self) -> sp.Matrix:
        """Derivatives of the conditions (rows) in the parameters (columns)."""
        return sp.Matrix(list(self.conditions.values())).jacobian(list(self.parameters))

    def _by_gaps(self) -> MomentSystem:
        """With each ordered parameter but the first standing for its gap above the one before."""
        sums = {
            s: sp.Add(*chain[: k + 1]) for chain in self.ordered for k, s in enumerate(chain) if k
        }
        return replace(
            self,
            conditions={label: g.xreplace(sums) for label, g in self.conditions.items()},
            bounds={**self.bounds, **dict.fromkeys(sums, (0.0, None))},
            ordered=(),
        )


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
