"""A set of moment conditions in sympy, and the ways to change one."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from types import MappingProxyType
from typing import Any, NamedTuple

import sympy as sp

from momentgen.runtime.errors import SpecificationError

from .jumps import can_jump, require_no_jumps
from .numbers import Numbers
from .printable import Printable
from .split import is_polynomial

Bounds = tuple[float | None, float | None]
Conditions = Mapping[Hashable, sp.Expr]


class History(NamedTuple):
    """How a system came about: from its `unrestricted` conditions, by each restriction in turn."""

    written: Conditions  # as the user gave them, or for a derived system in its named moments
    unrestricted: Conditions  # the same, in the system's own data and parameters
    restrictions: tuple[Mapping[sp.Symbol, sp.Expr], ...]
    conditions: tuple[sp.Expr, ...]  # what they came to, which shows if they were replaced since


@dataclass(frozen=True, eq=False, repr=False)
class MomentSystem(Printable):
    """Conditions E[g(data, parameters)] = 0, each differentiable in the parameters.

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
    _history: History | None = field(default=None, repr=False)
    _numbers: Sequence[sp.Symbol] = field(default=(), repr=False)  # whose values the caller gives

    def __post_init__(self) -> None:
        normalised = {
            "conditions": MappingProxyType(_labelled(self.conditions, first=1)),
            "data": checked_symbols("data", self.data),
            "parameters": checked_symbols("parameters", self.parameters),
            "bounds": MappingProxyType(dict(self.bounds)),
            "simplexes": tuple(tuple(group) for group in self.simplexes),
            "ordered": tuple(
                checked_symbols("Each entry of ordered", chain) for chain in self.ordered
            ),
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
        data = self.data if self._model is None else (self._model.y, *self.data[1:])
        facts = {
            "data": ", ".join(map(str, data)),
            "parameters": ", ".join(map(str, self.parameters)),
            "bounds": ", ".join(f"{symbol} in {ends}" for symbol, ends in self.bounds.items()),
            "probabilities": "; ".join(", ".join(map(str, group)) for group in self.simplexes),
            "ordered": "; ".join(" <= ".join(map(str, chain)) for chain in self.ordered),
        }
        lines = [f"MomentSystem of {len(self.conditions)} conditions, each with mean zero"]
        lines += [f"  {name}: {value}" for name, value in facts.items() if value]
        page = self.render(section="conditions").split("\n\n")
        formulas = [paragraph for paragraph in page if paragraph.startswith("  ")]
        return "\n\n".join(["\n".join(lines), *formulas]).rstrip()

    @property
    def _constants(self) -> tuple[sp.Symbol, ...]:
        """Symbols that are neither data nor estimated: the first step's slopes, then numbers."""
        slopes = () if self._model is None else self._model._least_squares_slopes
        return *slopes, *self._numbers

    @property
    def _is_polynomial(self) -> bool:
        """In the data, so that its conditions follow from power sums."""
        return is_polynomial(self.conditions, self.data)

    @property
    def _as_written(self) -> History:
        """Without a history that leads to its conditions, they stand for themselves."""
        conditions = tuple(self.conditions.values())
        if self._history is not None and self._history.conditions == conditions:
            return self._history
        return History(dict(self.conditions), dict(self.conditions), (), conditions)

    @property
    def _by_gaps(self) -> tuple[Sequence[sp.Symbol], ...]:
        """The ordered lists that move by their gaps. A bound on a later parameter forbids that."""
        return tuple(own for own in self.ordered if self.bounds.keys().isdisjoint(own[1:]))

    def _require_no_jumps(self) -> None:
        """After a first step the residual moves with parameters too."""
        moving = self.parameters if self._model is None else [*self.parameters, self.data[0]]
        for label, condition in self.conditions.items():
            if can_jump(condition):
                require_no_jumps(f"Condition {label!r}", condition, moving, self.bounds)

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
                    f"Condition {label!r} uses {names_of(unknown)}, which is neither data nor a "
                    "parameter. List it as one of them."
                )
        shares = set().union(*(sp.expand(sp.Add(*group)).free_symbols for group in self.simplexes))
        chained = [symbol for chain in self.ordered for symbol in chain]
        if len(set(chained)) < len(chained) or shares & set(chained):
            raise SpecificationError(
                "An ordered parameter may stand in one list only, and be no probability. Order the "
                "slopes, say, and drop the rest."
            )
        constrained = shares.union(self.bounds, chained)
        if unknown := constrained - set(self.parameters):
            raise SpecificationError(f"{names_of(unknown)} is constrained but is not a parameter.")

    def _with_data(self, data: Any) -> list[sp.Symbol]:
        return list(dict.fromkeys([*self.data, *checked_symbols("data", data)]))

    def _on_residual(self, expression: sp.Expr) -> sp.Expr:
        return expression if self._model is None else self._model._on_residual(expression)

    def _names_moments(self, restrictions: Mapping[sp.Symbol, Any]) -> bool:
        """Whether they restrict moments that this system has only through its categories."""
        model = self._model
        if (
            model is None
            or model._has_free_moments
            or set(model.m.values()).isdisjoint(restrictions)
        ):
            return False
        if self._restrictions or dict(self.conditions) != dict(model.system().conditions):
            raise SpecificationError(
                "The moments m replace the categories, so restrict them first, on the system as "
                "derive gave it. Then add conditions and other restrictions."
            )
        return True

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

        A derived system also takes its moments `m`, in its first restriction. Those then stand in
        place of the categories, and any that are not restricted are free.
        """
        if self._names_moments(restrictions):
            more: dict[str, Any] = {"bounds": bounds, "simplexes": simplexes, "ordered": ordered}
            return self._model._system_over_moments().restrict(restrictions, data=data, **more)
        if unknown := set(restrictions) - set(self.parameters):
            raise SpecificationError(
                f"{names_of(unknown)} is not a parameter. The parameters are "
                f"{names_of(self.parameters)}; use the system's own symbols."
            )
        values = {s: checked_expression(f"The value of {s}", v) for s, v in restrictions.items()}
        used, data = (
            set().union(*(value.free_symbols for value in values.values())),
            self._with_data(data),
        )
        if clash := used & set(values):
            raise SpecificationError(
                f"A restriction is written in terms of {names_of(clash)}, which is itself "
                "restricted. Use the remaining parameters or new ones."
            )
        kept = [s for s in self.parameters if s not in values]
        new = sorted(used - {*kept, *data}, key=str)
        conditions = {label: g.xreplace(values) for label, g in self.conditions.items()}
        history = self._as_written
        return replace(
            self,
            conditions=conditions,
            _history=history._replace(
                restrictions=(*history.restrictions, values), conditions=tuple(conditions.values())
            ),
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
        history = self._as_written
        unrestricted = {label: self._on_residual(g) for label, g in added.items()}
        forgotten = self._restrictions[: len(self._restrictions) - len(history.restrictions)]
        unrestricted = restricted(unrestricted, forgotten)
        conditions = {**self.conditions, **restricted(unrestricted, history.restrictions)}
        return replace(
            self,
            conditions=conditions,
            _history=History(
                {**history.written, **(unrestricted if forgotten else added)},
                {**history.unrestricted, **unrestricted},
                history.restrictions,
                tuple(conditions.values()),
            ),
            data=self._with_data(data),
            parameters=[*self.parameters, *parameters],
        )

    def jacobian(self) -> sp.Matrix:
        """Derivatives of the conditions (rows) in the parameters (columns)."""
        return sp.Matrix(list(self.conditions.values())).jacobian(list(self.parameters))

    def _template(self) -> tuple[MomentSystem, tuple[float, ...]]:
        """The system that its kernel is made from, and the values of that one's `_numbers`.

        Systems that differ only in the numbers of their restrictions, or in decimals, have the same
        template, and get the same object. There, each later parameter of `_by_gaps` stands for
        its gap above the one before.
        """
        self._require_no_jumps()
        history, numbers = self._as_written, Numbers()
        restrictions = tuple(
            tuple((symbol, numbers.lifted(value)) for symbol, value in values.items())
            for values in history.restrictions
        )
        conditions = tuple(
            (k, numbers.without_decimals(g)) for k, g in history.unrestricted.items()
        )
        spec = None if self._model is None else self._model._spec
        parts = conditions, restrictions, self.data, self.parameters, self._by_gaps, spec
        if parts not in _TEMPLATES:
            if len(_TEMPLATES) >= _MOST_TEMPLATES:
                _TEMPLATES.clear()
            gaps = {
                s: sp.Add(*own[: k + 1]) for own in self._by_gaps for k, s in enumerate(own) if k
            }
            _TEMPLATES[parts] = MomentSystem(
                restricted(dict(conditions), [*map(dict, restrictions), gaps]),
                self.data,
                self.parameters,
                _model=self._model,
                _numbers=tuple(numbers.values),
            )
        return _TEMPLATES[parts], tuple(numbers.values.values())


_MOST_TEMPLATES = 32
_TEMPLATES: dict[tuple, MomentSystem] = {}


def restricted(conditions: Conditions, restrictions: Iterable[Mapping]) -> dict[Hashable, sp.Expr]:
    """The conditions after each restriction in turn."""
    for values in restrictions:
        conditions = {label: g.xreplace(values) for label, g in conditions.items()}
    return dict(conditions)


def _labelled(conditions: Any, first: int) -> dict[Hashable, sp.Expr]:
    if isinstance(conditions, sp.Expr):
        conditions = [conditions]
    pairs = conditions.items() if isinstance(conditions, Mapping) else enumerate(conditions, first)
    return {label: checked_expression(f"Condition {label!r}", g) for label, g in pairs}


def checked_expression(what: str, value: Any) -> sp.Expr:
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


def checked_symbols(what: str, symbols: Any) -> tuple[sp.Symbol, ...]:
    listed = tuple(symbols) if isinstance(symbols, Iterable) else (symbols,)
    if not all(isinstance(symbol, sp.Symbol) for symbol in listed):
        raise SpecificationError(f"{what} must be sympy symbols; make them with sympy.symbols.")
    return listed


def names_of(symbols: Iterable[sp.Symbol]) -> str:
    return ", ".join(sorted(map(str, symbols)))
