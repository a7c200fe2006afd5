"""The algebra of the model y = x'beta + z'gamma + u, for any K, S and p."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from itertools import product
from math import comb, prod
from typing import Any

import sympy as sp

from momentgen.runtime import monomials
from momentgen.runtime.errors import SpecificationError
from momentgen.runtime.monomials import Exponents
from momentgen.runtime.specification import Specification, specify

from .printable import Printable
from .system import History, MomentSystem


def derive(
    K: int | Sequence[int] = 2,
    *,
    S: int | None = None,
    p: int | None = None,
    order: int | None = None,
    types: int | None = None,
    intercept: bool = False,
) -> Derivation:
    """Derive the moment system of a specification. The defaults are those of `ccrm.fit`.

    `types` stands in place of K, and with `intercept` each type has its own.
    """
    spec = specify(K, p, S, order, types, intercept)
    spec.require_enough_conditions()
    return Derivation(spec)


def _symbol(stem: str, *indices: int) -> sp.Symbol:
    return sp.Symbol("_".join([stem, *map(str, indices)]))


def _power(values: Sequence[sp.Expr], q: Exponents) -> sp.Expr:
    return sp.Mul(*(value**k for value, k in zip(values, q, strict=True)))


def shifted_moment(shift: sp.Expr, moments: Mapping[int, Any], r: int) -> sp.Expr:
    """E(shift + u)^r, from the moments of u."""
    return sp.Add(*(comb(r, i) * moments[i] * shift ** (r - i) for i in range(r + 1)))


class Derivation(Printable):
    """The formulas of one specification, as sympy objects. Made by `derive`.

    Symbols: `y` (net of the controls), `x[j]`, `beta[j]`, `b[j][k]`, `pi[cell]`,
    `m[q]` = E(prod beta_j^q_j) and `sigma[r]` = E(u^r). Python indices start at 0.
    With random intercepts `a[k]`, `omega[i, q]` = E((a + u)^i prod beta_j^q_j).
    """

    _has_free_moments = False  # whether its system is over the m, with no categories behind them

    def __init__(self, spec: Specification) -> None:
        self._spec = spec
        self.K, self.S, self.p, self.order = spec.K, spec.S, spec.p, spec.order
        self._slopes = [()] if self.p == 1 else [(j + 1,) for j in range(self.p)]
        self.y = _symbol("ytilde")
        self.x = tuple(_symbol("x", *j) for j in self._slopes)
        self.beta = tuple(_symbol("beta", *j) for j in self._slopes)
        self.b = self._by_category("b")
        self.types = spec.types or None
        if spec.types:
            self.pi = {(k,) * self.p: _symbol("pi", k + 1) for k in range(spec.types)}
        else:
            cells = product(*map(range, self.K))
            self.pi = {cell: _symbol("pi", *(k + 1 for k in cell)) for cell in cells}
        self.a = tuple(_symbol("a", k + 1) for k in range(spec.types * spec.intercept))
        self.m = {q: _symbol("m", *q) for q in spec.moment_exponents}
        self.sigma = {r: _symbol("sigma", r) for r in range(1, self.order + 1)}
        self.omega = {(i, q): _symbol("omega", i, *q) for i, q in spec.mixed_exponents}
        self._residual = _symbol("e")
        self._least_squares_slopes = tuple(_symbol("betahat", *j) for j in self._slopes)

    def _by_category(self, stem: str) -> tuple[tuple[sp.Symbol, ...], ...]:
        return tuple(
            tuple(_symbol(stem, *j, k + 1) for k in range(size))
            for j, size in zip(self._slopes, self.K, strict=True)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_system"}

    def __repr__(self) -> str:
        return f"<Derivation: {self._spec}>"

    def tau(self, r: int, of: Sequence[sp.Expr] | None = None) -> sp.Matrix:
        """tau_r: the monomials of degree r in `of`, by default in x."""
        return sp.Matrix([_power(of or self.x, q) for q in monomials.of_degree(r, self.p)])

    def Lambda(self, r: int) -> sp.Matrix:
        """Lambda_r: the diagonal matrix of multinomial coefficients."""
        exponents = monomials.of_degree(r, self.p)
        return sp.diag(*map(monomials.multinomial, exponents))

    def moments(self, r: int) -> sp.Matrix:
        """E tau_r(beta)."""
        return sp.Matrix([self.m.get(q, 1) for q in monomials.of_degree(r, self.p)])

    def conditional_moment(self, r: int) -> sp.Expr:
        """E(y^r | x) = sum_q binom(r, q) sigma_q tau_{r-q}(x)' Lambda_{r-q} E tau_{r-q}(beta)."""
        if not 0 <= r <= self.order:
            raise SpecificationError(f"r = {r} is outside 0..order. Derive with order={r}.")
        return sp.Add(
            *(
                monomials.multinomial((i, *q)) * self._mixed(i, q) * _power(self.x, q)
                for i in range(r + 1)
                for q in monomials.of_degree(r - i, self.p)
            )
        )

    def _mixed(self, i: int, q: Exponents) -> sp.Expr:
        """The mean of the error, with any random intercept, to the power i times beta^q."""
        return self.omega.get((i, q), self.sigma.get(i, 1) * self.m.get(q, sp.S.One))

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
        return [*self.m.values(), *(self.omega or self.sigma).values()]

    @property
    def _distribution_parameters(self) -> list[sp.Symbol]:
        support = (b for row in self.b for b in row)
        return [*self.pi.values(), *support, *self.a, *self.sigma.values()]

    def moment_map(self) -> dict[sp.Symbol, sp.Expr]:
        """Each moment of beta in terms of (pi, b), and each omega in terms of a and sigma too."""
        centred = {**self.sigma, 0: 1, 1: 0}  # the intercepts carry the mean of u

        def mean(i: int, q: Exponents) -> sp.Expr:
            return sp.Add(
                *(
                    pi
                    * _power(self._point(cell), q)
                    * (shifted_moment(self.a[cell[0]], centred, i) if i else 1)
                    for cell, pi in self.pi.items()
                )
            )

        own = {symbol: mean(0, q) for q, symbol in self.m.items()}
        return own | {symbol: mean(i, q) for (i, q), symbol in self.omega.items()}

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
        degrees = range(r, -1, -1) if self.a else (r, 0)
        exponents = [q for d in degrees for q in monomials.of_degree(d, self.p)]
        unknowns = [self._mixed(r - sum(q), q) for q in exponents]
        equations = [self._expectation(_power(self.x, q) * residual) for q in exponents]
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
        total, both = (_symbol(stem, *self._slopes[j]) for stem in ("beta_sum", "beta_product"))
        hankel, shifted = self.hankel_system(j)
        low, high = self.b[j]
        quadratic = sp.Poly((shifted - low * hankel).det(), low).all_coeffs()
        root, half = sp.sqrt(total**2 - 4 * both), sp.S.Half
        share = self.pi[(0,) * self.p] if self.p == 1 or self.types else self.marginals[j][0]
        return {
            total: sp.expand(-quadratic[1]) / quadratic[0],
            both: quadratic[2] / quadratic[0],
            low: sp.Mul(half, total - root, evaluate=False),
            high: sp.Mul(half, total + root, evaluate=False),
            share: (high - self._own_moment(j, 1)) / (high - low),
        }

    def joint_system(self) -> tuple[sp.Matrix, sp.Matrix, sp.Matrix]:
        """(B, pi, lambda) with B pi = lambda: marginal probabilities, then cross moments."""
        if self.types:
            raise SpecificationError("Types have no joint table. Use type_system instead.")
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

    def type_system(self) -> tuple[sp.Matrix, sp.Matrix, sp.Matrix]:
        """(A, X, C) with A X = C: the types' other coefficients, given the first slope and pi."""
        if not self.types or not (self.a or self.p > 1):
            raise SpecificationError("This needs types with two or more random terms.")
        ranks, first = range(self.types), [monomials.unit(0, self.p, r) for r in range(self.types)]
        shares = list(self.pi.values())
        matrix = sp.Matrix([[shares[k] * self.b[0][k] ** r for k in ranks] for r in ranks])
        columns = {self.a: [self.omega[1, q] for q in first]} if self.a else {}
        for j in range(1, self.p):
            columns[self.b[j]] = [
                self.m[monomials.times(q, monomials.unit(j, self.p))] for q in first
            ]
        return matrix, sp.Matrix(list(columns)).T, sp.Matrix(list(columns.values())).T

    def system(self) -> MomentSystem:
        """The conditions over (pi, b, sigma), ready for `restrict`, `add` and `ccrm.fit_system`.

        Like `ccrm.fit`, they are written on the least-squares residual e = y - x'betahat.
        """
        return self._system

    @cached_property
    def _system(self) -> MomentSystem:
        shift = {
            b: b - mean for row, mean in zip(self.b, self._least_squares_slopes, strict=True)
            for b in row
        }  # fmt: skip
        values = {m: value.xreplace(shift) for m, value in self.moment_map().items()}
        parameters = [s for s in self._distribution_parameters if s != self.sigma[1] or not self.a]
        simplexes = [list(self.pi.values())]
        if self._has_free_moments:
            values = {m: self._around_least_squares(q) for q, m in self.m.items()}
            parameters, simplexes = self._free_parameters, []
        values[self.y] = self._residual
        conditions = self._instrumented({r: g.xreplace(values) for r, g in self._residuals.items()})
        return MomentSystem(
            conditions,
            data=[self._residual, *self.x],
            parameters=parameters,
            simplexes=simplexes,
            _model=self,
            _history=History(self.conditions, conditions, (), tuple(conditions.values())),
        )

    def _around_least_squares(self, q: Exponents) -> sp.Expr:
        """E prod (beta_j - betahat_j)^q_j, in the moments of beta."""
        gaps = [b - mean for b, mean in zip(self.beta, self._least_squares_slopes, strict=True)]
        terms = sp.Poly(_power(gaps, q), *self.beta).terms()
        return sp.Add(*(factor * self.m.get(powers, 1) for powers, factor in terms))

    def _system_over_moments(self) -> MomentSystem:
        """As `system`, with the m for parameters in place of the categories."""
        if self.a:
            raise SpecificationError(
                "With random intercepts the moments of the slopes cannot be restricted alone. "
                "Derive the model without intercept."
            )
        free = Derivation(self._spec)
        free._has_free_moments = True
        return free._system

    def _on_residual(self, expression: sp.Expr) -> sp.Expr:
        fitted = sum(x * b for x, b in zip(self.x, self._least_squares_slopes, strict=True))
        moments = {} if self._has_free_moments else self.moment_map()
        return expression.xreplace({**moments, self.y: self._residual + fitted})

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
