"""How a delimited text file is written: its compression, encoding, separator and header."""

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
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, takewhile
from pathlib import Path
from typing import IO, Any

from ccrm.data.labels import plain_text
from ccrm.errors import CCRMWarning, DataError

from . import cells
from .cells import ReadOptions

_SAMPLE_BYTES = 1 << 18
_LONGEST_LINE = 1_000_000
_SAMPLE_ROWS = 300
_FENCE = re.compile(r"\s*(`{3,}|~{3,}) *[\w-]*\s*")
_MOST_LINES_ABOVE_FENCE = 10
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Dialect:
    encoding: str
    sep: str
    decimal: str | None
    skipped_lines: int
    names: list[str]
    coded: frozenset[int]  # columns that are quoted or have leading zeros, as codes do
    fenced: bool  # whether the table stands in a Markdown code fence


@contextmanager
def decompressed(path: Path) -> Iterator[tuple[Any, IO[bytes]]]:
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
    with decompressed(path) as (stream, _):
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
    widths = Counter(len(record) for record in records if any(map(plain_text, record)))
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


def up_to_fence(lines: Iterable[str], path: Path) -> list[str]:
    """The lines before the Markdown fence that closes a table. What follows it is prose."""
    rest = iter(lines)
    table = list(takewhile(lambda line: not _FENCE.fullmatch(line), rest))
    if any(map(_FENCE.fullmatch, rest)):
        raise DataError(f"{path} holds several fenced blocks. Keep only the one with the table.")
    return table


def _has_row_names(body: list[list[str]], sep: str, quoted: bool) -> bool:
    """Whether rows with one field too many start with a name, as those of R's write.table do."""
    rows = [record for record in body if record]
    first = [record[0] for record in rows]
    if quoted or sep != ",":
        return len(set(first)) == len(first)
    could_be_decimals = all(len(record) > 1 and record[1].isdigit() for record in rows)
    return first == [str(i + 1) for i in range(len(first))] and not could_be_decimals


def dialect_of(path: Path, options: ReadOptions) -> Dialect | None:
    """None for an empty file."""
    with decompressed(path) as (stream, _):
        start = stream.read(_SAMPLE_BYTES)
        if len(start.splitlines()) < 4:
            start += stream.read(3 * _LONGEST_LINE)
        more = bool(stream.read(1))
    if max(map(len, start.splitlines()), default=0) > _LONGEST_LINE:
        raise DataError(
            f"A line of {path} is past the limit of {_LONGEST_LINE:,} bytes. Check that it is a "
            "table with one row on each line, or save it as Parquet."
        )
    encoding = options.encoding or _encoding(path, start)
    sample = codecs.getincrementaldecoder(encoding)().decode(start).lstrip("\ufeff")
    lines = list(io.StringIO(sample, newline=None))
    if more and len(lines) > 2:
        lines.pop()
    if not any(map(plain_text, lines)):
        return None
    fences = [i for i, line in enumerate(lines[:_MOST_LINES_ABOVE_FENCE]) if _FENCE.fullmatch(line)]
    if fences:  # blank lines keep the count of those that are skipped
        lines = ["\n"] * (fences[0] + 1) + up_to_fence(lines[fences[0] + 1 :], path)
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
    width, coded = _width(body)[0], _coded(lines[ends[header] :], sep)
    if width > len(names) and any(plain_text(r[-1]) for r in body if len(r) == width):
        if width > len(names) + 1 or not _has_row_names(body, sep, quoted=0 in coded):
            raise DataError(
                f"{path} has {len(names)} column names but rows of {width} fields. Check the "
                "separator (sep=, --sep) and the header row (header=, --header); numbers with "
                "decimal commas need quotes or semicolons, and a lone column of them sep=';'."
            )
        names = ["", *names]
    batches = chain(
        [chain.from_iterable(body)],
        _later_numbers(path, encoding, sep) if more or len(lines) > ends[-1] else (),
    )
    decimal = options.decimal or cells.decimal_mark(batches, sep == ";", str(path))
    names = cells.column_names(names, width)
    return Dialect(encoding, sep, decimal, ends[header], names, coded, bool(fences))


def _coded(lines: list[str], sep: str) -> frozenset[int]:
    opening = re.compile(rf'(^|{re.escape(sep)})( *")(?=[-+.\d])')
    marked = [opening.sub("\\1\\2\x01", line) for line in lines[: 4 * _SAMPLE_ROWS]]
    records = _records(marked, sep)[0]
    return frozenset(j for r in records for j, cell in enumerate(r) if re.match(r"\x01|0\d", cell))


def _later_numbers(path: Path, encoding: str, sep: str) -> Iterator[set[str]]:
    """The cells of the whole file that hold digits around a point or a comma, in batches."""
    edge = re.escape(sep)
    bare = r"[-+]?\d+\.\d+" if sep == "," else r"[-+]?\d[\d.,]*[.,]\d+"
    number = re.compile(
        rf'(?:^|(?<={edge})) *(?:"([-+]?\d[\d.,]*[.,]\d+)"|({bare})) *(?={edge}|$)', re.M
    )
    with decompressed(path) as (stream, _):
        lines = io.TextIOWrapper(stream, encoding)
        while block := "".join(lines.readlines(1 << 20)):
            if any(mark in block for mark in ('."' if sep == "," else ".,")):
                yield {quoted or plain for quoted, plain in number.findall(block)}
