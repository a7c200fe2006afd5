"""The terms from which a regression's rivals are built, chosen from its formula and its rows."""

import re
from dataclasses import dataclass, field

import numpy as np

from ccrm.data.formula import ParsedFormula, Term
from ccrm.data.frequencies import quantiles
from ccrm.data.request import Request
from ccrm.data.sample import Layout, Rows, Sample, first_rows
from ccrm.estimators.likelihood.model.frame import Frame
from ccrm.estimators.likelihood.origin import standardised_scores
from ccrm.grid import INTERCEPT
from ccrm.options import MOST_WITHIN_TYPE, wider_family
from ccrm.sums.pieces import total
from momentgen.runtime import OUTCOME

_KNOTS = np.array([0.25, 0.65, 0.93])  # quantiles; further out, a few rows would set the scale
_FEWEST_BEYOND_KNOT = 30  # rows on each side
_POSSIBLE_KNOTS = np.linspace(0.05, 0.95, 37)  # quantiles, for a kink in the mean
_LEAST_GAIN_OF_KINK = 6.0  # its squared t statistic, below which it cannot pay for itself
_LEAST_GAIN_OF_JUMP = 15.0  # likewise, for its two terms and its place
_FEWEST_BEYOND_JUMP = 10  # rows on each side
_KNOT_DIGITS = 3  # after the first of the regressor's standard deviation
_FAN = 3.0  # the variance of u over that of slope times x, at which the fan has its exact shape
_FEW_SLOPES = 6
_FEW_VALUES = 6  # of x, which a cubic with a jump would fit exactly
_CURVE_POWERS = (2, 3)
# Controls enter a spread or the shares up to these numbers of columns, for a term and in all.
_WIDEST_TERM = 6
_MOST_COLUMNS = 12


@dataclass
class RivalTerms:
    has_intercept: bool
    has_units: bool
    is_within: bool  # whether the units' effects take the place of any intercept
    n_slopes: int = 1
    has_periods: bool = False
    # The columns of the mixed model's random effects; none if a quadrature must stand in for it.
    mixed: list[str] = field(default_factory=list)
    has_family: bool = False
    wider_family: str | None = None  # that which adds extra spread to it
    random: list[Term] = field(default_factory=list)
    fixed_random: list[Term] = field(default_factory=list)  # those constant within units
    kinks: list[Term] = field(default_factory=list)  # with `random`, a linear spline in each
    fans: list[Term] = field(default_factory=list)  # the log spread that a smooth slope gives
    curve: list[Term] = field(default_factory=list)  # powers of the random regressors
    best_kinks: list[Term] = field(default_factory=list)  # where least squares shows one
    jumps: list[Term] = field(default_factory=list)  # likewise: a step, then a kink at its place
    controls: list[Term] = field(default_factory=list)
    fixed_controls: list[Term] = field(default_factory=list)  # those constant within units
    left_out: list[str] = field(default_factory=list)  # controls with too many columns


def terms_of(request: Request, sample: Sample, rows: Rows, frame: Frame) -> RivalTerms:
    """The terms for the rivals of this request. The `rows` are some of its `sample`, or all."""
    layout, formula = sample.layout, request.formulas[""]
    varying = total(sample, _varying_within_units)
    has_intercept = formula.constant is not None and not layout.within
    found = RivalTerms(has_intercept, layout.unit is not None, layout.within)
    if layout.family is None:
        residuals = frame.loader.apply(frame.columns(rows))[OUTCOME]
    else:
        found.has_family, found.wider_family = True, wider_family(layout.family)
        residuals = standardised_scores(rows, frame)
    mixed = [INTERCEPT, *layout.random] if has_intercept else list(layout.random)
    is_plain = isinstance(sample, Rows) and not (layout.family or layout.limits)
    if found.has_units and is_plain and len(mixed) <= MOST_WITHIN_TYPE:
        found.mixed = mixed
    control_columns = 0
    for term in formula.terms:
        columns = _columns_of(term, layout)
        if set(columns) & set(layout.random):
            found.random.append(term)
            if term.name in layout.random:  # it is a number, not one of a term's dummies
                _add_shapes(found, term, rows, residuals)
            if varying.isdisjoint(columns):
                found.fixed_random.append(term)
        elif layout.within:
            continue  # its controls vary within units, which have one type and one scale
        elif len(columns) > _WIDEST_TERM or control_columns + len(columns) > _MOST_COLUMNS:
            found.left_out.append(term.name)
        elif columns:
            control_columns += len(columns)
            found.controls.append(term)
            if varying.isdisjoint(columns):
                found.fixed_controls.append(term)
    found.n_slopes = layout.p
    if layout.p > _FEW_SLOPES:  # splines in them all would be past the limit of `scale`
        found.kinks = []
    if _is_curved(formula, layout):
        found.curve = []
        found.best_kinks = []
    return found


def _columns_of(term: Term, layout: Layout) -> list[str]:
    """The names of the term's columns, which differ from its own by levels in brackets."""
    return [n for n in layout.names[1:] if term.name in (n, re.sub(r"\[.*?\](?=:|$)", "", n))]


def _is_curved(formula: ParsedFormula, layout: Layout) -> bool:
    """Whether the formula already has another term in the columns of a random one alone."""
    used = [set(term.columns) for term in formula.terms]
    return any(used.count(set(t.columns)) > 1 for t in formula.terms if t.name in layout.random)


def _varying_within_units(rows: Rows) -> set[str]:
    """The names of the columns that do. Sparse dummies are taken to."""
    if rows.units is None:
        return set()
    first = first_rows(rows)[rows.units]
    counted = slice(None) if rows.weights is None else rows.weights > 0
    dense = zip(rows.layout.names, rows.columns, strict=False)
    varying = {name for name, column in dense if (column != column[first])[counted].any()}
    return varying | set(rows.layout.names[len(rows.columns) :])


def _less(value: float) -> str:
    """The template for X less this value."""
    return f"X + {-value!r}" if value < 0 else f"X - {abs(value)!r}"


def _add_shapes(found: RivalTerms, term: Term, rows: Rows, residuals: np.ndarray) -> None:
    """Add a random regressor's kinks, fan and powers."""
    x = rows.columns[rows.layout.names.index(term.name)]
    counts = np.ones(len(rows)) if rows.frequencies is None else rows.frequencies
    if rows.weights is not None:
        x, counts, residuals = (values[rows.weights > 0] for values in (x, counts, residuals))
    mean = float(np.average(x, weights=counts))
    variance = float(np.average((x - mean) ** 2, weights=counts))
    digits = _KNOT_DIGITS - int(np.floor(np.log10(np.sqrt(variance) or 1.0)))
    n_values = len(np.unique(x))

    knots = _knots(x, counts, digits)[: n_values - 2]
    found.kinks += [_kink(term, knot) for knot in knots]
    if n_values > 2 and (knot := _best_knot(x, counts, residuals, digits)) is not None:
        found.best_kinks.append(_kink(term, knot))
    if n_values > _FEW_VALUES and (place := _best_jump(x, counts, residuals)) is not None:
        found.jumps += [term.inside(f"I(1 * (X > {place!r}))"), _kink(term, place)]
    found.fans.append(term.inside(f"np.log1p(X**2 / {_FAN * (variance + mean**2):.3g})"))
    centred = _less(round(mean, digits))
    found.curve += [term.inside(f"I(({centred})**{r})") for r in _CURVE_POWERS if n_values > r]


def _kink(term: Term, knot: float) -> Term:
    return term.inside(f"np.maximum({_less(knot)}, 0)")


def _best_knot(
    x: np.ndarray, counts: np.ndarray, residuals: np.ndarray, digits: int
) -> float | None:
    """Where a kink explains most of the residuals, of variance one; None if that is little."""
    knots = np.unique(quantiles(x, counts, _POSSIBLE_KNOTS).round(digits))
    knots = knots[(x.min() < knots) & (knots < x.max())]
    root = np.sqrt(counts)
    line = np.linalg.qr(np.column_stack([root, root * (x - x.mean())]))[0]
    kinks = root[:, None] * np.maximum(x[:, None] - knots, 0)
    kinks -= line @ (line.T @ kinks)
    gains = (root * residuals @ kinks) ** 2 / (kinks**2).sum(axis=0)
    return float(knots[gains.argmax()]) if gains.max(initial=0) > _LEAST_GAIN_OF_KINK else None


def _best_jump(x: np.ndarray, counts: np.ndarray, residuals: np.ndarray) -> float | None:
    """Where a step and a kink explain most of what a cubic leaves; None if that is little.

    One row on the wrong side would be an outlier, so every gap between two values is tried.
    """
    order = x.argsort()
    x, counts, residuals = x[order], counts[order], residuals[order]
    t, root = (x - x.mean()) / x.std(), np.sqrt(counts)
    cubic = np.linalg.qr(root[:, None] * np.vander(t, 1 + max(_CURVE_POWERS)))[0]
    left = root * residuals - cubic @ (root * residuals @ cubic)
    line = np.column_stack([root, root * t])

    def beyond(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """For each gap, the sum of their outer products over the rows after it."""
        return np.einsum("ia,ib->iab", first, second)[::-1].cumsum(axis=0)[::-1][1:]

    before = counts.cumsum()[:-1]
    is_gap = (np.diff(x) > 0) & (np.minimum(before, counts.sum() - before) >= _FEWEST_BEYOND_JUMP)
    if not is_gap.any():
        return None
    crossed, pulls = beyond(line, cubic)[is_gap], beyond(line, left[:, None])[is_gap]
    products = beyond(line, line)[is_gap] - crossed @ crossed.swapaxes(1, 2)
    products += 1e-9 * counts.sum() * np.eye(2)  # one value alone has no slope
    gains = (pulls * np.linalg.solve(products, pulls)).sum(axis=(1, 2))
    best = np.flatnonzero(is_gap)[gains.argmax()]
    has_two_values_a_side = x[0] < x[best] and x[best + 1] < x[-1]
    if gains.max() < _LEAST_GAIN_OF_JUMP or not has_two_values_a_side:
        return None
    middle, gap = (x[best] + x[best + 1]) / 2, x[best + 1] - x[best]
    return round(float(middle), 1 - int(np.floor(np.log10(gap))))


def _knots(x: np.ndarray, counts: np.ndarray, digits: int) -> list[float]:
    """Rounded values of x that lie apart, and leave enough rows on each side."""
    last = counts.sum() - 1
    at_rows = np.rint(_KNOTS * last) / last
    rounding = 10.0**-digits
    knots: list[float] = []
    for knot in np.unique(quantiles(x, counts, at_rows).round(digits)).tolist():
        sides = counts[x < knot - rounding].sum(), counts[x > knot + rounding].sum()
        if min(sides) >= _FEWEST_BEYOND_KNOT and knot > max(knots, default=x.min()) + rounding:
            knots.append(knot)
    return knots
