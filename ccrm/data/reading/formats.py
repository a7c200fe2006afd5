"""Which format a file has, and the readers of those that are not delimited text."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ccrm.data.frames import is_rounded
from ccrm.errors import DataError, optional, quoted, suggestion

from . import cells
from .cells import ReadOptions

_EXTENSIONS = {
    **dict.fromkeys([".csv", ".tsv", ".txt", ".tab"], "text"),
    **dict.fromkeys([".parquet", ".parq", ".pq"], "parquet"),
    **dict.fromkeys([".xlsx", ".xlsm", ".xls", ".ods"], "spreadsheet"),
    **dict.fromkeys([".feather", ".arrow"], "feather"),
    **{".dta": "stata", ".sas7bdat": "sas7bdat", ".xpt": "xport"},
    **{".sav": "sav", ".zsav": "sav", ".por": "por"},
}
_COMPRESSED = (".gz", ".gzip", ".bz2", ".xz", ".zip", ".snappy", ".zst", ".zstd")
_SIGNATURES = {
    rb"PAR1\x15": "parquet",
    rb"ARROW1\0": "feather",
    rb"<stata_dta>": "stata",
    rb"\$FL[23]@": "sav",
    rb"HEADER RECORD\*+LIB": "xport",
    rb"(?s).{0,90}SPSS PORT FILE": "por",
}
# These are text or compressed text, but no table: read as one, they would give nonsense.
_FOREIGN = re.compile(rb"""\s*(\[\s*)?\{\s*"|\s*<(\?xml|!doctype|html|table)|RD[AXB]\d\n""", re.I)


def format_by_name(path: Path) -> str | None:
    suffixes = [s for s in map(str.lower, path.suffixes) if s not in _COMPRESSED]
    return _EXTENSIONS.get(suffixes[-1]) if suffixes else None


def format_of(path: Path) -> str:
    """By the file's first bytes, then by its name."""
    with open(path, "rb") as file:
        start = file.read(256)
    if _FOREIGN.match(start):
        raise DataError(f"{path} holds JSON, XML, HTML or R objects. Save it as CSV or Parquet.")
    found = (kind for signature, kind in _SIGNATURES.items() if re.match(signature, start))
    return next(found, None) or format_by_name(path) or "text"


def read_typed(path: Path, kind: str, options: ReadOptions) -> pd.DataFrame:
    if kind == "spreadsheet":
        return _read_spreadsheet(path, options)
    if kind in ("parquet", "feather"):
        library = optional(f"pyarrow.{kind}", "files", f"Reading {kind} files")
        table = library.ParquetFile(path).read() if kind == "parquet" else library.read_table(path)
        return from_arrow(table, options, ignore_metadata=False)
    if kind == "stata":
        frame = _read_stata(path)
    else:
        library = optional("pyreadstat", "sas-spss", "Reading SAS and SPSS files")
        encoding = {"encoding": options.encoding} if options.encoding and kind != "por" else {}
        frame = getattr(library, f"read_{kind}")(str(path), **encoding)[0]
    return _marked(frame, ("", *options.missing))


def _marked(frame: pd.DataFrame, codes: Sequence[str]) -> pd.DataFrame:
    """Typed files know their own missing values, so only the user's codes apply."""
    for j in range(frame.shape[1]) if codes else ():
        frame.isetitem(j, cells.mark_missing(frame.iloc[:, j], codes, None))
    return frame


def from_arrow(table: Any, options: ReadOptions, ignore_metadata: bool) -> pd.DataFrame:
    frame = table.to_pandas(ignore_metadata=ignore_metadata)
    for name, column in zip(table.schema.names, table.columns, strict=True):
        if (
            column.null_count
            and "int" in str(column.type)
            and name in frame
            and is_rounded(frame[name])
        ):
            frame[name] = pd.array(column.to_pylist())
    return _marked(frame, options.missing)


def _read_stata(path: Path) -> pd.DataFrame:
    # Value labels would turn numbers, such as years of schooling, into categories.
    frame = pd.read_stata(path, convert_categoricals=False)
    if dates := list(frame.select_dtypes("datetime")):
        held = pd.read_stata(path, convert_categoricals=False, convert_dates=False, columns=dates)
        for name in dates:  # a year that is formatted as one is still that number
            if (frame[name].dt.year == held[name])[held[name].notna()].all():
                frame[name] = held[name]
    return frame


def _read_spreadsheet(path: Path, options: ReadOptions) -> pd.DataFrame:
    calamine = optional("python_calamine", "files", "Reading spreadsheets")
    book = calamine.load_workbook(str(path))
    names, chosen = book.sheet_names, options.sheet
    if chosen is not None:
        if chosen not in names and str(chosen).isdigit() and 0 < int(chosen) <= len(names):
            chosen = names[int(chosen) - 1]
        if chosen not in names:
            raise DataError(f"{path} has no sheet {chosen!r}. {suggestion(chosen, names)}")
        names = [chosen]
    else:
        shown = calamine.SheetVisibleEnum.Visible
        names = [sheet.name for sheet in book.sheets_metadata if sheet.visible == shown] or names
    sheets = {n: book.get_sheet_by_name(n).to_python(skip_empty_area=False) for n in names}
    tables = [
        n
        for n, rows in sheets.items()
        if sum(any(map(cells.looks_numeric, r)) for r in rows[:200]) > 4
    ]
    if len(tables) > 1:
        raise DataError(
            f"{path} has data on the sheets {quoted(tables)}. Choose with sheet= (--sheet)."
        )
    rows = sheets[(tables or names)[0]]
    header = cells.find_header(rows[:300]) if options.header is None else options.header - 1
    if header is None or header >= len(rows):
        raise cells.no_header(str(path))
    body, width = rows[header + 1 :], len(rows[header])
    written = (cell for row in body for cell in row if isinstance(cell, str))
    decimal = options.decimal or cells.decimal_mark([written], False, str(path))
    frame = pd.DataFrame(body, columns=range(width), dtype=object)
    names = cells.column_names(rows[header], width)
    (frame,) = cells.without_total([cells.trimmed(frame, options, decimal)], str(path))
    return cells.typed(frame, names, decimal, range(width), options.text)
