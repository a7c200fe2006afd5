"""One component of the likelihood. Its log density is written here, and nowhere else.

A row's density is a sum of components f, one for each cell (or type) and each normal in the
density of u. With posterior weights p, its score is the sum of p f'/f, and its Hessian is the sum
of p f''/f less the score's outer product. A component depends on the parameters only through six
indices, each linear in them: the cell's log weight, mean and log scale, and the normal's. So one
kernel serves every model.
"""

from functools import cache

import sympy as sp

CELL = weight, mean, log_scale = sp.symbols("weight mean log_scale")
NORMAL = omega, mu, tau = sp.symbols("omega mu tau")
y, t, narrowing, precision = sp.symbols("y t narrowing precision")

STANDARDISED = ((y - mean) * sp.exp(-log_scale) - mu) * sp.exp(-tau)  # this is t
LOG_DENSITY = weight + omega - log_scale - tau - t**2 / 2 - sp.log(2 * sp.pi) / 2
DENSITY = sp.exp(LOG_DENSITY.subs(t, STANDARDISED))


def in_kernel_terms(expression: sp.Expr) -> sp.Expr:
    """With narrowing = exp(-log_scale) and precision = exp(-tau)."""
    return expression.subs({log_scale: -sp.log(narrowing), tau: -sp.log(precision)})


@cache
def ratio(*indices: sp.Symbol) -> sp.Expr:
    """The derivative of f in these indices, over f, in terms of the standardised error t."""
    value = sp.cancel(DENSITY.diff(*indices) / DENSITY)
    outcome = mean + (mu + t * sp.exp(tau)) * sp.exp(log_scale)
    return sp.factor(sp.expand(in_kernel_terms(sp.simplify(value).subs(y, outcome))))
