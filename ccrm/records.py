"""The plain values that estimators return: estimates with their covariances, tests, findings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise, product
from typing import NamedTuple

import numpy as np

from ccrm.data.periods import NO_CALENDAR, Calendar
from ccrm.data.sample import Layout
from ccrm.grid import INTERCEPT, label
from ccrm.indices import Indices
from ccrm.profiles import NO_PROFILES, Profile
from ccrm.sums.dependence import UnitCovariance
from momentgen.runtime import Specification

from .estimates import NO_ESTIMATES, Distribution, Estimates

_SMALLEST_P_SHOWN = 1e-4
# With these the reported distribution is not an interior optimum.
DEGENERATE = frozenset(
    {
        "merged_categories",
        "empty_category",
        "support_at_bound",
        "probability_at_floor",
        "collapsed_type",
        "separated_type",
        "singular",
        "not_converged",
    }
)


@dataclass(frozen=True)
class TestResult:
    """A test of `null`. Where there is none, `stat` and `pvalue` are NaN and `reason` says why.

    `df` is None for a statistic that is standard normal under the null, and 0 for one whose
    distribution was simulated.
    """

    __test__ = False  # not for pytest to collect

    null: str
    stat: float
    pvalue: float
    df: int | None = None
    reason: str | None = None

    def __str__(self) -> str:
        if self.reason:
            return f"not available: {self.reason}"
        if self.df is None:
            name = "z"
        elif self.df == 0:
            name = "statistic"
        else:
            name = f"chi2({self.df})"
        if self.pvalue < _SMALLEST_P_SHOWN:
            return f"{name} = {self.stat:.2f}, p < {_SMALLEST_P_SHOWN:.4f}"
        return f"{name} = {self.stat:.2f}, p = {self.pvalue:.4f}"


@dataclass(frozen=True)
class Diagnostic:
    """A reason for care. `code` is stable, for programs; `message` is for people."""

    code: str
    message: str

    def __str__(self) -> str:
        return self.message


class Mixture(NamedTuple):
    """The normal mixture that models u, and what else only the likelihood has.

    Under a family there are no normals.
    """

    weights: np.ndarray
    means: np.ndarray
    scales: np.ndarray  # where the terms of `scale` are at `scale_centre`, over all types
    loglik: float
    n_parameters: int
    lowest_bic: float  # over the numbers of normals that were tried
    entropy: float | None = None
    design_effect: float = 1.0  # of weights and clusters on the variance of the estimates
    has_type_scales: bool = False
    scale_centre: np.ndarray = np.zeros(0)
    share_effects: Estimates = NO_ESTIMATES  # by type, then term
    maxima: np.ndarray = np.zeros(0)  # rows of: gap, observations, then the cells' parameters
    censored: np.ndarray = np.zeros(2)  # the observations at the lower and at the upper limit
    at_bounds: np.ndarray = np.zeros(0)  # one for each of a family's parameters that ran to a bound
    # (2, cells + 1, dense regressors): under a family that has a mean, the average effects on it in
    # each cell and over all; then their standard errors.
    marginal_effects: np.ndarray = np.zeros(0)

    @property
    def sd(self) -> float:
        """The standard deviation of u."""
        return float(np.sqrt(self.weights @ (self.means**2 + self.scales**2)))


class Imposed(NamedTuple):
    """The constraints on a fit, and how it compares with the *free* fit that has none."""

    equations: tuple[str, ...]
    independent: bool  # whether the slopes were made so
    df: int  # the restrictions that do not follow from others
    statistic: float  # chi-square(df) if they hold
    least_statistic: float  # the same, but where types are close the null has one more normal
    on_boundary: bool  # whether they empty a cell, or merge two
    free_values: np.ndarray  # the free fit's `Distribution.estimates.values`

    @property
    def texts(self) -> tuple[str, ...]:
        """All of them, for people."""
        return (*self.equations, "independent slopes") if self.independent else self.equations


class FixedEffects(NamedTuple):
    """Those of one absorbed column."""

    labels: np.ndarray
    values: np.ndarray  # (levels,)
    # (levels, p), for units: their means of the random regressors, where all types' lines meet.
    centres: np.ndarray | None = None
    # (levels, absorbed columns), as `Projection.sets`; None if rows connect all levels.
    sets: np.ndarray | None = None


class OneSlope(NamedTuple):
    """What a panel's fit with one slope found."""

    dependence: str  # the kind that was chosen
    serial: np.ndarray  # its parameters, in working units
    placebo_tests: Mapping[str, TestResult]  # by regressor, for those that could be swapped
    findings: Mapping[str, Diagnostic]  # by regressor, where the variance of u follows its slope

    def beside(self, names: Sequence[str], tests: Sequence[TestResult]) -> tuple[TestResult, ...]:
        """A method's own tests of these slopes, with the placebos' in their place.

        Among several slopes one may stand in for another, and so the weaker test counts.
        """
        found = []
        for name, own in zip(names, tests, strict=True):
            placebo = self.placebo_tests.get(name, own)
            found.append(own if len(names) > 1 and own.pvalue > placebo.pvalue else placebo)
        return tuple(found)


class FirstStage(NamedTuple):
    """The regression of one endogenous regressor on the instruments and the exogenous ones."""

    record: Record
    f: float  # the instruments' robust F; with several endogenous, given the others


class LaterPlaces(NamedTuple):
    """Where the parameters that follow the cells' stand in `Distribution.estimates`."""

    gamma: slice  # any common intercept, then the controls
    odds: slice  # by type, then term
    scale: slice
    type_sds: slice
    others: slice  # a family's parameters, then those of a researcher's own blocks


class Record(NamedTuple):
    """All that a fit found. None of it grows with the rows, but for fixed effects."""

    method: str
    spec: Specification
    layout: Layout
    nobs: int
    dropped: int
    clusters: int | None
    distribution: Distribution
    least_squares: Estimates  # the intercept (zero if there is none), then every slope
    residual_sd: float
    slope_units: np.ndarray
    moments: Estimates  # of (beta - least-squares slope) / slope_units
    errors: Estimates  # raw moments of (u + a constant) / residual_sd
    j_test: TestResult
    misfit: float
    homogeneity_tests: tuple[TestResult, ...]
    diagnostics: tuple[Diagnostic, ...]
    mixture: Mixture | None = None
    gmm: Record | None = None
    borrowed: bool = False  # a likelihood fit of version 0.1 has the moments and tests of `gmm`
    types_test: TestResult | None = None  # the likelihood's, of one type against these
    imposed: Imposed | None = None
    # By label, for the parameters and ratios whose intervals are not Wald's.
    profiles: Mapping[str, Profile] = NO_PROFILES
    clips_probabilities: bool = False  # whether their Wald intervals are cut to [0, 1]
    effects: tuple[FixedEffects, ...] = ()  # as `Layout.absorbed`
    singletons: int = 0  # those of the `dropped` rows that were alone in an absorbed level
    separated: int = 0  # and those whose absorbed level was all censored
    # (directions, 1 + regressors): moves of the intercept and the regressors' coefficients that
    # change no row but censored ones. The coefficients that take part have no estimate.
    undetermined: np.ndarray = np.zeros((0, 0))
    indices: Indices | None = None  # the likelihood's model. Without it, the estimates imply one
    other_labels: tuple[str, ...] = ()  # of `LaterPlaces.others`
    # Over the square of a variance class's scale. Its columns are one, then `Layout.names`.
    unit_covariance: UnitCovariance | None = None
    calendar: Calendar = NO_CALENDAR
    by_pair: bool = False  # whether GMM gave each pair of periods its own moments of u
    first_stages: tuple[FirstStage, ...] = ()  # as `Layout.endogenous`

    def with_normal_places(self) -> Record:
        """With a distribution that knows where the parameters of `within_type` stand."""
        labels, slopes, places = self.other_labels, list(enumerate(self.layout.random)), {}
        for (j, first), (k, second) in product(slopes, repeat=2):
            name = within_type_label(first, second)
            if first in self.layout.within_type and name in labels:
                places[j, k] = places[k, j] = labels.index(name) - len(labels)
        return self._replace(distribution=replace(self.distribution, normal_places=places))

    def mean_coefficients(self, values: np.ndarray | None = None) -> np.ndarray:
        """Each regressor's mean slope in the distribution, or under `values` laid out alike."""
        fitted = self.distribution
        values = fitted.estimates.values if values is None else values
        gamma = values[self.places.gamma]
        controls = gamma[len(gamma) - len(self.layout.controls) :]
        return np.r_[[fitted.mean(j, values) for j in range(self.spec.p)], controls]

    @property
    def labels(self) -> list[str]:
        """Of `params`: tables and marginals, supports, intercepts, gamma, then the extras."""
        grid, extras = self.distribution.grid, self.extra_labels
        labels = [name for axes in grid.reported for name in grid.table_labels(axes)]
        labels += grid.point_labels
        taken = {*labels, *extras}
        for name in self.gamma_labels:
            labels.append(f"gamma[{name}]" if name in taken else name)
            taken.add(name)
        return labels + extras

    @property
    def gamma_labels(self) -> list[str]:
        if self.layout.intercept and not self.spec.intercept:
            return [INTERCEPT, *self.layout.controls]
        return list(self.layout.controls)

    @property
    def undetermined_labels(self) -> list[str]:
        """Those of the intercept and the controls that take part in an `undetermined` move."""
        names = [INTERCEPT, *self.layout.names[1:]]
        return [names[j] for j in np.flatnonzero(self.undetermined.any(axis=0))]

    @property
    def has_free_means(self) -> np.ndarray:
        """For each slope, whether its mean is that of the moment stage.

        A degenerate moment fit is held by a floor or a bound, which may move its mean far.
        """
        is_free = self.mixture is None and self.imposed is None and not self.spec.in_indices
        return np.array(self.distribution.collapsed[: self.spec.p], bool) & is_free

    @property
    def mean_slopes(self) -> np.ndarray:
        """(p,): the mean of each slope."""
        p = self.spec.p
        free = self.least_squares.values[1 : 1 + p] + self.slope_units * self.moments.values[:p]
        return np.where(self.has_free_means, free, self.mean_coefficients()[:p])

    @property
    def odds_labels(self) -> list[str]:
        return odds_labels(self.spec.types, self.layout.share_terms)

    @property
    def scale_labels(self) -> list[str]:
        return scale_labels(self.layout.scale_terms)

    @property
    def type_sd_labels(self) -> list[str]:
        has_them = self.mixture is not None and self.mixture.has_type_scales
        return type_sd_labels(self.spec.types) if has_them else []

    @property
    def extra_labels(self) -> list[str]:
        """Of all that follows gamma."""
        return self.odds_labels + self.scale_labels + self.type_sd_labels + [*self.other_labels]

    @property
    def places(self) -> LaterPlaces:
        groups = [self.gamma_labels, self.odds_labels, self.scale_labels, self.type_sd_labels]
        sizes = [*map(len, groups), len(self.other_labels)]
        edges = accumulate(sizes, initial=self.distribution.places.size)
        return LaterPlaces(*(slice(*ends) for ends in pairwise(edges)))


def odds_labels(types: int, terms: Sequence[str], intercepts: bool = True) -> list[str]:
    """Of each later type's log odds against the first; none if no terms shift them."""
    if terms and intercepts:
        terms = [INTERCEPT, *terms]
    return [f"share_{k}[{term}]" for k in range(2, types + 1) for term in terms]


def scale_labels(terms: Sequence[str]) -> list[str]:
    """Of the coefficients in the log scale of u."""
    return [f"scale[{term}]" for term in terms]


def within_type_label(first: str, second: str) -> str:
    """Of a normal random effect's standard deviation, or of its correlation with another."""
    return f"sd[{first}]" if first == second else f"corr[{first}, {second}]"


def type_sd_labels(types: int) -> list[str]:
    """Of each type's standard deviation of u."""
    return [label("u_sd", k) for k in range(1, types + 1)]


@dataclass(frozen=True, eq=False, repr=False)
class HoldsRecord:
    """A result. Its record is kept from users, so that its form is no promise to them."""

    _record: Record


def record_of(result: HoldsRecord) -> Record:
    """How the rest of the package reads a result."""
    return result._record


class Nesting(NamedTuple):
    """What `lr_test` needs of a system's fit."""

    conditions: str  # a digest of them, before any restriction
    restrictions: tuple[str, ...]
    least: float  # the minimum of the continuously updated criterion
    df: int  # the conditions, less the free parameters
    means: np.ndarray  # of the data's columns
    fingerprint: np.ndarray = np.zeros(0)  # of its rows and clusters; earlier versions had none


class SystemRecord(NamedTuple):
    """What the fit of a researcher's own conditions found."""

    labels: tuple[str, ...]
    estimates: Estimates
    nobs: int
    dropped: int
    clusters: int | None
    j_test: TestResult
    diagnostics: tuple[Diagnostic, ...]
    method: str = "gmm"
    profiles: Mapping[str, Profile] = NO_PROFILES
    nesting: Nesting | None = None  # earlier versions had none
