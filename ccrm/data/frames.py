"""Taking columns out of pandas, polars and Arrow tables, and deciding what kind each is."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ccrm.errors import DataError, quoted, suggestion


def is_partitioned(data: Any) -> bool:
    return hasattr(type(data), "npartitions") or hasattr(type(data), "_chunks")


def column_names(table: Any) -> list[Any]:
    return list(table.column_names if hasattr(type(table), "column_names") else table.columns)


def find_column(name: str, available: Sequence[Any]) -> Any:
    """The column of this name; failing that, the one that differs only in case or padding."""
    matches = [column for column in available if column == name] or [
        column for column in available if str(column).strip().casefold() == name.strip().casefold()
    ]
    if not matches:
        raise DataError(f"There is no column {name!r}. {suggestion(name, available)}")
    if len(matches) > 1:
        raise DataError(f"{name!r} matches several columns: {quoted(matches)}. Rename them.")
    return matches[0]


def take_columns(table: Any, names: Iterable[str]) -> dict[str, pd.Series]:
    """pandas columns, by the names asked for. Their index is not to be relied on."""
    available = column_names(table)
    return {name: _as_series(table[find_column(name, available)]) for name in names}


def _as_series(column: Any) -> pd.Series:
    if isinstance(column, pd.Series):
        return column
    if type(column).__module__.startswith("pyarrow"):
        return column.to_pandas()
    if type(column.dtype).__name__ == "Enum":
        return pd.Series(pd.Categorical(column.to_list(), column.dtype.categories.to_list()))
    return pd.Series(column.to_numpy())


def is_numeric(column: pd.Series) -> bool:
    if column.dtype.kind in "biuf":
        return True
    numeric = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")
    return column.dtype.kind == "O" and pd.api.types.infer_dtype(column) in numeric


def numbers(name: str, column: pd.Series) -> np.ndarray:
    """float64, so that no integer power overflows, with NaN for missing values."""
    if column.dtype == np.float64:
        return np.require(column.to_numpy(), requirements="A")
    if is_numeric(column) or column.isna().all():
        return column.to_numpy(float, na_value=np.nan)
    raise _not_numeric(name, _text_values(column))


def _text_values(column: pd.Series) -> pd.Series:
    return pd.Series(np.asarray(column.dropna().unique(), object))


def _like_numbers(values: pd.Series) -> np.ndarray:
    """Digits with signs, separators or a currency: numbers that failed to parse."""
    pattern = r"[^\w]*\d[\d.,' ]*(?:[eE][-+]?\d+)?[^\w+]*"
    return values.astype(str).str.fullmatch(pattern).to_numpy(bool)


def _not_numeric(name: str, values: pd.Series) -> DataError:
    words = values[pd.to_numeric(values.astype(str), errors="coerce").isna()]
    if not (near := _like_numbers(words)).all():
        words = words[~near]
    if words.empty:
        return DataError(
            f"{name!r} holds numbers stored as text or categories. Convert it with "
            f"pandas.to_numeric, or write C({name}) if its values are labels."
        )
    return DataError(
        f"{name!r} should be numeric, but holds {quoted(words, 3)}. Correct those cells. When "
        "reading a file, missing= (--missing) marks such values as missing, and decimal= "
        f"(--decimal) sets the decimal mark. If its values are labels, write C({name})."
    )


def is_category(name: str, column: pd.Series) -> bool:
    """Whether a column named bare in a formula gives dummies. Spoilt numbers are refused."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    if is_numeric(column) or column.isna().all():
        return False
    if column.dtype.kind in "mMc":
        raise DataError(
            f"{name!r} has type {column.dtype}. Convert it to a real number, or write C({name})."
        )
    counts = column.value_counts()
    like_number = _like_numbers(pd.Series(np.asarray(counts.index, object)))
    if counts.to_numpy()[like_number].sum() > 0.5 * counts.sum() or like_number.mean() > 0.5:
        raise _not_numeric(name, _text_values(column))
    return True


def labels(column: pd.Series) -> Any:
    """Values for use as categories, with none missing: 3.0 and 3 are the same label."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories().array
    if column.dtype.kind in "iu":
        return column.to_numpy(np.uint64 if column.dtype.kind == "u" else np.int64)
    if is_numeric(column):
        values = column.to_numpy(float)
        whole = (values == np.rint(values)).all() and (np.abs(values) < 2**62).all()
        return values.astype(np.int64) if whole else values
    return pd.Categorical(column.astype(str).to_numpy(object))
