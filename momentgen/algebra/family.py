"""The law of an outcome given a linear index, written as a log density in sympy."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

import numpy as np
import sympy as sp

from momentgen.runtime.errors import SpecificationError
from momentgen.runtime.family import (
    INDEX,
    OUTCOME,
    TRIALS,
    VALUE,
    FamilyForm,
    Parameter,
    own_variable,
)
from momentgen.runtime.specification import whole_number

from .functions import Logistic, real_form
from .jumps import can_jump, require_no_jumps
from .printable import Printable
from .system import Bounds, checked_expression, checked_symbols, names_of
from .trees import tree_of

_MOST_PARAMETERS = 6
_MOST_OPERATIONS = 500
_OUR_LABELS = re.compile(r"(pi|b|a|lambda|m|mean|sd)(_[\dx]+)+|mean|sd|Intercept")


@dataclass(frozen=True, eq=False, repr=False)
class Family(Printable):
    """The law of an outcome given its index, x'beta + z'gamma + offset. Pass it as `family=`.

    Args:
        log_density: That of one row, constants included, so that likelihoods can be compared.
        outcome: Its symbol. If that is `integer`, `positive` or `nonnegative`, so must the data be.
        index: The symbol of the index.
        parameters: The family's own, which all types share. They are labelled by their symbols.
        bounds: (lower, upper) for a parameter or for the outcome, with None for no bound. A
            parameter whose symbol is `positive` needs none.
        mean: The expected outcome, which predictions and marginal effects need.
        trials: The symbol for the option `trials`, which the outcome then cannot exceed.
        draw: For the bootstrap test of `select_k`. It takes a numpy generator, the indices, any
            trials, and the parameters, and returns an outcome for each index.
        name: For summaries.
    """

    log_density: sp.Expr
    _: KW_ONLY
    outcome: sp.Symbol
    index: sp.Symbol
    parameters: Sequence[sp.Symbol] = ()
    bounds: Mapping[sp.Symbol, Bounds] = field(default_factory=dict)
    mean: sp.Expr | None = None
    trials: sp.Symbol | None = None
    draw: Callable[..., np.ndarray] | None = None
    name: str = "custom"
    _form: FamilyForm = field(init=False)  # all that ccrm needs, but for the draw

    def __post_init__(self) -> None:
        own = vars(self)
        own["log_density"] = checked_expression("log_density", self.log_density)
        own["parameters"] = checked_symbols("parameters", self.parameters)
        own["bounds"] = dict(self.bounds)
        if self.mean is not None:
            own["mean"] = checked_expression("mean", self.mean)
        self._check_symbols()
        if not isinstance(self.name, str) or not (self.draw is None or callable(self.draw)):
            raise SpecificationError("A family's name must be text, and its draw a function.")
        whole_number("The number of parameters", len(self.parameters), 0, _MOST_PARAMETERS)
        whole_number("The length of log_density", self.log_density.count_ops(), 0, _MOST_OPERATIONS)
        if can_jump(self.log_density):
            bounds = {symbol: self._ends(symbol) for symbol in self._symbols}
            require_no_jumps("log_density", self.log_density, self._moving, bounds)
        own["_form"] = self._as_form()

    def __repr__(self) -> str:
        return f"<momentgen.Family {self.name!r}: log f = {self.log_density}>"

    @property
    def _moving(self) -> list[sp.Symbol]:
        return [self.index, *self.parameters]

    @property
    def _symbols(self) -> list[sp.Symbol]:
        data = [self.outcome] if self.trials is None else [self.outcome, self.trials]
        return [*data, *self._moving]

    def _check_symbols(self) -> None:
        symbols = checked_symbols("outcome, index and trials", self._symbols)
        if len({symbol.name for symbol in symbols}) < len(symbols):
            raise SpecificationError("A symbol has two roles in the family. Give each one role.")
        if unknown := self.log_density.free_symbols - set(symbols):
            raise SpecificationError(
                f"log_density uses {names_of(unknown)}, which has no role. List it in parameters."
            )
        if unused := {self.outcome, *self._moving} - self.log_density.free_symbols:
            raise SpecificationError(f"log_density does not use {names_of(unused)}. Correct it.")
        if self.mean is not None and not self.mean.free_symbols <= set(symbols[1:]):
            raise SpecificationError("mean may use only the index, the parameters and the trials.")
        if unknown := self.bounds.keys() - {self.outcome, *self.parameters}:
            raise SpecificationError(
                f"bounds names {names_of(unknown)}, which is neither the outcome nor a parameter."
            )
        if taken := [symbol for symbol in self.parameters if _OUR_LABELS.fullmatch(symbol.name)]:
            raise SpecificationError(f"A fit has its own label {taken[0]}. Rename that parameter.")

    def _ends(self, symbol: sp.Symbol) -> Bounds:
        """Its bounds, given or implied by its sign."""
        try:
            lower, upper = (
                None if end is None or math.isinf(end) else float(end)
                for end in self.bounds.get(symbol, (None, None))
            )
        except (TypeError, ValueError):
            raise SpecificationError(
                f"The bounds of {symbol} must be (lower, upper), each a number or None."
            ) from None
        if symbol.is_nonnegative and (lower is None or lower < 0):
            lower = 0.0
        if lower is not None and upper is not None and not lower < upper:
            raise SpecificationError(f"The bounds of {symbol} are (lower, upper); swap them.")
        return lower, upper

    @cached_property
    def _variables(self) -> dict[sp.Symbol, sp.Symbol]:
        """From each symbol to that of the trees. A sign that is known lets sympy simplify."""
        names = {self.outcome: OUTCOME, self.trials: TRIALS, self.index: INDEX}
        names |= {symbol: own_variable(j) for j, symbol in enumerate(self.parameters)}
        found = {}
        for symbol in self._symbols:
            lower, _ = self._ends(symbol)
            # A parameter never reaches its bound, and an outcome may.
            is_positive = lower is not None and (
                lower > 0 or (lower == 0 and symbol in self.parameters)
            )
            sign = {"positive": True} if symbol.is_positive or is_positive else {}
            found[symbol] = sp.Symbol(names[symbol], real=True, **sign)
        return found

    def _as_form(self) -> FamilyForm:
        variables = self._variables
        moving = [variables[symbol] for symbol in self._moving]
        log_density = sp.expand_log(real_form(self.log_density.xreplace(variables)))
        of_data, of_model = real_form(log_density).as_independent(*moving, as_Add=True)
        tree_of(of_model.diff(moving[0], 2))  # refuses what has no derivative that compiles

        mean, slopes = None, []
        if self.mean is not None:
            mean = real_form(self.mean.xreplace(variables))
            slope = mean.diff(moving[0])
            slopes = [slope, *(slope.diff(symbol) for symbol in moving)]
        lowest, highest = self._ends(self.outcome)
        if self.outcome.is_positive and lowest == 0:
            lowest = math.ulp(0.0)
        return FamilyForm(
            self.name,
            tree_of(of_model),
            tree_of(of_data),
            None if mean is None else tree_of(mean),
            tuple(map(tree_of, slopes)),
            tuple(_parameter(symbol.name, *self._ends(symbol)) for symbol in self.parameters),
            -math.inf if lowest is None else lowest,
            math.inf if highest is None else highest,
            bool(self.outcome.is_integer),
            self.trials is not None,
        )


def _parameter(name: str, lower: float | None, upper: float | None) -> Parameter:
    """Its working value is a logarithm beside one bound, and log odds between two."""
    value = sp.Symbol(VALUE, real=True)
    if lower is not None and upper is not None:
        from_working = lower + (upper - lower) * Logistic(value)
        to_working = sp.log(value - lower) - sp.log(upper - value)
    elif lower is not None:
        from_working, to_working = lower + sp.exp(value), sp.log(value - lower)
    elif upper is not None:
        from_working, to_working = upper - sp.exp(-value), -sp.log(upper - value)
    else:
        from_working = to_working = value
    return Parameter(name, tree_of(from_working), tree_of(to_working), from_working != value)
