"""Delimited text, parsed by pandas, with checks that no row or digit is lost on the way."""

import io
import re
from collections.abc import Collection, Iterator
from itertools import islice
from pathlib import Path
from typing import TextIO

import pandas as pd

from ccrm.data.frames import is_rounded
from ccrm.data.labels import plain_text
from ccrm.errors import DataError

from . import cells
from .cells import ReadOptions
from .dialect import Dialect, decompressed, up_to_fence


class TextFile:
    """`position` is the number of bytes read so far. `numbered` holds the columns that look like
    numbered labels, once the file has been read whole.
    """

    def __init__(self, path: Path, dialect: Dialect, options: ReadOptions) -> None:
        self.path, self.dialect, self.options, self.position = path, dialect, options, 0
        self.numbered: set[int] = set()

    def chunks(self, size: int | None, text: Collection[str] = ()) -> Iterator[pd.DataFrame]:
        """Tidy tables of about `size` cells; with None, one. The columns `text` stay text."""
        dialect = self.dialect
        text = {*text, *self.options.text}
        # Only a whole file shows whether two labels spell one number. For pieces, see `spellings`.
        labels = set(self.options.labels) if size is None else set()
        for chunk in self._cells(size, text | labels):
            for j, name in enumerate(dialect.names):
                is_label = j in self.numbered or cells.is_among(name, labels)
                if is_label and cells.spells_a_number_twice(chunk[j], dialect.decimal):
                    text.add(name)
            yield cells.typed(chunk, dialect.names, dialect.decimal, dialect.coded, text)

    def spellings(
        self, size: int, wanted: Collection[str], labels: Collection[str]
    ) -> Iterator[tuple[str, pd.Series]]:
        """Distinct cells of the wanted columns, wherever they are labels or not plainly numbers."""
        for chunk in self._cells(size, labels):
            for name, (_, column) in zip(self.dialect.names, chunk.items(), strict=True):
                if name in wanted and column.dtype.kind == "O":
                    yield name, pd.Series(column.dropna().unique(), dtype=object)

    def _cells(self, size: int | None, text: Collection[str]) -> Iterator[pd.DataFrame]:
        chunks = self._exact(size, text)
        trimmed = (cells.trimmed(chunk, self.options, self.dialect.decimal) for chunk in chunks)
        return cells.without_total(trimmed, str(self.path))

    def _exact(self, size: int | None, text: Collection[str]) -> Iterator[pd.DataFrame]:
        """Columns that may have lost something as floats are read again as text: long integers
        beside a blank, and numbered labels.
        """
        written = {j for j, name in enumerate(self.dialect.names) if cells.is_among(name, text)}
        written, done = written | self.dialect.coded, 0
        while True:
            for chunk in islice(self._parse(size, written), done, None):
                if size is None:
                    self.numbered |= {j for j, c in chunk.items() if cells.may_be_numbered(c)}
                rounded = {j for j, column in chunk.items() if is_rounded(column)}
                if doubtful := (rounded | self.numbered) - written:
                    written |= doubtful
                    break
                done += 1
                yield chunk
            else:
                return

    def _parse(self, size: int | None, written: Collection[int]) -> Iterator[pd.DataFrame]:
        dialect, path = self.dialect, self.path
        # A spare column catches a row with one field too many, which pandas would cut silently.
        spare = len(dialect.names)
        with decompressed(path) as (stream, raw):
            lines: TextIO = io.TextIOWrapper(stream, dialect.encoding, newline=None)
            for _ in range(dialect.skipped_lines):
                lines.readline()
            if dialect.fenced:
                lines = io.StringIO("".join(up_to_fence(lines, path)))
            reader = pd.read_csv(
                lines,
                sep=r"\s+" if dialect.sep == " " else dialect.sep,
                decimal=dialect.decimal or ".",
                header=None,
                names=range(spare + 1),
                dtype=dict.fromkeys(written, object),
                na_values=self.options.blanks,
                keep_default_na=False,
                skipinitialspace=True,
                skip_blank_lines=spare > 1 or not self.options.every_row,
                low_memory=False,
                iterator=True,
                chunksize=size and max(1, size // spare),
            )
            for chunk in reader if size else [reader.read()]:
                extra = chunk.pop(spare).dropna().map(plain_text)
                if not isinstance(chunk.index, pd.RangeIndex) or extra.astype(bool).any():
                    where = extra.index[0] + 1 if isinstance(chunk.index, pd.RangeIndex) else 1
                    raise DataError(
                        f"In {path}, data row {where} has more fields than there are column names. "
                        "Quote any cell that holds the separator."
                    )
                self._refuse_swallowed_rows(chunk)
                self.position = path.stat().st_size if raw.closed else raw.tell()
                yield chunk

    def _refuse_swallowed_rows(self, chunk: pd.DataFrame) -> None:
        """A stray quote makes one cell of all the rows up to the next one."""
        sep, width = self.dialect.sep, chunk.shape[1]
        numeric = sum(
            cells.looks_numeric(cell) for cell in next(iter(chunk[:1].to_numpy(object)), ())
        )
        for _, column in chunk.items():
            if column.dtype.kind != "O":
                continue
            for cell in (v for v in column.unique() if isinstance(v, str) and "\n" in v):
                fields = re.split(f"[\n{re.escape(sep)}]", cell)
                if cell.count(sep) >= width - 1 and sum(map(cells.looks_numeric, fields)) >= max(
                    1, numeric - 1
                ):
                    row = column.eq(cell).idxmax() + 1
                    raise DataError(
                        f"In {self.path}, a quote that opens in data row {row} "
                        f"swallows the next {cell.count(chr(10))} line(s), which look like rows. "
                        'Remove that quote, or write the cell as """like this".'
                    )
