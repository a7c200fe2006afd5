"""The rival explanations of one regression, each as the arguments of a likelihood fit."""

import re
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ccrm.data.formula import Term
from ccrm.data.request import Request
from ccrm.data.sample import Rows, Sample, first_rows
from ccrm.estimators.likelihood.frame import frame_of, total
from ccrm.estimators.likelihood.subsamples import ladder
from ccrm.grid import INTERCEPT

_KNOTS = (0.25, 0.65, 0.93)  # quantiles; further out, a few rows would set the scale
_FAN = 3.0  # the variance of u over that of slope times x, at which the fan has its exact shape
# Controls enter a spread or the shares up to these numbers of columns, for a term and in all.
_WIDEST_TERM, _MOST_COLUMNS = 6, 12
ONE_SLOPE, CURVED = "one slope", ", curved mean"
TYPES, TWO_LEVELS = "types with intercepts", "one slope, levels by type"
TAIL = "one slope, spread and tail by x"


class Rival(NamedTuple):
    name: str
    has_types: bool  # whether slopes differ between kinds of row
    options: dict[str, Any]
    parents: tuple[str, ...] = ()  # it nests these, and climbs from the best of them alone
    curve: str = ""  # further terms of the formula

    def bent(self, terms: "Terms") -> "Rival":
        return self._replace(
            name=self.name + CURVED, parents=(self.name,), curve=" + ".join(["", *terms.curve])
        )


class Terms(NamedTuple):
    """What the rivals are built from, as text for formulas."""

    random: list[str]
    kinks: list[str]  # with `random`, a linear spline in each
    fans: list[str]  # the log spread that a smoothly varying slope gives, up to a factor
    curve: list[str]
    controls: list[str]
    fixed: list[str]  # the controls that are constant within units
    left_out: list[str]


def _text(term: Term, joint: str) -> str:
    return joint.join(f"`{f.name}`" if f.bare else f.name for f in term.factors.values())


def _varying(rows: Rows) -> set[str]:
    if rows.units is None:
        return set()
    chosen = first_rows(rows)[rows.units]
    names = zip(rows.layout.names, rows.columns, strict=False)
    return {name for name, c in names if (c != c[chosen]).any()} | set(
        rows.layout.names[len(rows.columns) :]
    )


def _around(expression: str, value: float) -> str:
    return f"{expression} {'-+'[value < 0]} {abs(value)!r}"


def _shapes(expression: str, values: np.ndarray) -> tuple[list[str], list[str]]:
    """The kinks of a linear spline in a regressor, and the powers that bend a line."""
    distinct, digits = np.unique(values), 3 - int(np.floor(np.log10(values.std() or 1.0)))
    knots = np.unique(np.quantile(values, _KNOTS, method="nearest").round(digits))
    kinks, below = [], distinct[0]
    for knot in knots.tolist():
        margin = 10.0**-digits
        if (
            min(np.sum(values < knot - margin), np.sum(values > knot + margin)) >= 30
            and knot > below + margin
        ):
            kinks.append(f"np.maximum({_around(expression, knot)}, 0)")
            below = knot
    centred = _around(expression, round(float(values.mean()), digits))
    return kinks[: len(distinct) - 2], [f"I(({centred})**{r})" for r in (2, 3) if len(distinct) > r]


def terms_of(request: Request, sample: Sample) -> Terms:
    layout, formula = sample.layout, request.formulas[""]
    parts, whole = ladder(sample, frame_of(sample, request.options))
    rows = parts[0] if parts else whole
    assert isinstance(rows, Rows)
    counted = slice(None) if rows.weights is None else rows.weights > 0
    varying, found = total(sample, _varying), Terms([], [], [], [], [], [], [])
    used = 0
    for term in formula.terms:
        own = [n for n in layout.names[1:] if term.name in (n, re.sub(r"\[.*?\](?=:|$)", "", n))]
        if set(own) & set(layout.random):
            found.random.append(_text(term, ":"))
            if term.name in layout.random:
                values = rows.columns[layout.names.index(term.name)][counted]
                kinks, powers = _shapes(_text(term, " * "), values)
                found.kinks.extend(kinks)
                reach = _FAN * np.mean(values**2)
                found.fans.append(f"np.log1p(({_text(term, ' * ')})**2 / {reach:.3g})")
                found.curve.extend(powers)
        elif len(own) > _WIDEST_TERM or used + len(own) > _MOST_COLUMNS:
            found.left_out.append(term.name)
        elif own:
            used += len(own)
            found.controls.append(_text(term, ":"))
            found.fixed.extend([_text(term, ":")] * varying.isdisjoint(own))
    # A formula that already bends the mean gets no second curve.
    alone = [{name for f in term.factors.values() for name in f.roles} for term in formula.terms]
    random = [
        columns
        for term, columns in zip(formula.terms, alone, strict=True)
        if term.name in layout.random
    ]
    return (
        found._replace(curve=[]) if any(alone.count(columns) > 1 for columns in random) else found
    )


def _nested(name: str, ending: str) -> tuple[str, ...]:
    endings = ["", *[", spread by x", ", spread by controls"] * ending.endswith("both")]
    return tuple(name + own for own in endings if ending)


def rivals_of(request: Request, terms: Terms, K: int) -> Iterator[Rival]:
    """With units, rows that belong together share a level even if they share no slope. So each
    rival with one slope then also comes with types that differ in their level alone.
    """
    options, slopes, has_intercept = (
        request.options,
        list(request.random),
        request.formulas[""].constant is not None,
    )
    single = {
        "random": slopes,
        "K": 1,
        "unit": None,
        "cluster": options.unit if options.cluster is None else options.cluster,
    }
    spline = terms.random + terms.kinks
    spreads = {"": None, ", spread by x": spline}
    if terms.controls:
        spreads |= {
            ", spread by controls": terms.controls,
            ", spread by both": spline + terms.controls,
        }
    for ending, scale in spreads.items():
        yield Rival(
            ONE_SLOPE + ending, False, single | {"scale": scale}, _nested(ONE_SLOPE, ending)
        )
    if terms.fans and terms.kinks:  # the spline has this shape too, but pays for four terms
        yield Rival(
            f"{ONE_SLOPE}, smooth spread by x", False, single | {"scale": terms.fans}, (ONE_SLOPE,)
        )
    levels: dict[str, Any] = {"random": [INTERCEPT], "types": K}
    if has_intercept:  # a second level whose weight moves with x, as a top-coded tail does
        tail = {"shares": terms.random, "scale": terms.random + terms.controls, "K": 2}
        yield Rival(TAIL, False, single | levels | tail)
    if options.unit is not None and has_intercept:
        for ending, scale in spreads.items():
            yield Rival(
                f"{ONE_SLOPE}, levels by unit{ending}",
                False,
                levels | {"scale": scale},
                _nested(f"{ONE_SLOPE}, levels by unit", ending),
            )
        if terms.fixed:
            yield Rival(
                f"{ONE_SLOPE}, levels by unit, shares by controls",
                False,
                levels | {"shares": terms.fixed},
            )

    yield Rival("the paper's categories", True, {"random": slopes, "K": K})
    types: dict[str, Any] = {"random": [INTERCEPT] * has_intercept + slopes, "types": K}
    if has_intercept:
        yield Rival(TYPES, True, types)
    if has_intercept and options.unit is None:  # levels alone are a cheap way to a skewed u
        yield Rival(TWO_LEVELS, False, levels, (TYPES,))
    if terms.controls:
        yield Rival("types, spread by controls", True, types | {"scale": terms.controls})
    if terms.fixed:
        yield Rival("types, shares by controls", True, types | {"shares": terms.fixed})
        both = {"scale": terms.controls, "shares": terms.fixed}
        yield Rival(
            "types, spread and shares by controls",
            True,
            types | both,
            ("types, spread by controls", "types, shares by controls"),
        )
