"""What the data say of a slope's law, with no types and no K."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ccrm.api import job_for, without_instruments
from ccrm.data.formula import split_at_bar, split_instruments
from ccrm.data.request import term_list
from ccrm.data.sample import Sample
from ccrm.errors import SpecificationError, choose
from ccrm.estimates import Estimates
from ccrm.estimators.bounds.laws import Interval, Laws
from ccrm.estimators.bounds.moments import SlopeMoments, slope_moments
from ccrm.estimators.diagnostics import warn
from ccrm.grid import INTERCEPT
from ccrm.options import Options, several_columns
from ccrm.records import Diagnostic, TestResult
from ccrm.reports.bound_plots import plot_bands
from ccrm.reports.rows import in_words
from ccrm.reports.tables import Table
from ccrm.reports.tabulate import table_of_sets
from ccrm.results.display import Blocks, Displayed, Facts, Heading, Row, Summary, Text
from ccrm.results.saved_bounds import described_bounds, restored_bounds
from ccrm.results.storage import BOUNDS_FORMAT, reading, to_json, write_file
from ccrm.results.summary import findings, number
from momentgen.runtime import MAX_INDEX_ORDER, whole_number

USUAL_ORDER, USUAL_LEVEL = 4, 0.95
_LEAST_ORDER = 3
_ANY = (-math.inf, math.inf)
_QUANTILES = (0.1, 0.25, 0.5, 0.75, 0.9)
_BAND_POINTS = 61
_BAND_REACH = 4.0  # in the largest standard deviation that the data allow
_ASSUMED = "The sets hold for any law of the slopes, if u is independent of them and of x."
_NO_LAW = 9.2  # a least distance: the 1% point of a chi-square(2), whatever the level


@dataclass(frozen=True, eq=False, repr=False)
class SlopeBounds(Displayed):
    """Confidence sets that hold for any law of the slope. Made by `slope_bounds` and `load`.

    Each is (lower, upper), and holds at `level` by itself. With several slopes, name the `term`.
    """

    _moments: SlopeMoments
    _supports: tuple[Interval, ...]
    level: float
    formula: str

    @property
    def random(self) -> tuple[str, ...]:
        """The names of the regressors with random slopes."""
        return self._moments.names

    @property
    def nobs(self) -> int:
        return self._moments.nobs

    @property
    def j_test(self) -> TestResult:
        """That the outcome's moments follow x as a random slope would make them."""
        return self._moments.j_test

    @cached_property
    def diagnostics(self) -> tuple[Diagnostic, ...]:
        """Reasons for care; empty when all is well."""
        return (*self._moments.diagnostics, *self._misfits())

    def _misfits(self) -> Iterator[Diagnostic]:
        for name, laws, support in zip(self.random, self._laws, self._supports, strict=True):
            if laws.least_distance > _NO_LAW:
                where = "" if support == _ANY else " within its support"
                yield Diagnostic(
                    "invalid_moments",
                    f"No law{where} comes near the estimated moments of the slope on {name!r}. So "
                    "the model is wrong, and its narrow sets mean nothing: do not report them. The "
                    "usual cause is an error whose spread or tails change with the regressor.",
                )

    @cached_property
    def _laws(self) -> list[Laws]:
        return self._laws_near(self._moments.moments)

    @cached_property
    def _plain_laws(self) -> list[Laws]:
        return self._laws_near(self._moments.plain)

    def _laws_near(self, estimates: tuple[Estimates, ...]) -> list[Laws]:
        found = []
        for j, moments in enumerate(estimates):
            lower, upper = (self._working(j, end) for end in self._supports[j])
            found.append(Laws(moments, (lower, upper), self.level))
        return found

    def _working(self, j: int, value: float) -> float:
        return float((value - self._moments.centres[j]) / self._moments.units[j])

    def _in_user_units(self, j: int, ends: Interval) -> Interval:
        values = self._moments.centres[j] + self._moments.units[j] * np.array(ends)
        lower, upper = values.clip(*self._supports[j]).tolist()
        return lower, upper

    def _position(self, term: str | None) -> int:
        if term is None and len(self.random) > 1:
            raise SpecificationError(
                f"There are several slopes. Give term={self.random[0]!r}, say."
            )
        choose("term", term or self.random[0], self.random)
        return self.random.index(term or self.random[0])

    def share_below(self, value: float, term: str | None = None) -> Interval:
        """For the share of slopes below this value. With 0, it is the share that is harmed."""
        j = self._position(term)
        return self._laws[j].share_below(self._working(j, _number("value", value)))

    def quantile(self, share: float, term: str | None = None) -> Interval:
        """For the value that has this share of the slopes below it."""
        j = self._position(term)
        return self._in_user_units(j, self._laws[j].quantile(_fraction("share", share)))

    def mean(self, term: str | None = None) -> Interval:
        """For the mean slope."""
        j = self._position(term)
        return self._in_user_units(j, _hull(self._laws[j].mean, self._plain_laws[j].mean))

    def sd(self, term: str | None = None) -> Interval:
        """For the slope's standard deviation."""
        j = self._position(term)
        ends = _hull(self._laws[j].sd, self._plain_laws[j].sd)
        lower, upper = (self._moments.units[j] * np.array(ends)).tolist()
        return lower, upper

    def table(
        self, below: Sequence[float] = (0.0,), quantiles: Sequence[float] = _QUANTILES
    ) -> pd.DataFrame:
        """`lower` and `upper` for each term's mean, s.d., shares `below` values, and quantiles."""
        rows = {}
        for term in self.random:
            rows[term, "mean"] = self.mean(term)
            rows[term, "standard deviation"] = self.sd(term)
            for value in np.atleast_1d(below).tolist():
                ends = self.share_below(value, term)
                rows[term, f"share below {value:.10g}"] = ends
            for share in np.atleast_1d(quantiles).tolist():
                ends = self.quantile(share, term)
                rows[term, f"quantile {share:.10g}"] = ends
        index = pd.MultiIndex.from_tuples(rows, names=["term", "quantity"])
        return pd.DataFrame(list(rows.values()), index, ["lower", "upper"])

    def band(self, values: Sequence[float] | None = None, term: str | None = None) -> pd.DataFrame:
        """`share_below` at each of these values; by default, at some that span the slopes."""
        if values is None:
            j = self._position(term)
            reach = _BAND_REACH * self.sd(term)[1]
            lower, upper = np.clip(np.add(self.mean(term), [-reach, reach]), *self._supports[j])
            values = np.linspace(lower, upper, _BAND_POINTS).tolist()
        ends = [self.share_below(value, term) for value in values]
        return pd.DataFrame(ends, pd.Index(values, name="slope"), ["lower", "upper"])

    def plot(self, term: str | None = None) -> Any:
        """A matplotlib figure of the band around each slope's distribution function."""
        terms = self.random if term is None else [term]
        return plot_bands({name: self.band(term=name) for name in terms}, self.level, self)

    def to_table(
        self,
        below: Sequence[float] = (0.0,),
        quantiles: Sequence[float] = _QUANTILES,
        digits: int = 4,
    ) -> Table:
        """The same, for a paper: as text, Markdown, LaTeX, HTML or CSV."""
        notes = [
            f"Each row is a {100 * self.level:g}% set from {self.nobs:,} observations. {_ASSUMED}"
        ]
        if self.diagnostics:
            notes.append(f"Findings: {in_words(self)}.")
        return table_of_sets(self.table(below, quantiles), notes, digits)

    def summary(self, below: Sequence[float] = (0.0,)) -> Summary:
        table, moments = self.table(below), self._moments
        facts = [("Formula", self.formula), ("Observations", f"{self.nobs:,}")]
        facts.append(("Moments", f"up to order {len(moments.moments[0].values)}, by optimal GMM"))
        if moments.clusters is not None:
            facts.append(("Errors", f"clustered ({moments.clusters:,} clusters)"))
        blocks: dict[str, Sequence[Row]] = {}
        for term, (lowest, highest) in zip(self.random, self._supports, strict=True):
            known = (
                "" if (lowest, highest) == _ANY else f", known to lie in [{lowest:g}, {highest:g}]"
            )
            rows = table.loc[term].iterrows()
            blocks[f"Slope on {term}{known}"] = [
                (name, list(map(_end, ends))) for name, ends in rows
            ]
        return Summary.of(
            [
                Heading("Bounds on the slopes, with no types"),
                Facts(facts),
                Blocks((f"[{100 * self.level:g}%", "set]"), blocks),
                Text(["", _ASSUMED, f"J test: {self.j_test}"]),
                findings(self.diagnostics),
            ]
        )

    def to_json(self) -> str:
        """The text that `save` writes."""
        return to_json(BOUNDS_FORMAT, bounds_content(self))

    def save(self, path: str | os.PathLike) -> None:
        """Write the moments as JSON, atomically. After `ccrm.load`, any set can be asked for."""
        write_file(path, self.to_json() + "\n")

    def __reduce__(self) -> tuple:
        return bounds_from_json, (self.to_json(),)


def bounds_content(bounds: SlopeBounds) -> dict[str, Any]:
    """What a saved file holds of them."""
    return described_bounds(bounds._moments, bounds._supports, bounds.level, bounds.formula)


def bounds_from_json(text: str) -> SlopeBounds:
    """Pickles name this function, so it keeps its name and its module."""
    with reading(text, "The pickle") as document:
        return SlopeBounds(*restored_bounds(document))


def _end(value: float) -> str:
    return str(value) if math.isinf(value) else number(value)


def _hull(first: Interval, second: Interval) -> Interval:
    return min(first[0], second[0]), max(first[1], second[1])


def _number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or math.isnan(value):
        raise SpecificationError(f"{name} must be a number, not {value!r}.")
    return float(value)


def _fraction(name: str, value: Any) -> float:
    if not 0 < _number(name, value) < 1:
        raise SpecificationError(f"{name} must lie between 0 and 1, as 0.9 does.")
    return float(value)


def _checked_support(given: Any) -> Interval:
    if not (isinstance(given, list | tuple) and len(given) == 2):
        raise SpecificationError("support must be (lower, upper), as in support=(0, None).")
    lower, upper = (
        default if end is None else _number("An end of support", end)
        for end, default in zip(given, _ANY, strict=True)
    )
    if not lower < upper:
        raise SpecificationError("The lower end of support must be below its upper end.")
    return lower, upper


def _supports_of(support: Any, names: Sequence[str]) -> tuple[Interval, ...]:
    if not isinstance(support, Mapping):
        return (_ANY if support is None else _checked_support(support),) * len(names)
    for name in support:
        choose("A term in support", name, names)
    return tuple(_checked_support(support.get(name, _ANY)) for name in names)


def slope_bounds(
    formula: str,
    data: Any,
    random: str | Sequence[str],
    *,
    support: Any = None,
    order: int = USUAL_ORDER,
    level: float = USUAL_LEVEL,
    unit: Any = None,
    period: Any = None,
    weights: Any = None,
    weight_type: str = "survey",
    cluster: Any = None,
    absorb: Any = None,
    threads: int | None = None,
) -> SlopeBounds:
    """Bound the law of each random slope by its moments, whether or not it has types.

    Args:
        random: The terms with random slopes. With "Intercept" among them, a row's level may go
            with its slopes, and the sets are much wider. Otherwise the two must be independent.
        support: (lower, upper), if the slope is known to lie there; either may be None. With
            several slopes, a dict by term.
        order: The highest moment, from 3 to 7. Higher ones need far more rows.
        level: That of each set.
        unit: If it is absorbed too, only the changes within units count. Else it is the cluster.

    The other arguments are those of `fit`.
    """
    arguments = dict(locals())
    whole_number("order", order, _LEAST_ORDER, MAX_INDEX_ORDER)
    _fraction("level", level)
    if INTERCEPT in term_list(random):
        arguments["types"] = 2
    job = without_instruments(job_for(for_moments(arguments)), "slope_bounds")
    sample = job.sample(data)
    supports = _supports_of(support, sample.layout.random)
    found = bounds_of(sample, job.request.options, supports, level)
    warn(found.diagnostics)
    return found


def for_moments(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a job whose sample and options serve `bounds_of`."""
    given = {"order": USUAL_ORDER} | dict(arguments) | {"method": "optimal", "K": 2}
    _, absorbed = split_at_bar(split_instruments(given["formula"], None)[0])
    if not Options(unit=given["unit"], absorb=absorbed or given["absorb"]).is_within:
        if given["period"] is not None and given["unit"] is None:
            raise SpecificationError("period orders the rows of a unit. Give unit too.")
        cluster = given["cluster"] if several_columns(given["cluster"]) else given["unit"]
        given |= {"unit": None, "period": None, "cluster": cluster}
    return given


def bounds_of(
    sample: Sample,
    options: Options,
    supports: tuple[Interval, ...] = (),
    level: float = USUAL_LEVEL,
) -> SlopeBounds:
    moments = slope_moments(sample, options)
    supports = supports or (_ANY,) * len(moments.names)
    return SlopeBounds(moments, supports, float(level), sample.layout.formula or "")
