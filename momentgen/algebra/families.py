"""The families that `family=` offers by name. Each is written as a user would write it."""

from functools import cache

import numpy as np
import sympy as sp
from numpy.random import Generator

from .family import Family

count, n = sp.symbols("y n", integer=True, nonnegative=True)
y, eta, alpha, sigma, nu = sp.symbols("y eta alpha sigma nu", real=True)

# Nearer to the Poisson or the normal, log gamma would lose its digits.
_LEAST_DISPERSION = 1e-5
_MOST_DEGREES = 1000


def poisson() -> Family:
    return Family(
        count * eta - sp.exp(eta) - sp.loggamma(count + 1),
        outcome=count,
        index=eta,
        mean=sp.exp(eta),
        draw=lambda rng, index: rng.poisson(np.exp(index)),
        name="poisson",
    )


def negative_binomial() -> Family:
    """With the mean mu = exp(eta), and the variance mu + alpha mu^2."""
    size, log_odds = 1 / alpha, eta + sp.log(alpha)
    ways = sp.loggamma(count + size) - sp.loggamma(size) - sp.loggamma(count + 1)
    return Family(
        ways + count * log_odds - (count + size) * sp.log(1 + alpha * sp.exp(eta)),
        outcome=count,
        index=eta,
        parameters=[alpha],
        bounds={alpha: (_LEAST_DISPERSION, None)},
        mean=sp.exp(eta),
        draw=lambda rng, index, a: rng.poisson(np.exp(index) * rng.gamma(1 / a, a, len(index))),
        name="negative_binomial",
    )


def _binomial(name: str, chance: sp.Expr) -> Family:
    """Successes in n trials, each with this chance."""

    def draw(rng: Generator, index: np.ndarray, trials: np.ndarray) -> np.ndarray:
        return rng.binomial(trials.astype(int), sp.lambdify(eta, chance, "scipy")(index))

    ways = sp.log(sp.binomial(n, count))
    return Family(
        ways + count * sp.log(chance) + (n - count) * sp.log(1 - chance),
        outcome=count,
        index=eta,
        trials=n,
        mean=n * chance,
        draw=draw,
        name=name,
    )


def logit() -> Family:
    return _binomial("logit", 1 / (1 + sp.exp(-eta)))


def probit() -> Family:
    return _binomial("probit", (1 + sp.erf(eta / sp.sqrt(2))) / 2)


def student() -> Family:
    """eta + sigma t, where t has Student's law with nu degrees of freedom."""
    height = sp.loggamma((nu + 1) / 2) - sp.loggamma(nu / 2) - sp.log(sp.pi * nu) / 2
    return Family(
        height - sp.log(sigma) - (nu + 1) / 2 * sp.log(1 + ((y - eta) / sigma) ** 2 / nu),
        outcome=y,
        index=eta,
        parameters=[sigma, nu],
        bounds={sigma: (0, None), nu: (1, _MOST_DEGREES)},
        mean=eta,
        draw=lambda rng, index, scale, degrees: index + scale * rng.standard_t(degrees, len(index)),
        name="student",
    )


@cache
def built_in_family(name: str) -> Family:
    """By one of the names in `BUILT_IN`."""
    makers = (poisson, negative_binomial, logit, probit, student)
    return next(make() for make in makers if make.__name__ == name)
