"""What a custom system identifies, parameter by parameter. It is local, and of first order."""

import random
from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy.linalg import null_space, qr

from .ranks import Jacobian, Point, at_best, for_any_data, in_data
from .system import MomentSystem

IDENTIFIED, NOT_IDENTIFIED, UNDECIDED = "identified", "not identified", "undecided"
_FAILS = 4.5  # the z of a condition's mean
_ROUNDING = 1e-14
_NEGLIGIBLE = 5e-4  # of the largest coefficient of a combination
_MOST_PAIRED = 8  # parameters


class Verdicts(NamedTuple):
    free: int  # parameters
    rank: int  # without data, the highest that any could give
    by_parameter: dict[str, str]
    combinations: tuple[str, ...]
    sufficient_conditions: tuple
    to_fix: tuple[str, ...]
    notes: tuple[str, ...]


class _Judge:
    """Questions about one Jacobian. Probabilities move only in ways that keep their sum."""

    def __init__(self, system: MomentSystem, point: Point, jacobian: Jacobian) -> None:
        self.system, self.point = system, point
        mean, cov = jacobian
        spread = (
            np.abs(mean) if cov is None else np.sqrt(mean**2 + np.einsum("ajaj->aj", cov).clip(0))
        )
        rows = _inverses(spread.max(axis=1))[:, None]
        self.units = _inverses((spread * rows).max(axis=0))  # so that each column counts alike
        scale = rows * self.units
        self.jacobian = Jacobian(
            mean * scale, None if cov is None else cov * np.multiply.outer(scale, scale)
        )
        self.totals = [self._gradient(sp.expand(sp.Add(*group))) for group in system.simplexes]
        self.free = self._moves([]).shape[1]
        self.rank = self.jacobian.rank(self._moves([]))

    def _gradient(self, function: sp.Expr) -> np.ndarray:
        slopes = [
            complex(function.diff(s).xreplace(self.point)).real for s in self.system.parameters
        ]
        gradient = np.nan_to_num(slopes, posinf=0.0, neginf=0.0) * self.units
        return gradient / (np.linalg.norm(gradient) or 1.0)

    def _moves(self, held: Sequence[sp.Expr]) -> np.ndarray:
        rows = [np.zeros(len(self.units)), *self.totals, *map(self._gradient, held)]
        return null_space(np.array(rows), 1e-10)

    def _unseen(self, held: Sequence[sp.Expr]) -> int:
        """The moves that keep these functions and that no condition notices."""
        moves = self._moves(held)
        return moves.shape[1] - self.jacobian.rank(moves)

    def identifies(self, function: sp.Expr) -> bool:
        return self.rank == self.free or self._unseen([function]) >= self.free - self.rank

    def combinations(self, unknown: list[sp.Symbol]) -> list[sp.Expr]:
        """Functions of these parameters that are identified, none following from the others."""
        held = [symbol for symbol in self.system.parameters if symbol not in unknown]
        found: list[sp.Expr] = []
        for function in _candidates(self.system, unknown):
            left = self._moves([*held, *found]).shape[1]
            if left <= self.free - self.rank:
                break
            if self._moves([*held, *found, function]).shape[1] < left and self.identifies(function):
                found.append(function)
        return found

    def local_combinations(self, held: Sequence[sp.Expr]) -> list[sp.Expr]:
        """Linear ones for whatever is identified beyond these functions, near the point."""
        moves = self._moves(held)
        count = moves.shape[1] - (self.free - self.rank)
        if count <= 0:
            return []
        seen = (
            np.linalg.svd(self.jacobian.mean @ self._moves([]))[2][: self.rank] @ self._moves([]).T
        )
        rows = np.linalg.svd(seen @ moves)[2][:count] @ moves.T / self.units
        rows /= rows[np.arange(count), np.abs(rows).argmax(axis=1), None]
        rows[np.abs(rows) < _NEGLIGIBLE] = 0.0
        symbols = self.system.parameters
        return [sp.Add(*map(sp.Mul, [sp.Float(c, 3) for c in row], symbols)) for row in rows]

    def sufficient_conditions(self) -> list[int]:
        """As many as the rank: the first that raise it, or failing that the strongest."""
        moves, kept = self._moves([]), list[int]()
        for k in range(len(self.jacobian.mean)):
            if len(kept) < self.rank and self.jacobian.of_conditions([*kept, k]).rank(moves) > len(
                kept
            ):
                kept.append(k)
        if len(kept) < self.rank:
            kept = sorted(
                qr((self.jacobian.mean @ moves).T, pivoting=True)[2][: self.rank].tolist()
            )
        return kept

    def to_fix(self) -> list[sp.Symbol]:
        """Parameters that, given values, leave the others identified."""
        fixed: list[sp.Symbol] = []
        for symbol in reversed(self.system.parameters):
            if self._unseen([*fixed, symbol]) < self._unseen(fixed):
                fixed.append(symbol)
        return fixed[::-1]


def _inverses(sizes: np.ndarray) -> np.ndarray:
    """One where a size is zero, or is only rounding beside the largest."""
    return 1 / np.where(sizes > _ROUNDING * sizes.max(), sizes, 1.0)


def _candidates(system: MomentSystem, unknown: list[sp.Symbol]) -> Iterator[sp.Expr]:
    """First the parts of the conditions in which they stand together; then simple pairs."""
    others = [*system.data, *system._constants]
    parts: dict[sp.Expr, None] = {}
    for condition in system.conditions.values():
        for node in sp.postorder_traversal(condition):
            if node.is_Add or node.is_Mul:
                parts[node.as_independent(*others, as_Add=node.is_Add)[0].as_coeff_Mul()[1]] = None
    together = (part for part in parts if len(part.free_symbols & set(unknown)) > 1)
    yield from sorted(together, key=sp.count_ops)
    for a, b in combinations(unknown[:_MOST_PAIRED], 2):
        yield from (a + b, a - b, a * b, a / b)


def _arbitrary_point(system: MomentSystem, given: Point) -> Point:
    generator = random.Random(0)
    point = {s: generator.uniform(0.3, 1.3) for s in (*system.parameters, *system._constants)}
    for symbol, (lower, upper) in system.bounds.items():
        lower = (0.0 if upper is None else upper - 2) if lower is None else lower
        upper = lower + 2 if upper is None else upper
        point[symbol] = lower + point[symbol] / 2 * min(upper - lower, 2)
    for group in system.simplexes:  # a sum of products of probabilities is then one too
        if all(share in point for share in group):
            point |= {share: point[share] / sum(map(point.__getitem__, group)) for share in group}
    return point | dict(given)


def _verdicts(
    judge: _Judge, by_symbol: dict, combined: list[sp.Expr], notes: list[str]
) -> Verdicts:
    labels = list(judge.system.conditions)
    return Verdicts(
        judge.free,
        judge.rank,
        {symbol.name: verdict for symbol, verdict in by_symbol.items()},
        tuple(map(str, combined)),
        tuple(labels[k] for k in judge.sufficient_conditions()),
        tuple(symbol.name for symbol in judge.to_fix()),
        tuple(notes),
    )


def without_data(system: MomentSystem, given: Point) -> Verdicts:
    """Only what holds whatever the data, between the lowest and the highest rank they can give."""
    point = _arbitrary_point(system, given)
    worst = _Judge(system, point, for_any_data(system, point))
    jacobian = at_best(system, point)
    is_vouched_for = jacobian is not None
    if jacobian is None:  # then only the number of conditions limits the rank
        shape = len(system.conditions), len(system.parameters)
        jacobian = Jacobian(np.random.default_rng(0).normal(size=shape))
    best, by_symbol = _Judge(system, point, jacobian), {}
    for symbol in system.parameters:
        if worst.identifies(symbol):
            by_symbol[symbol] = IDENTIFIED
        elif is_vouched_for and not best.identifies(symbol):
            by_symbol[symbol] = NOT_IDENTIFIED
        else:
            by_symbol[symbol] = UNDECIDED
    if not is_vouched_for:
        names = {symbol.name: verdict for symbol, verdict in by_symbol.items()}
        return Verdicts(best.free, best.rank, names, (), (), (), ())
    unknown = [symbol for symbol, verdict in by_symbol.items() if verdict == NOT_IDENTIFIED]
    return _verdicts(best, by_symbol, best.combinations(unknown), [])


def with_data(
    system: MomentSystem, point: Point, columns: np.ndarray, doubt: str | None
) -> Verdicts:
    """At this point, in these rows. With a `doubt` about the point, nothing is certified."""
    found = in_data(system, point, columns)
    judge = _Judge(system, point, found.jacobian)
    by_symbol = {
        s: IDENTIFIED if judge.identifies(s) else NOT_IDENTIFIED for s in system.parameters
    }
    unknown = [symbol for symbol, verdict in by_symbol.items() if verdict == NOT_IDENTIFIED]
    combined, notes = judge.combinations(unknown), []
    known = [symbol for symbol in system.parameters if symbol not in unknown]
    if local := judge.local_combinations([*known, *combined]):
        notes.append("A combination with decimals holds near these values of the parameters.")
    if found.worst_condition > _FAILS:
        doubt = "The conditions do not hold there. Correct them, or give other at= values."
    if doubt is not None and (found.worst_condition > _FAILS or not unknown):
        names = dict.fromkeys((symbol.name for symbol in system.parameters), UNDECIDED)
        return Verdicts(judge.free, judge.rank, names, (), (), (), (doubt,))
    return _verdicts(judge, by_symbol, [*combined, *local], notes)
