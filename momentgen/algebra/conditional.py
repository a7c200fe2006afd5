"""The moments of a residual given x, in a few indices. None of it depends on the number of slopes.

The residual is e = t + u, where t = x'(beta - b) for some fixed b, and u is independent of t. In a
model of types t takes one value t_k in each, so its moments M_q are the sums of pi_k t_k^q.
"""

from collections.abc import Sequence
from functools import cache

import sympy as sp

from momentgen.runtime.specification import MAX_INDEX_ORDER

t, u = sp.symbols("t u")
HIGHEST = 2 * MAX_INDEX_ORDER  # the variance of the conditions needs twice their order
M = (sp.S.One, *sp.symbols(f"M_1:{HIGHEST + 1}"))
sigma = (sp.S.One, *sp.symbols(f"sigma_1:{HIGHEST + 1}"))
kappa = (sp.S.Zero, *sp.symbols(f"kappa_1:{HIGHEST + 1}"))


def _expected(polynomial: sp.Expr, of_t: Sequence[sp.Expr] = M) -> sp.Expr:
    terms = sp.Poly(polynomial, t, u).terms()
    return sp.Add(*(factor * of_t[a] * sigma[b] for (a, b), factor in terms))


def moment(r: int, of_t: Sequence[sp.Expr] = M) -> sp.Expr:
    """E(e^r | x), from these moments of t."""
    return _expected((t + u) ** r, of_t)


def in_index(r: int) -> sp.Expr:
    """The derivative of E(e^r | x, a type) in that type's t, with M_q for its powers."""
    return _expected(sp.diff((t + u) ** r, t))


def covariance(r: int, s: int) -> sp.Expr:
    """cov(e^r, e^s | x), in the moments of e."""
    mu = sp.symbols(f"mu_0:{r + s + 1}")
    return mu[r + s] - mu[r] * mu[s]


@cache
def from_cumulants(r: int) -> sp.Expr:
    """A raw moment, as the complete Bell polynomial of the cumulants."""
    if r == 0:
        return sp.S.One
    return sp.expand(sp.Add(*(sp.bell(r, k, kappa[1 : r - k + 2]) for k in range(1, r + 1))))
