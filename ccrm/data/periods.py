"""The period of each row of a panel, and the order and spacing of the periods."""

import re
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np

from ccrm.errors import DataError
from ccrm.options import Options

from .sample import Grouping, Rows, Sample

MOST_OTHER_LEVELS = 100  # of the absorbed columns, where they must become dummies
_ROUNDING = 1e-6  # of a gap


class Calendar(NamedTuple):
    """The periods in their order."""

    keys: tuple[str, ...]  # as `label_key` gives them
    times: np.ndarray  # in steps
    step: float  # the usual gap between a unit's rows; zero if the labels are no numbers or dates

    @property
    def has_whole_gaps(self) -> bool:
        gaps = np.diff(self.times)
        return bool((np.abs(gaps - np.rint(gaps)) < _ROUNDING).all())


NO_CALENDAR = Calendar((), np.zeros(0), 0.0)


def with_period(sample: Sample, options: Options) -> Sample:
    """The sample with its periods, if they were given or an absorbed column shows them."""
    if not isinstance(sample, Rows) or sample.units is None:
        return sample
    layout = sample.layout
    if sample.periods is not None:
        _require_one_row_a_period(sample, sample.periods)
        return sample
    others = list(zip(layout.absorbed, sample.absorbed, strict=True))[int(layout.within) :]
    is_repeated = sample.frequencies is not None and sample.frequencies.max(initial=0) > 1
    needs_rows = options.given(["censored", "scale"]) and not layout.within
    if is_repeated or needs_rows or sum(len(own.labels) for _, own in others) > MOST_OTHER_LEVELS:
        return sample
    for name, grouping in others:
        if _repeated_row(sample, grouping) is None:
            return replace(sample, layout=layout._replace(period=name), periods=grouping)
    return sample


def _repeated_row(rows: Rows, periods: Grouping) -> int | None:
    """The position of a row whose unit has another in its period."""
    assert rows.units is not None
    counted = np.arange(len(rows)) if rows.weights is None else np.flatnonzero(rows.weights)
    cells = (rows.units.astype(np.int64) * len(periods.labels) + periods.codes)[counted]
    ordered = np.sort(cells, kind="stable")
    twice = ordered[1:][ordered[1:] == ordered[:-1]]
    return int(counted[(cells == twice[0]).argmax()]) if len(twice) else None


def _require_one_row_a_period(rows: Rows, periods: Grouping) -> None:
    if (row := _repeated_row(rows, periods)) is not None:
        assert rows.units is not None
        raise DataError(
            f"The unit {rows.unit_labels[rows.units[row]]!r} has two rows in the period "
            f"{periods.labels[periods.codes[row]]!r}. Name a finer period, or drop the repeats."
        )


def _as_numbers(labels: np.ndarray) -> np.ndarray | None:
    """Numbers, text that spells them, or dates as in 2020-12-31; else None."""
    try:
        if all(isinstance(label, Real) for label in labels):
            return labels.astype(float)
        if all(str(label)[4:5] == "-" for label in labels):
            return labels.astype(str).astype("datetime64[s]").astype(float)
        numbers = labels.astype(str).astype(float)
    except ValueError:
        return None
    return numbers if len(np.unique(numbers)) == len(numbers) else None


def calendar_of(rows: Rows) -> tuple[Calendar, np.ndarray]:
    """With each row's position in it. Other text is taken in order, with "t2" before "t10"."""
    from .labels import label_key

    assert rows.periods is not None and rows.units is not None
    codes, labels = rows.periods
    keys, numbers = [label_key(label) for label in labels], _as_numbers(labels)
    present = np.flatnonzero(np.bincount(codes, minlength=len(labels)))
    if numbers is None:
        order = np.array(sorted(present, key=lambda j: _natural(keys[j])), int)
    else:
        order = present[numbers[present].argsort()]
    positions = np.zeros(len(labels), int)
    positions[order] = np.arange(len(order))
    positions, in_order = positions[codes], tuple(keys[j] for j in order)
    if numbers is None:
        return Calendar(in_order, np.arange(float(len(order))), 0.0), positions
    if not np.isfinite(numbers[order]).all():
        raise DataError("A period is infinite. Correct or drop its rows.")
    step = _usual_gap(rows.units, positions, numbers[order])
    return Calendar(in_order, numbers[order] / step, step), positions


def _natural(key: str) -> list[str | int]:
    return [int(part) if j % 2 else part for j, part in enumerate(re.split(r"([0-9]{1,18})", key))]


def _usual_gap(units: np.ndarray, positions: np.ndarray, numbers: np.ndarray) -> float:
    """The median one between a unit's rows."""
    if len(numbers) > 1 and np.ptp(np.diff(numbers)) == 0:
        return float(numbers[1] - numbers[0])
    order = np.lexsort((positions, units))
    gaps = np.diff(numbers[positions[order]])[np.diff(units[order]) == 0]
    return float(np.quantile(gaps, 0.5, method="lower")) if len(gaps) else 1.0


def placed_in(calendar: Calendar, rows: Rows, any_time: bool) -> tuple[np.ndarray, np.ndarray]:
    """For new rows, some times and each row's position among them.

    They are the calendar's; or if `any_time` will do and the labels tell it, the rows' own.
    """
    from .labels import label_key

    assert rows.periods is not None
    _require_one_row_a_period(rows, rows.periods)
    codes, labels = rows.periods
    if any_time and calendar.step and (numbers := _as_numbers(labels)) is not None:
        times, positions = np.unique(numbers / calendar.step, return_inverse=True)
        return times, positions[codes]
    known = {key: j for j, key in enumerate(calendar.keys)}
    if unknown := [label for label in labels if label_key(label) not in known]:
        raise DataError(f"The fit did not have the period {unknown[0]!r}. Drop those rows.")
    return calendar.times, np.array([known[label_key(label)] for label in labels], int)[codes]
