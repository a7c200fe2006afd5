"""Reading data files, whole or in pieces. Python and the command line both come through here."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ccrm.errors import CCRMError, DataError, optional, quoted, suggestion
from ccrm.progress import progress_bar

from . import cells
from .delimited import ReadOptions, read_csv
from .frames import find_column, is_partitioned

_STREAM_FROM_BYTES = 500 << 20
_CHUNK_CELLS = 2_000_000
_FORMATS = {
    **dict.fromkeys([".csv", ".tsv", ".txt", ".tab"], "text"),
    **dict.fromkeys([".parquet", ".parq", ".pq"], "parquet"),
    **dict.fromkeys([".xlsx", ".xlsm", ".xls", ".ods"], "spreadsheet"),
    **dict.fromkeys([".feather", ".arrow"], "feather"),
    **{".dta": "stata", ".sas7bdat": "sas7bdat", ".xpt": "xport", ".sav": "sav", ".zsav": "sav"},
}


def _format(path: Path) -> str | None:
    suffixes = [s for s in map(str.lower, path.suffixes) if s not in (".gz", ".bz2", ".xz", ".zip")]
    return _FORMATS.get(suffixes[-1]) if suffixes else None


def _existing(path: str | os.PathLike) -> Path:
    path = Path(path).expanduser()
    if not path.exists():
        nearby = [p.name for p in path.parent.glob("*") if _format(p)]
        raise DataError(
            f"There is no file {path}. {suggestion(path.name, nearby) if nearby else ''}".strip()
        )
    return path


def _files_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = sorted(
        p
        for p in path.rglob("*")
        if p.is_file()
        and _format(p) in ("text", "parquet")
        and p.suffix.lower() != ".txt"
        and not any(part.startswith((".", "_")) for part in p.relative_to(path).parts)
    )
    if not files:
        raise DataError(f"The folder {path} holds no CSV or Parquet file.")
    if len({_format(p) for p in files}) > 1:
        raise DataError(f"The folder {path} holds both CSV and Parquet files. Keep one kind in it.")
    return files


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except (CCRMError, MemoryError):
        raise
    except UnicodeError as error:
        raise DataError(f"Cannot decode {path}: {error}. Give encoding= (--encoding).") from error
    except Exception as error:  # each library has its own exceptions for a damaged file
        raise DataError(
            f"Cannot read {path} as a {_format(path) or 'text'} file: {str(error).strip()}. "
            "Check that it is whole, and that its extension matches its content."
        ) from error


def read(
    path: str | os.PathLike,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | int | None = None,
    missing: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Read a CSV (compressed too), xlsx, Stata, Parquet, SAS or SPSS file into pandas.

    The separator, decimal mark, encoding and header row (counted from 1) are detected unless
    given. `sheet` is a name, or a number from 1. `missing` lists further missing-value codes.
    """
    options = ReadOptions(sep, decimal, encoding, header, sheet, missing)
    tables = []
    for file in _files_in(_existing(path)):
        with _reading(file):
            tables.append(_read_file(file, options))
    return tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)


def _read_file(path: Path, options: ReadOptions) -> pd.DataFrame:
    kind = _format(path) or "text"
    if kind == "text":
        return next(read_csv(path, options))[0]
    if kind == "spreadsheet":
        return _read_spreadsheet(path, options)
    if kind in ("parquet", "feather"):
        optional("pyarrow", "files", f"Reading {kind} files")
        return _mark_missing(getattr(pd, f"read_{kind}")(path), options)
    if kind == "stata":
        # Value labels would turn numbers, such as years of schooling, into categories.
        frame = pd.read_stata(path, convert_categoricals=False)
    else:
        library = optional("pyreadstat", "sas-spss", "Reading SAS and SPSS files")
        frame = getattr(library, f"read_{kind}")(str(path))[0]
    return _mark_missing(frame.mask(frame.isin([""])), options)


def _mark_missing(frame: pd.DataFrame, options: ReadOptions) -> pd.DataFrame:
    """Typed files know their own missing values, so only the user's codes apply."""
    codes = options.missing[len(cells.MISSING) :]
    return frame.mask(frame.isin(cells.with_numbers(codes))) if codes else frame


def _read_spreadsheet(path: Path, options: ReadOptions) -> pd.DataFrame:
    book = optional("python_calamine", "files", "Reading spreadsheets").load_workbook(str(path))
    names, chosen = book.sheet_names, options.sheet
    if chosen is not None:
        if chosen not in names and str(chosen).isdigit() and 0 < int(chosen) <= len(names):
            chosen = names[int(chosen) - 1]
        if chosen not in names:
            raise DataError(f"{path} has no sheet {chosen!r}. {suggestion(chosen, names)}")
        names = [chosen]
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
    written = (cell for row in body[:300] for cell in row if isinstance(cell, str))
    decimal = options.decimal or cells.decimal_mark(written, False, str(path))
    frame = pd.DataFrame(body, columns=range(width), dtype=object)
    names = cells.column_names(rows[header], width)
    return cells.tidy_frame(frame, names, decimal, options.missing, str(path))


@dataclass(frozen=True)
class Scan:
    """Files to be read piece by piece."""

    files: tuple[Path, ...]
    options: ReadOptions
    progress: bool | None

    def _chunks(self, columns: Sequence[str], label: str | None) -> Iterator[pd.DataFrame]:
        sizes = [file.stat().st_size for file in self.files]
        shown = self.progress if label else False
        with progress_bar(sum(sizes), label, shown, "B") as bar:
            for file, size in zip(self.files, sizes, strict=True):
                done = 0
                with _reading(file):
                    for chunk, position in self._file_chunks(file, size, columns):
                        yield chunk
                        bar.update(position - done)
                        done = position
                bar.update(size - done)

    def _file_chunks(
        self, file: Path, size: int, columns: Sequence[str]
    ) -> Iterator[tuple[pd.DataFrame, int]]:
        if _format(file) != "parquet":
            yield from read_csv(file, self.options, _CHUNK_CELLS)
            return
        parquet = optional("pyarrow.parquet", "files", "Reading parquet files")
        # Without a buffer size Arrow loads whole row groups, which can be as large as the file.
        with parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False) as reader:
            wanted = list(dict.fromkeys(find_column(c, reader.schema_arrow.names) for c in columns))
            done = 0
            for batch in reader.iter_batches(max(1, _CHUNK_CELLS // len(wanted)), columns=wanted):
                done += len(batch)
                frame = _mark_missing(batch.to_pandas(ignore_metadata=True), self.options)
                yield frame, size * done // reader.metadata.num_rows


def scan(path: str | os.PathLike, *, progress: bool | None = None, **options: Any) -> Any:
    """Stand in for `data` in `fit`: stream a CSV or Parquet file, or a folder, in bounded memory.

    `options` are those of `read`. By default a progress bar shows on a terminal or in a notebook.
    """
    files = _files_in(_existing(path))
    if _format(files[0]) not in (None, "text", "parquet"):
        raise DataError(f"Only CSV and Parquet files can be streamed. Load {path} with ccrm.read.")
    return Scan(tuple(files), ReadOptions(**options), progress)


def open_for_fit(path: str | os.PathLike, may_stream: bool, **options: Any) -> Any:
    """A scan of a folder or a large file, if that is allowed, and otherwise the table."""
    found = _existing(path)
    large = found.stat().st_size > _STREAM_FROM_BYTES and _format(found) in ("text", "parquet")
    return (
        scan(found, **options)
        if may_stream and (found.is_dir() or large)
        else read(found, **options)
    )


def as_table(data: Any) -> Any:
    """A table in memory whose columns can be looked up by name."""
    if isinstance(data, str | os.PathLike):
        return read(data)
    if is_partitioned(data):
        raise DataError(
            "This needs the data in memory, and only a plain GMM fit can stream. Load the columns "
            "that you need first, with ccrm.read(path) or the Dask frame's .compute()."
        )
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(data)
        except ValueError as error:
            raise DataError(f"The columns do not form a table: {error}.") from None
    if type(data).__name__ == "LazyFrame":
        return data.collect()
    if not (hasattr(data, "columns") or hasattr(data, "column_names")):
        raise DataError(
            f"data must be a pandas, polars or Arrow table, or a path, not {type(data).__name__}. "
            "For arrays, use ccrm.fit_arrays."
        )
    return data
