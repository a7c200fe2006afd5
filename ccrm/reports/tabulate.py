"""From results to a `Table`: which rows and columns it has, and its notes."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ccrm.errors import SpecificationError, choose
from ccrm.estimators.methods import METHODS
from ccrm.records import record_of
from ccrm.results.exported import Exported
from ccrm.results.intervals import Quantity
from ccrm.results.result import Result
from ccrm.results.type_means import ASSUMED, TypeMeans, pvalues_by_row
from momentgen.runtime import whole_number

from .rows import Entry, Label, entries, entries_by_type, in_words
from .tables import Table

if TYPE_CHECKING:
    import pandas as pd

_STARS = {0.01: "***", 0.05: "**", 0.1: "*"}
# These cannot be negative, or are ratios, so a test of zero says nothing.
_UNSTARRED = re.compile(r"(pi|lambda|u_sd|sigma)_.*|share|s\.d\. of u|standard deviation|.* / .*")
Footer = list[tuple[Label, tuple[str, ...]]]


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


class _Cell(NamedTuple):
    label: Label
    column: int
    quantity: Quantity


class _Body(NamedTuple):
    """What is tabulated, before its rows are chosen."""

    headings: list[str]
    labels: list[Label]
    cells: list[_Cell]
    footer: Footer
    notes: list[str]
    groups: tuple[str, ...] = ()
    texts: tuple[tuple[Label, int, str], ...] = ()


def table(
    results: Any,
    *,
    digits: int = 4,
    controls: bool = False,
    by_type: bool = False,
    keep: Sequence[str] | None = None,
    rename: Mapping[str, str] | None = None,
    stars: bool = False,
) -> Table:
    """Put a result, a list of results or a dict of named results side by side; or a `TypeMeans`.

    Categories that are not identified show as n/a, and each column's diagnostics are noted.
    A 95% set from a profile stands in place of its standard error.

    Args:
        controls: Whether the common coefficients are included.
        by_type: Whether each type has a column, and each term a row.
        keep: The rows to show, in this order, by the names that they print with. A term's name
            stands for all the rows that have it.
        rename: New names for rows, or for terms wherever they stand.
        stars: Whether to mark estimates that differ from zero at 10%, 5% and 1%.
    """
    digits = whole_number("digits", digits, most=100)
    if isinstance(results, TypeMeans):
        body = _of_type_means(results)
    else:
        body = _of_fits(results, controls, by_type)
    labels = body.labels if keep is None else _kept(body.labels, keep)
    every = [*body.labels, *(Label("", "", label.of) for label, _ in body.footer if label.of)]
    shown = dict(zip(labels, _renamed(labels, rename or {}, every), strict=True))
    cells = [cell for cell in body.cells if cell.label in shown]

    pairs = {}
    for label, column, quantity in cells:
        error = math.nan if quantity.error_misleads else quantity.error
        pairs[label, column] = float(quantity.estimate), float(error)
    columns = range(len(body.headings))
    rows = tuple((shown[label], tuple(pairs.get((label, k)) for k in columns)) for label in labels)
    sets = [(shown[own], k, q.confidence_set()) for own, k, q in cells if q.profile is not None]
    notes = list(body.notes)
    if sets:
        notes.insert(1, "Brackets hold 95% sets from profiles, in place of standard errors.")
    marks = [(shown[cell.label], cell.column, _stars(cell)) for cell in cells] if stars else []
    if stars:
        notes.insert(1, "One, two and three stars mark a difference from zero at 10%, 5% and 1%.")
    if by := getattr(results, "by", ()):
        notes.insert(0, f"Columns are the groups of {', '.join(by)}.")
    texts = tuple((shown[label], k, text) for label, k, text in body.texts if label in shown)
    footer = [
        (own._replace(of=(rename or {}).get(own.of, own.of)), row) for own, row in body.footer
    ]
    parts = tuple(body.headings), rows, tuple(footer), tuple(notes)
    return Table(*parts, digits, tuple(sets), tuple(marks), body.groups, texts)


def table_of_sets(sets: "pd.DataFrame", notes: Sequence[str], digits: int) -> Table:
    """From `SlopeBounds.table`, with a column for each term."""
    terms = list(sets.index.unique("term"))
    labels = [Label(name) for name in sets.index.unique("quantity")]
    cells = tuple(
        (label, k, [(lower, upper)])
        for k, term in enumerate(terms)
        for label, (lower, upper) in zip(labels, sets.loc[term].to_numpy().tolist(), strict=True)
    )
    rows = tuple((label, (None,) * len(terms)) for label in labels)
    return Table(
        tuple(terms), rows, (), tuple(notes), whole_number("digits", digits, most=100), cells
    )


def _stars(cell: _Cell) -> str:
    if _UNSTARRED.fullmatch(cell.label.plain) or cell.label.of.startswith("sd["):
        return ""
    pvalue = cell.quantity.pvalue if math.isfinite(cell.quantity.estimate) else math.nan
    return next((mark for level, mark in _STARS.items() if pvalue < level), "")


def _names_of(labels: Iterable[Label]) -> list[str]:
    return list(
        dict.fromkeys(name for own in labels for name in (own.text(), own.plain, own.of) if name)
    )


def _kept(labels: list[Label], keep: Sequence[str]) -> list[Label]:
    found: list[Label] = []
    for name in [keep] if isinstance(keep, str) else keep:
        choose("A row in keep", name, _names_of(labels))
        whole = [label for label in labels if label.text() == name]
        found += whole or [label for label in labels if name in (label.plain, label.of)]
    return list(dict.fromkeys(found))


def _renamed(labels: list[Label], rename: Mapping[str, str], every: list[Label]) -> list[Label]:
    """A new name is the user's text, and is escaped as such."""
    if not (isinstance(rename, Mapping) and all(isinstance(new, str) for new in rename.values())):
        raise SpecificationError('rename must map names to names, as in {"educ": "Schooling"}.')
    inner = [match[1] for label in every if (match := re.fullmatch(r"\w+[\[(](.+)[\])]", label.of))]
    for name in rename:
        choose("A row in rename", name, [*_names_of(every), *inner])

    def term(text: str) -> str:
        match = re.fullmatch(r"(share_\d+\[|scale\[|sd\[|residual\()(.+)([\])])", text)
        if match and text not in rename:
            return match[1] + term(match[2]) + match[3]
        return rename.get(text, text)

    found = []
    for label in labels:
        if label.plain and label.text() in rename:
            found.append(Label(rename[label.text()]))
        elif label.plain in rename:
            found.append(Label(rename[label.plain], "", term(label.of)))
        else:
            found.append(label._replace(of=term(label.of)))
    if len({label.text() for label in found}) < len({label.text() for label in labels}):
        raise SpecificationError("rename gives two rows the same name. Give each its own.")
    return found


def _of_type_means(found: TypeMeans) -> _Body:
    labels = [Label("", "", str(name)) for name in found.means.index]
    means, errors = found.means.to_numpy(), found.std_errors.to_numpy()
    cells = [
        _Cell(labels[j], k, Quantity(means[j, k], errors[j, k])) for j, k in np.ndindex(means.shape)
    ]
    headings = [*(f"Type {k}" for k in found.means.columns), "p, equal"]
    pvalues = zip(labels, pvalues_by_row(found), strict=True)
    notes = [f"Means are corrected for misclassification, with standard errors beneath. {ASSUMED}"]
    if found.diagnostics:
        notes.append(f"The fit: {in_words(found)}.")
    texts = tuple((label, len(headings) - 1, text) for label, text in pvalues)
    return _Body(headings, labels, cells, [], notes, texts=texts)


def _of_fits(results: Any, controls: bool, by_type: bool) -> _Body:
    named = named_results(results)
    keys: dict[Label, tuple] = {}
    by_fit: dict[str, list[tuple[int, Entry]]] = {}
    # Systems come last, so that they can take the rows of the built-in fits.
    for name, result in sorted(named.items(), key=lambda pair: not isinstance(pair[1], Result)):
        if by_type:
            by_fit[name] = list(entries_by_type(result, controls))
        else:
            by_fit[name] = [(0, entry) for entry in entries(result, controls, tuple(keys))]
        for _, (key, label, _) in by_fit[name]:
            keys.setdefault(label, key)

    headings: list[str] = []
    cells, groups, widths = [], [], []
    for name in named:
        widths.append(1 + max((k for k, _ in by_fit[name]), default=0))
        cells += [_Cell(label, len(headings) + k, q) for k, (_, label, q) in by_fit[name]]
        if by_type:
            headings += [f"Type {k + 1}" for k in range(widths[-1])] if widths[-1] > 1 else ["All"]
            groups += [name] * widths[-1]
        else:
            headings.append(name)
    footer = []
    for label, texts in _footer(list(named.values())):
        padded = ([text, *[""] * (width - 1)] for text, width in zip(texts, widths, strict=True))
        footer.append((label, tuple(chain(*padded))))
    has_gaps = len(cells) < len(keys) * len(headings)
    notes = list(_notes(named, results, by_type and has_gaps))
    spanning = tuple(groups) if len(named) > 1 else ()
    return _Body(headings, sorted(keys, key=keys.__getitem__), cells, footer, notes, spanning)


def _footer(fits: list[Any]) -> Iterator[tuple[Label, list[str]]]:
    """A text for each fit, in each row."""
    absorbed = [record_of(r).layout.absorbed if isinstance(r, Result) else () for r in fits]
    for name in dict.fromkeys(name for own in absorbed for name in own):
        yield Label("fixed effects", "", name), ["yes" if name in own else "no" for own in absorbed]
    stages = [getattr(r, "first_stage_f", {}) for r in fits]
    for name in dict.fromkeys(name for own in stages for name in own):
        yield (
            Label("first-stage F", "", name),
            [f"{own[name]:,.1f}" if name in own else "" for own in stages],
        )
    yield Label("n", "n"), [f"{r.nobs:,}" for r in fits]
    yield Label("J test, p-value"), [f"{r.j_test.pvalue:.3f}".replace("nan", "n/a") for r in fits]
    yield Label("method"), [METHODS[getattr(r, "method", "gmm")].label for r in fits]
    if any(logliks := [getattr(r, "loglik", None) for r in fits]):
        yield Label("log-likelihood"), ["" if own is None else f"{own:,.1f}" for own in logliks]


def _notes(named: Mapping[str, Any], results: Any, has_common_rows: bool) -> Iterator[str]:
    yield "Standard errors are in parentheses; n/a means not identified, or too thin to report."
    if has_common_rows:
        yield "An estimate that is common to the types stands in the first one's column."
    for name, result in named.items():
        if imposed := getattr(result, "constraints", ()):
            yield f"{name} imposes {'; '.join(imposed)}."
        if result.diagnostics:
            yield f"{name}: {in_words(result)}."
    for group, reason in getattr(results, "failures", {}).items():
        yield f"{group} could not be fitted: {reason}"
    if ungrouped := getattr(results, "n_ungrouped", 0):
        yield f"{ungrouped:,} rows have no group and were left out."
