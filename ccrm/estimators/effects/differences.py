"""For the moment methods: each pair of a unit's rows, in both orders, over root 2.

Weights of 1 / T make least squares on them the within estimator. The two orders are clustered
apart, since conditions of odd degree would otherwise have no variance. Pairs grow with the square
of a unit's length, so they are made one piece at a time, as a streamed file is read.
"""

from collections.abc import Callable, Iterator
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np

from ccrm.data.periods import calendar_of
from ccrm.data.sample import Grouping, Rows, Sample, cluster_ways
from ccrm.errors import DataError
from ccrm.sums.histories import order_of

from .lone_rows import in_use
from .units import Panel

_MOST_DIFFERENCES = 1 << 27  # numbers, over all columns: every pass makes them again
_MOST_PERIODS = 40  # with more, the pairs of one distance share their moments
_PIECE = 1 << 22  # numbers


def differences(panel: Panel) -> Sample:
    """The rows in memory if they are few; else a sample in pieces."""
    pairs = _Differences(panel)
    return next(pairs.pieces()) if len(pairs.edges) == 2 else pairs


def differences_by_pair(panel: Panel, has_strata: bool) -> tuple[Sample, int]:
    """Each pair once, the later row less the earlier; and the number of strata.

    A row's `periods` are its stratum: its pair of periods, or in a long panel their distance.
    """
    pairs = _Pairs(panel, has_strata)
    return (next(pairs.pieces()) if len(pairs.edges) == 2 else pairs), pairs.n_strata


class _Differences:
    def __init__(self, panel: Panel, periods: np.ndarray | None = None) -> None:
        assert panel.units is not None
        sizes = panel.sizes.astype(int)
        count = float(panel.sizes @ (panel.sizes - 1))
        if count * len(panel.columns) > _MOST_DIFFERENCES:
            raise DataError(
                f"These units give {count / 2:,.0f} differences, which is past the limit of the "
                'moment methods. Use method="likelihood"; or if units are long, leave unit out.'
            )
        self.panel = panel
        self.layout = panel.layout._replace(weight_type="survey")
        periods = np.zeros(len(panel), int) if periods is None else periods
        self.order = np.arange(len(panel))[order_of(panel.units, periods)]  # unit by unit
        if panel.frequencies is not None:
            self.order = self.order.repeat(panel.frequencies[self.order].astype(int))
        # For each of those, how many later ones its unit has.
        self.partners = sizes.cumsum().repeat(sizes) - np.arange(len(self.order)) - 1
        numbers = 2 * len(panel.columns) * (self.partners.cumsum() - self.partners)
        piece = np.minimum(numbers, numbers[-1] - 1) // _PIECE  # the last has no partner
        self.edges = [0, *np.flatnonzero(np.diff(piece)) + 1, len(self.order)]

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return reduce(add, (function(rows, *arguments) for rows in self.pieces()))

    def pieces(self) -> Iterator[Rows]:
        for start, stop in pairwise(self.edges):
            partners = self.partners[start:stop]
            first = np.arange(start, stop).repeat(partners)
            steps = 1 + np.arange(len(first)) - (partners.cumsum() - partners).repeat(partners)
            yield self._between(self.order[first], self.order[first + steps])

    def _gaps(self, first: np.ndarray, second: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """The differences of these rows, and their weights."""
        panel = self.panel
        assert panel.units is not None
        gaps = [(column[first] - column[second]) / np.sqrt(2) for column in panel.columns]
        weights = 1 / panel.sizes[panel.units[first]]
        if panel.weights is not None and panel.frequencies is None:
            weights *= panel.weights[first]
        return gaps, weights

    def _between(self, first: np.ndarray, second: np.ndarray) -> Rows:
        """The differences of these rows, then their mirror images."""
        gaps, weights = self._gaps(first, second)
        falls = gaps[1] < 0
        ways = []
        for codes, labels in cluster_ways(self.panel):
            doubled = 2 * codes[first].astype(int)
            numbers = np.r_[doubled + falls, doubled + ~falls]
            ways.append(in_use(Grouping(numbers, np.arange(2 * len(labels)))))
        clusters, cluster_labels = ways[0]
        if len(ways) == 2:
            from ccrm.data.labels import crossed_codes

            clusters, cluster_labels = crossed_codes(ways)
        return Rows(
            self.layout,
            [np.r_[gap, -gap] for gap in gaps],
            weights=np.r_[weights, weights],
            clusters=clusters,
            cluster_labels=cluster_labels,
        )


class _Pairs(_Differences):
    """Without periods no order is the right one, so each pair then comes in both."""

    def __init__(self, panel: Panel, has_strata: bool) -> None:
        self.periods = calendar_of(panel)[1] if has_strata else None
        super().__init__(panel, self.periods)
        self.n_periods = 0 if self.periods is None else int(self.periods.max()) + 1
        self.n_strata = max(2, self.n_periods * (self.n_periods - 1) // 2) if has_strata else 1
        if self.n_periods > _MOST_PERIODS:
            self.n_strata = _MOST_PERIODS**2

    def _between(self, first: np.ndarray, second: np.ndarray) -> Rows:
        panel, strata = self.panel, None
        if self.periods is None:
            first, second = np.r_[first, second], np.r_[second, first]
        else:
            earlier, later = self.periods[first], self.periods[second]
            codes = later * (later - 1) // 2 + earlier
            if self.n_periods > _MOST_PERIODS:
                codes = np.minimum(later - earlier, self.n_strata) - 1
            strata = Grouping(codes, np.arange(self.n_strata))
        gaps, weights = self._gaps(second, first)
        assert panel.clusters is not None
        return Rows(
            self.layout,
            gaps,
            weights=weights,
            clusters=panel.clusters[first],
            cluster_labels=panel.cluster_labels,
            periods=strata,
        )
