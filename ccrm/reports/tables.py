"""Several fits side by side, in text, Markdown, LaTeX, HTML or CSV."""

import csv
import html
import io
import math
import os
import re
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ccrm.errors import SpecificationError
from ccrm.estimators.methods import METHODS
from ccrm.results.exported import Exported
from ccrm.results.storage import write_file
from ccrm.results.summary import number
from momentgen.runtime import whole_number

from .markup import csv_text, latex_text, markdown_text, one_line
from .rows import Label, entries, in_words

FORMATS = {".txt": "text", ".md": "markdown", ".tex": "latex", ".html": "html", ".csv": "csv"}


def named_results(results: Any, kind: type = Exported) -> dict[str, Any]:
    """One result, a list or a mapping, by the names to show."""
    if isinstance(results, Exported):
        results = [results]
    if isinstance(results, Mapping):
        names = [
            ", ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in results
        ]
        values = list(results.values())
    else:
        values = list(results) if isinstance(results, list | tuple) else []
        names = [f"({i + 1})" for i in range(len(values))]
    if not values or not all(isinstance(value, kind) for value in values):
        raise SpecificationError(
            "Give a ccrm result, a list of them, or a dict from names to them."
        )
    if len(set(names)) < len(names):
        raise SpecificationError("Two results have the same name. Give each its own.")
    return dict(zip(names, values, strict=True))


@dataclass(frozen=True, repr=False)
class Table:
    """Made by `table`. It prints as text and shows as HTML in a notebook."""

    _headings: tuple[str, ...]
    _rows: tuple[tuple[Label, tuple[tuple[float, float] | None, ...]], ...]
    _footer: tuple[tuple[Label, tuple[str, ...]], ...]
    _notes: tuple[str, ...]
    _digits: int

    def _body(self) -> Iterator[tuple[Label, list[str]]]:
        for label, pairs in self._rows:
            yield label, ["" if p is None else number(p[0], self._digits) for p in pairs]
            shown = [p[1] if p is not None and math.isfinite(p[0]) else None for p in pairs]
            yield (
                Label(""),
                ["" if se is None else f"({number(se, self._digits)})" for se in shown],
            )

    def _grid(self) -> list[list[str]]:
        rows = [[label.text(), *cells] for label, cells in [*self._body(), *self._footer]]
        return [["", *self._headings], *rows]

    def to_text(self) -> str:
        grid = [[one_line(cell) for cell in row] for row in self._grid()]
        first, *widths = (max(map(len, column)) for column in zip(*grid, strict=True))
        lines = [
            "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip()
            for row in grid
        ]
        rule, split = "-" * (first + sum(widths) + 2 * len(widths)), -len(self._footer)
        notes = [line for note in self._notes for line in textwrap.wrap(note, max(len(rule), 70))]
        return (
            "\n".join([lines[0], rule, *lines[1:split], rule, *lines[split:], rule, *notes]) + "\n"
        )

    def to_markdown(self) -> str:
        head, *rows = ("| " + " | ".join(map(markdown_text, row)) + " |" for row in self._grid())
        rule = "| :-- |" + " --: |" * len(self._headings)
        notes = [f"\n{markdown_text(note)}" for note in self._notes]
        return "\n".join([head, rule, *rows, *notes]) + "\n"

    def to_latex(self) -> str:
        """A tabular and its notes, to go inside a table environment. It needs no package."""

        def line(label: Label, cells: Any) -> str:
            signed = (re.sub(r"(?<![\w ])-(?=\d)", "$-$", latex_text(cell)) for cell in cells)
            return " & ".join([label.latex(), *signed]) + r" \\"

        lines = [rf"\begin{{tabular}}{{l{'c' * len(self._headings)}}}", r"\hline"]
        lines += [line(Label(""), self._headings), r"\hline"]
        lines += [*(line(*row) for row in self._body()), r"\hline"]
        lines += [*(line(*row) for row in self._footer), r"\hline", r"\end{tabular}"]
        lines += [rf"\par\smallskip{{\footnotesize {latex_text(' '.join(self._notes))}\par}}"]
        return "\n".join(lines) + "\n"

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

    def to_csv(self) -> str:
        """Full precision, with each standard error in a row of its own."""
        buffer = io.StringIO()
        writer = csv.writer(buffer, lineterminator="\n")
        writer.writerow(["term", "statistic", *map(csv_text, self._headings)])
        for label, pairs in self._rows:
            for i, statistic in enumerate(("estimate", "std_error")):
                cells = (
                    "" if p is None else repr(p[i]) if math.isfinite(p[0] + p[i]) else "n/a"
                    for p in pairs
                )
                writer.writerow([csv_text(label.text()), statistic, *cells])
        for label, texts in self._footer:
            writer.writerow([label.text(), "", *(text.replace(",", "") for text in texts)])
        writer.writerows(
            ["note", csv_text(note), *[""] * len(self._headings)] for note in self._notes
        )
        return buffer.getvalue()

    def save(self, path: str | os.PathLike) -> None:
        """Write in the format that the extension names: .txt, .md, .tex, .html or .csv."""
        suffix = Path(path).suffix.lower()
        if suffix not in FORMATS:
            raise SpecificationError(f"A table's file must end in one of {', '.join(FORMATS)}.")
        write_file(path, getattr(self, f"to_{FORMATS[suffix]}")())

    def __repr__(self) -> str:
        return self.to_text().rstrip("\n")

    def _repr_html_(self) -> str:
        return self.to_html()


def table(results: Any, *, digits: int = 4, controls: bool = False) -> Table:
    """Put a result, a list of results or a dict of named results side by side.

    Categories that are not identified show as n/a, and each column's diagnostics are noted.
    With `controls`, the common coefficients are included.
    """
    named = named_results(results)
    keys: dict[Label, tuple] = {}
    columns: list[dict[Label, tuple[float, float]]] = []
    for result in named.values():
        columns.append({})
        for key, label, estimate, error in entries(result, controls):
            keys.setdefault(label, key)
            columns[-1][label] = float(estimate), float(error)
    rows = tuple(
        (label, tuple(c.get(label) for c in columns))
        for label in sorted(keys, key=keys.__getitem__)
    )
    fits = named.values()
    footer: tuple = (
        (Label("n", "n"), tuple(f"{r.nobs:,}" for r in fits)),
        (
            Label("J test, p-value"),
            tuple(f"{r.j_test.pvalue:.3f}".replace("nan", "n/a") for r in fits),
        ),
        (Label("method"), tuple(METHODS[getattr(r, "method", "gmm")].label for r in fits)),
    )
    if any(getattr(r, "loglik", None) for r in fits):
        logliks = (getattr(r, "loglik", None) for r in fits)
        footer += (
            (Label("log-likelihood"), tuple("" if v is None else f"{v:,.1f}" for v in logliks)),
        )
    notes = ["Standard errors are in parentheses; n/a means not identified, or too thin to report."]
    for name, result in named.items():
        notes += [f"{name}: {in_words(result)}."] * bool(result.diagnostics)
    if by := getattr(results, "by", ()):
        notes.insert(0, f"Columns are the groups of {', '.join(by)}.")
    for group, reason in getattr(results, "failures", {}).items():
        notes.append(f"{group} could not be fitted: {reason}")
    if ungrouped := getattr(results, "n_ungrouped", 0):
        notes.append(f"{ungrouped:,} rows have no group and were left out.")
    return Table(tuple(named), rows, footer, tuple(notes), whole_number("digits", digits, most=100))
