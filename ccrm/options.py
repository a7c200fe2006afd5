"""The options of a fit, as one value that every layer is given whole."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache, lru_cache
from numbers import Number
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ccrm.errors import SpecificationError, choose
from momentgen.runtime import (
    Specification,
    specify,
    specify_cells,
    specify_in_indices,
    whole_number,
)

if TYPE_CHECKING:
    from momentgen.runtime import FamilyForm


class Quadrature(NamedTuple):
    """A continuous law of the random coefficients, on a few points that stand as types.

    Each coefficient is linear in a point's coordinates. The first slope follows the first alone.
    """

    name: str
    weights: tuple[float, ...]
    points: tuple[
        tuple[float, ...], ...
    ]  # of mean zero and variance one, by their first coordinate


class Effort(NamedTuple):
    """How hard the likelihood works."""

    pays_bic: bool = False  # whether a normal must pay BIC's price, and not AIC's
    is_rough: bool = False  # whether the last climb may stop 0.05 standard errors short
    checks_itself: bool = True  # whether it tries smaller models as starts, and others as checks


FULL_EFFORT = Effort()
FOR_RANKING = Effort(pays_bic=True, is_rough=True, checks_itself=False)  # of many models, by BIC


class _Unstated(str):
    """A default, which gives way where another option settles the matter."""


DEFAULT_METHOD: str = _Unstated("gmm")


@dataclass(frozen=True)
class Options:
    """The keywords of `ccrm.fit`, checked, for p random slopes and perhaps a random intercept."""

    p: int = 1
    random_intercept: bool = False
    quadrature: Quadrature | None = None  # for the rivals of `compare`
    effort: Effort = FULL_EFFORT
    further: Any = None  # the terms of a derived system's own columns
    in_indices: bool = False  # so that the smaller models of `select_k` have the largest's form
    endogenous: tuple[str, ...] = ()  # the terms that are instrumented, unless the random ones are
    K: int | Sequence[int] = 2
    types: int | None = None
    S: int | None = None
    order: int | None = None
    method: str = DEFAULT_METHOD
    shares: Any = None
    scale: Any = None
    scale_by_type: bool = False
    unit: Any = None
    period: Any = None
    dependence: str = "auto"
    within_type: str | Sequence[str] | None = None
    normals: int | None = None
    start: Any = None
    starts: int | None = None
    constraints: str | Sequence[str] | None = None
    independent: bool = False
    intervals: str = "auto"
    weights: Any = None
    weight_type: str = "survey"
    cluster: Any = None
    absorb: Any = None
    censored: Any = None
    family: Any = None
    offset: Any = None
    trials: Any = None
    instruments: Any = None
    threads: int | None = None
    spec: Specification = field(init=False)
    has_moments: bool = field(init=False)  # whether `spec` is a moment system that can be fitted
    n_threads: int = field(init=False)
    form: FamilyForm | None = field(init=False)  # that of the family

    def __post_init__(self) -> None:
        choose("weight_type", self.weight_type, WEIGHT_TYPES)
        choose("intervals", self.intervals, INTERVALS)
        choose("dependence", self.dependence, DEPENDENCES)
        if self.within_type is not None:
            self._require_named_terms()
        if self.family is not None and isinstance(self.method, _Unstated):
            vars(self)["method"] = "likelihood"
        if self.instruments is not None and isinstance(vars(self)["method"], _Unstated):
            vars(self)["method"] = "optimal"
        spec, has_moments = self._specification()
        threads = cores() if self.threads is None else whole_number("threads", self.threads)
        vars(self).update(spec=spec, has_moments=has_moments, n_threads=threads)
        vars(self)["form"] = _form_of(self.family)
        if not isinstance(self.scale_by_type, bool):
            raise SpecificationError("scale_by_type must be True or False. Give terms as scale.")
        if isinstance(self.trials, Number):
            whole_number("trials", self.trials)
        if self.constraints is not None or self.independent is not False:
            self._require_usable_constraints()
        if len(self.cluster_ways) > 2:
            raise SpecificationError(
                "cluster takes one or two ways. Choose the two with the most dependence."
            )
        if self.censored is not None:
            self._require_two_limits()
        if self.absorb is not None:
            self._require_usable_effects()

    def _specification(self) -> tuple[Specification, bool]:
        """With `has_moments`. Each method is refused only for its own reasons."""
        p, intercept, types = self.p, self.random_intercept, self.types
        if types is not None:
            types = whole_number("types", types)
        is_likelihood = self.method == "likelihood"
        if self.quadrature is not None:
            return specify_cells(self.K, p, types, intercept, is_continuous=True), False
        # The moments of types are a check on the likelihood only while they are cheap.
        if is_likelihood and not (types is None or (p == 1 and types <= 3)):
            return specify_cells(self.K, p, types, intercept), False
        sizes = self.K, p, self._highest_degree(), self.order, types, intercept
        in_indices = self.K, p, self.order, types, intercept, self.independent is True
        if self.in_indices:
            return specify_in_indices(*in_indices), True
        try:
            is_plain = all(value is None or type(value) is int for value in sizes[:4])
            return _remembered(*sizes) if is_plain else _specify(*sizes), True
        except SpecificationError as error:
            if p < 2 or self.S is not None or (is_likelihood and self.order is not None):
                raise
            if is_likelihood:
                return specify_cells(self.K, p, types, intercept), False
            spec = specify_in_indices(*in_indices)
            if self.method != "optimal":
                raise SpecificationError(f'{error} method="optimal" takes this model.') from None
            return spec, True

    def _highest_degree(self) -> int | None:
        """`S`. Differences within units are symmetric, so a condition of odd degree says nothing,
        and an even order needs one degree more than its usual default.
        """
        has_even_order = isinstance(self.order, int) and self.order % 2 == 0
        if self.S is None and self.p == 1 and has_even_order and self.is_within:
            return (self.order or 0) + 2
        return self.S

    @property
    def cluster_ways(self) -> list[Any]:
        """`cluster`, as a list of column names or of columns."""
        return several_columns(self.cluster)

    @property
    def absorbed(self) -> list[Any]:
        """`absorb`, likewise. If the `unit` is among them, it comes first."""
        return sorted(several_columns(self.absorb), key=lambda given: not self._is_unit(given))

    def _is_unit(self, given: Any) -> bool:
        if isinstance(given, str) or isinstance(self.unit, str | None):
            return isinstance(given, str) and isinstance(self.unit, str) and given == self.unit
        return np.array_equal(given, self.unit)

    @property
    def is_within(self) -> bool:
        """Whether the units' own effects are absorbed, so that only their variation counts."""
        return any(map(self._is_unit, several_columns(self.absorb)))

    @property
    def is_least_squares(self) -> bool:
        """Whether the model is one regression, whose coefficients are those of least squares."""
        has_one_normal = self.method != "likelihood" or self.normals == 1
        return self.spec.most == 1 and has_one_normal and not self.beyond_moments

    @property
    def varying_within_type(self) -> tuple[str, ...]:
        """The terms of `within_type`, one by one."""
        given = self.within_type
        return (given,) if isinstance(given, str) else tuple(given or ())

    def _require_named_terms(self) -> None:
        is_listed = isinstance(self.within_type, str | list | tuple) and self.within_type
        if not (is_listed and all(isinstance(term, str) for term in self.varying_within_type)):
            raise SpecificationError(
                'within_type must name terms, as in within_type=["Intercept", "age"].'
            )

    def _require_two_limits(self) -> None:
        is_pair = isinstance(self.censored, list | tuple) and len(self.censored) == 2
        if not is_pair or all(limit is None for limit in self.censored):
            raise SpecificationError(
                "censored must be (lower, upper), as in censored=(0, None). Each is a number, a "
                "column or None."
            )

    def _require_usable_effects(self) -> None:
        names = [given for given in self.absorbed if isinstance(given, str)]
        if not 0 < len(self.absorbed) <= _MOST_ABSORBED or len(set(names)) < len(names):
            raise SpecificationError(f"absorb takes 1 to {_MOST_ABSORBED} different columns.")

    def _require_usable_constraints(self) -> None:
        is_listed = isinstance(self.constraints, str | list | tuple | None)
        if not (is_listed and all(isinstance(text, str) for text in self.equations)):
            raise SpecificationError(
                'constraints must be equations as text, as in constraints=["b_1 = 0"].'
            )
        if len(self.equations) > _MOST_CONSTRAINTS:
            raise SpecificationError(
                f"The limit on constraints is {_MOST_CONSTRAINTS}. Give fewer."
            )
        if not isinstance(self.independent, bool):
            raise SpecificationError("independent must be True or False.")

    @property
    def equations(self) -> tuple[str, ...]:
        """The `constraints`, one by one."""
        given = self.constraints
        return (given,) if isinstance(given, str) else tuple(given or ())

    @property
    def is_constrained(self) -> bool:
        return self.independent or bool(self.equations)

    def in_bulk(self) -> Options:
        """For one of many fits, whose intervals nobody reads."""
        return replace(self, intervals=WALD)

    def given(self, names: Iterable[str]) -> list[str]:
        """Those of these options, whose defaults are None or False, that are in use."""
        own = vars(self)
        return [name for name in names if own[name] is not None and own[name] is not False]

    @property
    def beyond_moments(self) -> list[str]:
        """The options in use that make a model which no moment conditions describe."""
        return self.given(["family", "censored", "shares", "scale", "scale_by_type", "within_type"])

    @property
    def term_roles(self) -> list[str]:
        """Those of `TERM_ROLES` that have columns. One number of trials is no column."""
        return [role for role in self.given(TERM_ROLES) if not isinstance(vars(self)[role], Number)]

    @property
    def fixed_normals(self) -> int | None:
        """The terms of the density in each cell, unless the data choose. A family has one."""
        return self.normals if self.family is None else 1

    def with_types(self, types: int, order: int | None) -> Options:
        """These options for another number of types. A lone type has no scale of its own."""
        by_type = self.scale_by_type and types > 1
        return replace(self, types=types, order=order, scale_by_type=by_type)


MOST_NORMALS = 10
_MOST_CONSTRAINTS = 200
_MOST_ABSORBED = 6
_MOST_NAMES = 9  # a longer list of strings holds a label for each row
AUTO, PROFILE, WALD = INTERVALS = ("auto", "profile", "wald")
INDEPENDENT, AR1, FREE = "none", "ar1", "free"
DEPENDENCES = (AUTO, INDEPENDENT, AR1, FREE)
MOST_WITHIN_TYPE = 6  # columns
# The options that name terms beside the formula's. `Layout` and `Rows` have a field for each.
TERM_ROLES = ("shares", "scale", "offset", "trials", "instruments", "further")
WEIGHT_TYPES = ("survey", "frequency")
KEYWORDS = tuple(f.name for f in fields(Options) if f.init)[7:]


def keywords_in(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The options among a function's `locals()`, or among a command's flags."""
    return {name: arguments[name] for name in KEYWORDS if name in arguments}


def several_columns(given: Any) -> list[Any]:
    """An option that is one column or several, by name or by values, as a list."""
    if given is None:
        return []
    if isinstance(given, list | tuple) and len(given) <= _MOST_NAMES:
        are_columns = all(isinstance(item, str) or np.ndim(item) == 1 for item in given)
        return list(given) if are_columns else [given]
    if len(getattr(given, "shape", ())) != 2:
        return [given]
    if hasattr(given, "columns"):
        return [given[name] for name in given.columns]
    return list(np.asarray(given).T)


def _form_of(family: object) -> FamilyForm | None:
    if family is None:
        return None
    from momentgen import runtime

    if isinstance(family, str):
        choose("family", family, runtime.BUILT_IN)
        return runtime.built_in_form(family)
    if not isinstance(form := getattr(family, "_form", None), runtime.FamilyForm):
        raise SpecificationError('family must be a name such as "poisson", or a momentgen.Family.')
    return form


def wider_family(form: FamilyForm) -> str | None:
    """The name of the family that adds extra spread to this one; None if there is none."""
    return "negative_binomial" if form == _form_of("poisson") else None


def _specify(
    K: Any, p: int, S: Any, order: Any, types: int | None, intercept: bool
) -> Specification:
    if types and not p:
        raise SpecificationError(
            "Moments cannot tell types that differ only in their intercept from the shape of u. "
            'Add a random slope, or use method="likelihood" with normals or unit.'
        )
    spec = specify(K, p, S, order, types, intercept)
    spec.require_enough_conditions()
    return spec


_remembered = lru_cache(maxsize=256)(_specify)


@cache
def cores() -> int:
    """Those that this process may use, under its affinity and any quota of a container."""
    from loky import cpu_count

    return cpu_count()
