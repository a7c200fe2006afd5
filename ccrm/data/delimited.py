"""Delimited text: work out how a file is written from its start, then let pandas parse it."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import pandas as pd

from ccrm.errors import CCRMWarning, DataError, SpecificationError
from momentgen.runtime import whole_number

from . import cells

_SAMPLE_BYTES = 1 << 18
_SAMPLE_ROWS = 300
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass
class ReadOptions:
    """The options of `ccrm.read`, checked. None means: detect it."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: int | None = None
    sheet: str | int | None = None
    missing: Any = ()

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
        extra = [self.missing] if isinstance(self.missing, str | int | float) else self.missing
        self.missing = (*cells.MISSING, *map(str, extra))


@dataclass(frozen=True)
class _Dialect:
    encoding: str
    sep: str
    decimal: str | None
    skipped_lines: int
    names: list[str]


@contextmanager
def _open(path: Path) -> Iterator[tuple[Any, IO[bytes]]]:
    """The decompressed bytes, and the file under them."""
    with open(path, "rb") as raw:
        magic = raw.peek(6)
        if magic.startswith(b"PK\x03\x04"):
            archive = zipfile.ZipFile(raw)
            members = [n for n in archive.namelist() if not re.search(r"/$|__MACOSX|\.DS_Store", n)]
            if len(members) != 1:
                raise DataError(f"{path} holds {len(members)} files. Unpack it and name one.")
            yield archive.open(members[0]), raw
            return
        openers: dict[bytes, Any] = {
            b"\x1f\x8b": gzip.open,
            b"BZh": bz2.open,
            b"\xfd7zXZ": lzma.open,
        }
        opener = next((f for start, f in openers.items() if magic.startswith(start)), None)
        yield (opener(raw) if opener else raw), raw


def _encoding(path: Path, start: bytes) -> str:
    for mark, name in _MARKS:
        if start.startswith(mark):
            return name
    if 4 * start.count(0) > len(start):
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    if b"\0" in start:
        raise DataError(f"{path} is not a text file. Save it as CSV, xlsx, Stata or Parquet.")
    decoder = codecs.getincrementaldecoder("utf-8")()
    with _open(path) as (stream, _):
        while block := stream.read(1 << 20):
            try:
                decoder.decode(block)
            except UnicodeDecodeError as error:
                # No one encoding fits, and a guess would split a label into two spellings.
                readable = len(re.findall(r"[^\x00-\x7f]", block.decode(errors="ignore")))
                if readable > 2 * block.decode(errors="replace").count("\ufffd"):
                    near = error.object[max(0, error.start - 20) : error.end + 20]
                    raise DataError(
                        f"{path} is UTF-8 with stray bytes of another encoding, as in {near!r}. "
                        "Correct them, or give encoding= (--encoding)."
                    ) from None
                return _legacy_encoding(path, block)
    return "utf-8"


def _legacy_encoding(path: Path, block: bytes) -> str:
    import chardet

    words = b" ".join(re.findall(rb"[A-Za-z ]*[\x80-\xff][\x80-\xffA-Za-z ]*", block)[:2000])
    guess = chardet.detect(words)
    # A few accented letters tell little, and Windows' Western page is by far the commonest.
    western = re.search(rb"[\x80-\xff]{3}", words) is None and guess["confidence"] < 0.9
    name = "cp1252" if western or not guess["encoding"] else guess["encoding"]
    try:
        block.decode(name)
    except (UnicodeDecodeError, LookupError):
        name = guess["encoding"] or "latin-1"
    warnings.warn(
        f"{path} is not UTF-8, so it was read as {name}. Numbers are unaffected; if names look "
        "wrong, give encoding= (--encoding).",
        CCRMWarning,
        stacklevel=2,
    )
    return name


def _records(lines: list[str], sep: str) -> tuple[list[list[str]], list[int]]:
    """The first records, and the line on which each ends."""
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    records, ends = [], []
    for record in reader:
        records.append(record[:-1] if sep == " " and record[-1:] == [""] else record)
        ends.append(reader.line_num)
        if len(records) == _SAMPLE_ROWS:
            break
    return records, ends


def _width(records: list[list[str]]) -> tuple[int, float]:
    """The commonest number of fields, and its share."""
    widths = Counter(len(record) for record in records if any(map(cells.text, record)))
    width = max(widths, key=lambda w: (widths[w], w), default=0)
    return width, widths[width] / max(1, widths.total())


def _separator(lines: list[str]) -> str:
    def merit(sep: str) -> tuple:
        try:
            records = _records(lines, sep)[0]
        except csv.Error:
            return (False,)
        (width, share), header = _width(records), cells.find_header(records)
        named = header is not None and len(records[header]) > 1
        numbers = any(cells.looks_numeric(cell) for record in records for cell in record)
        return width > 1, named, numbers, share > 0.6

    # In a tie the rarer character wins: decimal commas also split rows evenly.
    best = max("\t;|, ", key=merit)
    return best if merit(best)[0] else ","


def _dialect(path: Path, options: ReadOptions) -> _Dialect:
    with _open(path) as (stream, _):
        start = stream.read(_SAMPLE_BYTES)
    encoding = options.encoding or _encoding(path, start)
    sample = codecs.getincrementaldecoder(encoding)().decode(start).lstrip("\ufeff")
    lines = list(io.StringIO(sample, newline=None))
    if len(start) == _SAMPLE_BYTES and len(lines) > 2:
        lines.pop()
    if not any(map(cells.text, lines)):
        raise DataError(f"{path} is empty.")
    declared = re.fullmatch(r'"?sep=(.)"?\n?', lines[0])
    if options.header is None:
        for i, line in enumerate(lines):
            if not (line.startswith("# ") or not line.strip() or (declared and i == 0)):
                break
            lines[i] = "\n"
    sep = options.sep or (declared[1] if declared else _separator(lines))
    records, ends = _records(lines, sep)
    header = cells.find_header(records) if options.header is None else options.header - 1
    if header is None or header >= len(records):
        raise cells.no_header(str(path))
    names, body = records[header], records[header + 1 :]
    width = _width(body)[0]
    if width > len(names) and any(cells.text(r[-1]) for r in body if len(r) == width):
        # R's write.table leaves out the name of its column of row names.
        first = [record[0] for record in body if record]
        if width > len(names) + 1 or first != [str(i + 1) for i in range(len(first))]:
            raise DataError(
                f"{path} has {len(names)} column names but rows of {width} fields. Check the "
                "separator (sep=, --sep) and the header row (header=, --header); numbers with "
                "decimal commas need quotes or semicolons."
            )
        names = ["", *names]
    every = (cell for record in body for cell in record)
    decimal = options.decimal or cells.decimal_mark(every, sep == ";", str(path))
    return _Dialect(encoding, sep, decimal, ends[header], cells.column_names(names, width))


def read_csv(
    path: Path, options: ReadOptions, chunk_cells: int | None = None
) -> Iterator[tuple[pd.DataFrame, int]]:
    """Tidy tables, each with the bytes read so far. Without `chunk_cells` there is one."""
    dialect = _dialect(path, options)
    names, rows = dialect.names, chunk_cells and max(1, chunk_cells // len(dialect.names))
    text_columns: Collection[str] = ()
    if rows:
        # What is text in the first chunk stays text, even in a chunk where it looks numeric.
        first = next(_parse(path, dialect, options, rows, ()))[0]
        text_columns = {n for n, kind in zip(names, first.dtypes, strict=True) if kind.kind == "O"}
    return _parse(path, dialect, options, rows, text_columns)


def _parse(
    path: Path, dialect: _Dialect, options: ReadOptions, rows: int | None, text: Collection[str]
) -> Iterator[tuple[pd.DataFrame, int]]:
    names = dialect.names
    with _open(path) as (stream, raw):
        lines = io.TextIOWrapper(stream, dialect.encoding, newline=None)
        for _ in range(dialect.skipped_lines):
            lines.readline()
        # A spare column catches a row with one field too many, which pandas would cut silently.
        spare = len(names)
        reader = pd.read_csv(
            lines,
            sep=r"\s+" if dialect.sep == " " else dialect.sep,
            decimal=dialect.decimal or ".",
            header=None,
            names=range(spare + 1),
            dtype={j: object for j, name in enumerate(names) if name in text},
            na_values=list(options.missing),
            keep_default_na=False,
            skipinitialspace=True,
            low_memory=False,
            iterator=True,
            chunksize=rows,
        )
        for chunk in reader if rows else [reader.read()]:
            extra = chunk[spare].dropna().map(cells.text)
            if not isinstance(chunk.index, pd.RangeIndex) or extra.astype(bool).any():
                where = extra.index[0] + 1 if isinstance(chunk.index, pd.RangeIndex) else 1
                raise DataError(
                    f"In {path}, data row {where} has more fields than there are column names. "
                    "Quote any cell that holds the separator."
                )
            tidy = cells.tidy_frame(chunk, names, dialect.decimal, options.missing, str(path), text)
            yield tidy, raw.tell() if not raw.closed else path.stat().st_size
