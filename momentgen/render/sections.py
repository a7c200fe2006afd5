"""Which formulas a page holds. Equations that are cited are those of Gao and Pesaran (2023)."""

import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import sympy as sp

from momentgen.algebra.derivation import Derivation
from momentgen.algebra.instruments import Instruments
from momentgen.algebra.system import MomentSystem
from momentgen.runtime import monomials

from .notation import latex, literal, text


class Formula(NamedTuple):
    """`value` is a sympy expression or matrix; or a pair of text and LaTeX, which Python omits."""

    name: str  # a Python identifier
    text: str
    latex: str
    value: Any


class Section(NamedTuple):
    title: str
    note: str  # plain words, so that they need no escaping in any format
    formulas: Sequence[Formula]


def _named(symbol: sp.Symbol | str, value: Any, shown: str = "{}", typeset: str = "{}") -> Formula:
    symbol = sp.Symbol(symbol) if isinstance(symbol, str) else symbol
    name = "lambda_" if symbol.name == "lambda" else symbol.name
    return Formula(name, shown.format(text(symbol)), typeset.replace("{}", latex(symbol)), value)


def _row(symbol: str, value: sp.Matrix) -> Formula:
    return _named(symbol, value.T, "{}'", "{}'")


def _derivatives(of: Formula, symbols: Sequence[sp.Symbol]) -> list[Formula]:
    return [
        Formula(
            f"d{of.name}_d{s}",
            f"d {of.text} / d {text(s)}",
            rf"\partial {of.latex} / \partial {latex(s)}",
            of.value.diff(s),
        )
        for s in symbols
        if s in of.value.free_symbols
    ]


def _condition(label: Any, value: sp.Expr, number: int) -> Formula:
    if re.fullmatch(r"\([\d, ()]+\)", shown := str(label)):
        return Formula(
            "_".join(["g", *re.findall(r"\d+", shown)]), f"g{shown}", f"g^{{{shown}}}", value
        )
    return Formula(f"g{number}", f"g[{' '.join(shown.split())}]", f"g^{{{literal(shown)}}}", value)


def _cite(model: Derivation, one_slope: str, several: str) -> str:
    return "" if model.a else f" See {one_slope if model.p == 1 else several} in the paper."


def _residuals(model: Derivation) -> list[Formula]:
    return [_named(f"R_{r}", value) for r, value in model._residuals.items()]


def _notation(model: Derivation) -> Iterator[Section]:
    formulas = []
    for r in model.sigma:
        formulas += [
            _named(f"tau_{r}", model.tau(r).T, "{}(x)'", "{}(x)'"),
            _named(
                f"Lambda_{r}", model.Lambda(r).diagonal(), "diag {}", r"\mathrm{diag}\,{}"
            )._replace(name=f"diag_Lambda_{r}"),
            _named(
                f"tau_{r}", model.moments(r).T, "E {}(beta)'", r"\mathrm{E}\,{}(\beta)'"
            )._replace(name=f"E_tau_{r}"),
        ]
    errors = (
        "Each omega is a moment of the intercept plus u, to the power of its first index, times "
        "beta to the others."
        if model.a
        else "The sigma are moments of u, and the first is zero in a model with no intercept."
    )
    note = (
        "The outcome is net of the controls. The m are moments of beta, indexed by their powers. "
        f"{errors}"
    )
    yield Section("Notation", note, formulas)


def _conditions(model: Derivation) -> Iterator[Section]:
    note = "Residual r is the expected r-th power of the outcome given x, less the power itself."
    yield Section(
        "Residuals", note + _cite(model, "equation (3.5)", "equation (4.5)"), _residuals(model)
    )
    conditions = model._instrumented({r: sp.Symbol(f"R_{r}") for r in model.sigma})
    note = "Each has mean zero. The label (r, s) gives the residual and the powers of x."
    formulas = [_condition(label, g, 0) for label, g in conditions.items()]
    yield Section(
        "Conditions", note + _cite(model, "equation (3.8)", "equations (4.5) and (4.6)"), formulas
    )


def _jacobian(model: Derivation) -> Iterator[Section]:
    note = "The row of condition (r, s) is its instrument times these. Zeros are left out."
    formulas = [f for own in _residuals(model) for f in _derivatives(own, model._free_parameters)]
    yield Section("Jacobian over free moments", note, formulas)


def _recursion(model: Derivation) -> Iterator[Section]:
    steps = []
    for r in model.sigma:
        matrix, unknowns, right = model.recursive_system(r)
        steps += [
            _row(f"eta_{r}", unknowns)._replace(name=f"unknowns_{r}"),
            _named(f"M_{r}", matrix),
            _named(f"c_{r}", right),
        ]
    note = (
        "For each r in turn, M times the unknowns eta equals c. Each rho is the mean of a "
        "monomial: its first index is the power of the outcome, and the others are the powers of x."
    )
    yield Section(
        "Recursive solution",
        note + _cite(model, "equations (2.8) and (2.9)", "equations (4.7) and (4.8)"),
        steps,
    )


def _inversion(model: Derivation) -> Iterator[Section]:
    for j, size in enumerate(model.K[:1] if model.types else model.K):
        which, suffix = ("", "") if model.p == 1 else (f" for slope {j + 1}", f"_{j + 1}")
        hankel, shifted = model.hankel_system(j)
        moved = _named(f"H{suffix}", shifted, "shifted {}", r"{}^{\mathrm{shifted}}")._replace(
            name=f"H_shifted{suffix}"
        )
        note = (
            "The support points are the generalised eigenvalues of the shifted matrix against H. "
            "The probabilities then solve a Vandermonde system. See Theorem 2 in the paper."
        )
        yield Section(f"Hankel system{which}", note, [_named(f"H{suffix}", hankel), moved])
        if size == 2:
            note = (
                "Two points, from three moments. See equations (2.14) and (2.18) to (2.22) in the "
                "paper."
            )
            yield Section(
                f"Closed form{which}",
                note,
                [_named(*pair) for pair in model.closed_form(j).items()],
            )
    if model.types and (model.a or model.p > 1):
        note = (
            "Given the first slope and the probabilities, the other coefficients X solve A X = C."
        )
        yield Section(
            "The other coefficients of the types",
            note,
            list(map(_named, "AXC", model.type_system())),
        )
    elif model.p > 1:
        matrix, cells, right = model.joint_system()
        verdict = "determines" if matrix.is_square else "has too few rows to determine"
        note = (
            f"B times pi equals lambda, which {verdict} the table. See equations (4.10) and (4.12) "
            "in the paper."
        )
        yield Section(
            "Joint table", note, [_named("B", matrix), _row("pi", cells), _row("lambda", right)]
        )


def _distribution(model: Derivation) -> Iterator[Section]:
    moments = [_named(*pair) for pair in model.moment_map().items()]
    note = "The probabilities add up to one." + _cite(model, "equation (2.10)", "equation (4.12)")
    yield Section("Moments of the distribution", note, moments)
    formulas = [f for own in moments for f in _derivatives(own, model._distribution_parameters)]
    note = "By the chain rule, it is the Jacobian over free moments times these."
    yield Section("Jacobian over the distribution", note, formulas)


def _written(name: str, plain: str, typeset: str) -> Formula:
    return _named(name, (plain, typeset))


def _first_step(model: Derivation) -> Iterator[Section]:
    note = (
        "The outcome is net of the estimated z'gamma, so each residual moves with gamma: a "
        "residual's derivative in gamma is minus z' times its derivative in the outcome. D is the "
        "mean of those rows, times their instruments. With w the regressors of least squares, xi "
        "its residual, and Q the mean of w w', the corrected score is psi; J picks the rows of "
        "gamma. "
        "See Theorem 5 in the paper."
    )
    slopes = [f for own in _residuals(model) for f in _derivatives(own, [model.y])]
    psi = _written("psi", "g + D J Q^-1 w xi", r"g + D\,J\,Q^{-1} w\,\xi")
    yield Section("First-step correction", note, [*slopes, psi])


def _variance(subject: Derivation | MomentSystem) -> Iterator[Section]:
    score = "g" if isinstance(subject, MomentSystem) and subject._model is None else "psi"
    note = (
        "G is the mean Jacobian, and n the number of rows. Both covariances are centred, and allow "
        "for weights and clusters. See equations (3.10) and (3.11) in the paper."
    )
    sandwich = "(G' W G)^-1 G' W Omega W G (G' W G)^-1 / n"
    formulas = [
        _written("W", "Cov(g)^-1", r"\mathrm{Cov}(g)^{-1}"),
        _written("Omega", f"Cov({score})", rf"\mathrm{{Cov}}({latex(sp.Symbol(score))})"),
        Formula(
            "",
            "Var(theta)",
            r"\mathrm{Var}(\hat\theta)",
            (sandwich, sandwich.replace("^-1", "^{-1}").replace("Omega", r"\Omega")),
        ),
    ]
    yield Section("Variance", note, formulas)


def _optimal(model: Derivation) -> Iterator[Section]:
    own = Instruments(model.p, model.order)
    note = (
        "Under a working law, the least-squares residual is the sum of u, with the moments s, and "
        "of a part whose moments d given x follow from the pilot's categories. Then the mu are its "
        "moments, and V is the covariance of the vector R. The conditions h have mean zero."
    )
    formulas = [_named(*pair) for pair in own.working_moments().items()]
    formulas += [_named(f"V_{r}_{s}", value) for (r, s), value in own.covariance().items()]
    formulas += [
        _row(f"P_{r}", sp.Matrix(list(map(own.monomial, monomials.up_to_degree(r, model.p)))))
        for r in own.orders
    ]
    formulas.append(Formula("", "h_r", "h_r", ("P_r [V^-1 R]_r", r"P_r\,[V^{-1} R]_r")))
    yield Section("Optimal instruments", note, formulas)


def _own_conditions(system: MomentSystem) -> list[Formula]:
    return [_condition(label, g, k) for k, (label, g) in enumerate(system.conditions.items(), 1)]


def _system_notation(system: MomentSystem) -> Iterator[Section]:
    note = "The data are the columns in w, and the parameters are theta."
    if system._model is not None:
        note += " Here e is the least-squares residual, and betahat the least-squares slopes."
    yield Section(
        "Notation",
        note,
        [_row("w", sp.Matrix(system.data)), _row("theta", sp.Matrix(system.parameters))],
    )


def _system_conditions(system: MomentSystem) -> Iterator[Section]:
    yield Section("Conditions", "Each has mean zero.", _own_conditions(system))


def _system_jacobian(system: MomentSystem) -> Iterator[Section]:
    formulas = [f for own in _own_conditions(system) for f in _derivatives(own, system.parameters)]
    yield Section("Jacobian", "Zeros are left out.", formulas)


Parts = dict[str, Callable[[Any], Iterator[Section]]]
DERIVATION: Parts = {
    "notation": _notation,
    "conditions": _conditions,
    "jacobian": _jacobian,
    "recursion": _recursion,
    "inversion": _inversion,
    "distribution": _distribution,
    "first-step": _first_step,
    "variance": _variance,
    "optimal": _optimal,
}
SYSTEM: Parts = {
    "notation": _system_notation,
    "conditions": _system_conditions,
    "jacobian": _system_jacobian,
    "variance": _variance,
}
