"""The effects of units, which are taken out and never estimated: that holds in short panels.

Other absorbed columns, such as the year, become dummies among the controls until the fit is done.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ccrm.data.periods import MOST_OTHER_LEVELS
from ccrm.data.sample import Rows, require_constant_within_units
from ccrm.errors import DataError, quoted
from ccrm.estimates import Estimates
from ccrm.gmm.weighting import whiten
from ccrm.records import FixedEffects, Record
from ccrm.sums.effects import Projection
from ccrm.sums.first_step import Spread, least_squares, measure, require_precision

from .groups import require_variation, with_sets

_FEWEST_UNITS = 10


@dataclass(frozen=True)
class Panel(Rows):
    """Rows that are taken unit by unit. If units are absorbed, each has lost its unit's mean."""

    regressors: Sequence[np.ndarray] = field(kw_only=True)  # the random ones, with their means
    means: np.ndarray = field(kw_only=True)  # (columns, units): what was taken out
    sizes: np.ndarray = field(kw_only=True)  # (units,): their observations
    spread: Spread = field(kw_only=True)  # of the demeaned columns
    dummy_levels: np.ndarray = field(kw_only=True)  # whether each other level has a dummy
    posed: dict = field(default_factory=dict, init=False, repr=False)  # the likelihood's own form


def panel_of(rows: Rows, threads: int) -> Panel:
    """`informative` rows without the units' effects. What does not vary in units is refused."""
    if len(rows.unit_labels) < _FEWEST_UNITS:
        raise DataError(
            f"Too few units with two or more rows: {len(rows.unit_labels)}. Check that unit names "
            "the right column, or absorb large groups without naming them as the unit."
        )
    require_constant_within_units(rows)
    assert rows.units is not None and rows.dummies is None
    codes, labels, within = rows.units, rows.unit_labels, rows.layout.within
    raw = measure(rows, threads)
    names, dummies = _other_dummies(rows)
    sizes = np.bincount(codes, rows.frequencies).astype(float)
    means, demeaned = [], []
    for j, column in enumerate([*rows.columns, *dummies]):
        weighted = column if rows.frequencies is None else column * rows.frequencies
        if within:
            means.append(np.bincount(codes, weighted, len(labels)) / sizes)
        else:  # the dummies are centred, so that the intercept is at their effects' mean
            centre = 0.0 if j < len(rows.columns) else np.average(column, weights=rows.weights)
            means.append(np.full(len(labels), centre))
        demeaned.append(column - means[-1][codes])
    intercept = rows.layout.intercept and not within
    layout = rows.layout._replace(names=(*rows.layout.names, *names), intercept=intercept)
    spread = measure(replace(rows, layout=layout, columns=demeaned), threads)

    own, others = slice(len(rows.columns)), slice(len(rows.columns), None)
    whitener, distinct = whiten(spread.products[others, others])
    explained = ((whitener @ spread.products[others, own]) ** 2).sum(axis=0)
    if rows.absorbed:
        require_variation(rows.layout, raw, spread.products.diagonal()[own] - explained)
    kept = np.r_[own, own.stop + distinct]
    layout = layout._replace(
        names=tuple(layout.names[j] for j in kept), effect_dummies=len(distinct)
    )
    mean = np.zeros(len(kept)) if within else spread.mean[kept]
    spread = replace(spread, mean=mean, products=spread.products[kept][:, kept])
    require_precision(rows, raw, least_squares(spread, layout))
    return Panel(
        **vars(replace(rows, layout=layout, columns=[demeaned[j] for j in kept])),
        regressors=rows.columns[1 : 1 + layout.p],
        means=np.array(means)[kept],
        sizes=sizes,
        spread=spread,
        dummy_levels=np.isin(np.arange(len(names)), distinct),
    )


def _other_dummies(rows: Rows) -> tuple[list[str], list[np.ndarray]]:
    """The names and columns of one for each level of the absorbed columns after the unit."""
    others = dict(list(zip(rows.layout.absorbed, rows.absorbed, strict=True))[rows.layout.within :])
    if (levels := sum(len(labels) for _, labels in others.values())) > MOST_OTHER_LEVELS:
        raise DataError(
            f"Beside the unit, {quoted(others)} has {levels:,} levels, and the limit is "
            f"{MOST_OTHER_LEVELS}. Absorb coarser groups."
        )
    names, columns = [], []
    for name, (codes, labels) in others.items():
        names += [f"{name}={label}" for label in labels]
        columns += [(codes == level).astype(float) for level in range(len(labels))]
    return names, columns


def as_fit_of_panel(record: Record, panel: Panel) -> Record:
    """A record from differences or units, with the panel's counts and effects, and no dummies."""
    gamma, hidden = record.places.gamma, panel.layout.effect_dummies
    fitted, n_names = record.distribution, len(panel.layout.names) - hidden
    shown = np.delete(
        np.arange(len(fitted.estimates.values)), np.arange(gamma.stop - hidden, gamma.stop)
    )
    values, cov = fitted.estimates
    imposed = record.imposed and record.imposed._replace(
        free_values=record.imposed.free_values[shown]
    )
    return record._replace(
        layout=panel.layout._replace(names=panel.layout.names[:n_names], effect_dummies=0),
        nobs=round(panel.sizes.sum()),
        distribution=replace(fitted, estimates=Estimates(values[shown], cov[shown][:, shown])),
        least_squares=record.least_squares.part(slice(n_names)),
        imposed=imposed,
        effects=_effects(record, panel),
    )


def _effects(record: Record, panel: Panel) -> tuple[FixedEffects, ...]:
    """Those at the mean slopes. A unit's is as noisy as the mean of its few rows."""
    coefficients = record.mean_coefficients()
    of_units = panel.means[0] - coefficients @ panel.means[1:]
    of_others = np.zeros(len(panel.dummy_levels))
    of_others[panel.dummy_levels] = coefficients[len(coefficients) - panel.layout.effect_dummies :]
    others = []
    for codes, labels in panel.absorbed[panel.layout.within :]:
        own, of_others = np.split(of_others, [len(labels)])
        mean = np.average(own[codes], weights=panel.weights)
        others.append(FixedEffects(labels, own - mean))
        of_units += mean
    effects = others
    if panel.layout.within:
        centres = panel.means[1 : 1 + record.spec.p].T
        effects = [FixedEffects(panel.unit_labels, of_units, centres), *others]
    if len(effects) < 2:
        return tuple(effects)
    return with_sets(effects, Projection(panel.absorbed, None))
