"""The printed summary of a result."""

import math
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence

import numpy as np

from ccrm.data.censoring import ENDS
from ccrm.data.sample import Layout
from ccrm.estimators.hypotheses import is_by_placebo
from ccrm.estimators.methods import METHODS
from ccrm.grid import INTERCEPT
from ccrm.options import AR1, INDEPENDENT
from ccrm.profiles import SCALES, USUAL_ALPHA, Pieces, Profile
from ccrm.records import DEGENERATE, Diagnostic, Record, record_of

from .display import CELL, WIDTH, Blocks, Facts, Heading, Notes, Row, Text
from .display import Summary as Summary  # where earlier pickles look for it
from .first_stages import exogeneity_test
from .imposed import constraints_test
from .intervals import Quantity
from .parameters import quantities_of
from .quantities import OVER_ALL, Quantities, slope_summaries
from .vectors import has_own_moments

MOST_SLOPES_IN_TURN = 6  # with more, types stand in columns, and the pairs of slopes are not shown
_MOST_CONTROLS = 20
_SMALLEST = {1: 0.5, 2: 10.0}  # in the last decimal, of a value that shows so many digits
_IMPOSED_WIDTH = WIDTH - len("Specification: ")
_PROFILE_MARK = "p"  # not a star, which would read as significance


def number(value: float, digits: int = 4, leading: int = 2) -> str:
    """Fixed decimals where they keep this many `leading` digits; else scientific notation."""
    if not math.isfinite(value):
        return "n/a"
    if value == 0 or _SMALLEST[leading] * 10**-digits <= abs(value) < 1e6:
        return f"{value:.{digits}f}"
    return f"{value:.{max(1, digits - 2)}e}"


def _end(value: float) -> str:
    return str(value) if math.isinf(value) else number(value)


def set_text(pieces: Pieces, digits: int = 4, leading: int = 2) -> str:
    """As in "[0.1000, 0.2000] or [0.6000, inf)"."""

    def text(lower: float, upper: float) -> str:
        left = "(-inf" if math.isinf(lower) else f"[{number(lower, digits, leading)}"
        right = "inf)" if math.isinf(upper) else f"{number(upper, digits, leading)}]"
        return f"{left}, {right}"

    return " or ".join(text(*piece) for piece in pieces)


def estimate_cells(quantity: Quantity) -> list[str]:
    if quantity.error == 0 and quantity.profile is None:
        return [number(quantity.estimate), "(imposed)"]
    lower, upper = map(_end, quantity.ends())
    if quantity.profile is not None:
        upper = f"{upper:>{CELL}} {_PROFILE_MARK}"
    return [number(quantity.estimate), number(quantity.error), lower, upper]


HEADINGS = ("Estimate", "Std. err.", "[95%", "interval]")


def _shape(label: str, pieces: Pieces, profile: Profile) -> str | None:
    """In words, a set that is not one bounded interval."""
    if pieces == [SCALES[profile.scale].ends]:
        return f"The data rule out no value of {label}."
    if len(pieces) > 1:
        return f"The set for {label} is in pieces: {set_text(pieces)}."
    if math.isinf(pieces[0][1] - pieces[0][0]):
        return f"The set for {label} is unbounded: {set_text(pieces)}."
    return None


def kinds_of_interval(profiles: Mapping[str, Profile]) -> Iterator[Notes]:
    """The notes that say which intervals are from profiles; none if all are Wald's."""
    if not profiles:
        return
    items = [
        f"Those marked {_PROFILE_MARK} are from profiles: the values that a test does not reject. "
        "Report them in place of their standard errors. The others are Wald intervals."
    ]
    for label, profile in profiles.items():
        if shape := _shape(label, profile.confidence_set(USUAL_ALPHA), profile):
            items.append(shape)
    yield Notes("Intervals", items)


def findings(diagnostics: Sequence[Diagnostic]) -> Notes:
    title = "Diagnostics" if diagnostics else "Diagnostics: none"
    return Notes(title, [finding.message for finding in diagnostics], "! ")


def imposed_facts(texts: Sequence[str]) -> Iterator[tuple[str, str]]:
    if texts:
        yield "Imposed", textwrap.fill("; ".join(texts), _IMPOSED_WIDTH)


_Groups = dict[str, dict[str, Quantity]]  # by title, then by the name of the row


def _grid_blocks(fit: Quantities) -> _Groups:
    known, grid, blocks = quantities_of(fit), record_of(fit).distribution.grid, {}
    points = iter(grid.point_labels)
    for j, (name, K) in enumerate(zip(record_of(fit).layout.random, grid.K, strict=True)):
        own = [next(points) for _ in range(K)]
        rows = blocks[f"Slope on {name}"] = {f"slope {label}": known[label] for label in own}
        if K > 1:
            rows |= {f"probability {label}": known[label] for label in grid.table_labels((j,))}
            rows["mean"], rows["standard deviation"], ratio = slope_summaries(fit, j)
            rows[f"ratio {grid.ratio_label(j)}"] = ratio
    if 1 < sum(K > 1 for K in grid.K) <= MOST_SLOPES_IN_TURN and grid.has_pairs:
        tables = [axes for axes in grid.stored if len(axes) > 1]
        cells = {label: known[label] for axes in tables for label in grid.table_labels(axes)}
        blocks["Joint probabilities" if grid.joint else "Pairwise probabilities"] = cells
        value, error = fit.correlation, fit.correlation_se
        blocks["Correlation of slopes"] = {
            f"{a}, {b}": Quantity(value.loc[a, b], error.loc[a, b]) for a, b in fit.pairwise
        }
    return blocks


def _type_blocks(fit: Quantities) -> _Groups:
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


def _has_many_slopes(record: Record) -> bool:
    return record.spec.types > 1 and record.spec.p > MOST_SLOPES_IN_TURN


def _types_in_columns(fit: Quantities) -> Blocks:
    """Under each estimate stands its standard error; or a mark, if it has a profile."""
    known, grid = quantities_of(fit), record_of(fit).distribution.grid
    labels, names = list(known), [INTERCEPT] * grid.intercept + list(record_of(fit).layout.random)
    by_row = {"share": grid.table_labels(())}
    by_row |= {
        f"{name} ": [labels[i] for i in own]
        for name, own in zip(names, grid.places.cells.T, strict=True)
    }
    if record_of(fit).type_sd_labels:
        by_row["s.d. of u"] = record_of(fit).type_sd_labels
    rows: list[Row] = []
    for name, own in by_row.items():
        quantities = [known[label] for label in own]
        beneath = [
            _PROFILE_MARK if q.error_misleads else f"({number(q.error)})" for q in quantities
        ]
        rows += [(name.strip(), [number(q.estimate) for q in quantities]), ("", beneath)]
    return Blocks([f"Type {k}" for k in grid.cell_labels], {"Estimates (standard errors)": rows})


def _term_blocks(fit: Quantities) -> _Groups:
    known, record = quantities_of(fit), record_of(fit)
    blocks = {
        "Log odds against type 1": {name: known[name] for name in record.odds_labels},
        "Log scale of u": {name: known[name] for name in record.scale_labels},
        "Other parameters": {name: known[name] for name in record.other_labels},
    }
    effects, errors = fit.share_effects, fit.share_effects_se
    if effects is not None and errors is not None:
        blocks["Average effects on the shares"] = {
            f"{term}, on type {k}": Quantity(effects.loc[k, term], errors.loc[k, term])
            for term in effects
            for k in effects.index
        }
    return blocks


def _marginal_effects(fit: Quantities) -> list[Row]:
    effects, errors = fit.marginal_effects, fit.marginal_effects_se
    if effects is None or errors is None:
        return []
    return rows_of(effects.columns, effects.loc[OVER_ALL], errors.loc[OVER_ALL])[:_MOST_CONTROLS]


def _family(layout: Layout) -> str:
    assert layout.family is not None
    parts = [layout.family.name]
    parts += [f"{role} {term}" for role in ("offset", "trials") for term in layout.terms(role)]
    if layout.fixed_trials != 1:
        parts.append(f"{layout.fixed_trials:g} trials")
    return ", ".join(parts)


def _dependence(record: Record) -> str:
    cov = record.unit_covariance
    if record.by_pair:
        return "moments of u for each pair of periods"
    if cov is None or cov.kind == INDEPENDENT:
        return "none"
    if cov.kind == AR1:
        return f"AR(1) with rho = {cov.rho:.3f}, plus {cov.noise:.0%} noise"
    return "a free covariance"


def _sample(record: Record) -> Iterator[tuple[str, str]]:
    """The rows that were used, their fixed effects, and their limits."""
    layout, dropped = record.layout, []
    if missing := record.dropped - record.singletons - record.separated:
        dropped.append(f"{missing:,} rows with missing values")
    if record.singletons:
        kind = "units with one row" if layout.within else "rows alone in their level"
        dropped.append(f"{record.singletons:,} {kind}")
    if record.separated:
        dropped.append(f"{record.separated:,} rows of censored levels")
    note = f" ({' and '.join(dropped)} dropped)" if dropped else ""
    yield "Observations", f"{record.nobs:,}{note}"
    if layout.absorbed:
        pairs = zip(layout.absorbed, record.effects, strict=True)
        levels = ", ".join(f"{name} ({len(own.labels):,})" for name, own in pairs)
        yield "Fixed effects", f"{levels}{'; fitted within units' if layout.within else ''}"
    if layout.limits and record.mixture is not None:
        heaps = []
        for end, limit, count in zip(ENDS, layout.limits, record.mixture.censored, strict=True):
            if limit is not None:
                shown = (limit or "by row") if isinstance(limit, str) else f"{limit:.8g}"
                heaps.append(f"{count / record.nobs:.1%} at the {end} limit ({shown})")
        yield "Censored", ", ".join(heaps)


def _facts(record: Record) -> Iterator[tuple[str, str]]:
    layout, clusters = record.layout, record.clusters
    yield ("Formula", layout.formula) if layout.formula else ("Outcome", layout.names[0])
    yield from _sample(record)
    units = "" if layout.unit is None else f", one type for each {layout.unit or 'unit'}"
    yield "Specification", f"{record.spec.model if record.mixture else record.spec}{units}"
    if record.imposed is not None:
        yield from imposed_facts(record.imposed.texts)
    errors = "robust" if clusters is None else f"clustered ({clusters:,} clusters)"
    if layout.two_way:
        errors = f"clustered in two ways (the coarser has {clusters:,} clusters)"
    yield "Errors", f"{errors}, {layout.weight_type} weights" if layout.weight_type else errors
    if layout.period is not None:
        yield "Dependence", f"{_dependence(record)}, over {layout.period or 'the periods'}"
    if mixture := record.mixture:
        normals = len(mixture.weights)
        kind = "variance class(es) of unit" if layout.by_unit else "normal component(s)"
        if layout.family is None:
            yield "Density of u", f"{normals} {kind}"
        else:
            yield "Family", _family(layout)
        bic = mixture.n_parameters * math.log(record.nobs) - 2 * mixture.loglik
        sure = (
            f", entropy {mixture.entropy:.2f}" if mixture.entropy and record.spec.most > 1 else ""
        )
        yield "Fit", f"log-likelihood {mixture.loglik:,.2f}, BIC {bic:,.1f}{sure}"


def _slopes(fit: Quantities) -> Iterator[tuple[str, list[Row]]]:
    if _has_many_slopes(record_of(fit)):
        blocks = {}
    else:
        blocks = _type_blocks(fit) if record_of(fit).spec.types else _grid_blocks(fit)
    for title, rows in (blocks | _term_blocks(fit)).items():
        yield title, [(name, estimate_cells(quantity)) for name, quantity in rows.items()]


def rows_of(names: Iterable[str], values: Iterable[float], errors: Iterable[float]) -> list[Row]:
    quantities = map(Quantity, values, errors)
    return list(zip(names, map(estimate_cells, quantities), strict=True))


def _controls(fit: Quantities) -> list[Row]:
    rows = rows_of(fit.gamma.index, fit.gamma, fit.gamma_se)
    if len(rows) > _MOST_CONTROLS:
        rows[_MOST_CONTROLS:] = [(f"and {len(rows) - _MOST_CONTROLS} more", ())]
    return rows


def _moments(fit: Quantities) -> Iterator[tuple[str, list[Row]]]:
    """The likelihood's moments of beta only repeat its categories."""
    record, rows = record_of(fit), []
    spec, names, powers = record.spec, record.layout.random, range(1, record.spec.order + 1)
    if spec.order > 1 and not has_own_moments(record) and spec.p <= MOST_SLOPES_IN_TURN:
        own, labels = (
            np.ravel(spec.own_moments),
            [f"E(beta^{r}), {x}" for x in names for r in powers],
        )
        rows = rows_of(labels, fit.moments.iloc[own], fit.moments_se.iloc[own])
        rows += rows_of([f"kappa^2, {x}" for x in names], fit.kappa2, fit.kappa2_se)
        yield "Free moments of beta (by GMM)" if record.borrowed else "Free moments of beta", rows
    if spec.order > 1 and record.layout.family is None:
        values, errors = (
            fit.error_moments.to_numpy(copy=True),
            fit.error_moments_se.to_numpy(copy=True),
        )
        if record.mixture and len(record.mixture.weights) == 1:
            values[1::2] = errors[1::2] = 0.0  # one normal is symmetric
        rows = rows_of([f"E(u^{r})" for r in powers[1:]], values, errors)
        yield "Moments of u", rows[:1] if record.layout.by_unit else rows


def _first_stages(record: Record) -> Iterator[tuple[str, list[Row]]]:
    names = record.layout.terms("instruments")[:_MOST_CONTROLS]
    for stage, f in record.first_stages:
        found = stage.least_squares.part(slice(1, 1 + len(names)))
        rows = [*rows_of(names, found.values, found.errors), ("robust F", [f"{f:,.1f}"])]
        yield f"First stage of {stage.layout.names[0]}", rows


def _better_method(record: Record) -> Iterator[Text]:
    """The default is the paper's estimator, whose own findings show when it does not serve."""
    codes = {finding.code for finding in record.diagnostics}
    if record.method != "gmm" or record.spec.most == 1 or "no_heterogeneity" in codes:
        return
    if not codes.isdisjoint(DEGENERATE | {"weak_identification", "invalid_moments"}):
        yield Text(["", 'method="likelihood" would serve better: it tells close categories apart.'])
    elif "small_sample" in codes and not record.spec.in_indices:
        yield Text(["", 'method="optimal" would serve better: its intervals hold at this size.'])


def _tests(fit: Quantities) -> Notes:
    record, own = record_of(fit), has_own_moments(record_of(fit))
    layout = record.layout
    source = " (by GMM)" if record.borrowed else ""
    if own and record.mixture is not None and not record.j_test.reason:
        source = " (by optimal GMM)"
    kind = source if record.borrowed else "" if own else " (one-sided)"
    tests = [("One type (likelihood ratio)", record.types_test)] if record.types_test else []
    for name, test, K in zip(
        record.layout.random, record.homogeneity_tests, record.spec.K, strict=True
    ):
        which = " (against placebos)" if is_by_placebo(test) else kind
        if own and layout.unit is not None and not (is_by_placebo(test) or test.reason):
            which = " (within this model)"
        if K > 1 or not own:
            tests.append((f"Constant slope on {name}{which}", test))
    if record.spec.p > 1 and record.imposed is None:
        tests.append(("Independent slopes", fit.independence_test))
    title = "Tests"
    if record.imposed is not None:
        title = "Tests, of the fit without constraints"
        tests.insert(0, ("The constraints", constraints_test(record.imposed)))
    if record.first_stages:
        tests.append((f"Exogeneity of {', '.join(layout.endogenous)}", exogeneity_test(record)))
    if record.layout.family is None:
        tests.append((f"J test of the moment conditions{source}", record.j_test))
    return Notes(title, [f"{name}: {test}" for name, test in tests])


def summary_of(record: Record) -> Summary:
    fit = Quantities(record)
    groups = [*_slopes(fit), ("Common coefficients", _controls(fit)), *_first_stages(record)]
    groups += _moments(fit)
    groups.append(("Average effects on the outcome's mean", _marginal_effects(fit)))
    return Summary.of(
        [
            Heading(f"Categorical random coefficients, by {METHODS[record.method].title}"),
            Facts(list(_facts(record))),
            *([_types_in_columns(fit)] if _has_many_slopes(record) else []),
            Blocks(HEADINGS, dict(groups)),
            *kinds_of_interval(record.profiles),
            _tests(fit),
            findings(record.diagnostics),
            *_better_method(record),
        ]
    )
