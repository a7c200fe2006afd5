"""A system's bounds, simplexes and order, as the solver takes them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ccrm.errors import SpecificationError
from ccrm.gmm.problem import unconstrained
from ccrm.gmm.solver import GROUP, LOWER, SHARE, UPPER

if TYPE_CHECKING:
    from momentgen import MomentSystem


def sums_of_gaps(system: MomentSystem) -> np.ndarray:
    """The matrix from what the solver moves to the parameters. Ordered ones move by their gaps."""
    sums = np.eye(len(system.parameters))
    for chain in system._by_gaps:
        places = [list(system.parameters).index(symbol) for symbol in chain]
        sums[np.ix_(places, places)] = np.tri(len(places))
    return sums


def simplexes_of(system: MomentSystem) -> list[tuple[dict[int, float], float]]:
    """Each simplex as shares by parameter position, and what they add up to."""
    import sympy as sp

    position = {symbol: j for j, symbol in enumerate(system.parameters)}
    found = []
    solved: dict[sp.Symbol, sp.Expr] = {}
    # Later simplexes may make an earlier one hold identically, as independence does.
    for group in reversed(system.simplexes):
        total = sp.expand(sp.Add(*group).xreplace(solved))
        if not total.free_symbols and abs(float(total) - 1) < 1e-9:
            continue
        shares = total.as_coefficients_dict()
        rest = 1 - float(shares.pop(sp.S.One, 0))
        linear = shares and all(s in position and c > 0 for s, c in shares.items())
        if not linear or rest <= 0 or sp.Add(*group).free_symbols & solved.keys():
            raise SpecificationError(
                f"The probabilities {list(group)} cannot be kept adding up to one. Restrict them "
                "to numbers or multiples of each other, or declare new ones with simplexes=."
            )
        first = next(iter(shares))
        solved[first] = first + (1 - total) / shares[first]
        found.append(({position[s]: float(c) for s, c in shares.items()}, rest))
    return found


def limits_of(system: MomentSystem) -> np.ndarray:
    """In the solver's layout, over the gaps between ordered parameters."""
    limits = unconstrained(len(system.parameters))
    for group, (shares, _) in enumerate(simplexes_of(system)):
        for j, share in shares.items():
            limits[[LOWER, GROUP, SHARE], j] = 0.0, group, share
    gaps = {symbol: (0.0, None) for chain in system._by_gaps for symbol in chain[1:]}
    for symbol, (lower, upper) in {**system.bounds, **gaps}.items():
        j = list(system.parameters).index(symbol)
        limits[LOWER, j] = max(limits[LOWER, j], -np.inf if lower is None else lower)
        limits[UPPER, j] = np.inf if upper is None else upper
        if limits[LOWER, j] > limits[UPPER, j]:
            raise SpecificationError(f"The bounds of {symbol} are (lower, upper); swap them.")
    return limits


def feasible(theta: np.ndarray, limits: np.ndarray, simplexes: list) -> np.ndarray:
    """The start, moved inside the limits."""
    theta = theta.clip(limits[LOWER], limits[UPPER])
    for shares, total in simplexes:
        members = list(shares)
        theta[members] = np.maximum(theta[members], 1e-3)
        theta[members] *= total / (theta[members] @ list(shares.values()))
    if ((theta < limits[LOWER]) | (theta > limits[UPPER])).any():
        raise SpecificationError(
            "The starting probabilities break their bounds. Give start= values."
        )
    return theta


def chains_in_boxes(system: MomentSystem) -> list[list[int]]:
    """The positions of the ordered lists that the solver keeps only within their bounds."""
    chains = [chain for chain in system.ordered if chain not in system._by_gaps]
    return [[list(system.parameters).index(symbol) for symbol in chain] for chain in chains]


def in_order(theta: np.ndarray, limits: np.ndarray, chains: list[list[int]]) -> np.ndarray:
    """The start with each of these chains sorted; or if it has ties, spread between its bounds."""
    theta = theta.copy()
    for chain in chains:
        values = np.sort(theta[chain])
        if (np.diff(values) == 0).any():
            lowest, highest = limits[LOWER, chain[0]], limits[UPPER, chain[-1]]
            if not np.isfinite(lowest):
                lowest = min(values[0], highest) - len(chain)
            if not np.isfinite(highest):
                highest = max(values[-1], lowest) + len(chain)
            values = np.linspace(lowest, highest, len(chain) + 2)[1:-1]
        theta[chain] = values.clip(limits[LOWER, chain], limits[UPPER, chain])
    return theta
