"""One component of the likelihood. Its log density is written here, and nowhere else.

A row's density is a sum of components f, one for each cell (or type) and each normal in the
density of u. With posterior weights p, its score is the sum of p f'/f, and its Hessian is the sum
of p f''/f less the score's outer product. A component depends on the parameters only through six
indices, each linear in them: the cell's log weight, mean and log scale, and the normal's. So one
kernel serves every model.

A censored row has the normal's tail in place of its density. A unit that has lost its mean has the
product of the densities of its independent contrasts.
"""

from dataclasses import dataclass
from functools import cache

import sympy as sp

from momentgen.runtime import mixture_layout

from .functions import inverse_mills, log_cdf

CELL = weight, mean, log_scale = sp.symbols("weight mean log_scale")
NORMAL = omega, mu, tau = sp.symbols("omega mu tau")
y, t, narrowing, precision = sp.symbols("y t narrowing precision")
side, hazard, degrees = sp.symbols("side hazard degrees")

STANDARDISED = ((y - mean) * sp.exp(-log_scale) - mu) * sp.exp(-tau)  # this is t
LOG_NORMAL = -(t**2) / 2 - sp.log(2 * sp.pi) / 2
LOG_DENSITY = weight + omega - log_scale - tau + LOG_NORMAL


@dataclass(frozen=True)
class Component:
    name: str
    description: str
    standardised: sp.Expr  # t, in the indices
    log_value: sp.Expr  # in the indices and t
    given: tuple[sp.Symbol, ...] = ()  # numbers that are the same for all rows of a pass
    outcome: sp.Symbol | None = None  # what it reads the outcome's column as, beyond its part in t


ROW = Component(mixture_layout.ROW, "A row whose outcome is seen.", STANDARDISED, LOG_DENSITY)
TAIL = Component(
    mixture_layout.TAIL,
    "A row that is censored at y. The side is 1 if its outcome is at most y, and -1 if at least. "
    "The hazard is the inverse Mills ratio at side * t.",
    STANDARDISED,
    weight + omega + log_cdf(side * t),
    given=(side,),
)
_AVERAGE_CONTRAST = (LOG_DENSITY - weight - omega).subs(t**2, t / degrees)
UNIT = Component(
    mixture_layout.UNIT,
    "A unit's contrasts, as many as its degrees of freedom. Each is normal with mean zero. Here "
    "mean - y is their sum of squares, and t that sum over their variance.",
    (mean - y) * sp.exp(-2 * (log_scale + tau)),
    sp.collect(sp.expand(weight + omega + degrees * _AVERAGE_CONTRAST), degrees),
    outcome=degrees,
)
COMPONENTS = (ROW, TAIL, UNIT)


def in_kernel_terms(expression: sp.Expr) -> sp.Expr:
    """With narrowing = exp(-log_scale) and precision = exp(-tau)."""
    return expression.subs({log_scale: -sp.log(narrowing), tau: -sp.log(precision)})


@cache
def ratio(component: Component, *indices: sp.Symbol) -> sp.Expr:
    """The derivative of f in these indices, over f, in terms of t."""
    log_f = component.log_value.subs(t, component.standardised)
    value = sp.S.One
    for index in indices:  # (f v)' / f = v' + v (log f)'
        value = value.diff(index) + value * log_f.diff(index)
    value = value.replace(inverse_mills, lambda _: hazard)
    (outcome,) = sp.solve(component.standardised - t, y)
    value = sp.expand(in_kernel_terms(sp.expand(value.subs(y, outcome))))
    return sp.factor(value.subs(side**3, side).subs(side**2, 1))


@cache
def normal_excess() -> sp.Expr:
    """E max(Z - t, 0) for a standard normal Z, from which a censored outcome's mean follows."""
    z = sp.Symbol("z")
    primitive = sp.integrate(sp.expand((z - t) * sp.exp(LOG_NORMAL.subs(t, z))), z)
    return sp.expand((sp.limit(primitive, z, sp.oo) - primitive.subs(z, t)).rewrite(sp.erfc))
