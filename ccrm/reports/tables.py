"""Several fits side by side, in text, Markdown, LaTeX, HTML or CSV."""

import csv
import html
import io
import math
import os
import re
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ccrm.errors import SpecificationError
from ccrm.estimators.methods import METHODS
from ccrm.profiles import Pieces
from ccrm.results.display import OPENING
from ccrm.results.exported import Exported
from ccrm.results.result import Result
from ccrm.results.storage import write_file
from ccrm.results.summary import number, set_text
from momentgen.runtime import whole_number

from .markup import csv_text, latex_text, markdown_text, one_line
from .rows import Label, entries, in_words

FORMATS = {".txt": "text", ".md": "markdown", ".tex": "latex", ".html": "html", ".csv": "csv"}
_CSV_ROWS = ("estimate", "std_error", "profile_lower", "profile_upper")


def _latex_cell(cell: str) -> str:
    """With true minus signs, and the symbol for an infinite end."""
    text = re.sub(r"((?<![\w ])|(?<=, ))-(?=\d)", "$-$", latex_text(cell))
    return text.replace("(-inf,", r"($-\infty$,").replace(", inf)", r", $\infty$)")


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
    # The 95% sets from profiles, by row and column. Older pickles have none.
    _sets: tuple[tuple[Label, int, Pieces], ...] = ()

    def _sets_of(self, label: Label) -> dict[int, Pieces]:
        return {column: pieces for row, column, pieces in self._sets if row == label}

    def _beneath(self, pair: tuple[float, float] | None, pieces: Pieces | None) -> str:
        """What stands under an estimate: the set from its profile, or else its standard error."""
        if pieces is not None:
            return set_text(pieces, self._digits)
        if pair is None or not math.isfinite(pair[0]):
            return ""
        return "(imposed)" if pair[1] == 0 else f"({number(pair[1], self._digits)})"

    def _body(self) -> Iterator[tuple[Label, list[str]]]:
        for label, pairs in self._rows:
            sets = self._sets_of(label)
            yield label, ["" if p is None else number(p[0], self._digits) for p in pairs]
            yield Label(""), [self._beneath(pair, sets.get(k)) for k, pair in enumerate(pairs)]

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
            return " & ".join([label.latex(), *map(_latex_cell, cells)]) + r" \\"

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

    def _csv_rows(
        self, label: Label, pairs: Sequence[tuple[float, float] | None]
    ) -> dict[str, list[str]]:
        sets = self._sets_of(label)
        rows = {name: [""] * len(pairs) for name in _CSV_ROWS[: 4 if sets else 2]}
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
        writer.writerow(["term", "statistic", *map(csv_text, self._headings)])
        for label, pairs in self._rows:
            for statistic, cells in self._csv_rows(label, pairs).items():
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
        return f"{OPENING}{self.to_html()}</div>"


def table(results: Any, *, digits: int = 4, controls: bool = False) -> Table:
    """Put a result, a list of results or a dict of named results side by side.

    Categories that are not identified show as n/a, and each column's diagnostics are noted.
    A 95% set from a profile stands in place of its standard error. With `controls`, the common
    coefficients are included.
    """
    named = named_results(results)
    keys: dict[Label, tuple] = {}
    columns: list[dict[Label, tuple[float, float]]] = [{} for _ in named]
    sets = []
    # Systems come last, so that they can take the rows of the built-in fits.
    in_turn = sorted(enumerate(named.values()), key=lambda pair: not isinstance(pair[1], Result))
    for k, result in in_turn:
        for key, label, quantity in entries(result, controls, tuple(keys)):
            keys.setdefault(label, key)
            error = math.nan if quantity.error_misleads else quantity.error
            columns[k][label] = float(quantity.estimate), float(error)
            if quantity.profile is not None:
                sets.append((label, k, quantity.confidence_set()))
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
    if sets:
        notes.append("Brackets hold 95% sets from profiles, in place of standard errors.")
    for name, result in named.items():
        if imposed := getattr(result, "constraints", ()):
            notes.append(f"{name} imposes {'; '.join(imposed)}.")
        notes += [f"{name}: {in_words(result)}."] * bool(result.diagnostics)
    if by := getattr(results, "by", ()):
        notes.insert(0, f"Columns are the groups of {', '.join(by)}.")
    for group, reason in getattr(results, "failures", {}).items():
        notes.append(f"{group} could not be fitted: {reason}")
    if ungrouped := getattr(results, "n_ungrouped", 0):
        notes.append(f"{ungrouped:,} rows have no group and were left out.")
    digits = whole_number("digits", digits, most=100)
    return Table(tuple(named), rows, footer, tuple(notes), digits, tuple(sets))
