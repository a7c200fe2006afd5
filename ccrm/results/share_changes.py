"""How the types' probabilities change when a 0/1 term of the shares goes from 0 to 1."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ccrm.data.sample import first_rows
from ccrm.errors import SpecificationError
from ccrm.records import Record

from .applying import Needs, apply
from .intervals import Quantity
from .parameters import tidy_table


def share_changes(
    record: Record, data: Any, arrays: Mapping[str, Any], alpha: float
) -> pd.DataFrame:
    """A tidy table by term and type. The other terms are taken as they stand in these rows."""
    layout, names = record.layout, record.layout.share_terms
    if not record.odds_labels:
        raise SpecificationError("The fit had no terms in shares. Fit again with some.")
    if layout.weight_type is not None and arrays.get("weights") is None:
        if layout.weights_name is None:
            raise SpecificationError("The fit had weights, so pass each row's as weights=.")
        arrays = {**arrays, "weights": layout.weights_name}
    rows = apply(record, data, arrays, Needs(shares=True, units=True, weights=True)).rows
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    terms = np.array([np.ones(len(rows)), *rows.shares])
    if rows.units is not None:
        first = first_rows(rows)
        terms, weights = terms[:, first], weights[first]
        weights = np.sign(weights) if layout.weight_type == "frequency" else weights
    is_known = np.isfinite(terms).all(axis=0)
    terms, weights = terms[:, is_known], weights[is_known] / weights[is_known].sum()

    odds, quantities, index = record.distribution.estimates.part(record.places.odds), [], []
    for j, name in enumerate(names, 1):
        interacts = any(
            ":" in other and _stem(name) in map(_stem, other.split(":")) for other in names
        )
        if ":" in name or interacts or not np.isin(terms[j], (0, 1)).all():
            continue
        without = terms.copy()  # a level of a factor is set against the first
        without[[k for k, other in enumerate(names, 1) if _stem(other) == _stem(name)]] = 0.0
        having = without.copy()
        having[j] = 1.0
        found = odds.delta(partial(_change, without, having, weights))
        errors = found.errors * (np.nan if record.distribution.collapsed[0] else 1)
        quantities += [(name, Quantity(*pair)) for pair in zip(found.values, errors, strict=True)]
        index += [(name, k) for k in record.distribution.grid.cell_labels]
    if not index:
        raise SpecificationError(
            "shares has no 0/1 term that stands outside all interactions. Use share_effects."
        )
    return tidy_table(quantities, alpha).set_axis(
        pd.MultiIndex.from_tuples(index, names=["term", "type"])
    )


def _stem(name: str) -> str:
    """What the dummies of one factor share."""
    return name.partition("[")[0]


def _change(
    without: np.ndarray, having: np.ndarray, weights: np.ndarray, odds: np.ndarray
) -> np.ndarray:
    """(types,). The `odds` may be complex."""

    def shares(terms: np.ndarray) -> np.ndarray:
        logs = np.pad(odds.reshape(-1, len(terms)) @ terms, [(1, 0), (0, 0)])
        chances = np.exp(logs - logs.real.max(axis=0))
        return chances / chances.sum(axis=0) @ weights

    return shares(having) - shares(without)
