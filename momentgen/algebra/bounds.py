"""The sharp bounds that four moments put on a distribution function (Chebyshev, Markov, Stieltjes).

The slope s is standardised. Among the laws with its moments, one has three points of which t is
one. It puts the most that any can at t, and its other points decide both bounds.
"""

import sympy as sp

s, t = sp.symbols("s t")
skewness, kurtosis = sp.symbols("m_3 m_4")


def hankel() -> sp.Matrix:
    moments = [1, 0, 1, skewness, kurtosis]
    return sp.Matrix(3, 3, lambda a, b: moments[a + b])


def orthonormal_polynomials(of: sp.Symbol) -> list[sp.Expr]:
    """Of degrees 0, 1 and 2, by the Cholesky factor of the Hankel matrix."""
    lower, pivots = hankel().LDLdecomposition(hermitian=False)
    monic = lower.inv() * sp.Matrix([1, of, of**2])
    return [p / sp.sqrt(d) for p, d in zip(monic, pivots.diagonal(), strict=True)]


def kernel(first: sp.Symbol, second: sp.Symbol) -> sp.Expr:
    """Its roots in one argument are the other two points. A point's mass is 1 / kernel(s, s)."""
    pairs = zip(orthonormal_polynomials(first), orthonormal_polynomials(second), strict=True)
    return sp.Add(*(a * b for a, b in pairs))
