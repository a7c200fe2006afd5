"""Nested subsamples, chosen by a hash of each row or unit, so that row order does not matter."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ccrm.data.sample import Rows, Sample, label_hashes
from ccrm.estimators.likelihood.model.frame import Frame
from ccrm.estimators.likelihood.pieces import total
from ccrm.options import TERM_ROLES

FIRST_ROWS = 30_000
_A_FEW_ROWS, _A_FEW_UNITS = 2000, 100
_GROWTH = 6
_MOST_FLOATS = 1 << 23  # in a subsample
_FEWEST_UNITS = 1000
_SLICE = 1 << 15
_HASHED_COLUMNS = 3
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9], np.uint64)  # from SplitMix64
_FAIR = 5  # standard deviations by which a subsample's size may be off
# A column is rare in a subsample that has under this share of its mean square, or where fewer
# rows than this carry it.
_RARE_MEAN_SQUARE = 0.2
_RARE_ROWS = 20


class _Drawn(NamedTuple):
    rows: Rows
    ranks: np.ndarray  # where each row's hash lies in the range of hashes, from 0 to 1


def _hashes(rows: Rows, span: slice, by_position: bool) -> np.ndarray:
    """Single precision hides the last digits, in which readers of a file may differ."""
    with np.errstate(over="ignore"):
        words = [c[span].astype(np.float32).view(np.uint32) for c in rows.columns[:_HASHED_COLUMNS]]
    if by_position:
        words.append(np.arange(span.start, span.start + len(words[0]), dtype=np.uint32))
    mixed = np.zeros(len(words[0]), np.uint64)
    for word in words:
        mixed ^= word
        mixed *= _MIXERS[0]
    mixed ^= mixed >> np.uint64(32)
    return mixed * _MIXERS[1]


def _pick(rows: Rows, share: float, by_position: bool) -> list[_Drawn]:
    """The rows of one piece whose hash is in the lowest `share` of its range."""
    of_units = None if rows.units is None else label_hashes(rows.unit_labels)
    highest = np.uint64(min(int(share * 2**64), 2**64 - 1))
    chosen, ranks = [], []
    for start in range(0, len(rows), _SLICE):
        span = slice(start, start + _SLICE)
        if rows.units is None or of_units is None:
            hashes = _hashes(rows, span, by_position)
        else:
            hashes = of_units[rows.units[span]]
        low = hashes <= highest
        found = np.flatnonzero(low if rows.weights is None else low & (rows.weights[span] > 0))
        chosen.append(start + found)
        ranks.append(hashes[found] / 2**64)
    part = replace(rows, clusters=None, cluster_labels=None, limits=()).take(np.concatenate(chosen))
    return [_Drawn(_renumbered(part), np.concatenate(ranks))]


def _renumbered(rows: Rows) -> Rows:
    """With only the units that are present."""
    if rows.units is None:
        return rows
    present, codes = np.unique(rows.units, return_inverse=True)
    return replace(rows, units=codes, unit_labels=np.arange(len(present)))


def _stacked(parts: list[Rows]) -> Rows:
    first = parts[0]
    if len(parts) == 1:
        return first
    fields: dict[str, Any] = {}
    for role in ("columns", *TERM_ROLES):
        by_column = zip(*(getattr(part, role) for part in parts), strict=True)
        fields[role] = [np.concatenate(column) for column in by_column]
    for role in ("weights", "sides"):
        if getattr(first, role) is not None:
            fields[role] = np.concatenate([getattr(part, role) for part in parts])
    if first.dummies is not None:
        from scipy.sparse import vstack

        fields["dummies"] = vstack([part.dummies for part in parts], format="csr")
    if first.units is not None:
        firsts = np.cumsum([0, *(len(part.unit_labels) for part in parts)])
        fields["units"] = np.concatenate([p.units + n for p, n in zip(parts, firsts, strict=False)])
        fields["unit_labels"] = np.arange(firsts[-1])
    return replace(first, **fields)


def _drawn(sample: Sample, frame: Frame, share: float) -> _Drawn:
    """About this share of the rows, or of the units."""

    def draw(by_position: bool) -> _Drawn:
        parts, ranks = zip(*total(sample, _pick, share, by_position), strict=True)
        return _Drawn(_stacked(list(parts)), np.concatenate(ranks))

    drawn = draw(by_position=False)
    if share == 1 or frame.n_units:
        return drawn
    # Equal rows share a hash, so discrete data would be taken all or nothing.
    expected = share * frame.spread.rows
    lowest = np.sort(drawn.ranks[drawn.ranks < FIRST_ROWS / frame.spread.rows])
    has_its_size = abs(len(drawn.rows) - expected) < _FAIR * math.sqrt(expected)
    if has_its_size and np.mean(lowest[1:] == lowest[:-1]) < 0.5:
        return drawn
    return draw(by_position=True)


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
    shares: list[float] = []
    while share < 0.5 and not (shares and share * floats > _MOST_FLOATS):
        shares.append(share)
        share *= _GROWTH
    if not shares:
        return []
    largest, ranks = _drawn(sample, frame, shares[-1])
    smaller = [_renumbered(largest.take(np.flatnonzero(ranks < share))) for share in shares[:-1]]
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
