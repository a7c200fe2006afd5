"""From a formula and a table to a sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ccrm.errors import DataError, SpecificationError, quoted
from ccrm.options import Options

from . import frames
from .arrays import require_same_index, require_same_length
from .files import as_table
from .formula import STATEFUL, ParsedFormula, parse
from .model_matrix import ModelMatrix
from .sample import Layout, Rows, check_weights

_WEIGHTS, _CLUSTER = "\0weights", "\0cluster"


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


def gather(request: Request, table: Any) -> dict[str, pd.Series]:
    """The columns that a request uses."""
    return _gather(parse(request.formula).columns, table, request.options)


def _gather(names: Sequence[str], table: Any, options: Options) -> dict[str, pd.Series]:
    columns = frames.take_columns(table, names)
    for key, given in ((_WEIGHTS, options.weights), (_CLUSTER, options.cluster)):
        if isinstance(given, str):
            columns[key] = frames.take_columns(table, [given])[given]
        elif given is not None:
            if np.ndim(given) != 1:
                raise DataError(f"{key[1:]} must be one column name, or one value for each row.")
            require_same_length({"data": len(table), key[1:]: len(given)})
            require_same_index({"data": table, key[1:]: given})
            columns[key] = pd.Series(given)
    return columns


def column_kinds(formula: ParsedFormula, columns: Mapping[str, pd.Series]) -> dict[str, str]:
    """Each is "number", "category" (gives dummies by itself) or "label" (gives them inside C())."""
    kinds = {name: "label" for term in formula.terms for name in term.labelled}
    for term in formula.terms:
        for name in term.looked_up:
            kinds[name] = "category" if frames.is_category(name, columns[name]) else "number"
    for term in formula.all_terms:
        for name in term.computed:
            compares = any(sign in term.name for sign in ("==", "!=")) or term.functions
            text = compares and not frames.is_numeric(columns[name])
            kinds[name] = (
                "category" if text and frames.is_category(name, columns[name]) else "number"
            )
    return kinds | dict.fromkeys(formula.outcome.looked_up, "number")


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
        values[name] = frames.labels(value) if isinstance(value, pd.Series) else value
    return values, keep


def build(request: Request, columns: Mapping[str, pd.Series], layout: Layout | None = None) -> Rows:
    """A sample from gathered columns. With `layout`, an earlier sample's encoding is reused."""
    formula = parse(request.formula)
    known = layout.encoding if layout is not None else None
    kinds = column_kinds(formula, columns) if known is None else known["kinds"]
    values, keep = complete_rows(columns, kinds)
    n = len(next(iter(values.values()), ()))
    dropped = 0 if keep is None else len(keep) - n
    if not n and layout is None:
        empty = [name.lstrip("\0") for name, column in columns.items() if column.isna().all()]
        cause = f" {quoted(empty)} has no value at all." * bool(empty and dropped)
        raise DataError(
            f"Too few rows: none is left after dropping {dropped} with missing values.{cause}"
        )

    weights, codes, labels = _weights_and_clusters(values, request.options.weight_type)
    if not n and layout is not None:
        return Rows(
            layout, [np.zeros(0)] * len(layout.names), None, weights, codes, labels, dropped
        )

    design = ModelMatrix(formula, values, known or {"kinds": kinds, "levels": {}, "state": {}})
    if layout is None:
        kind = None if weights is None else request.options.weight_type
        layout = design.layout(request.random, kind, codes is not None)
    dense, dummies = design.arrange(layout)
    return Rows(layout, dense, dummies, weights, codes, labels, dropped)


def from_table(request: Request, data: Any) -> Rows:
    parse(request.formula)
    return build(request, gather(request, as_table(data)))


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
    weights, codes, labels = _weights_and_clusters(values, options.weight_type)
    kind = None if weights is None else options.weight_type
    layout = Layout(tuple(names), len(names) - 1, True, kind, codes is not None)
    dropped = 0 if keep is None else int((~keep).sum())
    return Rows(layout, list(values.values()), None, weights, codes, labels, dropped)


def _weights_and_clusters(values: dict[str, Any], weight_type: str) -> tuple[Any, Any, Any]:
    """Take the weights, the cluster codes and the cluster labels out of `values`."""
    weights, codes, labels = values.pop(_WEIGHTS, None), None, None
    if weights is not None:
        check_weights(weights, weight_type)
    if _CLUSTER in values:
        codes, uniques = pd.factorize(values.pop(_CLUSTER))
        labels = np.asarray(uniques, object)
    return weights, codes, labels
