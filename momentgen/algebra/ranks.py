"""The mean Jacobian of a custom system where its conditions hold, and its rank."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import sympy as sp

from momentgen.runtime.errors import SpecificationError

from .functions import elementary, real_form
from .split import is_polynomial, polynomials
from .system import MomentSystem

Point = Mapping[sp.Symbol, float]
# A direction counts if the Jacobian's square there is this many times its sampling variance. For
# one regressor and its instruments that is the first stage's F, and this is the usual rule.
_STRONG = 10.0
_ROUNDING = 1e-14  # of a square
_MOST_ENTRIES = 4000  # of a Jacobian whose covariance is estimated
_CHUNK_FLOATS = 1 << 21
_ROWS_AN_ENTRY = 6  # arbitrary rows, for each condition and parameter
_NOT_SMOOTH = (sp.Max, sp.Min, sp.Piecewise, sp.Heaviside, sp.Abs, sp.sign, sp.floor, sp.ceiling)


class Jacobian(NamedTuple):
    mean: np.ndarray  # (conditions, parameters)
    cov: np.ndarray | None = None  # (conditions, parameters) twice; None if the mean is exact

    def of_conditions(self, kept: Sequence[int]) -> "Jacobian":
        cov = None if self.cov is None else self.cov[kept][:, :, kept]
        return Jacobian(self.mean[kept], cov)

    def rank(self, moves: np.ndarray) -> int:
        """How many of these directions, (parameters, moves), shift the conditions beyond noise."""
        if not (moves.size and self.mean.size):
            return 0
        mean, noise = self.mean @ moves, np.zeros((moves.shape[1],) * 2)
        if self.cov is not None:
            by_condition = np.einsum("ajbk,jk->ab", self.cov, moves @ moves.T)
            whitener = _inverse_root(by_condition, _ROUNDING**0.5 * (1 + by_condition.trace()))
            mean = whitener @ mean
            noise = moves.T @ np.einsum("ajbk,ab->jk", self.cov, whitener.T @ whitener) @ moves
            sizes = ((whitener @ self.mean) ** 2).sum() + noise.trace()
        else:
            sizes = (self.mean**2).sum()
        ratios = np.linalg.svd(mean @ _inverse_root(noise, _ROUNDING * sizes).T, compute_uv=False)
        return int(np.count_nonzero(ratios**2 > _STRONG))


def _inverse_root(matrix: np.ndarray, ridge: float) -> np.ndarray:
    values, axes = np.linalg.eigh(matrix)
    return (axes / np.sqrt(values.clip(0) + ridge + 1e-300)).T


def _by_row(
    conditions: Sequence[sp.Expr], system: MomentSystem, data: Sequence[sp.Symbol], point: Point
) -> Callable[[np.ndarray], np.ndarray]:
    """From (data, rows) to (conditions, 1 + parameters, rows): each one, then its derivatives."""
    real = {symbol: sp.Symbol(f"s{j}", real=True) for j, symbol in enumerate([*point, *data])}
    values = sp.Matrix([real_form(g.xreplace(real)) for g in conditions])
    both = values.row_join(values.jacobian([real[symbol] for symbol in system.parameters]))
    entries = list(both.applyfunc(elementary))
    function = sp.lambdify(list(real.values()), entries, ["scipy", "numpy"], cse=True)

    def at(columns: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            found = function(*map(np.float64, point.values()), *columns)
        stacked = np.array([np.broadcast_to(entry, columns.shape[1]) for entry in found], float)
        return stacked.reshape(*both.shape, -1)

    return at


class InData(NamedTuple):
    jacobian: Jacobian
    worst_condition: float  # the largest z of a condition's mean


def in_data(system: MomentSystem, point: Point, columns: np.ndarray) -> InData:
    """At this point, in rows that are independent of one another."""
    shape, n = (len(system.conditions), 1 + len(system.parameters)), columns.shape[1]
    if (size := shape[0] * shape[1]) > _MOST_ENTRIES:
        raise SpecificationError(
            f"The Jacobian has {size:,} entries, and with data the limit is {_MOST_ENTRIES:,}. "
            "Leave data out, or check a smaller system."
        )
    at = _by_row(list(system.conditions.values()), system, system.data, point)
    shift, totals, products = None, np.zeros(size), np.zeros((size, size))
    for start in range(0, n, _CHUNK_FLOATS // size):
        values = at(columns[:, start : start + _CHUNK_FLOATS // size]).reshape(size, -1)
        if not np.isfinite(values).all():
            raise SpecificationError("The conditions are undefined there. Give other at= values.")
        shift = values[:, :1].copy() if shift is None else shift
        totals += (values - shift).sum(axis=1)
        products += (values - shift) @ (values - shift).T
    assert shift is not None
    cov = (products / n - np.outer(totals, totals) / n**2).reshape(shape * 2) / n
    mean = (shift[:, 0] + totals / n).reshape(shape)
    errors = np.sqrt(np.abs(cov[:, 0, :, 0].diagonal())) + _ROUNDING**0.5 * np.abs(mean).max(axis=1)
    worst = np.abs(mean[:, 0] / (errors + 1e-300)).max()
    return InData(Jacobian(mean[:, 1:], cov[:, 1:, :, 1:]), float(worst))


def for_any_data(system: MomentSystem, point: Point) -> Jacobian:
    """The rows that no data enter, and zeros for the others. No data give a lower rank."""
    kept = [g if _is_separable(g, system) else sp.S.Zero for g in system.conditions.values()]
    mean = _by_row(kept, system, system.data, point)(np.ones((len(system.data), 1)))[:, 1:, 0]
    return Jacobian(np.nan_to_num(mean, posinf=0.0, neginf=0.0))


def _is_separable(condition: sp.Expr, system: MomentSystem) -> bool:
    """Whether each of its terms has either data or parameters, but not both."""
    terms = sp.Add.make_args(condition)
    return not any(term.has(*system.data) and term.has(*system.parameters) for term in terms)


def at_best(system: MomentSystem, point: Point) -> Jacobian | None:
    """Under an arbitrary law of the data for which the conditions hold. No data give a higher rank.

    None if that cannot be vouched for, as where a parameter places a kink.
    """
    conditions, data = _with_columns_for_functions(system)
    rng = np.random.default_rng(0)
    if any(g.has(*_NOT_SMOOTH) for g in conditions):
        return None
    if is_polynomial(dict(enumerate(conditions)), data):
        values, is_one = _by_monomial(conditions, system, data, point)
    else:
        count = _ROWS_AN_ENTRY * (len(conditions) + len(system.parameters))
        values = _by_row(conditions, system, data, point)(rng.uniform(0.1, 2.5, (len(data), count)))
        values = values[..., np.isfinite(values).all(axis=(0, 1))]
        if values.shape[2] < count / 2:
            return None
        is_one = np.ones(values.shape[2])
    sizes = np.abs(values).max(axis=(0, 1)) + is_one + 1e-300
    values, is_one = values / sizes, is_one / sizes

    # Each row, or monomial, gets a weight: any that leave the conditions at zero.
    weights = rng.normal(size=len(is_one))
    of_conditions = values[:, 0] / (np.abs(values[:, 0]).max(axis=1, keepdims=True) + 1e-300)
    holding = weights - np.linalg.lstsq(of_conditions, of_conditions @ weights, 1e-12)[0]
    can_hold = abs(holding @ is_one) > _ROUNDING**0.5 * np.abs(is_one).sum()
    return Jacobian(values[:, 1:] @ (holding if can_hold else weights))


def _with_columns_for_functions(system: MomentSystem) -> tuple[list[sp.Expr], list[sp.Symbol]]:
    """With a column of its own for each function of the data alone, such as Max(0, x - 12)."""
    columns: dict[sp.Expr, sp.Symbol] = {}

    def replaced(node: sp.Basic) -> sp.Basic:
        if not (node.args and node.has(*system.data)):
            return node
        is_plain = (
            node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer and node.exp > 0)
        )
        if isinstance(node, sp.Expr) and not is_plain and node.free_symbols <= set(system.data):
            return columns.setdefault(node, sp.Dummy())
        return node.func(*map(replaced, node.args))

    conditions = [replaced(g) for g in system.conditions.values()]
    return conditions, [*system.data, *columns.values()]


def _by_monomial(
    conditions: list[sp.Expr], system: MomentSystem, data: list[sp.Symbol], point: Point
) -> tuple[np.ndarray, np.ndarray]:
    """As `_by_row`, with each monomial's coefficients for a row; and which one is the constant."""
    terms = list(polynomials(dict(enumerate(conditions)), data).values())
    monomials = list(dict.fromkeys([(0,) * len(data), *(q for own in terms for q in own)]))
    values = np.zeros((len(terms), 1 + len(system.parameters), len(monomials)))
    for row, own in zip(values, terms, strict=True):
        for q, c in own.items():
            entries = [c, *(c.diff(symbol) for symbol in system.parameters)]
            row[:, monomials.index(q)] = [complex(e.xreplace(point)).real for e in entries]
    return values, np.eye(len(monomials))[0]
