"""Taking columns out of pandas, polars and Arrow tables, and deciding what kind each is."""

import re
import warnings
from collections.abc import Iterable, Sequence
from datetime import date, time, timedelta
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ccrm.errors import CCRMWarning, DataError, quoted, suggestion

_DATE = re.compile(r"(\d{4}([-/.])\d\d?\2\d\d?|\d\d?([-/.])\d\d?\3\d{4})([ T]\d\d?:\d\d.*)?")


def is_partitioned(data: Any) -> bool:
    return hasattr(type(data), "npartitions") or hasattr(type(data), "_chunks")


def column_names(table: Any) -> list[Any]:
    return list(table.column_names if hasattr(type(table), "column_names") else table.columns)


def index_names(table: Any) -> list[str]:
    """The named levels of a pandas index, which may be used as columns."""
    names = table.index.names if isinstance(table, pd.DataFrame) else ()
    return [name for name in names if isinstance(name, str) and name not in table.columns]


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


def has_columns(table: Any, names: Iterable[str]) -> bool:
    """Whether `take_columns` would find a column for each of these names."""
    available = {str(c).strip().casefold() for c in column_names(table) + index_names(table)}
    return all(name.strip().casefold() in available for name in names)


def take_columns(table: Any, names: Iterable[str]) -> dict[str, pd.Series]:
    """pandas columns, by the names asked for. Their index is not to be relied on."""
    levels = index_names(table)
    available = column_names(table) + levels
    found = {name: find_column(name, available) for name in names}
    return {
        name: as_series(table.index.get_level_values(own) if own in levels else table[own])
        for name, own in found.items()
    }


def as_series(column: Any) -> pd.Series:
    """A column of any library in pandas, with its exact values and its declared categories."""
    if isinstance(column, pd.Series):
        return column
    library, kind = type(column).__module__.split(".")[0], type(getattr(column, "dtype", None))
    if library == "polars" and kind.__name__ in ("Enum", "Categorical"):
        declared = column.dtype.categories.to_list() if kind.__name__ == "Enum" else None
        return pd.Series(pd.Categorical(column.to_list(), declared))
    if library == "pyarrow":
        series, exact = column.to_pandas(), column.to_pylist
    elif library == "polars":
        series, exact = pd.Series(column.to_numpy()), column.to_list
    else:
        series, exact = pd.Series(column), partial(list, column)
    # Whole numbers become floats when one is missing, and long ones then lose digits.
    if is_rounded(series) and all(isinstance(v, int) or v is None or v != v for v in exact()):
        return pd.Series(exact(), dtype=object)
    return series


def is_rounded(column: pd.Series) -> bool:
    """Whether these are floats so large that their type cannot hold every whole number."""
    if column.dtype.kind != "f":
        return False
    values = column.to_numpy(getattr(column.dtype, "numpy_dtype", None), na_value=np.nan)
    largest = max(np.fmax.reduce(values, initial=0), -np.fmin.reduce(values, initial=0))
    return bool(2.0 ** (np.finfo(values.dtype).nmant + 1) <= largest < np.inf)


def warn_if_rounded(name: str, column: pd.Series) -> None:
    if is_rounded(column):
        warnings.warn(
            f"{name!r} holds labels as {column.dtype} numbers too long for that type, so different "
            "labels may have become equal. Store them as integers or text at their source.",
            CCRMWarning,
            stacklevel=2,
        )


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
    _refuse_dates(name, column)
    raise _not_numeric(name, _text_values(column))


def _refuse_dates(name: str, column: pd.Series) -> None:
    """Dates and times are refused alike, whether they are typed, objects or text."""
    dates = column.dtype.kind in "mMc" or _text_values(column)[:1000].map(_is_date).mean() > 0.5
    if dates:
        raise DataError(
            f"{name!r} holds dates, times or other values that are not real numbers. Convert it to "
            f"a number, or write C({name}) for a dummy for each value."
        )


def _is_date(value: Any) -> bool:
    typed = isinstance(value, date | time | timedelta | pd.Period)
    return typed or bool(_DATE.fullmatch(str(value)))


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
            f"{name!r} should be numeric, but holds numbers stored as text or categories. Convert "
            f"it with pandas.to_numeric, or write C({name}) if its values are labels."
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
    _refuse_dates(name, column)
    counts = column.value_counts()
    like_number = _like_numbers(pd.Series(np.asarray(counts.index, object)))
    if counts.to_numpy()[like_number].sum() > 0.5 * counts.sum() or like_number.mean() > 0.5:
        raise _not_numeric(name, _text_values(column))
    return True
