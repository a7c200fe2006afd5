"""Signs that a panel's rows depend on those before them, in ways that the fit did not allow for."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ccrm.data.periods import calendar_of
from ccrm.data.sample import Rows
from ccrm.errors import quoted
from ccrm.estimators.hypotheses import upper_tail
from ccrm.records import Diagnostic, Record
from ccrm.sums.histories import order_of

_MOST_ROWS = 200_000  # that are looked at
_LAGS = (1, 2, -1)  # the last is for rows that run backwards in time, and for a lead
_A_COPY = 0.999  # a correlation
_FEWEST_PAIRS = 20
_LEVEL = 0.001


def findings_of_dynamics(rows: Rows, record: Record) -> Iterator[Diagnostic]:
    """The rows are in the order of their periods; or if those are unknown, as they were given."""
    rows, layout = _in_order(rows), record.layout
    if layout.within or layout.whole_units:
        yield from _of_lags(rows)
    can_be_given = layout.family is None and not layout.limits and rows.frequencies is None
    if layout.scale is not None and not layout.by_unit:
        return  # rows of unequal variance are not exchangeable in any case
    if layout.period is None and can_be_given and record.spec.most > 1 and _is_serial(rows, record):
        yield Diagnostic(
            "dependent_errors",
            "In the order given, a unit's residuals depend on those before them. This fit takes "
            "them to be independent, and then finds types where there are none. Give period.",
        )


def findings_of_lags(rows: Rows) -> Iterator[Diagnostic]:
    """The one of those findings that needs no fit."""
    return _of_lags(_in_order(rows))


def _in_order(rows: Rows) -> Rows:
    assert rows.units is not None
    periods = np.zeros(len(rows), int) if rows.periods is None else calendar_of(rows)[1]
    order = np.arange(len(rows))[order_of(rows.units, periods)]
    if rows.weights is not None:
        order = order[rows.weights[order] > 0]
    return rows.take(order[:_MOST_ROWS])


def _of_lags(rows: Rows) -> Iterator[Diagnostic]:
    if names := _lagged_outcomes(rows):
        yield Diagnostic(
            "lagged_outcome",
            f"{quoted(names)} is the outcome of another period. Beside a unit's own effect or "
            "dependent errors it is biased, by about 1 / T of a coefficient for units of T rows "
            "(Nickell, 1981), and so are the other estimates. More units do not help. Drop it.",
        )


def _lagged_outcomes(rows: Rows) -> list[str]:
    assert rows.units is not None
    y, found = rows.columns[0], []
    for lag in _LAGS:
        earlier = np.flatnonzero(rows.units[abs(lag) :] == rows.units[: -abs(lag)])
        source, copy = (earlier, earlier + lag) if lag > 0 else (earlier - lag, earlier)
        if len(earlier) < _FEWEST_PAIRS:
            continue
        for name, x in zip(rows.layout.names[1:], rows.columns[1:], strict=False):
            left = _unexplained(x[copy], y[source])
            if left < (1 - _A_COPY) * min(1.0, _unexplained(x[copy], y[copy])):
                found.append(name)
    return list(dict.fromkeys(found))


def _unexplained(x: np.ndarray, y: np.ndarray) -> float:
    """One less the size of their correlation."""
    x, y = x - x.mean(), y - y.mean()
    return 1 - abs(x @ y) / (math.sqrt((x @ x) * (y @ y)) or math.inf)


def _is_serial(rows: Rows, record: Record) -> bool:
    """Whether neighbouring residuals go together more than any two of their unit do.

    A unit's own coefficients do that too where x trends, and their part is left aside.
    """
    assert rows.units is not None
    codes = np.unique(rows.units, return_inverse=True)[1]
    sizes = np.bincount(codes)
    same = codes[1:] == codes[:-1]

    def demeaned(values: np.ndarray) -> np.ndarray:
        return values - (np.bincount(codes, values) / sizes)[codes]

    def excess(values: np.ndarray) -> np.ndarray:
        """For each unit, the sum of neighbours' products, less its mean over all orders."""
        products = np.bincount(codes[1:], values[1:] * values[:-1] * same, len(sizes))
        return products + np.bincount(codes, values**2) / sizes

    residuals = demeaned(rows.combine(np.r_[1.0, -record.least_squares.values[1:]]))
    expected = sum(excess(demeaned(column)) for column in _random_parts(rows, record))
    terms = (excess(residuals) - expected)[sizes > 2]
    spread = math.sqrt(terms @ terms)
    return spread > 0 and 2 * upper_tail(abs(terms.sum()) / spread) < _LEVEL


def _random_parts(rows: Rows, record: Record) -> list[np.ndarray]:
    """Columns whose products add up to the covariance that the varying coefficients give."""
    fitted, slopes = replace(record.distribution, normal_places={}), range(record.spec.p)
    values = fitted.estimates.values
    cov = [[fitted.covariance(j, k, values) for j in slopes] for k in slopes]
    parts = []
    if cov:
        variances, axes = np.linalg.eigh(cov)
        parts += list((axes * np.sqrt(variances.clip(0))).T @ rows.columns[1 : 1 + len(cov)])
    if (effects := record.unit_covariance) is not None and record.mixture is not None:
        root = record.mixture.sd * effects.loadings @ effects.root
        parts += list(root.T @ [np.ones(len(rows)), *rows.columns])
    return parts
