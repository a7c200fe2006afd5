"""The model in general form, for an appendix. Its length does not grow with the specification.

Each symbol has one meaning here. A test checks these sums against the listed conditions.
"""

from collections.abc import Iterator

from momentgen.algebra.derivation import Derivation

from .formulas import Formula, Parts, Section


def _formula(name: str, left: tuple[str, str], right: tuple[str, str]) -> Formula:
    """Each side as text, and as LaTeX."""
    return Formula(name, *left, right)


def _model(model: Derivation) -> Section:
    spec = model._spec
    level = ("a_k", "a_k") if model.a else ("a", "a")
    kind = "types" if model.types else "combinations of the slopes' values"
    note = (
        f"A row belongs to cell `k` with probability `pi_k`. The cells are the {spec.n_cells} "
        f"{kind}. Its {spec.p} random slope(s) on `x` are then `b_k`, and its intercept is "
        f"`{level[0]}`. The controls `z` have the common coefficients `gamma`. The cell, the error "
        "`u` and the regressors are independent of one another."
    )
    right = f"{level[0]} + x'b_k + z'gamma + u", rf"{level[1]} + x'b_k + z'\gamma + u"
    net = "y - z'gamma", r"y - z'\gamma"
    if not model.a:
        net = "y - a - z'gamma", r"y - a - z'\gamma"
    formulas = [
        _formula("model", ("y", "y"), right),
        _formula("net", ("ytilde", r"\tilde{y}"), net),
    ]
    return Section("Model", note, formulas)


def _conditions(model: Derivation) -> Section:
    highest = "`r`" if model.S is None else f"{model.S} less `r`"
    note = (
        "The vectors `q` and `s` hold a power for each regressor, so that `x` to the `q` is a "
        "monomial. Bars give their total, and the factorial of a vector is the product of its "
        "entries' factorials. The `m` are moments of the slopes, and the `sigma` those of `u`. "
        f"There is a condition `g` for each `r` from 1 to {model.order}, and each `s` whose total "
        f"is at most {highest}: {model._spec.n_conditions} in all. Each has mean zero."
    )
    formulas = [
        _formula("m", ("m_q", "m_q"), ("sum_k pi_k b_k^q", r"\sum_k \pi_k\, b_k^{\,q}")),
        _formula("sigma", ("sigma_i", r"\sigma_i"), ("E(u^i)", r"\mathrm{E}(u^i)")),
    ]
    mixed = "sigma_i m_q", r"\sigma_i\, m_q"
    if model.a:
        mixed = "omega_{i,q}", r"\omega_{i,q}"
        value = (
            "sum_k pi_k b_k^q E((a_k + u)^i)",
            r"\sum_k \pi_k\, b_k^{\,q}\, \mathrm{E}\,(a_k + u)^i",
        )
        formulas.append(_formula("omega", mixed, value))
        note += " The `omega` mix the slopes with the intercept."
    expected = (
        f"sum over i + |q| = r of r!/(i! q!) {mixed[0]} x^q - ytilde^r",
        rf"\sum_{{i + |q| = r}} \frac{{r!}}{{i!\, q!}}\, {mixed[1]}\, x^q - \tilde{{y}}^{{\,r}}",
    )
    formulas.append(_formula("residual", ("R_r", "R_r"), expected))
    formulas.append(_formula("condition", ("g_{r,s}", "g_{r,s}"), ("x^s R_r", r"x^s R_r")))
    return Section("Moment conditions", note, formulas)


def _estimator() -> Section:
    note = (
        "Least squares estimates `gamma`, from the regressors `w` and with the residual `xi`. "
        "The other parameters `theta` minimise a quadratic form in the mean `gbar` of the "
        "conditions over the `n` rows. Their mean derivatives are `G` in `theta`, and `D` in the "
        "coefficients of `w`, where those of the slopes are zero. The score `psi` allows for the "
        "first step. Covariances allow for any weights and clusters. See Theorem 5 in the paper."
    )
    sandwich = "(G' W G)^-1 G' W Omega W G (G' W G)^-1 / n"
    typeset = sandwich.replace("^-1", "^{-1}").replace("Omega", r"\Omega")
    formulas = [
        _formula(
            "estimator",
            ("thetahat", r"\hat\theta"),
            ("argmin gbar' W gbar", r"\arg\min_\theta\, \bar{g}' W \bar{g}"),
        ),
        _formula("weights", ("W", "W"), ("Cov(g)^-1", r"\mathrm{Cov}(g)^{-1}")),
        _formula(
            "score",
            ("psi", r"\psi"),
            ("g + D E(w w')^-1 w xi", r"g + D\, \mathrm{E}(w w')^{-1} w\, \xi"),
        ),
        _formula("meat", ("Omega", r"\Omega"), ("Cov(psi)", r"\mathrm{Cov}(\psi)")),
        _formula("variance", ("Var(thetahat)", r"\mathrm{Var}(\hat\theta)"), (sandwich, typeset)),
    ]
    return Section("Estimator", note, formulas)


def _optimal() -> Section:
    note = (
        "Optimal GMM has the conditions `h` in place of `g`. The vector `R` stacks the residuals, "
        "and `V` is their covariance given `x` under a working law, which affects only precision."
    )
    covariance = (
        "E(R_r R_j | x)",
        r"\mathrm{E}(R_r R_j \mid x)",
    )
    conditions = "x^s [V^-1 R]_r, for |s| <= r", r"x^s\, [V^{-1} R]_r, \qquad |s| \le r"
    formulas = [
        _formula("covariance", ("V_{r,j}", "V_{r,j}"), covariance),
        _formula("optimal", ("h_{r,s}", "h_{r,s}"), conditions),
    ]
    return Section("Optimal instruments", note, formulas)


def general_form(model: Derivation) -> Iterator[Section]:
    yield from (_model(model), _conditions(model), _estimator(), _optimal())


GENERAL: Parts = {"general": general_form}
