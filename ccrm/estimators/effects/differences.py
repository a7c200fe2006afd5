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

from ccrm.data.sample import Grouping, Rows, Sample, cluster_ways
from ccrm.errors import DataError

from .lone_rows import in_use
from .units import Panel

_MOST_DIFFERENCES = 1 << 27  # numbers, over all columns: every pass makes them again
_PIECE = 1 << 22  # numbers


def differences(panel: Panel) -> Sample:
    """The rows in memory if they are few; else a sample in pieces."""
    pairs = _Differences(panel)
    return next(pairs.pieces()) if len(pairs.edges) == 2 else pairs


class _Differences:
    def __init__(self, panel: Panel) -> None:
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
        self.order = np.argsort(panel.units, kind="stable")  # the observations, unit by unit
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

    def _between(self, first: np.ndarray, second: np.ndarray) -> Rows:
        """The differences of these rows, then their mirror images."""
        panel = self.panel
        assert panel.units is not None
        gaps = [(column[first] - column[second]) / np.sqrt(2) for column in panel.columns]
        weights = 1 / panel.sizes[panel.units[first]]
        if panel.weights is not None and panel.frequencies is None:
            weights *= panel.weights[first]
        falls = gaps[1] < 0
        ways = []
        for codes, labels in cluster_ways(panel):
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
