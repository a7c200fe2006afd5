"""Cells as people type them: finding the header, missing values, and numbers written as text."""

import codecs
import re
import warnings
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ccrm.data.labels import EXACT, plain_text
from ccrm.errors import CCRMWarning, DataError, SpecificationError
from momentgen.runtime import whole_number

MISSING = ("", "NA", "N/A", "n/a", "#N/A", ".", "NaN", "nan", "NULL", "null", "<NA>")
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\u00a0\u202f ]*(?:[eE][-+]?\d+)?")
_GLANCE = 1000  # rows that rule out nearly every column of measurements
_TOTAL = re.compile(r"(?:grand |sub)?(?:totals?|sum):?", re.IGNORECASE)


@dataclass
class ReadOptions:
    """The options of `ccrm.read`, checked. None means: detect it."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    missing: Any = ()
    not_missing: Any = ()
    # What a fit knows of the file, beyond what the user says:
    labels: Collection[str] = ()  # columns of labels, in which 1.1 and 1.10 differ
    text: Collection[str] = ()  # columns that stay text, whatever their cells look like
    every_row: bool = False  # whether rows of empty cells stay

    def __post_init__(self) -> None:
        self.sep = "\t" if self.sep in ("\\t", "tab") else self.sep
        if self.sep is not None and len(self.sep) != 1:
            raise SpecificationError(f"sep must be one character, or 'tab', not {self.sep!r}.")
        if self.decimal not in (None, ".", ","):
            raise SpecificationError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        try:
            codecs.lookup(name := self.encoding or "utf-8")
        except LookupError:
            raise SpecificationError(f"Unknown encoding {name!r}. Try utf-8 or cp1252.") from None
        self.header = None if self.header is None else whole_number("header", self.header)
        self.missing, self.not_missing = (
            tuple(map(str, [codes] if isinstance(codes, str | int | float) else codes))
            for codes in (self.missing, self.not_missing)
        )

    @property
    def blanks(self) -> list[str]:
        """What text files write for a missing value."""
        return [cell for cell in MISSING if cell not in self.not_missing]


def is_among(name: str, names: Iterable[str]) -> bool:
    """Whether a column is one of those named, whatever their case and padding."""
    return any(name.strip().casefold() == other.strip().casefold() for other in names)


def looks_numeric(cell: Any) -> bool:
    return bool(_NUMBER.fullmatch(plain_text(cell)))


def find_header(rows: Sequence[Sequence[Any]]) -> int | None:
    """The first row that names every column in use. Titles above it fill fewer cells."""
    filled = [{j for j, cell in enumerate(row) if plain_text(cell)} for row in rows]
    numeric = [sum(map(looks_numeric, row)) for row in rows]
    widest = max(map(len, filled), default=0)
    candidates = []
    for i, cells in enumerate(filled):
        if cells and numeric[i] < len(cells):
            candidates.append(i)
        is_data = numeric[i] and 2 * len(cells) > widest and (numeric[i] > 1 or widest < 3)
        if is_data and (candidates[:1] != [i] or len(cells) < widest):
            if candidates[-1:] == [i] and any(len(filled[k]) > 1 for k in candidates[:-1]):
                candidates.pop()
            break
    if not candidates:
        return None

    # An exported index has no name, so a header may be one cell short on the left.
    def named(i: int) -> int:
        return len(filled[i] | {0}) if len(filled[i]) > 1 and not numeric[i] else len(filled[i])

    best = max(candidates, key=lambda i: (min(named(i), widest), -i))
    return best if 2 * named(best) >= widest else None


def no_header(source: str) -> DataError:
    return DataError(
        f"{source} has no row of column names above its data. Add one, or give its row number "
        "with header= (--header)."
    )


def column_names(header: Sequence[Any], width: int) -> list[str]:
    cells = [int(c) if isinstance(c, float) and c.is_integer() else c for c in header]
    names = [plain_text(cell) for cell in cells] + [""] * (width - len(header))
    return [name or f"unnamed_{j}" for j, name in enumerate(names, 1)]


def _parse_numbers(values: pd.Series, decimal: str | None) -> pd.Series:
    """Floats, with NaN for what is not a number under this decimal mark."""
    written = values.map(lambda value: isinstance(value, str)).astype(bool)
    cells = values[written].astype(object).str.replace("\u2212", "-")
    if decimal is not None:
        mark, other = re.escape(decimal), "," if decimal == "." else r"\."
        group = f"[{other}'\u00a0\u202f ]"
        grouped = cells.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}(?:{group}\d{{3}})+(?:{mark}\d*)?")
        cells = cells.mask(grouped, cells.str.replace(group, "", regex=True))
        cells = cells.mask(cells.str.contains(other), "?").str.replace(decimal, ".")
    cells = cells.mask(cells.str.lower() == "true", "1").mask(cells.str.lower() == "false", "0")
    plain = values.map(lambda value: value if isinstance(value, int | float | Decimal) else None)
    return pd.to_numeric(plain.astype(object).mask(written, cells), errors="coerce").astype(float)


def decimal_mark(batches: Iterable[Iterable[str]], semicolons: bool, source: str) -> str | None:
    """The decimal mark in the first batch of cells that shows one, or None if none does."""
    votes, doubtful = {".": 0, ",": 0}, {}
    for batch in batches:
        for cell in map(plain_text, batch):
            if not looks_numeric(cell) or not (marks := re.findall("[.,]", cell)):
                continue
            if re.fullmatch(r"[-+\u2212]?[1-9]\d{0,2}[.,]\d{3}", cell):
                doubtful[marks[0]] = cell
            elif marks.count(marks[-1]) == 1:
                votes[marks[-1]] += 1
        if any(votes.values()):
            return max(votes, key=lambda mark: votes[mark])
    if "," in doubtful or (semicolons and doubtful):
        raise DataError(
            f"In {source}, {doubtful.get(',') or doubtful['.']!r} could be a decimal or a number "
            "of thousands. Give the decimal mark with decimal= (--decimal)."
        )
    return None


def _is_written(column: pd.Series) -> bool:
    return column.dtype.kind == "O" and not isinstance(column.dtype, pd.CategoricalDtype)


def _each_value(column: pd.Series, function: Callable[[pd.Series], Any]) -> pd.Series:
    """Apply a function to the distinct values alone. It gets them, and a last one that is None."""
    codes, uniques = pd.factorize(column)
    changed = function(pd.Series([*uniques, None], dtype=object))
    return pd.Series(changed.array.take(codes), column.index)


def mark_missing(column: pd.Series, codes: Collection[str], decimal: str | None) -> pd.Series:
    """A code such as -99 marks that number, however it is spelt or stored."""
    numbers = _parse_numbers(pd.Series([c.replace(",", ".") for c in codes], dtype=object), None)
    numbers = numbers.dropna().to_numpy()
    if column.dtype.kind == "f":
        kind = getattr(column.dtype, "numpy_dtype", column.dtype)
        values = column.to_numpy(kind, na_value=np.nan)
        with np.errstate(over="ignore"):  # parsers differ in a number's last bit
            found = [np.isclose(values, code, 1e-15, 0) for code in numbers.astype(kind)]
        return column.mask(np.any(found, axis=0)) if np.any(found) else column

    def marked(values: pd.Series) -> pd.Series:
        parsed = _parse_numbers(values, decimal) if len(numbers) else values
        return values.isin(codes) | mark_missing(parsed, codes, None).isna() & parsed.notna()

    if column.dtype.kind in "iu":
        found = column.isin([int(code) for code in numbers if code.is_integer()])
        long = found.any() and (column.abs() >= EXACT).any()
        column = column.convert_dtypes() if long else column
    elif column.dtype.kind == "O" and codes:
        found = _each_value(column, marked if len(numbers) else lambda values: values.isin(codes))
    else:
        return column
    return column.mask(found) if np.any(found) else column


def trimmed(frame: pd.DataFrame, options: ReadOptions, decimal: str | None) -> pd.DataFrame:
    """Cells without padding, with missing values marked, and as a rule without empty rows."""

    def plain(values: pd.Series) -> pd.Series:
        cells = pd.Series(
            [plain_text(v) if isinstance(v, str) else v for v in values], dtype=object
        )
        return cells.mask(cells.isin(options.blanks))

    columns = {
        j: mark_missing(_each_value(c, plain) if _is_written(c) else c, options.missing, decimal)
        for j, c in frame.items()
    }
    frame = pd.DataFrame(columns, copy=False)
    empty = frame.isna().all(axis=1)
    return frame[~empty] if empty.any() and not options.every_row else frame


def without_total(chunks: Iterable[pd.DataFrame], source: str) -> Iterator[pd.DataFrame]:
    """A file's chunks, less its last row if that alone is labelled as a total."""
    totals: Counter = Counter()
    last = None
    for chunk in chunks:
        for j, column in chunk.items():
            counts = column.value_counts().items() if _is_written(column) else ()
            totals.update(
                {(j, v): k for v, k in counts if isinstance(v, str) and _TOTAL.fullmatch(v)}
            )
        if last is None or len(chunk):
            yield from [last] if last is not None else ()
            last = chunk
    assert last is not None
    if totals and any(totals[j, column.iloc[-1]] == 1 for j, column in last.items()):
        warnings.warn(f"The last row of {source} is a total; it was left out.", CCRMWarning, 2)
        last = last.iloc[:-1]
    yield last


def _whole_numbers(values: pd.Series) -> pd.Series | None:
    """Exact integers, if that is what all the values are and they fit."""
    if not values.dropna().map(lambda v: bool(re.fullmatch(r"[-+]?\d+", str(v)))).all():
        return None
    whole = [None if pd.isna(v) else int(v) for v in values]
    for kind, lowest in (("Int64", -(2**63)), ("UInt64", 0)):
        if all(0 <= v - lowest < 2**64 for v in whole if v is not None):
            return pd.Series(whole, dtype=kind)
    return values


def is_text(column: pd.Series, decimal: str | None, coded: bool) -> bool:
    """Whether some cell is no number; or, if the file marks them as `coded`, two spell one."""
    if not _is_written(column):
        return False
    values = pd.Series(column.dropna().unique(), dtype=object)
    numbers = _parse_numbers(values, decimal)
    written = numbers[values.map(lambda value: isinstance(value, str)).astype(bool)]
    return numbers.isna().any() or (coded and written[written.abs() < EXACT].duplicated().any())


def spells_a_number_twice(column: pd.Series, decimal: str | None) -> bool:
    """Whether labels such as 1.1 and 1.10 would merge as numbers. 7 and 7.0 are one label."""
    cells = pd.Series([cell for cell in column.unique() if isinstance(cell, str)], dtype=object)
    if cells.str.fullmatch(r"0|-?[1-9]\d*").all():
        return False
    whole = cells.str.replace(rf"{re.escape(decimal or '.')}0+$", "", regex=True)
    return is_text(whole, decimal, coded=True)


def may_be_numbered(column: pd.Series) -> bool:
    """Whether these floats could be labels such as 3.1, 3.2, .. 3.10: a group and a member.

    Members count from 1, so no fraction is below 0.1, and each first digit occurs. Measurements
    almost never look like that.
    """
    if column.dtype.kind != "f":
        return False
    values = column.to_numpy()
    with np.errstate(invalid="ignore"):
        if (values[:_GLANCE] % 1 < 0.099).any():
            return False
        thousandths = values[~np.isnan(values)] % 1 * 1000
    members = np.rint(thousandths)
    is_short = (np.abs(thousandths - members) < 1e-3).all()
    return bool(is_short) and set(np.unique(members // 100)) == set(range(1, 10))


def as_numbers(column: pd.Series, decimal: str | None) -> pd.Series:
    def parsed(values: pd.Series) -> pd.Series:
        numbers = _parse_numbers(values, decimal)
        exact = _whole_numbers(values) if (numbers.abs() >= EXACT).any() else None
        return numbers if exact is None else exact

    return _each_value(column, parsed) if _is_written(column) else column


def typed(
    frame: pd.DataFrame, names: Sequence[str], decimal: str | None, coded: Collection[int],
    text: Collection[str] = (),
) -> pd.DataFrame:  # fmt: skip
    """Name the columns, and make numeric those that are not, and are not listed as, `text`."""
    columns = {
        j: column
        if is_among(name, text) or is_text(column, decimal, j in coded)
        else as_numbers(column, decimal)
        for name, (j, column) in zip(names, frame.items(), strict=True)
    }
    table = pd.DataFrame(columns, copy=False).infer_objects()
    return table.reset_index(drop=True).set_axis(list(names), axis=1)
