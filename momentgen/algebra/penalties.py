"""The terms of the likelihood that involve no row: normalisers, penalties, and the mean of u.

Two of them are sums over any number of items. Every second derivative of such a sum involves at
most two items, so it is derived for two and "the rest", and stated in their probabilities.
"""

import sympy as sp

x = sp.Symbol("x")
p, other_p = sp.symbols("p other_p", positive=True)
mu, other_mu = sp.symbols("mu other_mu")
_omega, _other_omega, _rest, _rest_mean = sp.symbols("omega other_omega rest rest_mean")

# For x = log(scale / typical scale). It is that of an inverse gamma prior on the variance.
_PRECISION = sp.exp(-2 * x)
SCALE_PENALTY = -(_PRECISION + 2 * x - 1)
# For x = a coefficient over the prior's standard deviation.
NORMAL_PRIOR = -(x**2) / 2

_TOTAL = sp.exp(_omega) + sp.exp(_other_omega) + _rest
_LOG_TOTAL = sp.log(_TOTAL)
_MEAN = (sp.exp(_omega) * mu + sp.exp(_other_omega) * other_mu + _rest_mean) / _TOTAL


def with_two_derivatives(function: sp.Expr) -> list[sp.Expr]:
    """A function of x, its derivative, and its second derivative."""
    return [function.diff(x, order) for order in range(3)]


def _in_probabilities(expression: sp.Expr) -> sp.Expr:
    """Its value where the weights add up to one, and the mixture's mean is zero."""
    there = {
        _omega: sp.log(p),
        _other_omega: sp.log(other_p),
        _rest: 1 - p - other_p,
        _rest_mean: -p * mu - other_p * other_mu,
    }
    return sp.factor(expression.subs(there))


def log_total_derivatives() -> list[sp.Expr]:
    """Of log sum exp(omega): in one item's omega; twice in it; and in it and another's."""
    orders = [(_omega,), (_omega, _omega), (_omega, _other_omega)]
    return [_in_probabilities(_LOG_TOTAL.diff(*order)) for order in orders]


def mixture_mean_derivatives() -> list[sp.Expr]:
    """Of the mean of a mixture, in one normal's (omega, mu).

    Returns the two first derivatives; the 2 by 2 second derivatives, by rows; and the same for
    that normal against another.
    """
    own, others = (_omega, mu), (_other_omega, other_mu)
    orders: list[tuple] = [(a,) for a in own]
    orders += [(a, b) for partner in (own, others) for a in own for b in partner]
    return [_in_probabilities(_MEAN.diff(*order)) for order in orders]
