"""Rows that say nothing of the slopes, because a fixed effect of their own fits them exactly.

A *singleton* is the only observation of one of its levels (Correia, 2015). A level is *separated*
if all its rows are censored at one limit, so that its effect runs off to infinity.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccrm.data.censoring import ABOVE, BELOW
from ccrm.data.sample import Grouping, Rows
from ccrm.errors import DataError, quoted


class LeftOut(NamedTuple):
    """The number of rows of each kind."""

    singletons: int
    separated: int


def in_use(grouping: Grouping) -> Grouping:
    """Without the levels that have no rows."""
    present = np.bincount(grouping.codes, minlength=len(grouping.labels)) > 0
    if present.all():
        return grouping
    return Grouping((present.cumsum() - 1)[grouping.codes], grouping.labels[present])


def informative(rows: Rows) -> tuple[Rows, LeftOut]:
    """The other rows that have weight, with an intercept and with just the levels that they use.

    Leaving out some rows may leave others alone, so it is repeated until none is.
    """
    if rows.weights is not None and not rows.weights.all():
        rows = rows.take(np.flatnonzero(rows.weights))
    if rows.layout.within:  # a unit that a bootstrap drew twice is two units
        assert rows.units is not None
        rows = replace(rows, absorbed=[Grouping(rows.units, rows.unit_labels), *rows.absorbed[1:]])
    n_given = len(rows)
    n_separated = 0
    while True:
        rows = _without(rows, _singletons(rows))
        separated = _separated(rows)
        if not separated.any():
            break
        n_separated += int(separated.sum())
        rows = _without(rows, separated)
    if not len(rows):
        _refuse_no_rows(rows, n_given, n_separated)

    if rows.units is not None:
        units = in_use(Grouping(rows.units, rows.unit_labels))
        is_by_unit = rows.clusters is None or np.array_equal(rows.clusters, rows.units)
        if is_by_unit and not rows.layout.two_way:
            rows = replace(rows, clusters=units.codes, cluster_labels=units.labels)
        rows = replace(rows, units=units.codes, unit_labels=units.labels)
    layout = rows.layout._replace(intercept=rows.layout.intercept or bool(rows.absorbed))
    rows = replace(rows, layout=layout, absorbed=list(map(in_use, rows.absorbed)))
    return rows, LeftOut(n_given - len(rows) - n_separated, n_separated)


def _without(rows: Rows, is_left_out: np.ndarray) -> Rows:
    return rows.take(np.flatnonzero(~is_left_out)) if is_left_out.any() else rows


def _singletons(rows: Rows) -> np.ndarray:
    """Marks them all. Each round looks only at the levels that the last one took rows from."""
    is_lone = np.zeros(len(rows), bool)
    ways = [codes for codes, _ in rows.absorbed]
    counts = [np.bincount(codes, rows.frequencies) for codes in ways]
    lone_levels = [np.flatnonzero(count == 1) for count in counts]
    if not any(map(len, lone_levels)):
        return is_lone
    # Where a level has one row left, the sum of its rows' positions is that row's.
    positions = [np.bincount(codes, np.arange(len(rows))).astype(int) for codes in ways]
    while any(map(len, lone_levels)):
        pairs = zip(positions, lone_levels, strict=True)
        found = np.unique(np.concatenate([own[levels] for own, levels in pairs]))
        is_lone[found] = True
        lone_levels = []
        for codes, count, position in zip(ways, counts, positions, strict=True):
            levels = codes[found]
            np.subtract.at(count, levels, 1)
            np.subtract.at(position, levels, found)
            lone_levels.append(levels[count[levels] == 1])
    return is_lone


def _separated(rows: Rows) -> np.ndarray:
    """Marks the rows of such levels."""
    marks = np.zeros(len(rows), bool)
    if rows.sides is None:
        return marks
    for codes, _ in rows.absorbed:
        for side in (BELOW, ABOVE):
            marks |= (np.bincount(codes, rows.sides != side) == 0)[codes]
    return marks


def _refuse_no_rows(rows: Rows, n_given: int, n_separated: int) -> None:
    names = quoted(rows.layout.absorbed)
    if n_separated:
        raise DataError(
            f"No level of {names} has two or more rows that are not all censored at one limit. "
            "Check the limits, or absorb coarser groups."
        )
    raise DataError(
        f"Each of the {n_given:,} rows is alone in a level of {names}, so the fixed effects fit "
        "them all exactly. That happens with a row id or a continuous column. Absorb only columns "
        "that label groups, and put a continuous one among the regressors."
    )
