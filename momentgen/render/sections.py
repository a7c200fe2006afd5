"""Which formulas a derivation shows. Cited equations are those of Gao and Pesaran (2023)."""

from collections.abc import Iterator

import sympy as sp

from momentgen.algebra.derivation import Derivation
from momentgen.algebra.instruments import Instruments
from momentgen.algebra.system import MomentSystem
from momentgen.runtime import monomials

from .formulas import Formula, Parts, Section, condition, derivatives, named, row_vector, written
from .likelihood import likelihood
from .notation import latex


def _cite(model: Derivation, one_slope: str, several: str) -> str:
    return "" if model.a else f" See {one_slope if model.p == 1 else several} in the paper."


def _residuals(model: Derivation) -> list[Formula]:
    return [named(f"R_{r}", value) for r, value in model._residuals.items()]


def _notation(model: Derivation) -> Iterator[Section]:
    formulas = []
    for r in model.sigma:
        formulas += [
            named(f"tau_{r}", model.tau(r).T, "{}(x)'", "{}(x)'"),
            named(
                f"Lambda_{r}", model.Lambda(r).diagonal(), "diag {}", r"\mathrm{diag}\,{}"
            )._replace(name=f"diag_Lambda_{r}"),
            named(
                f"tau_{r}", model.moments(r).T, "E {}(beta)'", r"\mathrm{E}\,{}(\beta)'"
            )._replace(name=f"E_tau_{r}"),
        ]
    errors = (
        "Each `omega` is a moment of the intercept plus `u`, to the power of its first index, "
        "times `beta` to the others."
        if model.a
        else "The `sigma` are moments of `u`, and the first is zero in a model with no intercept."
    )
    note = (
        "The outcome is net of the controls. The `m` are moments of `beta`, indexed by their "
        f"powers. {errors}"
    )
    yield Section("Notation", note, formulas)


def _conditions(model: Derivation) -> Iterator[Section]:
    note = (
        "Residual `r` is the expected `r`-th power of the outcome given `x`, less the power itself."
    )
    yield Section(
        "Residuals", note + _cite(model, "equation (3.5)", "equation (4.5)"), _residuals(model)
    )
    conditions = model._instrumented({r: sp.Symbol(f"R_{r}") for r in model.sigma})
    note = "Each has mean zero. The label (`r`, `s`) gives the residual and the powers of `x`."
    formulas = [condition(label, g, 0) for label, g in conditions.items()]
    yield Section(
        "Conditions", note + _cite(model, "equation (3.8)", "equations (4.5) and (4.6)"), formulas
    )


def _jacobian(model: Derivation) -> Iterator[Section]:
    note = "The row of condition (`r`, `s`) is its instrument times these. Zeros are left out."
    formulas = [f for own in _residuals(model) for f in derivatives(own, model._free_parameters)]
    yield Section("Jacobian over free moments", note, formulas)


def _recursion(model: Derivation) -> Iterator[Section]:
    steps = []
    for r in model.sigma:
        matrix, unknowns, right = model.recursive_system(r)
        steps += [
            row_vector(f"eta_{r}", unknowns)._replace(name=f"unknowns_{r}"),
            named(f"M_{r}", matrix),
            named(f"c_{r}", right),
        ]
    note = (
        "For each `r` in turn, `M` times the unknowns `eta` equals `c`. Each `rho` is the mean "
        "of a monomial: its first index is the power of the outcome, and the others are the "
        "powers of `x`."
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
        moved = named(f"H{suffix}", shifted, "shifted {}", r"{}^{\mathrm{shifted}}")._replace(
            name=f"H_shifted{suffix}"
        )
        note = (
            "The support points are the generalised eigenvalues of the shifted matrix against `H`. "
            "The probabilities then solve a Vandermonde system. See Theorem 2 in the paper."
        )
        yield Section(f"Hankel system{which}", note, [named(f"H{suffix}", hankel), moved])
        if size == 2:
            note = (
                "Two points, from three moments. See equations (2.14) and (2.18) to (2.22) in the "
                "paper."
            )
            yield Section(
                f"Closed form{which}",
                note,
                [named(*pair) for pair in model.closed_form(j).items()],
            )
    if model.types and (model.a or model.p > 1):
        note = (
            "Given the first slope and the probabilities, the other coefficients `X` solve `A` "
            "`X` = `C`."
        )
        yield Section(
            "The other coefficients of the types",
            note,
            list(map(named, "AXC", model.type_system())),
        )
    elif model.p > 1:
        matrix, cells, right = model.joint_system()
        verdict = "determines" if matrix.is_square else "has too few rows to determine"
        note = (
            f"`B` times `pi` equals `lambda`, which {verdict} the table. See equations (4.10) and "
            "(4.12) in the paper."
        )
        yield Section(
            "Joint table",
            note,
            [named("B", matrix), row_vector("pi", cells), row_vector("lambda", right)],
        )


def _distribution(model: Derivation) -> Iterator[Section]:
    moments = [named(*pair) for pair in model.moment_map().items()]
    note = "The probabilities add up to one." + _cite(model, "equation (2.10)", "equation (4.12)")
    yield Section("Moments of the distribution", note, moments)
    formulas = [f for own in moments for f in derivatives(own, model._distribution_parameters)]
    note = "By the chain rule, it is the Jacobian over free moments times these."
    yield Section("Jacobian over the distribution", note, formulas)


def _first_step(model: Derivation) -> Iterator[Section]:
    note = (
        "The outcome is net of the estimated `z`'`gamma`, so each residual moves with `gamma`: a "
        "residual's derivative in `gamma` is minus `z`' times its derivative in the outcome. `D` "
        "is the mean of those rows, times their instruments. With `w` the regressors of least "
        "squares, `xi` its residual, and `Q` the mean of `w` `w`', the corrected score is `psi`; "
        "`J` picks the rows of `gamma`. See Theorem 5 in the paper."
    )
    slopes = [f for own in _residuals(model) for f in derivatives(own, [model.y])]
    psi = written("psi", "g + D J Q^-1 w xi", r"g + D\,J\,Q^{-1} w\,\xi")
    yield Section("First-step correction", note, [*slopes, psi])


def variance(subject: Derivation | MomentSystem) -> Iterator[Section]:
    score = "g" if isinstance(subject, MomentSystem) and subject._model is None else "psi"
    note = (
        "`G` is the mean Jacobian, and `n` the number of rows. Both covariances are centred, and "
        "allow for weights and clusters. See equations (3.10) and (3.11) in the paper."
    )
    if isinstance(subject, MomentSystem) and subject._model is not None:
        note += " The score `psi` is `g`, corrected for the estimated controls."
    sandwich = "(G' W G)^-1 G' W Omega W G (G' W G)^-1 / n"
    formulas = [
        written("W", "Cov(g)^-1", r"\mathrm{Cov}(g)^{-1}"),
        written("Omega", f"Cov({score})", rf"\mathrm{{Cov}}({latex(sp.Symbol(score))})"),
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
        "Under a working law, the least-squares residual is the sum of `u`, with the moments "
        "`s`, and of a part whose moments `d` given `x` follow from the pilot's categories. Then "
        "the `mu` are its moments, and `V` is the covariance of the vector `R`. The conditions "
        "`h` have mean zero."
    )
    formulas = [named(*pair) for pair in own.working_moments().items()]
    formulas += [named(f"V_{r}_{s}", value) for (r, s), value in own.covariance().items()]
    formulas += [
        row_vector(f"P_{r}", sp.Matrix(list(map(own.monomial, monomials.up_to_degree(r, model.p)))))
        for r in own.orders
    ]
    formulas.append(Formula("", "h_r", "h_r", ("P_r [V^-1 R]_r", r"P_r\,[V^{-1} R]_r")))
    yield Section("Optimal instruments", note, formulas)


DERIVATION: Parts = {
    "notation": _notation,
    "conditions": _conditions,
    "jacobian": _jacobian,
    "recursion": _recursion,
    "inversion": _inversion,
    "distribution": _distribution,
    "first-step": _first_step,
    "variance": variance,
    "optimal": _optimal,
    "likelihood": likelihood,
}
