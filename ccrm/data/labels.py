"""When two values are the same label, whichever file, frame or piece they come from."""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ccrm.errors import DataError, quoted

EXACT = 2**53  # floats hold every whole number below this
_DECIMAL = re.compile(r"[-+]?[0-9]*\.?[0-9]+(?:[eE][-+]?[0-9]{1,2})?")
_SPACES = str.maketrans("\u00a0\u202f\u2007", "   ", "\u200b\ufeff")


def plain_text(cell: Any) -> str:
    """Without the differences that no reader can see."""
    text = "" if cell is None else str(cell)
    return (
        text if text.isascii() else unicodedata.normalize("NFC", text).translate(_SPACES)
    ).strip()


def _is_number(value: Any) -> bool:
    return isinstance(value, Real | Decimal | np.bool_)


def _exact(value: Any) -> int | float:
    return int(value) if np.isfinite(float(value)) and value == int(value) else float(value)


def label_key(value: Any) -> str:
    """3, 3.0 and "3" have one key, and so have an interval and its text in a saved file."""
    return str(_exact(value)) if _is_number(value) else plain_text(value).removesuffix(" 00:00:00")


def spelt_as(name: str, numbers: Sequence[float], levels: Sequence[Any]) -> dict[str, str]:
    """For the key of each number, that of the level which spells it, as "01" spells 1.

    A reader that took such labels for numbers cannot tell "1.1" from "1.10", so that is refused.
    """
    spellings: dict[str, list[str]] = {}
    for level in levels:
        if isinstance(level, str) and _DECIMAL.fullmatch(level):
            spellings.setdefault(label_key(Decimal(level)), []).append(level)
    keys = {}
    for key in map(label_key, numbers):
        candidates = spellings.get(key, [key])
        if len(candidates) > 1:
            raise DataError(
                f"{name!r} holds the number {key}, which could be the label {quoted(candidates)}. "
                "Keep that column as text, or pass the file's path in place of a table."
            )
        keys[key] = candidates[0]
    return keys


def is_missing(column: pd.Series) -> np.ndarray:
    """Marks the rows that are in no group. Blank text names none, just as in a CSV file."""
    missing = column.isna().to_numpy()
    if column.dtype.kind != "O":
        return missing
    blanks = [
        value for value in column.unique() if isinstance(value, str) and not plain_text(value)
    ]
    return missing | column.isin(blanks).to_numpy() if blanks else missing


def labels(column: Any) -> Any:
    """Values for use as categories, from a column with none missing: numbers, or a Categorical."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = pd.Categorical(column).remove_unused_categories()
        return _merged(declared.codes, list(declared.categories), declared.ordered)
    if column.dtype.kind in "iu":
        return column.to_numpy(np.uint64 if column.dtype.kind == "u" else np.int64)
    if column.dtype.kind in "bf":
        values = column.to_numpy(float)
        whole = (values == np.rint(values)).all() and (np.abs(values) < 2**62).all()
        return values.astype(np.int64) if whole else values
    codes, uniques = pd.factorize(column)
    if all(map(_is_number, uniques)):
        return pd.Series([_exact(value) for value in uniques]).to_numpy()[codes]
    names = [value if isinstance(value, str) else label_key(value) for value in uniques]
    found = _merged(codes, names, False)
    return found.reorder_categories(found.categories.sort_values())


def _merged(codes: np.ndarray, spellings: list, ordered: bool | None) -> pd.Categorical:
    """One category for each key. A label that is spelt in several ways takes the plain one."""
    merged, keys = pd.factorize(np.array([label_key(value) for value in spellings], object))
    if len(keys) < len(spellings):
        counts, first = np.bincount(merged), np.unique(merged, return_index=True)[1]
        spellings = [
            k if c > 1 else spellings[i] for k, c, i in zip(keys, counts, first, strict=True)
        ]
    return pd.Categorical.from_codes(merged[codes], pd.Index(spellings), ordered)


def cluster_codes(column: Any) -> tuple[np.ndarray, np.ndarray]:
    """Each row's position among the distinct labels, and those labels."""
    codes, uniques = pd.factorize(column)
    if isinstance(column, pd.Categorical):
        return codes, np.array([label_key(value) for value in uniques], object)
    return codes, np.asarray(uniques, object)


def crossed_codes(ways: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, Any]:
    """From the `cluster_codes` of one way, the same. From those of two, those of their cells."""
    if len(ways) == 1:
        return ways[0]
    (first, first_labels), (second, second_labels) = ways
    codes, cells = pd.factorize(first * len(second_labels) + second)
    positions = np.divmod(cells, max(1, len(second_labels)))
    levels = [pd.Index(first_labels, object), pd.Index(second_labels, object)]
    return codes, pd.MultiIndex(levels, positions, verify_integrity=False)


def stacked(columns: Sequence[pd.Series]) -> pd.Series:
    """Pieces of one column, end to end, with their exact values and any declared order."""
    columns = [column for column in columns if len(column)] or columns[:1]
    if all(isinstance(column.dtype, pd.CategoricalDtype) for column in columns):
        lists = [list(column.cat.categories) for column in columns]
        levels, every = max(lists, key=len), dict.fromkeys(v for own in lists for v in own)
        ordered = all(column.cat.ordered for column in columns)
        if len(every) > len(levels):
            levels = (
                list(every) if ordered else sorted(every, key=lambda v: (isinstance(v, str), v))
            )
        columns = [column.cat.set_categories(levels, ordered) for column in columns]
    elif len({column.dtype for column in columns}) > 1 and any(
        column.dtype.kind in "iu" and (column.abs() >= EXACT).any() for column in columns
    ):
        columns = [column.astype(object) for column in columns]
    return pd.concat(columns, ignore_index=True)
