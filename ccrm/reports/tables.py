"""Several fits side by side, in the form of the paper's returns-to-education table."""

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
from typing import Any, NamedTuple

from ccrm.errors import SpecificationError
from ccrm.estimators.methods import METHODS
from ccrm.results.result import Result
from ccrm.results.storage import write_file
from ccrm.results.summary import number
from momentgen.runtime import whole_number

from .markup import csv_text, latex_text, markdown_text, one_line

FORMATS = {".txt": "text", ".md": "markdown", ".tex": "latex", ".html": "html", ".csv": "csv"}
# Where one of these holds, a slope's categories are not identified and print as n/a.
_NO_CATEGORIES = ("no_heterogeneity", "invalid_moments", "nearly_empty_category", "not_converged")


class _Label(NamedTuple):
    """`plain` and `math` are ours. `of` is the user's text, and is always escaped."""

    plain: str
    math: str = ""
    of: str = ""

    def text(self) -> str:
        return ", ".join(filter(None, [self.plain, self.of]))

    def latex(self) -> str:
        ours = f"${self.math}$" if self.math else latex_text(self.plain)
        return ", ".join(filter(None, [ours, latex_text(self.of)]))


def named_results(results: Any) -> dict[str, Result]:
    """One result, a list or a mapping, by the names to show."""
    if isinstance(results, Result):
        results = [results]
    if isinstance(results, Mapping):
        names = [
            ", ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in results
        ]
        values = list(results.values())
    else:
        values = list(results) if isinstance(results, list | tuple) else []
        names = [f"({i + 1})" for i in range(len(values))]
    if not values or not all(isinstance(value, Result) for value in values):
        raise SpecificationError(
            "Give a ccrm result, a list of them, or a dict from names to them."
        )
    if len(set(names)) < len(names):
        raise SpecificationError("Two results have the same name. Give each its own.")
    return dict(zip(names, values, strict=True))


def has_categories(result: Result, j: int) -> bool:
    """Whether slope j's points and probabilities are fit to print."""
    name, record = repr(result.random[j]), result._record
    return not record.distribution.collapsed[j] and not any(
        d.code in _NO_CATEGORIES and (name in d.message or d.code == "not_converged")
        for d in result.diagnostics
    )


def _entries(result: Result, controls: bool) -> Iterator[tuple[tuple, _Label, float, float]]:
    """(sort key, label, estimate, standard error) for each row."""
    several = len(result.K) > 1
    for j, (name, K) in enumerate(zip(result.random, result.K, strict=True)):
        of, shown = name * several, 1.0 if has_categories(result, j) else math.nan
        marks = "LH" if K == 2 else [str(k + 1) for k in range(K)]
        for k, mark in enumerate(marks if K > 1 else ()):
            if K > 2 or k == 0:
                label = (
                    _Label("pi", r"\pi", of) if K == 2 else _Label(f"pi_{mark}", rf"\pi_{mark}", of)
                )
                yield (j, 0, mark), label, result.marginals[j][k] * shown, result.marginals_se[j][k]
            label = _Label(f"b_{mark}", f"b_{mark}", of)
            yield (j, 1, K > 2, k), label, result.support[j][k] * shown, result.support_se[j][k]
        if K > 1:
            text = f"b_{marks[-1]} / b_{marks[0]}"
            yield (j, 2, K), _Label(text, text, of), result.ratio[j] * shown, result.ratio_se[j]
        yield (j, 3), _Label("mean", r"\mathrm{E}(\beta)", of), result.mean[j], result.mean_se[j]
        if K > 1:
            yield (
                (j, 4),
                _Label("s.d.", r"\mathrm{s.d.}(\beta)", of),
                result.sd[j] * shown,
                result.sd_se[j],
            )
    value, error = result.correlation, result.correlation_se
    for a, b in result.pairwise:
        usable = all(has_categories(result, result.random.index(name)) for name in (a, b))
        label = _Label("correlation", "", f"{a}, {b}")
        yield (100,), label, value.loc[a, b] if usable else math.nan, error.loc[a, b]
    if controls:
        for (name, estimate), se in zip(result.gamma.items(), result.gamma_se, strict=True):
            yield (101,), _Label("", "", str(name)), estimate, se


@dataclass(frozen=True, repr=False)
class Table:
    """Made by `table`. It prints as text and shows as HTML in a notebook."""

    _headings: tuple[str, ...]
    _rows: tuple[tuple[_Label, tuple[tuple[float, float] | None, ...]], ...]
    _footer: tuple[tuple[_Label, tuple[str, ...]], ...]
    _notes: tuple[str, ...]
    _digits: int

    def _body(self) -> Iterator[tuple[_Label, list[str]]]:
        for label, pairs in self._rows:
            yield label, ["" if p is None else number(p[0], self._digits) for p in pairs]
            shown = [p[1] if p is not None and math.isfinite(p[0]) else None for p in pairs]
            yield (
                _Label(""),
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

        def line(label: _Label, cells: Any) -> str:
            signed = (re.sub(r"(?<![\w ])-(?=\d)", "$-$", latex_text(cell)) for cell in cells)
            return " & ".join([label.latex(), *signed]) + r" \\"

        lines = [rf"\begin{{tabular}}{{l{'c' * len(self._headings)}}}", r"\hline"]
        lines += [line(_Label(""), self._headings), r"\hline"]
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
    keys: dict[_Label, tuple] = {}
    columns: list[dict[_Label, tuple[float, float]]] = []
    for result in named.values():
        columns.append({})
        for key, label, estimate, error in _entries(result, controls):
            keys.setdefault(label, key)
            columns[-1][label] = float(estimate), float(error)
    rows = tuple(
        (label, tuple(c.get(label) for c in columns))
        for label in sorted(keys, key=keys.__getitem__)
    )
    fits = named.values()
    footer = (
        (_Label("n", "n"), tuple(f"{r.nobs:,}" for r in fits)),
        (
            _Label("J test, p-value"),
            tuple(f"{r.j_test.pvalue:.3f}".replace("nan", "n/a") for r in fits),
        ),
        (_Label("method"), tuple(METHODS[r.method].label for r in fits)),
    )
    notes = ["Standard errors are in parentheses; n/a means not identified, or too thin to report."]
    for name, result in named.items():
        if codes := dict.fromkeys(
            d.code.replace("_", " ").replace("j test", "J test") for d in result.diagnostics
        ):
            notes.append(f"{name}: {', '.join(codes)}.")
    for group, reason in getattr(results, "failures", {}).items():
        notes.append(f"{group} could not be fitted: {reason}")
    if ungrouped := getattr(results, "n_ungrouped", 0):
        notes.append(f"{ungrouped:,} rows have no group and were left out.")
    return Table(tuple(named), rows, footer, tuple(notes), whole_number("digits", digits, most=100))
