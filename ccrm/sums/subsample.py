"""A part of a sample, chosen by a hash of each row or unit, so that row order does not matter."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ccrm.data.sample import Rows, Sample, label_hashes
from ccrm.options import TERM_ROLES

from .pieces import total

_SLICE = 1 << 15
_HASHED_COLUMNS = 3
_LOOKED_AT = 30_000  # rows, for whether most are copies of others
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9], np.uint64)  # from SplitMix64
_FAIR = 5  # standard deviations by which a subsample's size may be off


class Drawn(NamedTuple):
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


def _pick(rows: Rows, share: float, by_position: bool) -> list[Drawn]:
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
    return [Drawn(renumbered(part), np.concatenate(ranks))]


def renumbered(rows: Rows) -> Rows:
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
    if first.periods is not None:
        codes = [part.periods.codes for part in parts if part.periods is not None]
        fields["periods"] = first.periods._replace(codes=np.concatenate(codes))
    if first.dummies is not None:
        from scipy.sparse import vstack

        fields["dummies"] = vstack([part.dummies for part in parts], format="csr")
    if first.units is not None:
        firsts = np.cumsum([0, *(len(part.unit_labels) for part in parts)])
        fields["units"] = np.concatenate([p.units + n for p, n in zip(parts, firsts, strict=False)])
        fields["unit_labels"] = np.arange(firsts[-1])
    return replace(first, **fields)


def drawn(sample: Sample, n_rows: int, share: float, has_units: bool = False) -> Drawn:
    """About this share of the rows, or of the units."""

    def draw(by_position: bool) -> Drawn:
        parts, ranks = zip(*total(sample, _pick, share, by_position), strict=True)
        return Drawn(_stacked(list(parts)), np.concatenate(ranks))

    found = draw(by_position=False)
    if share == 1 or has_units:
        return found
    # Equal rows share a hash, so discrete data would be taken all or nothing.
    expected = share * n_rows
    lowest = np.sort(found.ranks[found.ranks < _LOOKED_AT / n_rows])
    has_its_size = abs(len(found.rows) - expected) < _FAIR * math.sqrt(expected)
    if has_its_size and np.mean(lowest[1:] == lowest[:-1]) < 0.5:
        return found
    return draw(by_position=True)
