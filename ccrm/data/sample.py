"""The data as the estimators see them: numeric columns, in one piece or in many."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, Self

import numpy as np

from ccrm.errors import DataError, SpecificationError
from ccrm.options import MOST_WITHIN_TYPE, TERM_ROLES, Options, several_columns

from .censoring import described_limit

if TYPE_CHECKING:
    from scipy.sparse import csr_array

    from momentgen.runtime import FamilyForm

_SLICE = 1 << 16
BLANK = "(blank)"  # a column of zeros, as the outcome of terms that explain none
MOST_TERMS = 100  # columns in `shares`, and in `scale`


class Reading(NamedTuple):
    """How a fit's data were read, so that new rows can be read in the same way."""

    text: tuple[str, ...] = ()  # the columns whose values were text, though some look like numbers
    missing: tuple[str, ...] = ()  # codes for a missing value
    not_missing: tuple[str, ...] = ()  # cells such as "NA" that were labels
    uncoded: tuple[str, ...] = ()  # columns made after reading, in which a code was a true value


class Layout(NamedTuple):
    """`names` lists the outcome, the p random regressors, then the controls."""

    names: tuple[str, ...]
    p: int
    intercept: bool
    weight_type: str | None = None
    clustered: bool = False
    formula: str | None = None
    encoding: dict[str, Any] | None = None  # what is needed to apply the formula to new data
    trusted: bool = True  # False for a formula that was read from a file
    cluster_name: str | None = None
    shares: Layout | None = None  # the terms of `shares`, as the controls of a blank outcome
    scale: Layout | None = None
    unit: str | None = None  # the column's name, or "" if its values were given
    weights_name: str | None = None
    reading: Reading = Reading()
    two_way: bool = False  # whether the clusters are the cells of two crossed ways
    absorbed: tuple[str, ...] = ()  # the columns with fixed effects
    within: bool = False  # whether the first of those is the unit
    # The lower and upper limit of the outcome: a number, a name, "" if values were given, or None.
    limits: tuple[float | str | None, ...] = ()
    effect_dummies: int = 0  # how many of the last controls stand for fixed effects, during a fit
    family: FamilyForm | None = None
    offset: Layout | None = None  # as `shares`, with one term
    trials: Layout | None = None
    fixed_trials: float = 1.0  # those of every row, if they have no column
    further: Layout | None = None  # a derived system's own columns
    period: str | None = None  # the column's name, or "" if its values were given
    within_type: tuple[str, ...] = ()  # the columns with normal random effects
    whole_units: bool = False  # whether the errors of a unit that keeps its level are dependent
    instruments: Layout | None = None  # as `shares`
    endogenous: tuple[str, ...] = ()  # the regressors that they instrument
    exogenous: tuple[str, ...] = ()  # those that join them in the first stage
    n_residuals: int = 0  # how many of the last controls are the first stages' residuals

    @property
    def as_read(self) -> Layout:
        """That of the rows before the first stages."""
        return self._replace(names=self.names[: len(self.names) - self.n_residuals], n_residuals=0)

    @property
    def has_plain_errors(self) -> bool:
        """Whether the rows' own scores, each counted once, give the standard errors."""
        return not (self.clustered or self.weight_type == "survey" or self.n_residuals)

    @property
    def by_unit(self) -> bool:
        """Whether the likelihood takes each unit's rows together, in one normal density."""
        return self.within or self.whole_units

    @classmethod
    def of(cls, names: Sequence[str], p: int, intercept: bool, options: Options) -> Layout:
        ways = options.cluster_ways or several_columns(options.unit)
        are_named = bool(ways) and all(isinstance(way, str) for way in ways)
        return cls(
            tuple(names),
            p,
            intercept,
            weight_type=None if options.weights is None else options.weight_type,
            clustered=bool(ways),
            cluster_name=" + ".join(ways) if are_named else None,
            unit=options.unit if isinstance(options.unit, str | None) else "",
            weights_name=options.weights if isinstance(options.weights, str) else None,
            two_way=len(ways) == 2,
            absorbed=tuple(
                given if isinstance(given, str) else f"absorb{j}"
                for j, given in enumerate(options.absorbed, 1)
            ),
            within=options.is_within,
            limits=tuple(map(described_limit, options.censored or ())),
            period=options.period if isinstance(options.period, str | None) else "",
            within_type=options.varying_within_type,
            family=options.form,
            fixed_trials=float(options.trials) if isinstance(options.trials, Real) else 1.0,
        )

    def terms(self, role: str) -> tuple[str, ...]:
        """The names of the columns in one of `TERM_ROLES`."""
        own: Layout | None = getattr(self, role)
        return own.controls if own else ()

    def with_terms(self, role: str, own: Layout | None) -> Layout:
        fields: dict[str, Any] = {role: own}
        return self._replace(**fields)

    @property
    def share_terms(self) -> tuple[str, ...]:
        return self.terms("shares")

    @property
    def scale_terms(self) -> tuple[str, ...]:
        return self.terms("scale")

    @property
    def random(self) -> tuple[str, ...]:
        return self.names[1 : 1 + self.p]

    @property
    def controls(self) -> tuple[str, ...]:
        return self.names[1 + self.p :]

    @property
    def gamma_positions(self) -> list[int]:
        """Where the intercept and the controls stand among the least-squares coefficients."""
        return [0] * self.intercept + list(range(1 + self.p, len(self.names)))


class Grouping(NamedTuple):
    codes: np.ndarray  # each row's position in `labels`
    labels: np.ndarray


class Sample(Protocol):
    @property
    def layout(self) -> Layout: ...

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Add up function(rows, *arguments) over the pieces, in a fixed order."""


@dataclass(frozen=True)
class Rows:
    """A sample in memory. `columns` are float64 vectors of any stride, never copied.

    With many dummy controls, those come last and are held in `dummies`.
    """

    layout: Layout
    columns: Sequence[np.ndarray]
    dummies: csr_array | None = None
    weights: np.ndarray | None = None
    clusters: np.ndarray | None = None  # positions in `cluster_labels`
    cluster_labels: Any = None  # for two ways, a pandas MultiIndex of their cells
    dropped: int = 0
    shares: Sequence[np.ndarray] = ()
    scale: Sequence[np.ndarray] = ()
    units: np.ndarray | None = None  # positions in `unit_labels`
    unit_labels: Any = None
    absorbed: Sequence[Grouping] = ()
    limits: Sequence[np.ndarray] = ()  # the outcome's lower and upper ones, which may be infinite
    sides: np.ndarray | None = None  # as `censoring.sides_of`
    offset: Sequence[np.ndarray] = ()  # one column or none, as are the trials
    trials: Sequence[np.ndarray] = ()
    further: Sequence[np.ndarray] = ()
    # After the first stages, an orthonormal basis of all that they regressed on takes their place.
    instruments: Sequence[np.ndarray] = ()
    periods: Grouping | None = None

    def __len__(self) -> int:
        return len(self.columns[0])

    @property
    def frequencies(self) -> np.ndarray | None:
        """How many rows each stands for; None unless the weights are frequency weights."""
        return self.weights if self.layout.weight_type == "frequency" else None

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return function(self, *arguments)

    def take(self, index: np.ndarray | slice) -> Self:
        def part(values: Any) -> Any:
            return None if values is None else values[index]

        units = part(self.units)
        terms: dict[str, Any] = {role: list(map(part, vars(self)[role])) for role in TERM_ROLES}
        return replace(
            self,
            columns=[column[index] for column in self.columns],
            dummies=part(self.dummies),
            weights=part(self.weights),
            clusters=units if self.clusters is self.units else part(self.clusters),
            units=units,
            absorbed=[Grouping(codes[index], labels) for codes, labels in self.absorbed],
            limits=[limit[index] for limit in self.limits],
            sides=part(self.sides),
            periods=self.periods and Grouping(self.periods.codes[index], self.periods.labels),
            **terms,
        )

    def combine(self, coefficients: np.ndarray) -> np.ndarray:
        """The sum of coefficient * column over all columns."""
        dense = len(self.columns)
        total = np.zeros(len(self)) if self.dummies is None else self.dummies @ coefficients[dense:]
        for coefficient, column in zip(coefficients, self.columns, strict=False):
            total += coefficient * column
        return total


def residual_name(regressor: str) -> str:
    """That of its first stage's residual, as a control and as a term of `shares`."""
    return f"residual({regressor})"


def trials_of(rows: Rows) -> np.ndarray:
    return (
        rows.trials[0] if len(rows.trials) else np.broadcast_to(rows.layout.fixed_trials, len(rows))
    )


def clustered_by_unit(rows: Rows) -> Rows:
    """Units are the clusters, unless there are others."""
    if rows.units is None or rows.clusters is not None:
        return rows
    return replace(rows, clusters=rows.units, cluster_labels=rows.unit_labels)


def require_finite(names: Iterable[str], columns: Iterable[np.ndarray]) -> None:
    for name, values in zip(names, columns, strict=False):
        for bad, what, remedy in [
            (np.isnan, "missing (NaN)", "Drop those rows, or use ccrm.fit, which does it for you."),
            (np.isinf, "infinite", "Drop or recode those rows; the log of zero is a common cause."),
        ]:
            if count := np.count_nonzero(bad(values)):
                raise DataError(f"{name!r} has {count} {what} value(s). {remedy}")


def check_weights(weights: np.ndarray, weight_type: str) -> None:
    for start in range(0, len(weights), _SLICE):
        part = weights[start : start + _SLICE]
        if not np.isfinite(part).all():
            require_finite(["weights"], [weights])
        if part.min() < 0:
            raise DataError(f"A weight is negative ({part.min():g}). Weights must be 0 or more.")
        if weight_type == "frequency" and (fractional := part[part != np.rint(part)]).size:
            raise DataError(
                f"Frequency weights count rows, but one is {fractional[0]:g}. "
                'For sampling weights use weight_type="survey".'
            )


def require_one_kind(what: str, left: Any, right: Any) -> None:
    """Labels from two pieces: one stray word makes a piece text, and then "7" would not be 7."""
    if isinstance(left[0], str) != isinstance(right[0], str):
        words = left if isinstance(left[0], str) else right
        stray = next((word for word in words if not word.replace(".", "").isdigit()), words[0])
        raise DataError(
            f"{what} holds numbers in one piece of the data, and text such as {stray!r} in "
            "another. Correct those cells, or mark them with missing= (--missing)."
        )


def require_few_terms(role: str, count: int) -> None:
    if role in ("offset", "trials") and count != 1:
        raise DataError(f"{role} gives {count:,} columns. Name one term that is a number.")
    if not 0 < count <= MOST_TERMS:
        raise DataError(
            f"{role} gives {count:,} columns; it needs one, and the limit is {MOST_TERMS}. Name "
            "other terms, or use coarser categories."
        )


def first_rows(rows: Rows) -> np.ndarray:
    """The position of a row of each unit, one that has weight if any has."""
    assert rows.units is not None
    found = np.zeros(len(rows.unit_labels), int)
    found[rows.units] = np.arange(len(rows))
    if rows.weights is not None:
        found[rows.units[rows.weights > 0]] = np.flatnonzero(rows.weights > 0)
    return found


def require_constant_within_units(rows: Rows) -> None:
    assert rows.units is not None
    layout, chosen = rows.layout, first_rows(rows)[rows.units]
    counted = slice(None) if rows.weights is None else rows.weights > 0
    advice = "A unit has one type, so use its mean or its first value."
    columns: list[tuple[str, Any, str]] = [
        (f"{n!r}, in shares,", c, advice)
        for n, c in zip(layout.share_terms, rows.shares, strict=True)
    ]
    if layout.weight_type == "survey" and rows.weights is not None:
        columns.append(
            ("The weight", rows.weights, "Units are sampled whole, so give each one weight.")
        )
    columns.append(("The cluster", rows.clusters, "Cluster by unit, or by groups of whole units."))
    for name, values, remedy in columns:
        assert values is not None
        if (varies := (np.abs(values - values[chosen]) > 1e-12 * np.abs(values))[counted]).any():
            unit = rows.unit_labels[rows.units[counted][varies.argmax()]]
            raise DataError(f"{name} varies within the unit {unit!r}. {remedy}")


def cluster_ways(rows: Rows) -> list[Grouping]:
    """The rows' clusters, in each of their one or two ways."""
    assert rows.clusters is not None
    if not rows.layout.two_way:
        return [Grouping(rows.clusters, rows.cluster_labels)]
    pairs = zip(rows.cluster_labels.codes, rows.cluster_labels.levels, strict=True)
    return [Grouping(codes[rows.clusters], np.asarray(labels)) for codes, labels in pairs]


def label_hashes(labels: np.ndarray) -> np.ndarray:
    """A number for each label, the same in every piece and process."""
    from pandas.util import hash_array

    return hash_array(labels.astype(str).astype(object), categorize=False)


def positions_within_type(layout: Layout) -> list[int]:
    """Where the columns with normal random effects stand among a constant and `Layout.names`."""
    names, wanted = ["Intercept", None, *layout.names[1:]], layout.within_type
    if unknown := [name for name in wanted if name not in names]:
        raise SpecificationError(
            f"within_type names {unknown[0]!r}, which is no regressor. Add it."
        )
    if len(wanted) > MOST_WITHIN_TYPE or len(set(wanted)) < len(wanted):
        raise SpecificationError(
            f"within_type takes up to {MOST_WITHIN_TYPE} different columns. Name fewer."
        )
    return [names.index(name) for name in wanted]
