"""The printed summary of a result."""

import html
import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from ccrm.data.censoring import ENDS
from ccrm.estimators.methods import METHODS
from ccrm.profiles import SCALES, USUAL_ALPHA, Pieces, Profile
from ccrm.records import Diagnostic, Record, record_of

from .intervals import Quantity
from .nested import constraints_test
from .parameters import quantities_of
from .quantities import Quantities, slope_summaries
from .vectors import has_own_moments

WIDTH = 88
_CELL = 11  # its width
_MOST_CONTROLS = 20
_PROFILE_MARK = "p"  # not a star, which would read as significance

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


def _end(value: float) -> str:
    return str(value) if math.isinf(value) else number(value)


def set_text(pieces: Pieces, digits: int = 4) -> str:
    """As in "[0.1000, 0.2000] or [0.6000, inf)"."""

    def text(lower: float, upper: float) -> str:
        left = "(-inf" if math.isinf(lower) else f"[{number(lower, digits)}"
        right = "inf)" if math.isinf(upper) else f"{number(upper, digits)}]"
        return f"{left}, {right}"

    return " or ".join(text(*piece) for piece in pieces)


def estimate_cells(quantity: Quantity) -> list[str]:
    if quantity.error == 0 and quantity.profile is None:
        return [number(quantity.estimate), "(imposed)"]
    lower, upper = map(_end, quantity.ends())
    if quantity.profile is not None:
        upper = f"{upper:>{_CELL}} {_PROFILE_MARK}"
    return [number(quantity.estimate), number(quantity.error), lower, upper]


HEADINGS = ("Estimate", "Std. err.", "[95%", "interval]")


def block(title: str, headings: Sequence[str], rows: Sequence[Row]) -> Iterator[str]:
    width = max(32, len(title), *(len(name) + 2 for name, _ in rows))
    yield ""
    for name, cells in [(title, headings), *((f"  {name}", cells) for name, cells in rows)]:
        yield (name.ljust(width) + "".join(f" {cell:>{_CELL}}" for cell in cells)).rstrip()


def _indented(text: str) -> list[str]:
    return textwrap.wrap(text, WIDTH, initial_indent="  ", subsequent_indent="    ")


def _shape(label: str, pieces: Pieces, profile: Profile) -> str | None:
    """In words, a set that is not one bounded interval."""
    if pieces == [SCALES[profile.scale].ends]:
        return f"The data rule out no value of {label}."
    if len(pieces) > 1:
        return f"The set for {label} is in pieces: {set_text(pieces)}."
    if math.isinf(pieces[0][1] - pieces[0][0]):
        return f"The set for {label} is unbounded: {set_text(pieces)}."
    return None


def kinds_of_interval(profiles: Mapping[str, Profile]) -> Iterator[str]:
    """The lines that say which intervals are from profiles; none if all are Wald's."""
    if not profiles:
        return
    yield from ("", "Intervals")
    yield from _indented(
        f"Those marked {_PROFILE_MARK} are from profiles: the values that a test does not reject. "
        "Report them in place of their standard errors. The others are Wald intervals."
    )
    for label, profile in profiles.items():
        if shape := _shape(label, profile.confidence_set(USUAL_ALPHA), profile):
            yield from _indented(shape)


def findings(diagnostics: Sequence[Diagnostic]) -> Iterator[str]:
    yield from ("", "Diagnostics" if diagnostics else "Diagnostics: none")
    for finding in diagnostics:
        yield from textwrap.wrap(
            finding.message, WIDTH, initial_indent="  ! ", subsequent_indent="    "
        )


Blocks = dict[str, dict[str, Quantity]]  # by title, then by the name of the row


def _grid_blocks(fit: Quantities) -> Blocks:
    known, grid, blocks = quantities_of(fit), record_of(fit).distribution.grid, {}
    points = iter(grid.point_labels)
    for j, (name, K) in enumerate(zip(record_of(fit).layout.random, grid.K, strict=True)):
        own = [next(points) for _ in range(K)]
        rows = blocks[f"Slope on {name}"] = {f"slope {label}": known[label] for label in own}
        if K > 1:
            rows |= {f"probability {label}": known[label] for label in grid.table_labels((j,))}
            rows["mean"], rows["standard deviation"], ratio = slope_summaries(fit, j)
            rows[f"ratio {grid.ratio_label(j)}"] = ratio
    if sum(K > 1 for K in grid.K) > 1:
        tables = [axes for axes in grid.stored if len(axes) > 1]
        cells = {label: known[label] for axes in tables for label in grid.table_labels(axes)}
        blocks["Joint probabilities" if grid.joint else "Pairwise probabilities"] = cells
        value, error = fit.correlation, fit.correlation_se
        blocks["Correlation of slopes"] = {
            f"{a}, {b}": Quantity(value.loc[a, b], error.loc[a, b]) for a, b in fit.pairwise
        }
    return blocks


def _type_blocks(fit: Quantities) -> Blocks:
    known, grid, names, blocks = (
        quantities_of(fit),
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
        rows = blocks["Slopes over all types"] = {}
        for j, name in enumerate(names):
            mean, sd, _ = slope_summaries(fit, j)
            rows |= {f"mean, {name}": mean, f"standard deviation, {name}": sd}
    return blocks


def _term_blocks(fit: Quantities) -> Blocks:
    known, record = quantities_of(fit), record_of(fit)
    blocks = {
        "Log odds against type 1": {name: known[name] for name in record.odds_labels},
        "Log scale of u": {name: known[name] for name in record.scale_labels},
    }
    effects, errors = fit.share_effects, fit.share_effects_se
    if effects is not None and errors is not None:
        blocks["Average effects on the shares"] = {
            f"{term}, on type {k}": Quantity(effects.loc[k, term], errors.loc[k, term])
            for term in effects
            for k in effects.index
        }
    return blocks


def _sample(record: Record) -> Iterator[str]:
    """The rows that were used, their fixed effects, and their limits."""
    layout, dropped = record.layout, []
    if missing := record.dropped - record.lone_units:
        dropped.append(f"{missing:,} rows with missing values")
    if record.lone_units:
        dropped.append(f"{record.lone_units:,} units with one row")
    note = f" ({' and '.join(dropped)} dropped)" if dropped else ""
    yield f"Observations:  {record.nobs:,}{note}"
    if layout.absorbed:
        pairs = zip(layout.absorbed, record.effects, strict=True)
        levels = ", ".join(f"{name} ({len(own.labels):,})" for name, own in pairs)
        yield f"Fixed effects: {levels}{'; fitted within units' if layout.within else ''}"
    if layout.limits and record.mixture is not None:
        heaps = []
        for end, limit, count in zip(ENDS, layout.limits, record.mixture.censored, strict=True):
            if limit is not None:
                shown = (limit or "by row") if isinstance(limit, str) else f"{limit:.8g}"
                heaps.append(f"{count / record.nobs:.1%} at the {end} limit ({shown})")
        yield f"Censored:      {', '.join(heaps)}"


def _header(record: Record) -> Iterator[str]:
    layout, clusters = record.layout, record.clusters
    yield from (f"Categorical random coefficients, by {METHODS[record.method].title}", "=" * WIDTH)
    yield (
        f"Formula:       {layout.formula}"
        if layout.formula
        else f"Outcome:       {layout.names[0]}"
    )
    yield from _sample(record)
    units = "" if layout.unit is None else f", one type for each {layout.unit or 'unit'}"
    yield f"Specification: {record.spec.model if record.mixture else record.spec}{units}"
    if record.imposed is not None:
        imposed = "; ".join(record.imposed.texts)
        yield from textwrap.wrap(f"Imposed:       {imposed}", WIDTH, subsequent_indent=" " * 15)
    errors = "robust" if clusters is None else f"clustered ({clusters:,} clusters)"
    if layout.two_way:
        errors = f"clustered in two ways (the coarser has {clusters:,} clusters)"
    yield f"Errors:        {errors}" + f", {layout.weight_type} weights" * bool(layout.weight_type)
    if mixture := record.mixture:
        normals = len(mixture.weights)
        kind = "variance class(es) of unit" if layout.within else "normal component(s)"
        yield f"Density of u:  {normals} {kind}"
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
        cells = [(name, estimate_cells(quantity)) for name, quantity in rows.items()]
        yield from block(title, HEADINGS, cells) if rows else ()


def rows_of(names: Iterable[str], values: Iterable[float], errors: Iterable[float]) -> list[Row]:
    quantities = map(Quantity, values, errors)
    return list(zip(names, map(estimate_cells, quantities), strict=True))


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
        rows = rows_of([f"E(u^{r})" for r in powers[1:]], values, errors)
        yield from block("Moments of u", HEADINGS, rows[:1] if record.layout.within else rows)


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
    if record.spec.p > 1 and record.imposed is None:
        tests.append(("Independent slopes", fit.independence_test))
    if record.imposed is None:
        yield from ("", "Tests")
    else:
        yield from ("", "Tests, of the fit without constraints")
        tests.insert(0, ("The constraints", constraints_test(record.imposed)))
    for name, test in [*tests, (f"J test of the moment conditions{source}", record.j_test)]:
        yield from _indented(f"{name}: {test}")


def summary_of(record: Record) -> Summary:
    fit = Quantities(record)
    lines = [*_header(record), *_slopes(fit), *_controls(fit), *_moments(fit)]
    lines += [*kinds_of_interval(record.profiles), *_tests(fit)]
    return Summary("\n".join([*lines, *findings(record.diagnostics)]))
