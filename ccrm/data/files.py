"""Reading data files, whole or in pieces. Python and the command line both come through here."""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np
import pandas as pd

from ccrm.errors import CCRMError, DataError, optional, suggestion
from ccrm.progress import progress_bar

from .frames import as_series, column_names, find_column, index_names, is_partitioned, is_rounded
from .labels import stacked
from .reading.cells import (
    ReadOptions,
    as_numbers,
    is_among,
    is_text,
    mark_missing,
    spells_a_number_twice,
)
from .reading.delimited import TextFile
from .reading.dialect import dialect_of
from .reading.formats import format_by_name, format_of, from_arrow, read_typed
from .sample import Reading

_STREAM_FROM_BYTES = 500 << 20
_CHUNK_CELLS = 2_000_000
_CODES = "ccrm.codes"  # the key in `DataFrame.attrs` under which `read` leaves its missing codes


def _existing(path: str | os.PathLike) -> Path:
    path = Path(path).expanduser()
    if not path.exists():
        nearby = [p.name for p in path.parent.glob("*") if format_by_name(p)]
        raise DataError(
            f"There is no file {path}. {suggestion(path.name, nearby) if nearby else ''}".strip()
        )
    return path


def _natural_order(path: Path) -> tuple:
    """A sort key that puts part.2 before part.10."""
    runs = (re.split(r"([0-9]+)", part) for part in path.parts)
    return [[int(run) if i % 2 else run for i, run in enumerate(part)] for part in runs], path


def _files_in(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    files = [
        p
        for p in path.rglob("*")
        if p.is_file()
        and format_by_name(p) in ("text", "parquet")
        and p.suffix.lower() != ".txt"
        and not any(part.startswith((".", "_")) for part in p.relative_to(path).parts)
    ]
    if not files:
        raise DataError(f"The folder {path} holds no CSV or Parquet file.")
    if len({format_by_name(p) for p in files}) > 1:
        raise DataError(f"The folder {path} holds both CSV and Parquet files. Keep one kind in it.")
    return sorted(files, key=_natural_order)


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
            f"Cannot read {path} as a {format_by_name(path) or 'text'} file: {str(error).strip()}. "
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
    not_missing: str | Sequence[str] = (),
) -> pd.DataFrame:
    """Read a CSV (compressed too), xlsx, Stata, Parquet, SAS or SPSS file into pandas.

    The separator, decimal mark, encoding and header row (counted from 1) are detected unless
    given. `sheet` is a name, or a number from 1. `missing` lists further missing-value codes,
    and `not_missing` cells such as "NA" that are to be kept as text.
    """
    return read_table(
        path, ReadOptions(sep, decimal, encoding, header, sheet, missing, not_missing)
    )


def read_table(path: str | os.PathLike, options: ReadOptions) -> pd.DataFrame:
    """The whole of a file or folder. The table remembers any missing codes, for `missing_codes`."""
    table = _read(path, options)
    table.attrs.pop(_CODES, None)
    if options.missing or options.not_missing:
        table.attrs[_CODES] = [list(options.missing), list(options.not_missing)]
    return table


def missing_codes(data: Any) -> Reading:
    """The codes with which a scan, or a table from `read`, was read."""
    if isinstance(data, Scan):
        return Reading(missing=data.options.missing, not_missing=data.options.not_missing)
    if isinstance(data, pd.DataFrame) and _CODES in data.attrs:
        missing, not_missing = data.attrs[_CODES]
        return Reading(missing=tuple(missing), not_missing=tuple(not_missing))
    return Reading()


def _read(path: str | os.PathLike, options: ReadOptions) -> pd.DataFrame:
    source, tables = _scan(path, options, False), []
    source = source._typed(None) if len(source.files) > 1 else source
    for file in source.files:
        with _reading(file):
            kind = format_of(file)
            parts = (
                source._text(file, None) if kind == "text" else [read_typed(file, kind, options)]
            )
            tables += [source._with_keys(file, part) for part in parts]
    if not tables:
        raise DataError(f"{path} is empty.")
    if len(tables) == 1:
        return tables[0]
    tables = [
        table.reset_index(index_names(table) or None, drop=not index_names(table))
        for table in tables
    ]
    names = dict.fromkeys(name for table in tables for name in table)
    return pd.DataFrame({name: stacked([_column(t, name) for t in tables]) for name in names})


def _column(table: pd.DataFrame, name: Any) -> pd.Series:
    return table[name] if name in table else pd.Series(np.nan, table.index)


@dataclass(frozen=True)
class Scan:
    """Files to be read piece by piece. `keys` has a row for each, from key=value folders."""

    files: tuple[Path, ...]
    keys: pd.DataFrame
    options: ReadOptions
    progress: bool | None
    text: frozenset[str] = frozenset()  # columns of text files that are text somewhere
    opened: dict[Path, TextFile | None] = field(default_factory=dict)

    def _open(self, file: Path) -> TextFile | None:
        if file not in self.opened:
            dialect = dialect_of(file, self.options)
            self.opened[file] = TextFile(file, dialect, self.options) if dialect else None
        return self.opened[file]

    def _text(self, file: Path, size: int | None) -> Iterable[pd.DataFrame]:
        opened = self._open(file)
        return opened.chunks(size, self.text) if opened else ()

    def _with_keys(self, file: Path, table: pd.DataFrame) -> pd.DataFrame:
        for name, column in self.keys.items():
            if name not in table:
                table[name] = column.array.take(np.full(len(table), self.files.index(file)))
        return table

    def _typed(self, columns: Sequence[str] | None) -> "Scan":
        """With one more pass over text files, so that a column has one type in all their pieces.

        The `columns` hold labels. With None, every column is typed, and the options name labels.
        """
        labels = self.options.labels if columns is None else columns
        seen: dict[str, set] = {}
        decimals: dict[str, str | None] = {}
        coded = set()
        for file in self.files if columns != [] else ():
            with _reading(file):
                if format_of(file) != "text" or not (opened := self._open(file)):
                    continue
                names = opened.dialect.names
                coded |= {names[j] for j in opened.dialect.coded if j < len(names)}
                wanted = [name for name in names if columns is None or is_among(name, columns)]
                for name, values in opened.spellings(_CHUNK_CELLS, wanted, labels):
                    seen.setdefault(name, set()).update(values)
                    decimals[name] = opened.dialect.decimal or decimals.get(name)
        text = set(self.text)
        for name, spellings in seen.items():
            values = pd.Series(list(spellings), dtype=object)
            would_merge = is_among(name, labels) and spells_a_number_twice(values, decimals[name])
            if would_merge or is_text(values, decimals[name], name in coded):
                text.add(name)
        return replace(self, text=frozenset(text))

    def _names(self) -> list[str]:
        """The columns of the first piece, as `read` would give them."""
        file = self.files[0]
        if format_of(file) == "text":
            return list(next(self._chunks([], None)))
        schema = optional("pyarrow.parquet", "files", "Reading parquet files").read_schema(file)
        return list(self._with_keys(file, schema.empty_table().to_pandas()))

    def _chunks(self, columns: Sequence[str], label: str | None) -> Iterator[pd.DataFrame]:
        sizes = [file.stat().st_size for file in self.files]
        with progress_bar(sum(sizes), label, self.progress if label else False, "B") as bar:
            for file, size in zip(self.files, sizes, strict=True):
                done = 0
                with _reading(file):
                    for chunk, position in self._file_chunks(file, size, columns):
                        yield self._with_keys(file, chunk)
                        bar.update(position - done)
                        done = position
                bar.update(size - done)

    def _file_chunks(
        self, file: Path, size: int, columns: Sequence[str]
    ) -> Iterator[tuple[pd.DataFrame, int]]:
        if format_of(file) == "text":
            if opened := self._open(file):
                yield from ((c, opened.position) for c in opened.chunks(_CHUNK_CELLS, self.text))
            return
        parquet = optional("pyarrow.parquet", "files", "Reading parquet files")
        # Without a buffer size Arrow loads whole row groups, which can be as large as the file.
        with parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False) as reader:
            stored = reader.schema_arrow.names
            available = stored + [key for key in self.keys if key not in stored]
            found = dict.fromkeys(find_column(name, available) for name in columns)
            wanted, done = [name for name in found if name in stored], 0
            earlier: dict[str, pd.Index] = {}
            for batch in reader.iter_batches(max(1, _CHUNK_CELLS // len(found)), columns=wanted):
                done += len(batch)
                frame = from_arrow(batch, self.options, ignore_metadata=True)
                for name in frame.select_dtypes("category"):  # in the order of the whole file
                    own = frame[name].cat.categories
                    earlier[name] = earlier.get(name, own).append(own).unique()
                    frame[name] = frame[name].cat.set_categories(earlier[name])
                yield frame, size * done // reader.metadata.num_rows


def _scan(path: str | os.PathLike, options: ReadOptions, progress: bool | None) -> Scan:
    root = _existing(path)
    files = _files_in(root)
    folders = [file.relative_to(root).parts[:-1] if root.is_dir() else () for file in files]
    split = [[part.split("=", 1) for part in own if "=" in part] for own in folders]
    pairs = [{unquote(key): unquote(value) for key, value in own} for own in split]
    keys = pd.DataFrame(pairs, dtype=object)
    keys = keys.mask(keys == "__HIVE_DEFAULT_PARTITION__")
    for name, column in keys.items():
        column = mark_missing(column, options.missing, ".")
        stays_text = is_among(str(name), options.text) or is_text(column, ".", True)
        keys[name] = column if stays_text else as_numbers(column, ".")
    return Scan(tuple(files), keys, options, progress)


def scan(path: str | os.PathLike, *, progress: bool | None = None, **options: Any) -> Any:
    """Stand in for `data` in `fit`: stream a CSV or Parquet file, or a folder, in bounded memory.

    `options` are those of `read`. By default a progress bar shows on a terminal or in a notebook.
    """
    source = _scan(path, ReadOptions(**options), progress)
    if format_of(source.files[0]) not in ("text", "parquet"):
        raise DataError(f"Only CSV and Parquet files can be streamed. Load {path} with ccrm.read.")
    return source


class DataFile(NamedTuple):
    """A path with the user's options for reading it. It serves wherever a path does."""

    path: str | os.PathLike
    options: ReadOptions

    def amended(self, **changes: Any) -> "DataFile":
        """With these options changed."""
        return DataFile(self.path, replace(self.options, **changes))


def as_file(data: Any) -> DataFile | None:
    """The data as a file that is yet to be read; None if they are a table or a scan."""
    if isinstance(data, str | os.PathLike):
        return DataFile(data, ReadOptions())
    return data if isinstance(data, DataFile) else None


def opened(data: Any, labels: Collection[str] = ()) -> Any:
    """A folder or a large file as a scan, and any other file as a table. Other data stay as is.

    `labels` names the columns that hold labels.
    """
    if (file := as_file(data)) is None:
        return data
    path, options = file.amended(labels=labels)
    found = _existing(path)
    streams = format_by_name(found) in ("text", "parquet")
    if found.is_dir() or (streams and found.stat().st_size > _STREAM_FROM_BYTES):
        return scan(found, **vars(options))
    return read_table(found, options)


def columns_of(data: Any) -> list[Any]:
    """The names of the columns of a table, a scan or a Dask frame."""
    return data._names() if isinstance(data, Scan) else column_names(data)


def as_table(data: Any, labels: Collection[str] = ()) -> Any:
    """A table in memory whose columns can be looked up by name. `labels` is as for `opened`."""
    if file := as_file(data):
        return read_table(*file.amended(labels=labels))
    if is_partitioned(data):
        raise DataError(
            "This needs the data in memory. Load the columns that you need first, "
            "with ccrm.read(path) or the Dask frame's .compute()."
        )
    if isinstance(data, Mapping):
        try:
            table = pd.DataFrame(data)
            for name, values in data.items():
                if isinstance(values, list | tuple) and is_rounded(table[name]):
                    table[name] = as_series(values).to_numpy()
            return table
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
