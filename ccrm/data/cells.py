"""Cells as people type them: finding the header, missing values, and numbers written as text."""

import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import pandas as pd

from ccrm.errors import CCRMWarning, DataError

MISSING = ("", "NA", "N/A", "n/a", "#N/A", ".", "NaN", "nan", "NULL", "null", "<NA>")
_NUMBER = re.compile(r"[-+\u2212]?[.,]?\d[\d.,'\u00a0\u202f ]*(?:[eE][-+]?\d+)?")
_TOTAL = re.compile(r"(?:grand |sub)?(?:totals?|sum):?", re.IGNORECASE)
_INVISIBLE = " \t\r\n\u00a0\u202f\u200b\ufeff"


def text(cell: Any) -> str:
    return "" if cell is None else unicodedata.normalize("NFC", str(cell).strip(_INVISIBLE))


def looks_numeric(cell: Any) -> bool:
    return bool(_NUMBER.fullmatch(text(cell)))


def find_header(rows: Sequence[Sequence[Any]]) -> int | None:
    """The first row that names every column in use. Titles above it fill fewer cells."""
    filled = [{j for j, cell in enumerate(row) if text(cell)} for row in rows]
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
    names = [text(cell) for cell in cells] + [""] * (width - len(header))
    return [name or f"unnamed_{j}" for j, name in enumerate(names, 1)]


def decimal_mark(cells: Iterable[str], semicolons: bool, source: str) -> str | None:
    """The decimal mark that the cells show, or None if they show none."""
    votes, doubtful = {".": 0, ",": 0}, {}
    for cell in cells:
        if not looks_numeric(cell) or not (marks := re.findall("[.,]", cell := text(cell))):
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
    plain = values.map(lambda value: value if isinstance(value, int | float) else None)
    return pd.to_numeric(plain.astype(object).mask(written, cells), errors="coerce").astype(float)


def tidy_column(
    column: pd.Series, decimal: str | None, missing: Collection[str], keep_text: bool = False
) -> pd.Series:
    """Trim text, mark what is missing, and make the column numeric if all the rest is."""
    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return column
    codes, uniques = pd.factorize(column)
    values = pd.Series(
        [text(v) if isinstance(v, str) else v for v in uniques] + [None], dtype=object
    )
    absent = values.isna() | values.isin(with_numbers(missing))
    parsed = _parse_numbers(values.mask(absent, "0"), decimal)
    # Long identifiers would lose digits as floats.
    identifiers = values.map(lambda v: isinstance(v, str) and len(v) > 15 and v.isdigit()).any()
    if keep_text or identifiers or parsed.isna().any():
        parsed = values
    return pd.Series(parsed.mask(absent).to_numpy()[codes], column.index)


def with_numbers(codes: Collection[str]) -> list[Any]:
    """Missing-value codes, those such as -99 both as text and as numbers."""
    return [*codes, *(float(code) for code in codes if re.fullmatch(r"-?\d+\.?\d*", code))]


def drop_filler(frame: pd.DataFrame, source: str) -> pd.DataFrame:
    """Remove empty rows, and a last row that is labelled as a total."""
    empty = frame.isna().all(axis=1)
    frame = frame[~empty] if empty.any() else frame
    for j, cell in enumerate(frame.iloc[-1] if len(frame) else ()):
        if _TOTAL.fullmatch(text(cell)) and (frame.iloc[:, j] == cell).sum() == 1:
            warnings.warn(f"The last row of {source} is a total; it was left out.", CCRMWarning, 2)
            return frame.iloc[:-1]
    return frame


def tidy_frame(
    frame: pd.DataFrame,
    names: Sequence[str],
    decimal: str | None,
    missing: Collection[str],
    source: str,
    text_columns: Collection[str] = (),
) -> pd.DataFrame:
    def tidy(table: pd.DataFrame) -> pd.DataFrame:
        columns = {
            j: tidy_column(table.iloc[:, j], decimal, missing, name in text_columns)
            for j, name in enumerate(names)
        }
        return pd.DataFrame(columns, copy=False)

    whole = tidy(frame)
    kept = drop_filler(whole, source)
    if len(kept) < len(whole):
        kept = tidy(kept).reset_index(drop=True)
    kept.columns = list(names)
    return kept
