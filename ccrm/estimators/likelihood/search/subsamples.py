"""The nested subsamples on which the search of large data runs."""

import numpy as np

from ccrm.data.sample import Rows, Sample
from ccrm.estimators.likelihood.model.frame import Frame
from ccrm.sums.subsample import Drawn, drawn, renumbered

FIRST_ROWS = 30_000
_A_FEW_ROWS, _A_FEW_UNITS = 2000, 100
_GROWTH = 6
_FEWER_UNDER_A_FAMILY = 3  # the first stage then has no density of u to learn
_MOST_FLOATS = 1 << 23  # in a subsample
_FEWEST_UNITS = 1000
# A column is rare in a subsample that has under this share of its mean square, or where fewer
# rows than this carry it.
_RARE_MEAN_SQUARE = 0.2
_RARE_ROWS = 20


def _drawn(sample: Sample, frame: Frame, share: float) -> Drawn:
    return drawn(sample, frame.spread.rows, share, has_units=bool(frame.n_units))


def is_small(frame: Frame) -> bool:
    """Whether the first subsample would take half of the rows, so that there is none."""
    return _first_share(frame) >= 0.5


def _first_share(frame: Frame) -> float:
    of_rows = FIRST_ROWS / frame.spread.rows
    return max(of_rows, _FEWEST_UNITS / frame.n_units) if frame.n_units else of_rows


def some_rows(sample: Sample, frame: Frame) -> Rows:
    """In memory: all the rows of small data, or else the first subsample."""
    if not is_small(frame):
        return _drawn(sample, frame, _first_share(frame)).rows
    return sample if isinstance(sample, Rows) else _drawn(sample, frame, 1.0).rows


def a_few_rows(sample: Sample, frame: Frame) -> Rows:
    """In memory: enough of those that have weight for a rough figure."""
    share = _A_FEW_ROWS / frame.spread.rows
    if frame.n_units:
        share = max(share, _A_FEW_UNITS / frame.n_units)
    return _drawn(sample, frame, min(share, 1.0)).rows


def ladder(sample: Sample, frame: Frame) -> list[Rows]:
    """Growing subsamples, each within the next. Small data have none."""
    floats = frame.spread.rows * len(frame.loader.shift)
    share = _first_share(frame)
    if frame.layout.family is not None and not frame.n_units and share < 0.5:
        share /= _FEWER_UNDER_A_FAMILY
    shares: list[float] = []
    while share < 0.5 and not (shares and share * floats > _MOST_FLOATS):
        shares.append(share)
        share *= _GROWTH
    if not shares:
        return []
    largest, ranks = _drawn(sample, frame, shares[-1])
    smaller = [renumbered(largest.take(np.flatnonzero(ranks < share))) for share in shares[:-1]]
    return [*smaller, largest]


def rare_columns(rows: Rows, frame: Frame) -> frozenset[int]:
    """The kernel's columns on which these rows say little, such as a rare dummy among controls."""
    numbers = [*frame.controls.numbers, *frame.shares.numbers, *frame.scale.numbers]
    working = frame.loader.only(numbers).apply(frame.columns(rows))
    rare = set()
    for number in numbers:
        squares = working[number] ** 2
        carried_by_few = squares.sum() ** 2 < _RARE_ROWS * (squares**2).sum()
        if squares.mean() < _RARE_MEAN_SQUARE or carried_by_few:
            rare.add(number)
    return frozenset(rare)
