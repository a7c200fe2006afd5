"""The likelihood's formulas, from the same expressions as its kernel."""

from collections.abc import Iterator

import sympy as sp

from momentgen.algebra import mixture
from momentgen.algebra.derivation import Derivation
from momentgen.algebra.functions import log_cdf

from .formulas import Formula, Section, named
from .notation import latex, text

_WEIGHT, _MEAN, _LOG_SCALE = sp.symbols("w nu kappa")
_LETTERS = {
    mixture.weight: _WEIGHT,
    mixture.mean: _MEAN,
    mixture.log_scale: _LOG_SCALE,
    mixture.narrowing: sp.exp(-_LOG_SCALE),
    mixture.precision: sp.exp(-mixture.tau),
    mixture.side: sp.Symbol("c"),
    mixture.degrees: sp.Symbol("d"),
}


def _in_letters(value: sp.Expr) -> sp.Expr:
    return sp.powsimp(value.xreplace(_LETTERS))


def _cells(model: Derivation) -> Iterator[Formula]:
    for k, (cell, share) in enumerate(model.pi.items(), 1):
        intercept = model.a[cell[0]] if model.a else sp.Symbol("a")
        slopes = sp.Add(*(b * x for b, x in zip(model._point(cell), model.x, strict=True)))
        yield named(f"w_{k}", sp.log(share))
        yield named(f"nu_{k}", intercept + slopes)


def _score(index: sp.Symbol) -> Formula:
    letter = _LETTERS.get(index, index)
    return Formula(
        f"dlog_f_d{letter}",
        f"d log f / d {text(letter)}",
        rf"\partial \log f / \partial {latex(letter)}",
        _in_letters(mixture.ratio(mixture.ROW, index)),
    )


def likelihood(model: Derivation) -> Iterator[Section]:
    note = (
        "This part has symbols of its own. A row's density `L` is a sum of components `f`, one "
        "for each cell `k` and each normal `l` in the density of `u`. A cell has a log weight "
        "`w`, a mean `nu` and a log scale `kappa`, which is zero unless the spread of `u` is "
        "modelled. A normal has a log weight `omega`, a mean `mu` and a log scale `tau`. The "
        "weights of each kind add up to one, and `y` is net of the controls."
    )
    yield Section(
        "Likelihood: the density",
        note,
        [
            *_cells(model),
            named("t", _in_letters(mixture.ROW.standardised)),
            Formula("log_f", "log f", r"\log f", _in_letters(mixture.ROW.log_value)),
            Formula("", "L", "L", ("sum_{k,l} f_{k,l}", r"\textstyle\sum_{k,l} f_{k,l}")),
        ],
    )

    note = (
        "The posterior of a component is `p`, and that of cell `k` is its sum over `l`. The "
        "indices `w`, `nu`, `kappa`, `omega`, `mu` and `tau` carry the parameters `theta`, so "
        "the chain rule gives the rest."
    )
    score = (
        "sum_{k,l} p_{k,l} d log f_{k,l} / d theta",
        r"\textstyle\sum_{k,l} p_{k,l}\, \partial \log f_{k,l} / \partial \theta",
    )
    yield Section(
        "Likelihood: posterior and scores",
        note,
        [
            Formula("", "p_{k,l}", "p_{k,l}", ("f_{k,l} / L", "f_{k,l} / L")),
            Formula("", "d log L / d theta", r"\partial \log L / \partial \theta", score),
            *map(_score, (*mixture.CELL, *mixture.NORMAL)),
        ],
    )

    note = (
        "A row that is censored at `y` has the first component, where `c` is 1 at a lower limit "
        "and -1 at an upper one. A unit with a fixed effect has the second, where `d` is its "
        "rows less one, and `t` its sum of squared demeaned residuals over their variance."
    )
    Phi = sp.Function("Phi")
    tail = _in_letters(mixture.TAIL.log_value).replace(log_cdf, lambda z: sp.log(Phi(z)))
    unit = _in_letters(mixture.UNIT.log_value)
    yield Section(
        "Likelihood: censored rows and fixed effects",
        note,
        [
            Formula("", "log f_censored", r"\log f_{\mathrm{censored}}", (text(tail), latex(tail))),
            Formula("log_f_unit", "log f_unit", r"\log f_{\mathrm{unit}}", unit),
        ],
    )
