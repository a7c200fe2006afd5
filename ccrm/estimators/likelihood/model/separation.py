"""Coefficients that only censored rows speak of, or rows that a family predicts perfectly.

If a combination of the regressors is zero in every row that is seen, the likelihood can use it to
push censored rows ever further beyond their limits. Its maximum then lies at infinity, or rests on
nothing but the tails of u. Under a family, the rows that are not predicted stand for those seen.
"""

import numpy as np

from ccrm.data.sample import Layout
from ccrm.errors import DataError, quoted
from ccrm.gmm.weighting import whiten
from ccrm.sums.first_step import Spread

CENSORED, PREDICTED = "censored rows", "rows that it predicts perfectly"
_NO_VARIANCE = 1e-11  # among the rows that are seen, of a regressor's variance in all
_NO_PART = 1e-6  # of the largest part in a combination of standardised regressors


def require_seen_rows(seen: Spread | None, spread: Spread, layout: Layout) -> None:
    """Refuse a sample in which every row is censored."""
    if seen is None or seen.rows:
        return
    remedy = "Check the limits."
    if spread.dropped and any(isinstance(limit, str) for limit in layout.limits):
        remedy = (
            f"The other {spread.dropped:,} were dropped for missing values, and a blank limit is "
            "one. Give a row that has no limit an infinite one."
        )
    raise DataError(f"All {spread.rows:,} complete rows are censored. {remedy}")


def undetermined(seen: Spread | None, spread: Spread, layout: Layout, others: str) -> np.ndarray:
    """As `Record.undetermined`, from the spread of the rows that are `seen` and that of all.

    Each direction moves the outcome by about one in the rows that it moves. A random slope that
    takes part in one is refused. `others` are the words for the other rows.
    """
    if seen is None or seen.rows == spread.rows:
        return np.zeros((0, 0))
    mean = seen.mean[1:]
    second, overall = seen.products[1:, 1:] / seen.weight, spread.products.diagonal()[1:]
    squared_sizes = overall / spread.weight
    if not layout.intercept:
        second = second + np.outer(mean, mean)
        squared_sizes = squared_sizes + spread.mean[1:] ** 2
    varies = second.diagonal() > _NO_VARIANCE * squared_sizes
    second = second * np.outer(varies, varies)
    whitener, kept = whiten(second)
    lost = np.setdiff1d(np.arange(len(second)), kept)
    if not len(lost):
        return np.zeros((0, 0))

    sizes = np.sqrt(squared_sizes)
    parts = (np.eye(len(second))[lost] - second[lost] @ whitener.T @ whitener) * sizes
    parts /= np.abs(parts).max(axis=1, keepdims=True)
    parts[np.abs(parts) < _NO_PART] = 0.0
    if (random := np.flatnonzero(parts[:, : layout.p].any(axis=0))).size:
        raise DataError(
            f"{quoted(layout.random[j] for j in random)} varies apart from the other regressors "
            f"only in {others}, so its slope has no finite estimate. Choose another regressor."
        )
    slopes = parts / sizes
    intercepts = -slopes @ mean if layout.intercept else np.zeros(len(lost))
    intercepts[np.abs(intercepts) < _NO_PART] = 0.0
    return np.column_stack([intercepts, slopes])
