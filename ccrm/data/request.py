"""From a formula and a table to a sample."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ccrm.errors import DataError, SpecificationError, quoted
from ccrm.options import Options

from . import frames
from .arrays import require_same_index, require_same_length
from .encoding import Evaluated
from .factors import STATEFUL
from .files import as_table
from .formula import ParsedFormula, expand_dot, parse
from .labels import EXACT, cluster_codes, labels
from .model_matrix import ModelMatrix
from .sample import Layout, Rows, check_weights

_WEIGHTS, _CLUSTER = "\0weights", "\0cluster"
_ORDERED = {"lag", "shift", "diff", "pct_change", "roll", "rolling", "cumsum", "cumprod", "ewm"}
_ABOUT_MISSING = {
    "fillna", "ffill", "bfill", "interpolate", "nan_to_num", "isna", "notna", "isnull", "notnull",
    "isnan", "isfinite",
}  # fmt: skip


def term_list(random: object) -> list[str]:
    names = [random] if isinstance(random, str) else random
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        raise SpecificationError('random must name one or more terms, as in random="educ".')
    return list(names)


@dataclass(frozen=True)
class Request:
    """What the user asked for."""

    formula: str
    random: Sequence[str]
    options: Options

    @property
    def columns(self) -> list[str]:
        extras = [n for n in (self.options.weights, self.options.cluster) if isinstance(n, str)]
        return list(dict.fromkeys([*parse(self.formula).columns, *extras]))

    def spelt_out(self, columns: Callable[[], Iterable], by: Sequence[str] = ()) -> "Request":
        """With any '.' in the formula replaced by the data's other `columns`."""
        taken = [self.options.weights, self.options.cluster, *by]
        return replace(self, formula=expand_dot(self.formula, columns, taken))


def gather(request: Request, table: Any) -> dict[str, pd.Series]:
    """The columns that a request uses."""
    formula = parse(request.formula)
    columns = _gather(formula.columns, table, request.options)
    for factor in formula.factors.values():
        for name, role in factor.roles.items() if factor.discrete else ():
            if role == "labelled":
                frames.warn_if_rounded(name, columns[name])
            elif _has_long_integers(columns[name]):
                raise DataError(
                    f"{name!r} has more digits than {factor.name!r} can keep. Compute that term as "
                    "a column beforehand."
                )
    return columns


def _has_long_integers(column: pd.Series) -> bool:
    whole = column.dtype.kind != "f" and frames.is_numeric(column)
    return whole and bool((np.abs(column.to_numpy(float, na_value=0)) >= EXACT).any())


def _gather(names: Sequence[str], table: Any, options: Options) -> dict[str, pd.Series]:
    columns = frames.take_columns(table, names)
    for key, given in ((_WEIGHTS, options.weights), (_CLUSTER, options.cluster)):
        if isinstance(given, str):
            columns[key] = frames.take_columns(table, [given])[given]
        elif given is not None:
            named = isinstance(given, list | tuple) and len(given) != len(table)
            if np.ndim(given) != 1 or (named and all(isinstance(item, str) for item in given)):
                raise DataError(
                    f"{key[1:]} must be one column name, as a string, or one value for each row."
                    + " Two-way clusters are not supported." * (key == _CLUSTER)
                )
            require_same_length({"data": len(table), key[1:]: len(given)})
            require_same_index({"data": table, key[1:]: given})
            columns[key] = frames.as_series(given)
    if _CLUSTER in columns:
        frames.warn_if_rounded("cluster", columns[_CLUSTER])
    return columns


def column_kinds(formula: ParsedFormula, columns: Mapping[str, pd.Series]) -> dict[str, str]:
    """Each is "number", "category" (gives dummies by itself) or "label" (gives them inside C())."""
    kinds = {}
    for wanted in ("labelled", "bare", "computed"):  # a later role overrides an earlier one
        for factor in formula.factors.values():
            for name in (name for name, role in factor.roles.items() if role == wanted):
                if wanted == "labelled":
                    kinds[name] = "label"
                else:
                    may_be_text = wanted == "bare" or factor.compares or factor.functions
                    text = may_be_text and frames.is_category(name, columns[name])
                    kinds[name] = "category" if text else "number"
    return kinds | {f.name: "number" for f in formula.outcome.factors.values() if f.bare}


def complete_rows(
    columns: Mapping[str, pd.Series], kinds: Mapping[str, str]
) -> tuple[dict[str, Any], np.ndarray | None]:
    """Typed columns without the rows that miss a value, and which rows stay (None for all)."""
    values: dict[str, Any] = {}
    keep = None
    for name, column in columns.items():
        if name == _WEIGHTS or kinds.get(name) == "number":
            values[name] = frames.numbers(name.lstrip("\0"), column)
            # A minimum is NaN if any value is, and needs no temporary array.
            missing = np.isnan(values[name]) if np.isnan(values[name].min(initial=0)) else None
        else:
            values[name], missing = column, column.isna().to_numpy()
        if missing is not None and missing.any():
            keep = ~missing if keep is None else keep & ~missing
    for name, value in values.items():
        value = value if keep is None else value[keep]
        values[name] = labels(value) if isinstance(value, pd.Series) else value
    return values, keep


def _refuse_blind_functions(
    formula: ParsedFormula, columns: Mapping[str, pd.Series], dropped: int
) -> None:
    """Incomplete rows are dropped first, which misleads functions that would have seen them."""
    for factor in formula.factors.values() if dropped else ():
        called = {word for text in factor.functions for word in re.findall(r"\w+", text)}
        called |= {"isnan", "isfinite"} & set(re.findall(r"\w+", factor.name))
        own = any(columns[name].isna().any() for name in factor.roles)
        if blind := called & (_ORDERED | _ABOUT_MISSING if own else _ORDERED):
            raise DataError(
                f"{dropped} row(s) with missing values are dropped before {factor.name!r} is "
                f"computed, which changes what {min(blind)} gives. Compute it as a column first."
            )


def _counted(values: Mapping[str, Any], weight_type: str) -> np.ndarray | None:
    """The rows with a positive weight; None if that is all of them."""
    if _WEIGHTS not in values:
        return None
    check_weights(values[_WEIGHTS], weight_type)
    return None if values[_WEIGHTS].all() else values[_WEIGHTS] > 0


def example_rows(request: Request, columns: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
    """A few rows, from which `build` gives the same layout as from all."""
    formula, options = parse(request.formula), request.options
    kinds = column_kinds(formula, columns)
    values, keep = complete_rows(columns, kinds)
    counted = _counted(values, options.weight_type)
    rows = np.arange(len(next(iter(columns.values())))) if keep is None else np.flatnonzero(keep)
    if len(rows) and (counted is None or counted.any()):
        rows = rows[Evaluated(formula, values, counted, kinds).examples()]
    else:
        rows = rows[:0]
    return {name: column.iloc[rows] for name, column in columns.items()}


def build(request: Request, columns: Mapping[str, pd.Series], layout: Layout | None = None) -> Rows:
    """A sample from gathered columns. With `layout`, an earlier sample's encoding is reused."""
    formula = parse(request.formula)
    known = layout.encoding if layout is not None else None
    kinds = column_kinds(formula, columns) if known is None else known["kinds"]
    values, keep = complete_rows(columns, kinds)
    n = len(next(iter(values.values()), ()))
    dropped = 0 if keep is None else len(keep) - n
    counted = _counted(values, request.options.weight_type)
    if layout is None and not (n if counted is None else counted.any()):
        empty = [name.lstrip("\0") for name, column in columns.items() if column.isna().all()]
        cause = f" {quoted(empty)} has no value at all." * bool(empty and dropped)
        raise DataError(
            f"Too few rows: 0 {'with a positive weight ' * bool(n)}are left after dropping "
            f"{dropped} with missing values.{cause}"
        )
    _refuse_blind_functions(formula, columns, dropped)
    weights, codes, names = _weights_and_clusters(values)
    if not n and layout is not None:
        return Rows(layout, [np.zeros(0)] * len(layout.names), None, weights, codes, names, dropped)

    matrix = ModelMatrix(Evaluated(formula, values, counted, kinds, known))
    layout = layout or matrix.layout(request.random, request.options)
    return Rows(layout, *matrix.arrange(layout), weights, codes, names, dropped)


def from_table(request: Request, data: Any) -> Rows:
    table = as_table(data)
    request = request.spelt_out(partial(frames.column_names, table))
    return build(request, gather(request, table))


def apply_layout(layout: Layout, table: Any, weights: Any) -> tuple[Rows, np.ndarray | None]:
    """A fit's formula on other rows, and which of them are complete (None for all)."""
    assert layout.formula is not None and layout.encoding is not None
    unknown = set(parse(layout.formula).functions) - STATEFUL
    if unknown and not layout.trusted:
        raise SpecificationError(
            f"This result was read from a file, and its formula uses {quoted(sorted(unknown))}, "
            "which could run any code. If you trust it, fit that formula again."
        )
    request = Request(layout.formula, layout.random, Options(weights=weights))
    columns = gather(request, table)
    return build(request, columns, layout), complete_rows(columns, layout.encoding["kinds"])[1]


def from_columns(names: Sequence[str], data: Any, options: Options) -> Rows:
    """A sample of numeric columns, with no formula."""
    columns = _gather(names, as_table(data), options)
    values, keep = complete_rows(columns, dict.fromkeys(names, "number"))
    _counted(values, options.weight_type)
    weights, codes, clusters = _weights_and_clusters(values)
    layout = Layout.of(names, len(names) - 1, True, options)
    dropped = 0 if keep is None else int((~keep).sum())
    return Rows(layout, list(values.values()), None, weights, codes, clusters, dropped)


def _weights_and_clusters(values: dict[str, Any]) -> tuple[Any, Any, Any]:
    """Take the weights, the cluster codes and the cluster labels out of `values`."""
    clusters = cluster_codes(values.pop(_CLUSTER)) if _CLUSTER in values else (None, None)
    return values.pop(_WEIGHTS, None), *clusters
