"""The statistics of a derived system, which may use further columns beside the formula's."""

from dataclasses import replace
from typing import Any

import numpy as np

from ccrm.data.sample import Rows, Sample
from ccrm.errors import DataError
from momentgen.runtime import Kernel

from .first_step import FirstStep, Spread, measure, standardise
from .second_pass import Sums, power_sums
from .statistics import Statistics, corrected


def _with_columns(rows: Rows) -> Rows:
    """A derived system's own columns follow the random regressors."""
    layout, first = rows.layout, 1 + rows.layout.p
    names = (*layout.names[:first], *layout.terms("further"), *layout.names[first:])
    layout = layout._replace(names=names, p=layout.p + len(rows.further))
    return replace(
        rows, layout=layout, columns=[*rows.columns[:first], *rows.further, *rows.columns[first:]]
    )


def _measure_columns(rows: Rows, threads: int) -> Spread:
    assert rows.layout.further is not None
    return measure(
        Rows(rows.layout.further, [rows.columns[0], *rows.further], weights=rows.weights), threads
    )


def _power_sums(rows: Rows, *arguments: Any) -> Sums:
    return power_sums(_with_columns(rows), *arguments)


def summarise_derived(sample: Sample, first: FirstStep, kernel: Kernel, threads: int) -> Statistics:
    """In the user's units. Least squares gives the system's own columns no coefficient."""
    layout, at = sample.layout, [1 + sample.layout.p] * len(sample.layout.terms("further"))
    if at:
        spread = sample.total(_measure_columns, threads)
        sd, constant = standardise(spread)
        if constant[1:].any():
            raise DataError(
                f"{layout.terms('further')[constant[1:].argmax()]!r} is constant. Write its "
                "value in its place."
            )
        first = first._replace(
            shift=np.insert(first.shift, at, spread.mean[1:]),
            scale=np.insert(first.scale, at, sd[1:]),
            loadings=np.insert(first.loadings, np.subtract(at, 1), 0.0),
            coefficients=np.insert(first.coefficients, at, 0.0),
            bread=np.insert(np.insert(first.bread, at, 0.0, 0), at, 0.0, 1),
        )
    layout = _with_columns(Rows(layout, (), further=[np.zeros(0)] * len(at))).layout
    sums = sample.total(_power_sums, first, kernel, threads)
    return corrected(sums, first, kernel, layout, first.centre[: layout.p], user_units=True)
