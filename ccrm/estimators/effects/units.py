"""The effects of units, which are taken out and never estimated: that holds in short panels.

Other absorbed columns, such as the year, become dummies among the controls until the fit is done.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ccrm.data.sample import Grouping, Rows, require_constant_within_units
from ccrm.errors import DataError, quoted
from ccrm.gmm.weighting import whiten
from ccrm.records import Estimates, FixedEffects, Record
from ccrm.sums.first_step import Spread, measure

from .groups import counted, in_use, require_variation

_MOST_OTHER_LEVELS = 100
_FEWEST_UNITS = 10
_MOST_DIFFERENCES = 1 << 27  # numbers, over all columns


@dataclass(frozen=True)
class Panel(Rows):
    """The rows of units that have several, each less its unit's mean."""

    regressors: Sequence[np.ndarray] = field(kw_only=True)  # the random ones, with their means
    means: np.ndarray = field(kw_only=True)  # (columns, units)
    sizes: np.ndarray = field(kw_only=True)  # (units,): their observations
    spread: Spread = field(kw_only=True)  # of the demeaned columns
    dummy_levels: np.ndarray = field(kw_only=True)  # whether each other level has a dummy
    lone_units: int = field(kw_only=True)


def panel_of(rows: Rows, threads: int) -> Panel:
    """The rows without the units' effects. Whatever does not vary within units is refused."""
    rows, lone_units = _without_lone_units(counted(rows))
    require_constant_within_units(rows)
    codes, labels = rows.absorbed[0]
    raw = measure(rows, threads)
    names, dummies = _other_dummies(rows)
    sizes = np.bincount(codes, rows.frequencies).astype(float)
    means, demeaned = [], []
    for column in [*rows.columns, *dummies]:
        weighted = column if rows.frequencies is None else column * rows.frequencies
        means.append(np.bincount(codes, weighted, len(labels)) / sizes)
        demeaned.append(column - means[-1][codes])
    layout = rows.layout._replace(names=(*rows.layout.names, *names), intercept=False)
    spread = measure(replace(rows, layout=layout, columns=demeaned), threads)

    own, others = slice(len(rows.columns)), slice(len(rows.columns), None)
    whitener, distinct = whiten(spread.products[others, others])
    explained = ((whitener @ spread.products[others, own]) ** 2).sum(axis=0)
    require_variation(rows.layout, raw, spread.products.diagonal()[own] - explained)
    kept = np.r_[own, own.stop + distinct]
    layout = layout._replace(
        names=tuple(layout.names[j] for j in kept), effect_dummies=len(distinct)
    )
    return Panel(
        **vars(replace(rows, layout=layout, columns=[demeaned[j] for j in kept])),
        regressors=rows.columns[1 : 1 + layout.p],
        means=np.array(means)[kept],
        sizes=sizes,
        spread=replace(spread, mean=np.zeros(len(kept)), products=spread.products[kept][:, kept]),
        dummy_levels=np.isin(np.arange(len(names)), distinct),
        lone_units=lone_units,
    )


def _without_lone_units(rows: Rows) -> tuple[Rows, int]:
    """The rows of the others, whose units are those of `absorbed`; and the number left out."""
    assert rows.units is not None
    is_clustered_by_unit = rows.clusters is None or np.array_equal(rows.clusters, rows.units)
    is_lone = np.bincount(rows.units, rows.frequencies) == 1
    if is_lone.any():
        rows = rows.take(np.flatnonzero(~is_lone[rows.units]))
    assert rows.units is not None
    units = in_use(Grouping(rows.units, rows.unit_labels))
    if len(units.labels) < _FEWEST_UNITS:
        raise DataError(
            f"Too few units with two or more rows: {len(units.labels)}. Check that unit names the "
            "right column, or absorb large groups without naming them as the unit."
        )
    absorbed = [units, *map(in_use, rows.absorbed[1:])]
    rows = replace(rows, units=units.codes, unit_labels=units.labels, absorbed=absorbed)
    if is_clustered_by_unit:
        rows = replace(rows, clusters=units.codes, cluster_labels=units.labels)
    return rows, int(is_lone.sum())


def _other_dummies(rows: Rows) -> tuple[list[str], list[np.ndarray]]:
    """The names and columns of one for each level of the absorbed columns after the unit."""
    others = dict(zip(rows.layout.absorbed[1:], rows.absorbed[1:], strict=True))
    if (levels := sum(len(labels) for _, labels in others.values())) > _MOST_OTHER_LEVELS:
        raise DataError(
            f"Beside the unit, {quoted(others)} has {levels:,} levels, and the limit is "
            f"{_MOST_OTHER_LEVELS}. Absorb coarser groups."
        )
    names, columns = [], []
    for name, (codes, labels) in others.items():
        names += [f"{name}={label}" for label in labels]
        columns += [(codes == level).astype(float) for level in range(len(labels))]
    return names, columns


def differences(panel: Panel) -> Rows:
    """For the moment methods: each pair of a unit's rows, in both orders, over root 2.

    Weights of 1 / T make least squares on them the within estimator. The two orders are clustered
    apart, since conditions of odd degree would otherwise have no variance.
    """
    assert panel.units is not None and panel.clusters is not None
    sizes = panel.sizes.astype(int)
    if (count := int(sizes @ (sizes - 1))) * len(panel.columns) > _MOST_DIFFERENCES:
        raise DataError(
            f"These units give {count // 2:,} differences, which is past the limit of the moment "
            'methods. Use method="likelihood"; or if units are long, leave unit out.'
        )
    order = np.argsort(panel.units, kind="stable")
    if panel.frequencies is not None:
        order = order.repeat(panel.frequencies[order].astype(int))
    starts = sizes.cumsum() - sizes
    pairs = []
    for size in np.unique(sizes):
        within = np.array(np.triu_indices(size, 1))[:, None]
        pairs.append((starts[sizes == size, None] + within).reshape(2, -1))
    first, second = order[np.hstack(pairs)]
    first, second = np.r_[first, second], np.r_[second, first]
    columns = [(column[first] - column[second]) / np.sqrt(2) for column in panel.columns]

    is_mirrored = np.where(columns[1] == 0, np.arange(count) >= count // 2, columns[1] < 0)
    weights = 1 / panel.sizes[panel.units[first]]
    if panel.weights is not None and panel.frequencies is None:
        weights *= panel.weights[first]
    return Rows(
        panel.layout._replace(weight_type="survey"),
        columns,
        weights=weights,
        **_with_mirror_images(panel.clusters[first], panel.cluster_labels, is_mirrored),
        dropped=panel.dropped,
    )


def _with_mirror_images(codes: np.ndarray, labels: Any, is_mirrored: np.ndarray) -> dict:
    """The fields of `Rows` for twice the clusters."""
    from ccrm.data.labels import crossed_codes

    by_way = [codes] if isinstance(labels, np.ndarray) else [way[codes] for way in labels.codes]
    ways = [(2 * way.astype(int) + is_mirrored, np.arange(2 * way.max() + 2)) for way in by_way]
    clusters, cluster_labels = crossed_codes(ways)
    return {"clusters": clusters, "cluster_labels": cluster_labels}


def as_fit_of_panel(record: Record, panel: Panel) -> Record:
    """A record from differences or units, with the panel's counts and effects, and no dummies."""
    gamma, hidden = record.places.gamma, panel.layout.effect_dummies
    fitted, n_names = record.distribution, len(panel.layout.names) - hidden
    shown = np.delete(
        np.arange(len(fitted.estimates.values)), np.r_[gamma][n_names - 1 - record.spec.p :]
    )
    values, cov = fitted.estimates
    imposed = record.imposed and record.imposed._replace(
        free_values=record.imposed.free_values[shown]
    )
    return record._replace(
        layout=panel.layout._replace(names=panel.layout.names[:n_names], effect_dummies=0),
        nobs=round(panel.sizes.sum()),
        dropped=panel.dropped + panel.lone_units,
        lone_units=panel.lone_units,
        distribution=replace(fitted, estimates=Estimates(values[shown], cov[shown][:, shown])),
        least_squares=record.least_squares.part(slice(n_names)),
        imposed=imposed,
        effects=_effects(record, panel),
    )


def _effects(record: Record, panel: Panel) -> tuple[FixedEffects, ...]:
    """Those at the mean slopes. A unit's is as noisy as the mean of its few rows."""
    fitted, p = record.distribution, record.spec.p
    values = fitted.estimates.values
    coefficients = np.r_[[fitted.mean(j, values) for j in range(p)], values[record.places.gamma]]
    of_units = panel.means[0] - coefficients @ panel.means[1:]
    of_others = np.zeros(len(panel.dummy_levels))
    of_others[panel.dummy_levels] = coefficients[len(coefficients) - panel.layout.effect_dummies :]
    others = []
    for codes, labels in panel.absorbed[1:]:
        own, of_others = np.split(of_others, [len(labels)])
        mean = np.average(own[codes], weights=panel.weights)
        others.append(FixedEffects(labels, own - mean))
        of_units += mean
    return FixedEffects(panel.unit_labels, of_units, panel.means[1 : 1 + p].T), *others
