"""From the user's arrays to a sample."""

import sys
from typing import Any

import numpy as np

from ccrm.errors import DataError
from ccrm.options import Options

from .censoring import ENDS, limit_columns, sides_of
from .outcome_range import require_in_range
from .sample import (
    BLANK,
    Grouping,
    Layout,
    Rows,
    check_weights,
    clustered_by_unit,
    require_few_terms,
)


def from_arrays(
    y: Any,
    x: Any,
    z: Any = None,
    intercept: bool = True,
    options: Options | None = None,
    has_outcome: bool = True,
) -> Rows:
    """Of the `options`, only those that hold data are read. Without an outcome, y is a blank."""
    options = options or Options()
    roles = [*options.given(["weights", "unit", "period"]), *options.term_roles]
    given = {"y": y, "x": x, "z": z} | {name: vars(options)[name] for name in roles}
    ways = {f"cluster{j or ''}": way for j, way in enumerate(options.cluster_ways)}
    absorbed = {f"absorb{j}": column for j, column in enumerate(options.absorbed, 1)}
    limits = dict(zip(ENDS, options.censored or (), strict=False))
    require_same_index(given | ways | absorbed | limits)
    outcome, random = named_columns("y", y), [] if x is None else named_columns("x", x)
    if len(outcome) != 1 or (x is not None and not random):
        raise DataError(
            f"y must be one column and x at least one, but they have {len(outcome)} and "
            f"{len(random)}. Put one observation in each row."
        )
    named = outcome + random + ([] if z is None else named_columns("z", z))
    names, columns = zip(*named, strict=True)
    if len(set(names)) < len(names):
        twice = next(name for name in names if names.count(name) > 1)
        raise DataError(f"{twice!r} is used twice. Give each variable one role and its own name.")
    lengths = dict(zip(names, map(len, columns), strict=True))
    layout, more = Layout.of(names, len(random), bool(intercept), options), dict[str, Any]()
    for name in roles:
        if name == "weights":
            more[name] = part = vector(name, options.weights)
            check_weights(part, options.weight_type)
        elif name == "unit":
            more["units"], more["unit_labels"] = part, _ = _labels(name, given[name])
        elif name == "period":
            more["periods"] = part, _ = _labels(name, given[name])
        else:
            terms = named_columns(name, given[name])
            require_few_terms(name, len(terms))
            layout = layout.with_terms(name, Layout((BLANK, *(term for term, _ in terms)), 0, True))
            more[name] = [column for _, column in terms]
            part = more[name][0]
        lengths[name] = len(part)
    if options.instruments is not None:
        layout = layout._replace(endogenous=layout.random, exogenous=layout.controls)
    groupings = {name: _labels(name, column) for name, column in (ways | absorbed).items()}
    varying = {
        end: vector(f"The {end} limit", limits[end])
        for end, limit in zip(ENDS, layout.limits, strict=False)
        if isinstance(limit, str)
    }
    lengths |= {name: len(grouping.codes) for name, grouping in groupings.items()}
    require_same_length(lengths | {end: len(limit) for end, limit in varying.items()})
    if ways:
        from .labels import crossed_codes

        more["clusters"], more["cluster_labels"] = crossed_codes([groupings[way] for way in ways])
    more["absorbed"] = [groupings[name] for name in absorbed]
    if limits:
        more["limits"] = limit_columns(layout.limits, varying, len(columns[0]))
    if limits and has_outcome:
        more["sides"] = sides_of(names[0], columns[0], more["limits"])
    rows = clustered_by_unit(Rows(layout, columns, **more))
    if layout.family is not None:
        require_in_range(rows, int, has_outcome)
    return rows


def require_same_length(lengths: dict[str, int]) -> None:
    first, expected = next(iter(lengths.items()))
    for name, length in lengths.items():
        if length != expected:
            raise DataError(
                f"Unequal lengths: {first!r} has {expected} rows and {name!r} has {length}. "
                "Every input needs one row for each observation."
            )


def require_same_index(inputs: dict[str, Any]) -> None:
    if (pandas := sys.modules.get("pandas")) is None:
        return
    kinds = (pandas.Series, pandas.DataFrame)
    indexed = [(name, value.index) for name, value in inputs.items() if isinstance(value, kinds)]
    for name, index in indexed[1:]:
        if len(index) == len(indexed[0][1]) and not index.equals(indexed[0][1]):
            raise DataError(
                f"{indexed[0][0]} and {name} have different indexes, so their rows may not match. "
                "Align them, or pass .to_numpy() if the order is right."
            )


def _labels(name: str, cluster: Any) -> Grouping:
    from .frames import as_series, warn_if_rounded
    from .labels import cluster_codes, is_missing, labels

    if np.ndim(cluster) != 1:
        raise DataError(f"{name} must be one column of labels, with one for each row.")
    column = as_series(cluster)
    if missing := is_missing(column).sum():
        raise DataError(
            f"{name} has {missing} missing value(s). Drop those rows, or use ccrm.fit, which "
            "drops and counts them."
        )
    warn_if_rounded(name, column)
    return Grouping(*cluster_codes(labels(column)))


def vector(name: str, values: Any) -> np.ndarray:
    columns = named_columns(name, values)
    if len(columns) != 1:
        raise DataError(f"{name} must be one column, not {len(columns)}.")
    return columns[0][1]


def named_columns(role: str, values: Any) -> list[tuple[str, np.ndarray]]:
    if type(values) is not np.ndarray:
        if (
            labels := getattr(values, "column_names", getattr(values, "columns", None))
        ) is not None:
            if len(set(labels)) < len(labels):
                raise DataError(f"{role} has two columns of the same name. Rename or drop one.")
            names = [n if isinstance(n, str) else f"{role}{j}" for j, n in enumerate(labels, 1)]
            return [(n, _floats(n, values[k])) for n, k in zip(names, labels, strict=True)]
        if isinstance(label := getattr(values, "name", None), str) and label:
            role = label
    array = _floats(role, values)
    if array.ndim == 1:
        return [(role, array)]
    if array.ndim != 2 or array.shape[1] > max(array.shape[0], 20):
        raise DataError(
            f"{role} has shape {array.shape}. It must be (n,) or (n, columns), with one "
            "observation in each row."
        )
    width = array.shape[1]
    return [(f"{role}{j + 1}" if width > 1 else role, array[:, j]) for j in range(width)]


def _floats(name: str, values: Any) -> np.ndarray:
    if type(values) is np.ndarray and values.dtype == np.float64 and values.flags.aligned:
        return values
    try:
        if np.ma.isMaskedArray(values):
            values = np.ma.filled(values.astype(float), np.nan)
        elif hasattr(values, "isna") and values.dtype.kind in "biuf":
            values = values.to_numpy(float, na_value=np.nan)
        array = np.asarray(values)
        if array.dtype.kind not in "biufO":
            raise TypeError(f"its type is {array.dtype}")
        return np.require(array, np.float64, "A")
    except (TypeError, ValueError) as error:
        raise DataError(
            f"{name!r} is not an array of real numbers ({error}). Convert it, or use ccrm.fit, "
            "whose formulas turn categories into dummies."
        ) from None
