"""The printed summary of a result."""

from __future__ import annotations

import html
import math
import textwrap
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ccrm.estimators.distribution_stage import table_axes
from ccrm.estimators.hypotheses import Diagnostic

from . import quantities as derived

if TYPE_CHECKING:
    from .result import Result

WIDTH = 88
_MOST_CONTROLS = 20

Row = tuple[str, Sequence[str]]


class Summary(str):
    """Text that a console or a notebook shows as it is."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def number(value: float, digits: int = 4) -> str:
    """Fixed decimals where they keep the leading digits, and scientific notation elsewhere."""
    if not math.isfinite(value):
        return "n/a"
    if value == 0 or 10 ** (1 - digits) <= abs(value) < 1e6:
        return f"{value:.{digits}f}"
    return f"{value:.{max(1, digits - 2)}e}"


def estimate_cells(value: float, error: float) -> list[str]:
    ends = (value - 1.959964 * error, value + 1.959964 * error)
    return [number(v) for v in (value, error, *ends)]


HEADINGS = ("Estimate", "Std. err.", "[95%", "interval]")


def block(title: str, headings: Sequence[str], rows: Sequence[Row]) -> Iterator[str]:
    width = max(32, len(title), *(len(name) + 2 for name, _ in rows))
    yield ""
    for name, cells in [(title, headings), *((f"  {name}", cells) for name, cells in rows)]:
        yield (name.ljust(width) + "".join(f" {cell:>11}" for cell in cells)).rstrip()


def findings(diagnostics: Sequence[Diagnostic]) -> Iterator[str]:
    yield from ("", "Diagnostics" if diagnostics else "Diagnostics: none")
    for finding in diagnostics:
        yield from textwrap.wrap(
            finding.message, WIDTH, initial_indent="  ! ", subsequent_indent="    "
        )


def _rows(result: Result) -> dict[str, dict[str, tuple[float, float]]]:
    """For each block's title, its labelled estimates and standard errors."""
    labels, estimates = result._parameters
    known = dict(zip(labels, zip(estimates.values, estimates.errors, strict=True), strict=True))
    K, blocks = result.K, {}
    points = iter(derived.support_labels(K))
    extras = {"mean": derived.mean, "standard deviation": derived.sd, "ratio": derived.ratio}
    values = {name: compute(result._record) for name, compute in extras.items()}
    for j, name in enumerate(result.random):
        own = [next(points) for _ in range(K[j])]
        rows = {f"slope {label}": known[label] for label in own}
        if K[j] > 1:
            rows |= {
                f"probability {label}": known[label] for label in derived.table_labels(K, (j,))
            }
            for extra, (value, error) in values.items():
                rows[f"ratio {own[-1]} / {own[0]}" if extra == "ratio" else extra] = (
                    value[j],
                    error[j],
                )
        blocks[f"Slope on {name}"] = rows
    if len(K) > 1:
        joint = result._record.distribution.joint
        tables = [axes for axes in table_axes(K, joint) if len(axes) > 1]
        cells = {label: known[label] for axes in tables for label in derived.table_labels(K, axes)}
        value, error = derived.correlation(result._record)
        for a, b in result.pairwise:
            cells[f"correlation {a}, {b}"] = value.loc[a, b], error.loc[a, b]
        blocks["Joint probabilities" if joint else "Pairwise probabilities"] = cells
    return blocks


def _header(result: Result) -> Iterator[str]:
    layout = result._record.layout
    method = "GMM" if result.gmm is None else "maximum likelihood"
    yield from (f"Categorical random coefficients, by {method}", "=" * WIDTH)
    yield (
        f"Formula:       {result.formula}" if result.formula else f"Outcome:       {result.outcome}"
    )
    dropped = f" ({result.n_dropped:,} rows with missing values dropped)" * bool(result.n_dropped)
    yield f"Observations:  {result.nobs:,}{dropped}"
    yield f"Specification: {result._record.spec}"
    errors = (
        "robust" if result.n_clusters is None else f"clustered ({result.n_clusters:,} clusters)"
    )
    yield f"Errors:        {errors}" + f", {layout.weight_type} weights" * bool(layout.weight_type)
    if mixture := result._record.mixture:
        yield (
            f"Density of u:  {len(mixture.weights)} normal component(s), "
            f"log-likelihood {mixture.loglik:,.2f}"
        )


def summarise(result: Result) -> Summary:
    lines = list(_header(result))
    beside = {} if result.gmm is None else _rows(result.gmm)
    for title, rows in _rows(result).items():
        headings = (*HEADINGS[:2], "GMM", "Std. err.") if title in beside else HEADINGS
        table: list[Row] = []
        for name, pair in rows.items():
            cells = estimate_cells(*pair)
            if title in beside:
                cells[2:] = estimate_cells(*beside[title][name])[:2]
            table.append((name, cells))
        lines += block(title, headings, table)

    def labelled(values: Sequence, errors: Sequence, names: Sequence[str]) -> list[Row]:
        return [(n, estimate_cells(v, e)) for n, v, e in zip(names, values, errors, strict=True)]

    gamma, gamma_se = derived.gamma(result._record)
    if len(gamma):
        shown = labelled(gamma, gamma_se, list(gamma.index))
        hidden = [(f"and {len(gamma) - _MOST_CONTROLS} more", ())] * (len(gamma) > _MOST_CONTROLS)
        lines += block("Common coefficients", HEADINGS, [*shown[:_MOST_CONTROLS], *hidden])
    if result.order > 1:
        own = np.ravel(result._record.spec.own_moments)
        moments, errors = (values.iloc[own] for values in derived.moments(result._record))
        names = [f"E(beta^{r}), {x}" for x in result.random for r in range(1, result.order + 1)]
        table = labelled(moments, errors, names)
        table += labelled(*derived.kappa2(result._record), [f"kappa^2, {x}" for x in result.random])
        names = [f"E(u^{r})" for r in range(2, result.order + 1)]
        table += labelled(*derived.error_moments(result._record), names)
        lines += block("Moments (of beta: unrestricted)", HEADINGS, table)

    tests = {
        f"Constant slope on {name} (one-sided)": test
        for name, test in zip(result.random, result.homogeneity_tests, strict=True)
    }
    if len(result.K) > 1:
        tests["Independent slopes"] = result.independence_test
    tests["J test of the moment conditions"] = result.j_test
    lines += ["", "Tests", *(f"  {name}: {test}" for name, test in tests.items())]
    return Summary("\n".join([*lines, *findings(result.diagnostics)]))
