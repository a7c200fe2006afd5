"""The optimal instruments P(x)' V(x)^-1, with V(x) = Cov(rho | x) under a working law.

The residual is e = d + u, where d = a + x'b is drawn from a few cells. Only the powers of d depend
on the cells, so one derivation serves every K, and types.
"""

from itertools import combinations_with_replacement
from math import comb

import sympy as sp

from momentgen.runtime import monomials

from .split import Split

# The diagonal of V is raised by this share, which keeps V positive definite under rounding.
_RIDGE = sp.Float(1e-12)


def _symbol(stem: str, *indices: int) -> sp.Symbol:
    return sp.Symbol("_".join([stem, *map(str, indices)]))


class Instruments:
    """`d[k]` = E(d^k | x), `s[k]` = E(u^k), `mu[k]` = E(e^k | x), and `c[r, q]` multiplies x^q in
    the pilot's mu[r]. `W` is the inverse of V, `v` = W rho, and `dv` is the derivative of v in e.
    """

    def __init__(self, p: int, order: int) -> None:
        self.p, self.orders = p, range(1, order + 1)
        self.e = _symbol("e")
        self.x = [_symbol("x")] if p == 1 else [_symbol("x", j + 1) for j in range(p)]
        self.d, self.s, self.mu = (
            {k: _symbol(stem, k) for k in range(1, 2 * order + 1)} for stem in ("d", "s", "mu")
        )
        self.c = {(r, q): _symbol("c", r, *q) for r in self.orders for q in self._up_to(r)}
        pairs = combinations_with_replacement(self.orders, 2)
        self.W = {pair: _symbol("W", *pair) for pair in pairs}
        self.rho, self.v, self.dv = (
            {r: _symbol(stem, r) for r in self.orders} for stem in ("rho", "v", "dv")
        )

    def _up_to(self, degree: int) -> list[monomials.Exponents]:
        return monomials.up_to_degree(degree, self.p)

    def monomial(self, q: monomials.Exponents) -> sp.Expr:
        return sp.Mul(*map(sp.Pow, self.x, q))

    def working_moments(self) -> dict[sp.Symbol, sp.Expr]:
        """The cells carry the mean of u, so s[1] is zero."""
        s, d = {**self.s, 0: 1, 1: 0}, {**self.d, 0: 1}
        return {
            mu: sp.Add(*(comb(k, i) * s[i] * d[k - i] for i in range(k + 1)))
            for k, mu in self.mu.items()
        }

    def covariance(self) -> dict[tuple[int, int], sp.Expr]:
        """The upper triangle of V."""
        return {(r, s): self.mu[r + s] - self.mu[r] * self.mu[s] for r, s in self.W}

    def residuals(self) -> dict[sp.Symbol, sp.Expr]:
        return {
            rho: self.e**r - sum(self.c[r, q] * self.monomial(q) for q in self._up_to(r))
            for r, rho in self.rho.items()
        }

    def _weight(self, r: int, s: int) -> sp.Symbol:
        return self.W[min(r, s), max(r, s)]

    def weighted_residuals(self) -> dict[sp.Symbol, sp.Expr]:
        """v, then dv."""
        v = {r: sum(self._weight(r, s) * rho for s, rho in self.rho.items()) for r in self.orders}
        return {self.v[r]: sp.S(v[r]) for r in v} | {
            self.dv[r]: sp.S(v[r]).xreplace(self.residuals()).diff(self.e) for r in v
        }

    def inversion(self) -> list[tuple[sp.Symbol, sp.Expr]]:
        """Assignments that turn V into W in place, by sweeping each pivot in turn."""
        steps = [
            (self.W[r, s], (1 + _RIDGE) * value if r == s else value)
            for (r, s), value in self.covariance().items()
        ]
        for k in self.orders:
            pivot, edge = self.W[k, k], {r: self._weight(r, k) for r in self.orders if r != k}
            steps.append((pivot, -1 / pivot))
            steps += [
                (entry, entry + edge[r] * pivot * edge[s])
                for (r, s), entry in self.W.items()
                if k not in (r, s)
            ]
            steps += [(entry, -entry * pivot) for entry in edge.values()]
        return steps + [(entry, -entry) for entry in self.W.values()]

    @property
    def variables(self) -> list[sp.Symbol]:
        return [self.e, *self.x, *self.v.values(), *self.dv.values(), *self.W.values()]

    def exponents(self, q: monomials.Exponents, *factors: sp.Symbol) -> monomials.Exponents:
        """Of x^q times the factors."""
        own = dict(zip(self.x, q, strict=True))
        return tuple(own.get(symbol, 0) + factors.count(symbol) for symbol in self.variables)

    def split(self) -> Split:
        """The features are 1, the least-squares scores and P'v. The sums also give P'WP."""
        one, e = self.exponents((0,) * self.p), self.exponents((0,) * self.p, self.e)
        scores = [self.exponents(q, self.e) for q in self._up_to(1)]
        features = [one, *scores, *(self.exponents(q, self.v[r]) for r, q in self.c)]
        slopes = {self.exponents(q) for q in self._up_to(1)}
        slopes |= {self.exponents(q, self.dv[r]) for r, q in self.c}
        sums = {monomials.times(a, b) for a, b in combinations_with_replacement(features, 2)}
        sums |= {self.exponents(q, w) for (r, s), w in self.W.items() for q in self._up_to(r + s)}

        def by_factor(q: monomials.Exponents) -> tuple:
            return q[1 + self.p :], q

        with_controls = slopes | {monomials.times(q, e) for q in features}
        return Split(
            tuple(self.variables),
            (False, *[True] * self.p),
            [],
            features,
            sorted(sums | slopes, key=by_factor),
            sorted(with_controls, key=by_factor),
        )
