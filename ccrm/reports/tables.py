"""A table of estimates, in text, Markdown, LaTeX, HTML or CSV."""

import csv
import html
import io
import math
import os
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

from ccrm.errors import SpecificationError
from ccrm.profiles import Pieces
from ccrm.results.display import OPENING
from ccrm.results.storage import write_file
from ccrm.results.summary import number, set_text

from .markup import csv_text, latex_cell, latex_text, markdown_text, one_line
from .rows import Label

FORMATS = {".txt": "text", ".md": "markdown", ".tex": "latex", ".html": "html", ".csv": "csv"}
_CSV_ROWS = ("estimate", "std_error", "profile_lower", "profile_upper")


def _in_row(cells: Sequence[tuple[Label, int, Any]], label: Label) -> dict[int, Any]:
    return {column: value for row, column, value in cells if row == label}


@dataclass(frozen=True, repr=False)
class Table:
    """Made by `table`. It prints as text and shows as HTML in a notebook."""

    _headings: tuple[str, ...]
    _rows: tuple[tuple[Label, tuple[tuple[float, float] | None, ...]], ...]
    _footer: tuple[tuple[Label, tuple[str, ...]], ...]
    _notes: tuple[str, ...]
    _digits: int
    # The 95% sets from profiles, by row and column. Older pickles have none.
    _sets: tuple[tuple[Label, int, Pieces], ...] = ()
    _stars: tuple[tuple[Label, int, str], ...] = ()  # likewise
    _groups: tuple[str, ...] = ()  # for each column, a heading that its neighbours may share
    _texts: tuple[tuple[Label, int, str], ...] = ()  # cells that hold no estimate

    def _sets_of(self, label: Label) -> dict[int, Pieces]:
        return _in_row(self._sets, label)

    def _beneath(self, pair: tuple[float, float] | None, pieces: Pieces | None) -> str:
        """What stands under an estimate: the set from its profile, or else its standard error."""
        if pieces is not None:
            return set_text(pieces, self._digits, leading=1)
        if pair is None or not math.isfinite(pair[0]):
            return ""
        return "(imposed)" if pair[1] == 0 else f"({number(pair[1], self._digits, leading=1)})"

    def _body(self) -> Iterator[tuple[Label, list[str]]]:
        for label, pairs in self._rows:
            sets, stars = self._sets_of(label), _in_row(self._stars, label)
            cells = [
                "" if pair is None else number(pair[0], self._digits, leading=1) + stars.get(k, "")
                for k, pair in enumerate(pairs)
            ]
            for k, text in _in_row(self._texts, label).items():
                cells[k] = text
            beneath = [self._beneath(pair, sets.get(k)) for k, pair in enumerate(pairs)]
            if any(cells):
                yield label, cells
            if any(beneath):
                yield Label("") if any(cells) else label, beneath

    @property
    def _full_headings(self) -> list[str]:
        """For formats that cannot span columns."""
        groups = self._groups or [""] * len(self._headings)
        return [", ".join(filter(None, pair)) for pair in zip(groups, self._headings, strict=True)]

    def _grid(self) -> list[list[str]]:
        rows = [[label.text(), *cells] for label, cells in [*self._body(), *self._footer]]
        return [["", *self._full_headings], *rows]

    def to_text(self) -> str:
        grid = [[one_line(cell) for cell in row] for row in self._grid()]
        first, *widths = (max(map(len, column)) for column in zip(*grid, strict=True))
        lines = [
            "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip()
            for row in grid
        ]
        rule = "-" * (first + sum(widths) + 2 * len(widths))
        split = len(lines) - len(self._footer)
        footer = [*lines[split:], rule] if self._footer else []
        notes = [line for note in self._notes for line in textwrap.wrap(note, max(len(rule), 70))]
        return "\n".join([lines[0], rule, *lines[1:split], rule, *footer, *notes]) + "\n"

    def to_markdown(self) -> str:
        head, *rows = ("| " + " | ".join(map(markdown_text, row)) + " |" for row in self._grid())
        rule = "| :-- |" + " --: |" * len(self._headings)
        notes = [f"\n{markdown_text(note)}" for note in self._notes]
        return "\n".join([head, rule, *rows, *notes]) + "\n"

    def to_latex(self, booktabs: bool = False) -> str:
        """A tabular and its notes, to go inside a table environment.

        It needs no package, unless its rules are those of `booktabs`.
        """
        top, middle, bottom = (
            (r"\toprule", r"\midrule", r"\bottomrule") if booktabs else [r"\hline"] * 3
        )

        def line(label: Label, cells: Any) -> str:
            return " & ".join([label.latex(), *map(latex_cell, cells)]) + r" \\"

        lines = [rf"\begin{{tabular}}{{l{'c' * len(self._headings)}}}", top]
        lines += self._spanning_lines(r"\cmidrule(lr)" if booktabs else r"\cline")
        lines += [" & ".join(["", *map(latex_text, self._headings)]) + r" \\", middle]
        lines += [line(*row) for row in self._body()]
        if self._footer:
            lines += [middle, *(line(*row) for row in self._footer)]
        lines += [bottom, r"\end{tabular}"]
        lines += [rf"\par\smallskip{{\footnotesize {latex_text(' '.join(self._notes))}\par}}"]
        return "\n".join(lines) + "\n"

    def _spanning_lines(self, rule: str) -> list[str]:
        cells, rules, first = [""], [], 2
        for name, columns in groupby(self._groups):
            count = len(list(columns))
            cells.append(rf"\multicolumn{{{count}}}{{c}}{{{latex_text(name)}}}")
            rules.append(f"{rule}{{{first}-{first + count - 1}}}")
            first += count
        return [" & ".join(cells) + r" \\", " ".join(rules)] if rules else []

    def to_html(self) -> str:
        def line(row: list[str], tag: str) -> str:
            cells = (f'<{tag} style="text-align:right">{html.escape(c)}</{tag}>' for c in row[1:])
            return (
                f'<tr><th style="text-align:left">{html.escape(row[0])}</th>{"".join(cells)}</tr>'
            )

        head, *rows = self._grid()
        lines = ["<table>", f"<thead>{line(head, 'th')}</thead>", "<tbody>"]
        lines += [*(line(row, "td") for row in rows), "</tbody>", "</table>"]
        lines += [f"<p><small>{html.escape(note)}</small></p>" for note in self._notes]
        return "\n".join(lines).encode("ascii", "xmlcharrefreplace").decode() + "\n"

    def _csv_rows(
        self, label: Label, pairs: Sequence[tuple[float, float] | None]
    ) -> dict[str, list[str]]:
        sets = self._sets_of(label)
        rows = {name: [""] * len(pairs) for name in _CSV_ROWS[: 4 if sets else 2]}
        for k, text in _in_row(self._texts, label).items():
            rows["estimate"][k] = text
        if sets and all(pair is None for pair in pairs):  # bounds have nothing else
            ends = zip(*((pieces[0][0], pieces[-1][1]) for pieces in sets.values()), strict=True)
            return dict(
                zip(("lower", "upper"), (list(map(repr, own)) for own in ends), strict=True)
            )
        for k, pair in enumerate(pairs):
            if pair is None:
                continue
            is_whole = math.isfinite(sum(pair))
            has_estimate = is_whole or (k in sets and math.isfinite(pair[0]))
            rows["estimate"][k] = repr(pair[0]) if has_estimate else "n/a"
            rows["std_error"][k] = repr(pair[1]) if is_whole else "n/a"
            if k in sets:
                rows["profile_lower"][k] = repr(sets[k][0][0])
                rows["profile_upper"][k] = repr(sets[k][-1][1])
        return rows

    def to_csv(self) -> str:
        """Full precision, with each standard error in a row of its own.

        The outer ends of a 95% set from a profile are in the rows `profile_lower` and
        `profile_upper`. A standard error that it contradicts is n/a.
        """
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        writer.writerow(["term", "statistic", *map(csv_text, self._full_headings)])
        for label, pairs in self._rows:
            for statistic, cells in self._csv_rows(label, pairs).items():
                writer.writerow([csv_text(label.text()), statistic, *cells])
        for label, texts in self._footer:
            writer.writerow(
                [csv_text(label.text()), "", *(text.replace(",", "") for text in texts)]
            )
        writer.writerows(
            ["note", csv_text(note), *[""] * len(self._headings)] for note in self._notes
        )
        return buffer.getvalue()

    def save(self, path: str | os.PathLike, *, booktabs: bool = False) -> None:
        """Write in the format that the extension names: .txt, .md, .tex, .html or .csv."""
        suffix = Path(path).suffix.lower()
        if suffix not in FORMATS:
            raise SpecificationError(f"A table's file must end in one of {', '.join(FORMATS)}.")
        if booktabs and suffix != ".tex":
            raise SpecificationError("booktabs is for LaTeX. End the file's name in .tex.")
        write_file(
            path, self.to_latex(booktabs) if booktabs else getattr(self, f"to_{FORMATS[suffix]}")()
        )

    def __repr__(self) -> str:
        return self.to_text().rstrip("\n")

    def _repr_html_(self) -> str:
        return f"{OPENING}{self.to_html()}</div>"
