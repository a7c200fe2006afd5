"""Nested subsamples, chosen by a hash of each row or unit, so that row order does not matter."""

from dataclasses import replace
from typing import Any

import numpy as np

from ccrm.data.sample import Rows, Sample

from .frame import Frame, total, unit_hashes

FIRST_ROWS, _GROWTH = 30_000, 6
_MOST_FLOATS = 1 << 23
_FEWEST_UNITS = 1000
_SLICE = 1 << 15
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9], np.uint64)


def _hashes(rows: Rows, span: slice, by_position: bool) -> np.ndarray:
    """Single precision hides the last digits, in which readers of a file may differ."""
    with np.errstate(over="ignore"):
        words = [column[span].astype(np.float32).view(np.uint32) for column in rows.columns[:3]]
    if by_position:
        words.append(np.arange(span.start, span.start + len(words[0]), dtype=np.uint32))
    mixed = np.zeros(len(words[0]), np.uint64)
    for word in words:
        mixed ^= word
        mixed *= _MIXERS[0]
    mixed ^= mixed >> np.uint64(32)
    return mixed * _MIXERS[1]


def _pick(rows: Rows, share: float, by_position: bool) -> list[tuple[Rows, np.ndarray]]:
    """The rows whose hash is in the lowest `share` of its range, and where in it they are."""
    units, chosen, ranks = None if rows.units is None else unit_hashes(rows), [], []
    for start in range(0, len(rows), _SLICE):
        span = slice(start, start + _SLICE)
        hashes = (
            _hashes(rows, span, by_position)
            if rows.units is None or units is None
            else units[rows.units[span]]
        )
        low = hashes <= np.uint64(min(int(share * 2**64), 2**64 - 1))
        found = np.flatnonzero(low if rows.weights is None else low & (rows.weights[span] > 0))
        chosen.append(start + found)
        ranks.append(hashes[found] / 2**64)
    part = replace(rows, clusters=None, cluster_labels=None).take(np.concatenate(chosen))
    return [(_renumbered(part), np.concatenate(ranks))]


def _renumbered(rows: Rows) -> Rows:
    if rows.units is None:
        return rows
    present, codes = np.unique(rows.units, return_inverse=True)
    return replace(rows, units=codes, unit_labels=np.arange(len(present)))


def _stacked(parts: list[Rows]) -> Rows:
    first, fields = parts[0], dict[str, Any]()
    if len(parts) == 1:
        return first
    for name in ("columns", "shares", "scale"):
        fields[name] = list(
            map(np.concatenate, zip(*(getattr(part, name) for part in parts), strict=True))
        )
    if first.weights is not None:
        fields["weights"] = np.concatenate([vars(part)["weights"] for part in parts])
    if first.dummies is not None:
        from scipy.sparse import vstack

        fields["dummies"] = vstack([part.dummies for part in parts], format="csr")
    if first.units is not None:
        ends = np.cumsum([0, *(len(part.unit_labels) for part in parts)])
        fields["units"] = np.concatenate(
            [part.units + end for part, end in zip(parts, ends, strict=False)]
        )
        fields["unit_labels"] = np.arange(ends[-1])
    return replace(first, **fields)


def _drawn(sample: Sample, frame: Frame, share: float) -> tuple[Rows, np.ndarray]:
    for by_position in (False, True):
        parts, ranks = zip(*total(sample, _pick, share, by_position), strict=True)
        rows, rank, expected = (
            _stacked(list(parts)),
            np.concatenate(ranks),
            share * frame.spread.rows,
        )
        # Equal rows share a hash, so discrete data would be taken all or nothing.
        few = np.sort(rank[rank < share * FIRST_ROWS / expected])
        fair = abs(len(rows) - expected) < 5 * expected**0.5 and np.mean(few[1:] == few[:-1]) < 0.5
        if fair or share == 1 or frame.n_units:
            break
    return rows, rank


def ladder(sample: Sample, frame: Frame) -> tuple[list[Rows], Sample]:
    """Growing subsamples, then the whole. Small data have no subsample, and are held in memory."""
    n, width = frame.spread.rows, frame.transform.shape[1]
    share = max(FIRST_ROWS / n, _FEWEST_UNITS / frame.n_units if frame.n_units else 0.0)
    shares: list[float] = []
    while share < 0.5 and not (shares and share * n * width > _MOST_FLOATS):
        shares.append(share)
        share *= _GROWTH
    if not shares:
        return [], sample if isinstance(sample, Rows) else _drawn(sample, frame, 1.0)[0]
    rows, rank = _drawn(sample, frame, shares[-1])
    return [*(_renumbered(rows.take(np.flatnonzero(rank < s))) for s in shares[:-1]), rows], sample


def rare_columns(rows: Rows, frame: Frame) -> frozenset[int]:
    """The controls and other terms on which these rows say little, such as a rare dummy."""
    first, rare = 1 + rows.layout.p, set()
    for j, column in enumerate([*rows.columns[first:], *rows.shares, *rows.scale], first):
        squares = ((column - frame.transform[0, j]) * frame.transform[1, j]) ** 2
        if squares.mean() < 0.2 or squares.sum() ** 2 < 20 * (squares * squares).sum():
            rare.add(j + 1)
    return frozenset(rare)
