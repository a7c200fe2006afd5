"""The rows and the frame on which the likelihood works, once any fixed effects are taken out."""

from dataclasses import replace

import numpy as np

from ccrm.data.periods import NO_CALENDAR, calendar_of
from ccrm.data.sample import Rows, Sample, first_rows
from ccrm.errors import DataError, SpecificationError
from ccrm.estimators.effects.units import Panel
from ccrm.options import FOR_RANKING, Options
from ccrm.sums.effects import NetRows
from ccrm.sums.first_step import least_squares, require_rows
from ccrm.sums.histories import Histories
from ccrm.sums.mixture import Loader
from momentgen.runtime import OUTCOME

from .evaluation.within import UnitRows
from .model.frame import Frame, frame_from, inspect, measured_frame
from .origin import at_one_type

_MOST_PRODUCTS = 1 << 28  # over all units
_ROUNDING = 1e-9  # of a term's size


def posed(sample: Sample, options: Options) -> tuple[Sample, Frame]:
    """From a sample as `without_effects` gives it."""
    if isinstance(sample, Panel):
        key = options.random_intercept, options.effort  # the fit with one slope has posed it too
        if key not in sample.posed:
            sample.posed[key] = _by_unit(sample, options)
        return sample.posed[key]
    measured, frame = measured_frame(sample, options)
    if options.family is not None:
        return sample, at_one_type(sample, measured, frame, options)
    if not isinstance(sample, NetRows):
        return sample, frame
    # The effects are estimated again, from least squares on, as sparse dummies are.
    sizes = sample.projection.sizes
    rows = replace(
        sample, columns=[sample.outcome, *sample.columns[1:]], dummies=sample.projection.dummies
    )
    return rows, replace(
        frame,
        dummy_origin=sample.effects,
        dummy_units=np.full(len(sizes), frame.sd),
        level_shares=sizes / frame.spread.weight,
        free_levels=sum(sample.projection.free_levels()),
    )


def _by_unit(panel: Panel, options: Options) -> tuple[UnitRows, Frame]:
    """A row for each unit, and a frame that counts the units' degrees of freedom."""
    layout, width, degrees = panel.layout, len(panel.columns), panel.sizes - panel.layout.within
    if width**2 * len(degrees) > _MOST_PRODUCTS:
        raise DataError(
            f"{len(degrees):,} units with {width - 1} regressors and dummies are past the limit of "
            "the within likelihood. Use fewer controls."
        )
    first = panel.take(first_rows(panel))
    units = Rows(
        layout,
        first.columns,
        weights=first.weights if panel.frequencies is None else None,
        clusters=None if panel.clusters is panel.units else first.clusters,
        cluster_labels=panel.cluster_labels,
        shares=first.shares,
        scale=_scale_of_units(panel, options),
    )
    weight = degrees.sum() if units.weights is None else degrees @ units.weights
    spread = replace(panel.spread, rows=round(degrees.sum()), weight=float(weight))
    require_rows(spread, layout, width + 2)
    measured = inspect(units, options.n_threads)._replace(spread=spread)
    frame = frame_from(measured, layout, least_squares(spread, layout), len(degrees), options)

    calendar, periods = NO_CALENDAR, np.zeros(len(panel), int)
    if panel.periods is not None:
        calendar, periods = calendar_of(panel)
    assert panel.units is not None
    histories = Histories.of(_working_columns(panel, frame), panel.units, periods, calendar.times)
    sizes = np.sqrt(histories.totals(histories.columns[:, OUTCOME:] ** 2))
    fields = vars(replace(units, columns=list(sizes.T)))
    shift, factor, mixing = (part.copy() for part in frame.loader)
    shift[:width], factor[:width], mixing[:width] = 0.0, 1.0, 0.0  # they are in working units
    frame = replace(frame, loader=Loader(shift, factor, mixing), calendar=calendar)
    return UnitRows(**fields, histories=histories, degrees=degrees), frame


def _working_columns(panel: Panel, frame: Frame) -> np.ndarray:
    """(1 + columns, rows). A row that stands for several is longer by the root of their number."""
    width = len(panel.columns)
    shift, factor, mixing = frame.loader
    working = Loader(shift[:width], factor[:width], mixing[:width, :width]).apply(panel.columns)
    return working if panel.frequencies is None else working * np.sqrt(panel.frequencies)


def _scale_of_units(panel: Panel, options: Options) -> list[np.ndarray]:
    """The terms of `scale`, for each unit. Rivals may take the means of those that vary."""
    assert panel.units is not None
    terms = []
    for name, column in zip(panel.layout.scale_terms, panel.scale, strict=True):
        weighted = column if panel.frequencies is None else column * panel.frequencies
        terms.append(np.bincount(panel.units, weighted) / panel.sizes)
        varies = np.abs(column - terms[-1][panel.units]).max() > _ROUNDING * np.abs(column).max()
        if varies and options.effort != FOR_RANKING:
            raise SpecificationError(
                f"{name!r}, in scale, varies within units. Here each unit has one "
                "scale, so use its mean within the unit."
            )
    return terms
