"""The printed summary of a result."""

import html
import math
import textwrap
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ccrm.estimators.methods import METHODS
from ccrm.records import Diagnostic, Record, record_of

from .parameters import parameters_of
from .quantities import Quantities
from .vectors import has_own_moments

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
    if error == 0:
        return [number(value), "(imposed)"]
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


Blocks = dict[str, dict[str, tuple[float, float]]]  # labelled estimates and errors, by title


def _known(fit: Quantities) -> dict[str, tuple[float, float]]:
    labels, estimates = parameters_of(fit)
    return dict(zip(labels, zip(estimates.values, estimates.errors, strict=True), strict=True))


def _grid_blocks(fit: Quantities) -> Blocks:
    known, grid, blocks = _known(fit), record_of(fit).distribution.grid, {}
    points = iter(grid.point_labels)
    for j, (name, K) in enumerate(zip(record_of(fit).layout.random, grid.K, strict=True)):
        own = [next(points) for _ in range(K)]
        rows = blocks[f"Slope on {name}"] = {f"slope {label}": known[label] for label in own}
        if K > 1:
            rows |= {f"probability {label}": known[label] for label in grid.table_labels((j,))}
            rows["mean"] = fit.mean[j], fit.mean_se[j]
            rows["standard deviation"] = fit.sd[j], fit.sd_se[j]
            rows[f"ratio {own[-1]} / {own[0]}"] = fit.ratio[j], fit.ratio_se[j]
    if sum(K > 1 for K in grid.K) > 1:
        tables = [axes for axes in grid.stored if len(axes) > 1]
        cells = {label: known[label] for axes in tables for label in grid.table_labels(axes)}
        blocks["Joint probabilities" if grid.joint else "Pairwise probabilities"] = cells
        value, error = fit.correlation, fit.correlation_se
        blocks["Correlation of slopes"] = {
            f"{a}, {b}": (value.loc[a, b], error.loc[a, b]) for a, b in fit.pairwise
        }
    return blocks


def _type_blocks(fit: Quantities) -> Blocks:
    known, grid, names, blocks = (
        _known(fit),
        record_of(fit).distribution.grid,
        record_of(fit).layout.random,
        {},
    )
    labels, roles = (
        list(known),
        ["intercept"] * grid.intercept + [f"slope on {name}" for name in names],
    )
    for k, places in enumerate(grid.places.cells, 1):
        rows = {f"share, pi_{k}": known[f"pi_{k}"]} if grid.types > 1 else {}
        rows |= {
            f"{role}, {labels[i]}": known[labels[i]] for role, i in zip(roles, places, strict=True)
        }
        if record_of(fit).type_sd_labels:
            rows[f"s.d. of u, u_sd_{k}"] = known[f"u_sd_{k}"]
        blocks[f"Type {k}"] = rows
    if grid.types > 1:
        means, sds = zip(fit.mean, fit.mean_se, strict=True), zip(fit.sd, fit.sd_se, strict=True)
        rows = blocks["Slopes over all types"] = {}
        for name, mean, sd in zip(names, means, sds, strict=True):
            rows |= {f"mean, {name}": mean, f"standard deviation, {name}": sd}
    return blocks


def _term_blocks(fit: Quantities) -> Blocks:
    known, record = _known(fit), record_of(fit)
    blocks = {
        "Log odds against type 1": {name: known[name] for name in record.odds_labels},
        "Log scale of u": {name: known[name] for name in record.scale_labels},
    }
    effects, errors = fit.share_effects, fit.share_effects_se
    if effects is not None and errors is not None:
        blocks["Average effects on the shares"] = {
            f"{term}, on type {k}": (effects.loc[k, term], errors.loc[k, term])
            for term in effects
            for k in effects.index
        }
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
    units = "" if layout.unit is None else f", one type for each {layout.unit or 'unit'}"
    yield f"Specification: {record.spec.model if record.mixture else record.spec}{units}"
    errors = "robust" if clusters is None else f"clustered ({clusters:,} clusters)"
    yield f"Errors:        {errors}" + f", {layout.weight_type} weights" * bool(layout.weight_type)
    if mixture := record.mixture:
        normals = len(mixture.weights)
        yield f"Density of u:  {normals} normal component(s)"
        bic = mixture.n_parameters * math.log(record.nobs) - 2 * mixture.loglik
        sure = (
            f", entropy {mixture.entropy:.2f}" if mixture.entropy and record.spec.most > 1 else ""
        )
        yield f"Fit:           log-likelihood {mixture.loglik:,.2f}, BIC {bic:,.1f}{sure}"


def _slopes(fit: Quantities) -> Iterator[str]:
    blocks = (_type_blocks if record_of(fit).distribution.grid.types else _grid_blocks)(
        fit
    ) | _term_blocks(fit)
    for title, rows in blocks.items():
        cells = [(name, estimate_cells(*pair)) for name, pair in rows.items()]
        yield from block(title, HEADINGS, cells) if rows else ()


def rows_of(names: Iterable[str], values: Iterable[float], errors: Iterable[float]) -> list[Row]:
    return [(n, estimate_cells(v, e)) for n, v, e in zip(names, values, errors, strict=True)]


def _controls(fit: Quantities) -> Iterator[str]:
    rows = rows_of(fit.gamma.index, fit.gamma, fit.gamma_se)
    if len(rows) > _MOST_CONTROLS:
        rows[_MOST_CONTROLS:] = [(f"and {len(rows) - _MOST_CONTROLS} more", ())]
    yield from block("Common coefficients", HEADINGS, rows) if rows else ()


def _moments(fit: Quantities) -> Iterator[str]:
    """The likelihood's moments of beta only repeat its categories."""
    record, rows = record_of(fit), []
    spec, names, powers = record.spec, record.layout.random, range(1, record.spec.order + 1)
    if spec.order > 1 and not has_own_moments(record):
        own, labels = (
            np.ravel(spec.own_moments),
            [f"E(beta^{r}), {x}" for x in names for r in powers],
        )
        rows = rows_of(labels, fit.moments.iloc[own], fit.moments_se.iloc[own])
        rows += rows_of([f"kappa^2, {x}" for x in names], fit.kappa2, fit.kappa2_se)
        yield from block("Free moments of beta" + " (by GMM)" * record.borrowed, HEADINGS, rows)
    if spec.order > 1:
        values, errors = (
            fit.error_moments.to_numpy(copy=True),
            fit.error_moments_se.to_numpy(copy=True),
        )
        if record.mixture and len(record.mixture.weights) == 1:
            values[1::2] = errors[1::2] = 0.0  # one normal is symmetric
        yield from block(
            "Moments of u", HEADINGS, rows_of([f"E(u^{r})" for r in powers[1:]], values, errors)
        )


def _tests(fit: Quantities) -> Iterator[str]:
    record, own = record_of(fit), has_own_moments(record_of(fit))
    source = (
        " (by GMM)" if record.borrowed else " (by optimal GMM)" * (own and not record.j_test.reason)
    )
    kind = source if record.borrowed else "" if own else " (one-sided)"
    tests = [("One type (likelihood ratio)", record.types_test)] if record.types_test else []
    for name, test, K in zip(
        record.layout.random, record.homogeneity_tests, record.spec.K, strict=True
    ):
        tests += [(f"Constant slope on {name}{kind}", test)] * (K > 1 or not own)
    tests += [("Independent slopes", fit.independence_test)] * (record.spec.p > 1)
    yield from ("", "Tests")
    for name, test in [*tests, (f"J test of the moment conditions{source}", record.j_test)]:
        yield from textwrap.wrap(
            f"{name}: {test}", WIDTH, initial_indent="  ", subsequent_indent="    "
        )


def summary_of(record: Record) -> Summary:
    fit = Quantities(record)
    lines = [*_header(record), *_slopes(fit), *_controls(fit), *_moments(fit), *_tests(fit)]
    return Summary("\n".join([*lines, *findings(record.diagnostics)]))
