"""The parts of a summary. Each shows itself as text, and as HTML in a notebook."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING, Protocol

if TYPE_CHECKING:
    import pandas as pd

WIDTH = 88
CELL = 11  # its width
_NAME = 32  # the least width of the column of names
_FIGURE = 8  # the width of the figures of a ranking
_FACT = 15  # where the value of a fact starts
# Without these classes a notebook would read two dollar signs in a name as mathematics.
OPENING = '<div class="ccrm tex2jax_ignore mathjax_ignore">'
_LEFT = ' style="text-align:left"'

Row = tuple[str, Sequence[str]]


class Part(Protocol):
    def lines(self) -> Iterable[str]: ...

    def html(self) -> str: ...


def _html_row(name: str, cells: Iterable[str], tag: str = "td") -> str:
    right = (f'<{tag} style="text-align:right">{escape(c.strip())}</{tag}>' for c in cells)
    return f"<tr><{tag}{_LEFT}>{escape(name)}</{tag}>{''.join(right)}</tr>"


@dataclass(frozen=True)
class Heading:
    title: str

    def lines(self) -> list[str]:
        return [self.title, "=" * WIDTH]

    def html(self) -> str:
        return f"<h4>{escape(self.title)}</h4>"


@dataclass(frozen=True)
class Text:
    """Lines that are broken already. In HTML each is a paragraph."""

    paragraphs: Sequence[str]

    def lines(self) -> Sequence[str]:
        return self.paragraphs

    def html(self) -> str:
        return "".join(f"<p>{escape(text)}</p>" for text in self.paragraphs if text)


@dataclass(frozen=True)
class Facts:
    """Names, each with a few words."""

    pairs: Sequence[tuple[str, str]]

    def lines(self) -> Iterator[str]:
        for name, value in self.pairs:
            yield f"{name + ':':{_FACT}}" + value.replace("\n", "\n" + " " * _FACT)

    def html(self) -> str:
        rows = (
            f"<tr><th{_LEFT}>{escape(name)}</th><td{_LEFT}>{escape(value)}</td></tr>"
            for name, value in self.pairs
        )
        return f"<table>{''.join(rows)}</table>"


@dataclass(frozen=True)
class Blocks:
    """Groups of rows by their titles, under the same headings. Empty groups are left out."""

    headings: Sequence[str]
    groups: dict[str, Sequence[Row]]

    def lines(self) -> Iterator[str]:
        for title, rows in self.groups.items():
            if not rows:
                continue
            width = max(_NAME, len(title), *(len(name) + 2 for name, _ in rows))
            yield ""
            for name, cells in [(title, self.headings), *((f"  {a}", b) for a, b in rows)]:
                yield (name.ljust(width) + "".join(f" {cell:>{CELL}}" for cell in cells)).rstrip()

    def html(self) -> str:
        bodies = []
        for title, rows in self.groups.items():
            if rows:
                shown = [_html_row(title, self.headings, "th"), *(_html_row(*row) for row in rows)]
                bodies.append(f"<tbody>{''.join(shown)}</tbody>")
        return f"<table>{''.join(bodies)}</table>"


@dataclass(frozen=True)
class Ranking:
    """Rows of a figure and then words."""

    headings: tuple[str, str]
    rows: Sequence[tuple[str, str]]

    def lines(self) -> list[str]:
        return [f"{figure:>{_FIGURE}}  {words}" for figure, words in [self.headings, *self.rows]]

    def html(self) -> str:
        def row(figure: str, words: str, tag: str = "td") -> str:
            cells = f"<{tag}>{escape(figure)}</{tag}><{tag}{_LEFT}>{escape(words)}</{tag}>"
            return f"<tr>{cells}</tr>"

        body = "".join(row(*own) for own in self.rows)
        return f"<table><thead>{row(*self.headings, 'th')}</thead><tbody>{body}</tbody></table>"


@dataclass(frozen=True)
class Notes:
    title: str
    items: Sequence[str]
    mark: str = ""  # in text, it starts each item

    def lines(self) -> Iterator[str]:
        yield from ("", self.title)
        for item in self.items:
            yield from textwrap.wrap(
                self.mark + item, WIDTH, initial_indent="  ", subsequent_indent="    "
            )

    def html(self) -> str:
        items = "".join(f"<li>{escape(item)}</li>" for item in self.items)
        return f"<p><b>{escape(self.title)}</b></p><ul>{items}</ul>"


@dataclass(frozen=True)
class Figures:
    table: pd.DataFrame
    style: str  # of its floats, such as "{:.4f}"

    def lines(self) -> list[str]:
        return [self.table.to_string(float_format=self.style.format, na_rep="n/a")]

    def html(self) -> str:
        return self.table.to_html(float_format=self.style.format, na_rep="n/a", border=0)


class Summary(str):
    """Text that a console shows as it is, and a notebook as tables."""

    _html: str | None = None  # older pickles have none

    @classmethod
    def of(cls, parts: Sequence[Part]) -> Summary:
        summary = cls("\n".join(line for part in parts for line in part.lines()))
        summary._html = "\n".join([OPENING, *(part.html() for part in parts), "</div>"])
        return summary

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self._html or f"<pre>{escape(self)}</pre>"


class Displayed:
    """What shows itself by its summary."""

    def summary(self) -> Summary:
        raise NotImplementedError

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
