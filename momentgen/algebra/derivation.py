"""The algebra of the model y = x'beta + z'gamma + u, for any K, S and p."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from itertools import product
from math import comb, factorial, prod

import sympy as sp

from momentgen.runtime import monomials
from momentgen.runtime.errors import SpecificationError
from momentgen.runtime.monomials import Exponents
from momentgen.runtime.specification import Specification, specify

from .system import MomentSystem


def derive(
    K: int | Sequence[int] = 2,
    *,
    S: int | None = None,
    p: int | None = None,
    order: int | None = None,
) -> Derivation:
    """Derive the moment system of a specification. The defaults are those of `ccrm.fit`."""
    spec = specify(K, p, S, order)
    spec.require_enough_conditions()
    return Derivation(spec)


def _symbol(stem: str, *indices: int) -> sp.Symbol:
    return sp.Symbol("_".join([stem, *map(str, indices)]))


def _power(values: Sequence[sp.Expr], q: Exponents) -> sp.Expr:
    return sp.Mul(*(value**k for value, k in zip(values, q, strict=True)))


class Derivation:
    """The formulas of one specification, as sympy objects. Made by `derive`.

    Symbols: `y` (net of the controls), `x[j]`, `beta[j]`, `b[j][k]`, `pi[cell]`,
    `m[q]` = E(prod beta_j^q_j) and `sigma[r]` = E(u^r). Python indices start at 0.
    """

    def __init__(self, spec: Specification) -> None:
        self._spec = spec
        self.K, self.S, self.p, self.order = spec.K, spec.S, spec.p, spec.order
        self._slopes = [()] if self.p == 1 else [(j + 1,) for j in range(self.p)]
        self.y = _symbol("ytilde")
        self.x = tuple(_symbol("x", *j) for j in self._slopes)
        self.beta = tuple(_symbol("beta", *j) for j in self._slopes)
        self.b = self._by_category("b")
        cells = product(*map(range, self.K))
        self.pi = {cell: _symbol("pi", *(k + 1 for k in cell)) for cell in cells}
        self.m = {q: _symbol("m", *q) for q in spec.moment_exponents}
        self.sigma = {r: _symbol("sigma", r) for r in range(1, self.order + 1)}
        self._residual = _symbol("e")
        self._least_squares_slopes = tuple(_symbol("betahat", *j) for j in self._slopes)

    def _by_category(self, stem: str) -> tuple[tuple[sp.Symbol, ...], ...]:
        return tuple(
            tuple(_symbol(stem, *j, k + 1) for k in range(size))
            for j, size in zip(self._slopes, self.K, strict=True)
        )

    def __repr__(self) -> str:
        return f"<Derivation: {self._spec}>"

    def tau(self, r: int, of: Sequence[sp.Expr] | None = None) -> sp.Matrix:
        """tau_r: the monomials of degree r in `of`, by default in x."""
        return sp.Matrix([_power(of or self.x, q) for q in monomials.of_degree(r, self.p)])

    def Lambda(self, r: int) -> sp.Matrix:
        """Lambda_r: the diagonal matrix of multinomial coefficients."""
        exponents = monomials.of_degree(r, self.p)
        return sp.diag(*(factorial(r) // prod(map(factorial, q)) for q in exponents))

    def moments(self, r: int) -> sp.Matrix:
        """E tau_r(beta)."""
        return sp.Matrix([self.m.get(q, 1) for q in monomials.of_degree(r, self.p)])

    def conditional_moment(self, r: int) -> sp.Expr:
        """E(y^r | x) = sum_q binom(r, q) sigma_q tau_{r-q}(x)' Lambda_{r-q} E tau_{r-q}(beta)."""
        if not 0 <= r <= self.order:
            raise SpecificationError(f"r = {r} is outside 0..order. Derive with order={r}.")
        return sp.Add(
            *(
                comb(r, q) * self.sigma.get(q, 1) * term
                for q in range(r + 1)
                for term in self.tau(r - q).multiply_elementwise(
                    self.Lambda(r - q) * self.moments(r - q)
                )
            )
        )

    @cached_property
    def _residuals(self) -> dict[int, sp.Expr]:
        return {r: self.conditional_moment(r) - self.y**r for r in self.sigma}

    def _instruments(self, r: int) -> list[Exponents]:
        return monomials.up_to_degree(self._spec.instrument_degree(r), self.p)

    def _instrumented(self, residuals: Mapping[int, sp.Expr]) -> dict[Hashable, sp.Expr]:
        return {
            (r, s[0] if self.p == 1 else s): _power(self.x, s) * residual
            for r, residual in residuals.items()
            for s in self._instruments(r)
        }

    @property
    def conditions(self) -> dict[Hashable, sp.Expr]:
        """x^s (E(y^r | x) - y^r), labelled (r, s). With several slopes s is a tuple."""
        return self._instrumented(self._residuals)

    @property
    def _free_parameters(self) -> list[sp.Symbol]:
        return [*self.m.values(), *self.sigma.values()]

    @property
    def _distribution_parameters(self) -> list[sp.Symbol]:
        return [*self.pi.values(), *(b for row in self.b for b in row), *self.sigma.values()]

    def moment_map(self) -> dict[sp.Symbol, sp.Expr]:
        """Each moment of beta in terms of (pi, b)."""
        return {
            symbol: sp.Add(*(pi * _power(self._point(cell), q) for cell, pi in self.pi.items()))
            for q, symbol in self.m.items()
        }

    def _point(self, cell: tuple[int, ...]) -> list[sp.Symbol]:
        return [self.b[j][k] for j, k in enumerate(cell)]

    def jacobian(self, over: str = "moments") -> sp.Matrix:
        """Derivatives of `conditions` in (m, sigma), or for "distribution" in (pi, b, sigma)."""
        stacked = sp.Matrix(list(self.conditions.values()))
        if over == "moments":
            return stacked.jacobian(self._free_parameters)
        if over == "distribution":
            return stacked.xreplace(self.moment_map()).jacobian(self._distribution_parameters)
        raise SpecificationError(f"over must be 'moments' or 'distribution', not {over!r}.")

    def _expectation(self, expression: sp.Expr) -> sp.Expr:
        """Write rho_{r,s} for the mean of y^r x^s."""
        terms = sp.Poly(expression, self.y, *self.x).terms()
        return sp.Add(*(c * (_symbol("rho", *q) if any(q) else 1) for q, c in terms))

    def recursive_system(self, r: int) -> tuple[sp.Matrix, sp.Matrix, sp.Matrix]:
        """(M, unknowns, right) with M unknowns = right: step r of Theorems 1 and 6."""
        residual = self.conditional_moment(r) - self.y**r
        unknowns = [*self.moments(r), self.sigma[r]]
        equations = [self._expectation(w * residual) for w in [*self.tau(r), 1]]
        matrix, right = sp.linear_eq_to_matrix(equations, unknowns)
        return matrix, sp.Matrix(unknowns), right

    def hankel_system(self, j: int = 0) -> tuple[sp.Matrix, sp.Matrix]:
        """(H, H shifted) of slope j. Its support solves det(H shifted - b H) = 0."""

        def hankel(shift: int) -> sp.Matrix:
            size = self.K[j]
            return sp.Matrix(size, size, lambda a, b: self._own_moment(j, int(a + b) + shift))

        return hankel(0), hankel(1)

    def _own_moment(self, j: int, r: int) -> sp.Expr:
        return self.m.get(monomials.unit(j, self.p, r), sp.S.One)

    def closed_form(self, j: int = 0) -> dict[sp.Symbol, sp.Expr]:
        """The two-point distribution of slope j from its moments. Later entries use earlier."""
        if self.K[j] != 2:
            raise SpecificationError("The closed form needs K = 2. Use hankel_system instead.")
        total, both = sp.symbols("beta_sum beta_product")
        hankel, shifted = self.hankel_system(j)
        low, high = self.b[j]
        quadratic = sp.Poly((shifted - low * hankel).det(), low).all_coeffs()
        root = sp.sqrt(total**2 - 4 * both)
        share = self.pi[(0,)] if self.p == 1 else self.marginals[j][0]
        return {
            total: -quadratic[1] / quadratic[0],
            both: quadratic[2] / quadratic[0],
            low: (total - root) / 2,
            high: (total + root) / 2,
            share: (high - self._own_moment(j, 1)) / (high - low),
        }

    def joint_system(self) -> tuple[sp.Matrix, sp.Matrix, sp.Matrix]:
        """(B, pi, lambda) with B pi = lambda: marginal probabilities, then cross moments."""
        rows = {
            share: [int(cell[j] == k) for cell in self.pi]
            for j, shares in enumerate(self.marginals)
            for k, share in enumerate(shares if j == 0 else shares[:-1])
        }
        for q, moment in self.m.items():
            if sum(map(bool, q)) > 1 and all(k < size for k, size in zip(q, self.K, strict=True)):
                rows[moment] = [_power(self._point(cell), q) for cell in self.pi]
        cells = sp.Matrix(list(self.pi.values()))
        return sp.Matrix(list(rows.values())), cells, sp.Matrix(list(rows))

    def system(self) -> MomentSystem:
        """The conditions over (pi, b, sigma), ready for `restrict`, `add` and `ccrm.fit_system`.

        Like `ccrm.fit`, they are written on the least-squares residual e = y - x'betahat.
        """
        shift = {
            b: b - mean for row, mean in zip(self.b, self._least_squares_slopes, strict=True)
            for b in row
        }  # fmt: skip
        values = {m: value.xreplace(shift) for m, value in self.moment_map().items()}
        values[self.y] = self._residual
        return MomentSystem(
            self._instrumented({r: g.xreplace(values) for r, g in self._residuals.items()}),
            data=[self._residual, *self.x],
            parameters=self._distribution_parameters,
            simplexes=[list(self.pi.values())],
            _model=self,
        )

    def _on_residual(self, expression: sp.Expr) -> sp.Expr:
        fitted = sum(x * b for x, b in zip(self.x, self._least_squares_slopes, strict=True))
        return expression.xreplace({**self.moment_map(), self.y: self._residual + fitted})

    def symmetric_errors(self) -> dict[sp.Symbol, sp.Expr]:
        """Restrictions that set the odd central moments of u to zero."""
        restrictions: dict[sp.Symbol, sp.Expr] = {}
        for r in range(3, self.order + 1, 2):
            lower = sum(
                comb(r, q) * self.sigma.get(q, 1) * (-self.sigma[1]) ** (r - q) for q in range(r)
            )
            restrictions[self.sigma[r]] = sp.expand(-sp.S(lower).xreplace(restrictions))
        return restrictions

    @property
    def marginals(self) -> tuple[tuple[sp.Symbol, ...], ...]:
        """The symbols lambda_{jk} = P(beta_j = b_{jk})."""
        return self._by_category("lambda")

    def independent_slopes(self) -> dict[sp.Symbol, sp.Expr]:
        """Restrictions that make each cell the product of its `marginals`."""
        shares = self.marginals
        return {pi: prod(shares[j][k] for j, k in enumerate(cell)) for cell, pi in self.pi.items()}

    def render(self, format: str = "text") -> str:
        """Every formula, as "text", "latex", "markdown" or "python"."""
        from momentgen.render.pages import render  # the seam up to the renderer

        return render(self, format)

    def _repr_markdown_(self) -> str:
        return self.render("markdown")
