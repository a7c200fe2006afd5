"""The printed summary of a result."""

import html
import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ccrm.estimators.methods import METHODS
from ccrm.records import Diagnostic, Record, table_axes

from .labels import support_labels, table_labels
from .quantities import Quantities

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


def _slope_blocks(fit: Quantities) -> dict[str, dict[str, tuple[float, float]]]:
    """For each block's title, its labelled estimates and standard errors."""
    (labels, estimates), K, joint = fit._parameters, fit._fitted.K, fit._fitted.joint
    known = dict(zip(labels, zip(estimates.values, estimates.errors, strict=True), strict=True))
    points, blocks = iter(support_labels(K)), {}
    for j, name in enumerate(fit._record.layout.random):
        own = [next(points) for _ in range(K[j])]
        rows = blocks[f"Slope on {name}"] = {f"slope {label}": known[label] for label in own}
        if K[j] > 1:
            rows |= {f"probability {label}": known[label] for label in table_labels(K, (j,))}
            rows["mean"] = fit.mean[j], fit.mean_se[j]
            rows["standard deviation"] = fit.sd[j], fit.sd_se[j]
            rows[f"ratio {own[-1]} / {own[0]}"] = fit.ratio[j], fit.ratio_se[j]
    if len(K) > 1:
        tables = [axes for axes in table_axes(K, joint) if len(axes) > 1]
        cells = {label: known[label] for axes in tables for label in table_labels(K, axes)}
        for a, b in fit.pairwise:
            cells[f"correlation {a}, {b}"] = fit.correlation.loc[a, b], fit.correlation_se.loc[a, b]
        blocks["Joint probabilities" if joint else "Pairwise probabilities"] = cells
    return blocks


def _header(record: Record) -> Iterator[str]:
    layout, clusters = record.layout, record.clusters
    yield from (f"Categorical random coefficients, by {METHODS[record.method].title}", "=" * WIDTH)
    yield (
        f"Formula:       {layout.formula}"
        if layout.formula
        else f"Outcome:       {layout.names[0]}"
    )
    dropped = f" ({record.dropped:,} rows with missing values dropped)" * bool(record.dropped)
    yield f"Observations:  {record.nobs:,}{dropped}"
    yield f"Specification: {record.spec}"
    errors = "robust" if clusters is None else f"clustered ({clusters:,} clusters)"
    yield f"Errors:        {errors}" + f", {layout.weight_type} weights" * bool(layout.weight_type)
    if mixture := record.mixture:
        normals = len(mixture.weights)
        yield f"Density of u:  {normals} normal component(s), log-likelihood {mixture.loglik:,.2f}"


def _slopes(fit: Quantities) -> Iterator[str]:
    beside = {} if fit._record.gmm is None else _slope_blocks(Quantities(fit._record.gmm))
    for title, rows in _slope_blocks(fit).items():
        table = {name: estimate_cells(*pair) for name, pair in rows.items()}
        for name, pair in beside.get(title, {}).items():
            table[name][2:] = estimate_cells(*pair)[:2]
        headings = (*HEADINGS[:2], "GMM", "Std. err.") if title in beside else HEADINGS
        yield from block(title, headings, list(table.items()))


def rows_of(names: Iterable[str], values: Iterable[float], errors: Iterable[float]) -> list[Row]:
    return [(n, estimate_cells(v, e)) for n, v, e in zip(names, values, errors, strict=True)]


def _controls(fit: Quantities) -> Iterator[str]:
    rows = rows_of(fit.gamma.index, fit.gamma, fit.gamma_se)
    if len(rows) > _MOST_CONTROLS:
        rows[_MOST_CONTROLS:] = [(f"and {len(rows) - _MOST_CONTROLS} more", ())]
    yield from block("Common coefficients", HEADINGS, rows) if rows else ()


def _moments(fit: Quantities) -> Iterator[str]:
    spec, names = fit._record.spec, fit._record.layout.random
    if spec.order > 1:
        own, powers = np.ravel(spec.own_moments), range(1, spec.order + 1)
        labels = [f"E(beta^{r}), {x}" for x in names for r in powers]
        rows = rows_of(labels, fit.moments.iloc[own], fit.moments_se.iloc[own])
        rows += rows_of([f"kappa^2, {x}" for x in names], fit.kappa2, fit.kappa2_se)
        rows += rows_of([f"E(u^{r})" for r in powers[1:]], fit.error_moments, fit.error_moments_se)
        yield from block("Moments (of beta: unrestricted)", HEADINGS, rows)


def _tests(fit: Quantities) -> Iterator[str]:
    record = fit._record
    yield from ("", "Tests")
    for name, test in zip(record.layout.random, record.homogeneity_tests, strict=True):
        yield f"  Constant slope on {name} (one-sided): {test}"
    if record.spec.p > 1:
        yield f"  Independent slopes: {fit.independence_test}"
    yield f"  J test of the moment conditions: {record.j_test}"


def summary_of(record: Record) -> Summary:
    fit = Quantities(record)
    lines = [*_header(record), *_slopes(fit), *_controls(fit), *_moments(fit), *_tests(fit)]
    return Summary("\n".join([*lines, *findings(record.diagnostics)]))
