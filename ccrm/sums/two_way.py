"""Mending a two-way clustered variance, which is a difference and so need not be positive.

Each rule compares it with a *reference* that is positive, such as the variance under independence.
None depends on the order of the variables, and no coefficient's own variance depends on how the
others are written. So a fit is the same with dummies as with absorbed effects.
"""

import numpy as np

# Of the reference. Two-way sums that fall below this are noise around zero.
_LEAST_CREDIBLE = 0.05
_NO_VARIANCE = 1e-9  # of a squared size: what rounding leaves of a combination that is constant
_ROUNDING = 1e-6  # of a variance


def made_positive(
    variance: np.ndarray, reference: np.ndarray, sizes: np.ndarray, first: int = 0
) -> np.ndarray:
    """The variance, raised to the reference in any direction where it is next to nothing.

    `sizes` are the variables' usual ones, against which a direction counts as constant. The
    `first` few variables are treated alone, and then what they leave of the others. So their
    variance stays as it is unless it is itself at fault.
    """
    identity = np.eye(len(variance))
    of_first = _whitener(reference[:first, :first], sizes[:first]) @ identity[:first]
    left = identity[first:] - reference[first:] @ of_first.T @ of_first
    of_others = _whitener(left @ reference @ left.T, sizes[first:]) @ left
    whitener = np.vstack([of_first, of_others])

    white = whitener @ variance @ whitener.T
    head = slice(len(of_first))
    tail = slice(head.stop, None)
    raised = np.zeros_like(white)
    raised[head, head] = _shortfall(white[head, head])
    explained = white[tail, head] @ np.linalg.solve((white + raised)[head, head], white[head, tail])
    raised[tail, tail] = _shortfall(white[tail, tail] - explained)
    back = reference @ whitener.T
    return variance + back @ raised @ back.T


def coefficients_made_positive(
    variance: np.ndarray, reference: np.ndarray, sizes: np.ndarray
) -> np.ndarray:
    """The variance, whose leading variables have these `sizes` and are sound, with the rest mended.

    Each later one keeps its own variance and its covariances with the leading ones, unless those
    are at fault. Only the correlations among what is then left of them are mended together.
    """
    head = slice(len(sizes))
    tail = slice(head.stop, None)
    of_reference = reference.diagonal()[tail].clip(0)
    own = variance.diagonal()[tail]
    own = np.where(own < _LEAST_CREDIBLE * of_reference, of_reference, own)

    whitener = _whitener(variance[head, head], sizes)
    loadings = whitener @ variance[head, tail]
    share = _ratio((loadings**2).sum(axis=0), own)  # that the leading variables explain
    in_reference = _whitener(reference[head, head], sizes) @ reference[head, tail]
    usual_share = _ratio((in_reference**2).sum(axis=0), of_reference).clip(0, 1)
    leaves_too_little = 1 - share < _LEAST_CREDIBLE * (1 - usual_share) - _ROUNDING
    loadings *= np.sqrt(np.where(leaves_too_little, _ratio(usual_share, share), 1.0))

    explained = loadings.T @ loadings
    left = variance[tail, tail] - explained
    np.fill_diagonal(left, (own - explained.diagonal()).clip(0))
    mended = variance.copy()
    mended[head, tail] = variance[head, head] @ whitener.T @ loadings
    mended[tail, head] = mended[head, tail].T
    mended[tail, tail] = explained + _with_possible_correlations(left, own)
    return mended


def _whitener(cov: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """(rank, variables): W with W cov W' = I, over the directions that are not constant."""
    units = _ratio(np.ones(len(sizes)), sizes)
    values, axes = np.linalg.eigh(cov * np.outer(units, units))
    varies = values > _NO_VARIANCE
    return (axes[:, varies] / np.sqrt(values[varies])).T * units


def _shortfall(white: np.ndarray) -> np.ndarray:
    """What would bring its eigenvalues that are not credible to one."""
    values, axes = np.linalg.eigh(white)
    return (axes * np.where(values < _LEAST_CREDIBLE, 1 - values, 0.0)) @ axes.T


def _with_possible_correlations(cov: np.ndarray, squared_sizes: np.ndarray) -> np.ndarray:
    """With the same diagonal, and no negative eigenvalue (Rebonato and Jäckel, 2000)."""
    sd = np.sqrt(np.where(cov.diagonal() > _NO_VARIANCE * squared_sizes, cov.diagonal(), 0.0))
    units = _ratio(np.ones(len(sd)), sd)
    values, axes = np.linalg.eigh(cov * np.outer(units, units))
    root = axes * np.sqrt(values.clip(0))
    root *= _ratio(sd, np.sqrt((root**2).sum(axis=1)))[:, None]
    return root @ root.T


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """Zero where the denominator is."""
    return np.divide(numerator, denominator, out=np.zeros(len(numerator)), where=denominator > 0)
