"""A fit's fixed effects, for rows that may be new. A level that it did not have gets NaN."""

import warnings
from itertools import combinations

import numpy as np
import pandas as pd

from ccrm.data.labels import label_key, spelt_as
from ccrm.data.sample import Grouping, Rows
from ccrm.errors import CCRMWarning, quoted
from ccrm.records import FixedEffects, Record


def _keys(name: str, labels: np.ndarray, others: np.ndarray) -> list[str]:
    """Those of the labels. Numbers are spelt as the `others` are, if those are text like "007"."""
    keys = [label_key(label) for label in labels]
    if (
        len(labels)
        and len(others)
        and isinstance(others[0], str)
        and not isinstance(labels[0], str)
    ):
        spellings = spelt_as(name, labels.tolist(), others.tolist())
        return [spellings[key] for key in keys]
    return keys


def _looked_up(name: str, fitted: FixedEffects, values: np.ndarray, rows: Grouping) -> np.ndarray:
    """Each row's entry of `values`, whose first axis has the fitted levels."""
    known, wanted = _keys(name, fitted.labels, rows.labels), _keys(name, rows.labels, fitted.labels)
    positions = pd.Index(known).get_indexer(wanted)
    unknown = np.full((1, *values.shape[1:]), np.nan)  # at position -1
    return np.concatenate([values, unknown])[positions[rows.codes]]


def effects_of(record: Record, rows: Rows, first: int = 0) -> np.ndarray | float:
    """For each row, the sum of its effects in the absorbed columns from the `first` on.

    The sum over all columns is NaN where no row of the fit connects the levels.
    """
    columns = list(zip(record.layout.absorbed, record.effects, rows.absorbed, strict=False))
    total = sum(_looked_up(name, own, own.values, levels) for name, own, levels in columns[first:])
    if first or not columns or record.effects[0].sets is None:
        return total
    sets = [_looked_up(name, own, np.asarray(own.sets), levels) for name, own, levels in columns]
    are_apart = np.zeros(len(rows), bool)
    for j, k in combinations(range(len(sets)), 2):
        are_apart |= np.abs(sets[j][:, k] - sets[k][:, j]) > 0  # not so if a level is unknown
    if are_apart.any():
        warnings.warn(
            f"In {np.count_nonzero(are_apart):,} row(s) the levels of "
            f"{quoted(record.layout.absorbed)} lie in sets that no row of the fit connects. The "
            "sum of their effects is not identified, so those rows get NaN.",
            CCRMWarning,
            stacklevel=2,
        )
    return np.where(are_apart, np.nan, total)


def unit_centres(record: Record, rows: Rows) -> np.ndarray:
    """(p, rows): the means of the random regressors in each row's unit, as they were in the fit."""
    units = record.effects[0]
    assert units.centres is not None
    return _looked_up(record.layout.absorbed[0], units, units.centres, rows.absorbed[0]).T


def effects_by_column(record: Record) -> dict[str, pd.Series]:
    """As `Result.fixed_effects`."""
    return {
        name: pd.Series(
            own.values, pd.Index(own.labels.tolist(), name=name), copy=True
        ).sort_index()
        for name, own in zip(record.layout.absorbed, record.effects, strict=True)
    }
