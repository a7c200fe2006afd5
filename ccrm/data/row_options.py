"""The options that give each row a value: weights, clusters, units, fixed effects and limits.

They travel with the formula's columns, under keys that no column can have.
"""

from typing import Any

import numpy as np
import pandas as pd

from ccrm.errors import DataError
from ccrm.options import Options

from . import frames
from .arrays import require_same_index, require_same_length
from .censoring import ENDS, described_limit, limit_columns
from .labels import cluster_codes, crossed_codes
from .sample import Grouping

WEIGHTS, _CLUSTER, _UNIT, _ABSORB = "\0weights", "\0cluster", "\0unit", "\0absorb"
_PERIOD = "\0period"
_LIMITS = {end: f"\0{end} limit" for end in ENDS}
NUMERIC = {WEIGHTS, *_LIMITS.values()}


def _numbered(key: str, columns: list[Any]) -> dict[str, Any]:
    return {f"{key} {j}" if j > 1 else key: given for j, given in enumerate(columns, 1)}


def row_options(options: Options) -> dict[str, Any]:
    """By key, the name or the values of each that is in use."""
    found = {WEIGHTS: options.weights, _UNIT: options.unit, _PERIOD: options.period}
    found |= _numbered(_CLUSTER, options.cluster_ways) | _numbered(_ABSORB, options.absorbed)
    for key, limit in zip(_LIMITS.values(), options.censored or (), strict=False):
        if isinstance(described_limit(limit), str):
            found[key] = limit
    return {key: given for key, given in found.items() if given is not None}


def gather_row_options(table: Any, options: Options) -> dict[str, pd.Series]:
    """Their columns, by key."""
    columns = {}
    for key, given in row_options(options).items():
        role = key[1:]
        if isinstance(given, str):
            columns[key] = frames.take_columns(table, [given])[given]
        elif key.startswith(_ABSORB):
            raise DataError("absorb must name columns. Put those labels in the table.")
        else:
            named = isinstance(given, list | tuple) and len(given) != len(table)
            if np.ndim(given) != 1 or (named and all(isinstance(item, str) for item in given)):
                raise DataError(
                    f"{role} must be one column name, as a string, or one value for each row."
                )
            require_same_length({"data": len(table), role: len(given)})
            require_same_index({"data": table, role: given})
            columns[key] = frames.as_series(given)
        if key not in NUMERIC:
            frames.warn_if_rounded(role, columns[key])
    return columns


def take_row_options(values: dict[str, Any], options: Options, n: int) -> dict[str, Any]:
    """Take them out of the typed `values` of n rows, as fields of `Rows`."""

    def groupings(role: str) -> list[Grouping]:
        keys = [key for key in values if key.startswith(role)]
        return [Grouping(*cluster_codes(values.pop(key))) for key in keys]

    fields: dict[str, Any] = {"weights": values.pop(WEIGHTS, None), "absorbed": groupings(_ABSORB)}
    if ways := groupings(_CLUSTER):
        fields["clusters"], fields["cluster_labels"] = crossed_codes(ways)
    if units := groupings(_UNIT):
        fields["units"], fields["unit_labels"] = units[0]
    if periods := groupings(_PERIOD):
        fields["periods"] = periods[0]
    varying = {end: values.pop(key) for end, key in _LIMITS.items() if key in values}
    described = [described_limit(limit) for limit in options.censored or ()]
    return fields | {"limits": limit_columns(described, varying, n)}
