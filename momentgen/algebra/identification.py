"""What a specification identifies, by exact arithmetic and without data."""

import random
from collections import defaultdict
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import sympy as sp
from scipy.linalg import null_space
from sympy.polys.matrices import DomainMatrix

from momentgen.runtime import monomials
from momentgen.runtime.specification import Specification

from .derivation import Derivation
from .functions import elementary, real_form
from .split import is_polynomial, polynomials
from .system import MomentSystem

# Ranks are taken at a random point modulo this prime. Such a rank cannot exceed the generic one,
# and falls short with a probability of the order of 1e-15.
_PRIME = 2**61 - 1


@dataclass(frozen=True)
class IdentificationReport:
    """Counts and exact ranks for regressors in general position. Made by `ccrm.identify`.

    For a custom system, `moment_parameters` counts its free parameters, and there are no cells.
    """

    specification: str
    conditions: int
    moment_parameters: int
    moment_rank: int
    cells: int
    table_rank: int
    identified: tuple[str, ...]
    not_identified: tuple[str, ...]
    data_problems: tuple[str, ...] = ()

    def __str__(self) -> str:
        lines = [
            f"Identification for {self.specification}",
            f"  conditions: {self.conditions}",
            f"  {'moments of beta and u' if self.cells else 'free parameters'}: "
            f"{self.moment_parameters}, of rank {self.moment_rank}",
            *[f"  cells of the joint table: {self.cells}, of rank {self.table_rank}"]
            * bool(self.cells),
            *(f"  identified: {item}" for item in self.identified),
            *(f"  NOT identified: {item}" for item in self.not_identified),
            *(f"  NOT identified in these data: {item}" for item in self.data_problems),
        ]
        return "\n".join(lines)


def identification_report(spec: Specification | MomentSystem) -> IdentificationReport:
    if isinstance(spec, MomentSystem):
        return _system_report(spec)
    model = Derivation(spec)
    rank, unknown = _moment_rank(model)
    known = {q for q, symbol in model.m.items() if symbol not in unknown}
    verdicts = {"the moments of beta and u": ""}
    if unknown:
        names = ", ".join(map(str, unknown))
        verdicts = {f"the moments {names}": f"use S >= {spec.smallest_S}"}
    remedy = f"use order >= {2 * max(spec.K) - 1} and leave S out"
    marginals = all(
        monomials.unit(j, spec.p, r) in known
        for j, size in enumerate(spec.K)
        for r in range(1, 2 * size)
    )
    verdicts["the support and the marginal probabilities"] = "" if marginals else remedy
    table_rank = _table_rank(spec, known)
    if spec.types:
        condition = "the types' coefficients, if their values of some slope all differ"
        verdicts[condition] = "" if marginals and not unknown else remedy
    elif spec.p > 2:
        verdicts["every pairwise table"] = "" if marginals else remedy
    if spec.p > 1 and not spec.types:
        whole = marginals and table_rank == spec.n_cells
        needed = max(spec.joint_order, 2 * max(spec.K) - 1)
        verdicts["the joint table"] = "" if whole else f"use order >= {needed} and leave S out"
    return IdentificationReport(
        str(spec),
        spec.n_conditions,
        len(model._free_parameters),
        rank,
        spec.n_cells,
        table_rank,
        tuple(item for item, remedy in verdicts.items() if not remedy),
        tuple(f"{item}; {remedy}" for item, remedy in verdicts.items() if remedy),
    )


def _system_report(system: MomentSystem) -> IdentificationReport:
    """The rank of the expected Jacobian at an arbitrary point, for data in general position.

    The conditions may hold exp or log, so this is in floating point.
    """
    system._require_no_jumps()
    generator, parameters = random.Random(0), list(system.parameters)
    point = {symbol: generator.uniform(0.3, 1.3) for symbol in (*parameters, *system._constants)}
    for group in system.simplexes:  # a sum of products of probabilities is then one too
        if all(share in point for share in group):
            point |= {share: point[share] / sum(map(point.__getitem__, group)) for share in group}
    slopes = _mean_jacobian(system, point, generator)
    # Probabilities move only in ways that keep their sum.
    totals = [sp.expand(sp.Add(*group)) for group in system.simplexes]
    held = [
        [complex(total.diff(symbol).xreplace(point)) for symbol in parameters] for total in totals
    ]
    moves = null_space(np.array(held)) if held else np.eye(len(parameters))
    jacobian = np.array(slopes) @ moves
    null = moves @ null_space(
        jacobian / (np.abs(jacobian).max(axis=1, keepdims=True) + 1e-300), 1e-10
    )
    lost = np.abs(null).max(axis=1, initial=0) > 1e-7
    known, unknown = (
        ", ".join(s.name for s, gone in zip(parameters, lost, strict=True) if gone == side)
        for side in (False, True)
    )
    return IdentificationReport(
        "a custom system",
        len(system.conditions),
        moves.shape[1],
        moves.shape[1] - null.shape[1],
        0,
        0,
        (known,) * bool(known),
        (f"{unknown}; add conditions, or restrict them",) * bool(unknown),
    )


def _mean_jacobian(system: MomentSystem, point: dict, generator: random.Random) -> Any:
    """Under arbitrary means of the data's monomials; or of arbitrary rows, if there are none."""
    if is_polynomial(system.conditions, system.data):
        mean_of: dict[tuple, float] = defaultdict(
            lambda: generator.uniform(-1, 1), {(0,) * len(system.data): 1.0}
        )
        return [
            [
                complex(sum(c.diff(symbol).xreplace(point) * mean_of[q] for q, c in terms.items()))
                for symbol in system.parameters
            ]
            for terms in polynomials(system.conditions, system.data).values()
        ]
    real = {
        symbol: sp.Symbol(f"s{j}", real=True) for j, symbol in enumerate([*point, *system.data])
    }
    conditions = sp.Matrix([real_form(g.xreplace(real)) for g in system.conditions.values()])
    jacobian = conditions.jacobian([real[symbol] for symbol in system.parameters])
    at = sp.lambdify(
        list(real.values()), jacobian.applyfunc(elementary).tolist(), "mpmath", cse=True
    )
    total = np.zeros(jacobian.shape, complex)
    for _ in range(sum(jacobian.shape)):
        row = [generator.uniform(0.1, 2.5) for _ in system.data]
        total += generator.uniform(-1, 1) * np.array(at(*point.values(), *row), complex)
    return total


def _matrix(rows: list[list[int]]) -> DomainMatrix:
    return DomainMatrix.from_list(rows, sp.ZZ).convert_to(sp.GF(_PRIME))


def _moment_rank(model: Derivation) -> tuple[int, list[sp.Symbol]]:
    """The rank of the expected Jacobian, and the parameters that its null space moves."""
    generator = random.Random(0)
    parameters = model._free_parameters
    point = {symbol: generator.randrange(_PRIME) for symbol in parameters}
    mean_of: dict[tuple, int] = defaultdict(lambda: generator.randrange(_PRIME))
    rows = []
    for r, residual in model._residuals.items():
        derivatives = [
            sp.Poly(residual.diff(symbol).xreplace(point), *model.x).terms()
            for symbol in parameters
        ]
        rows += [
            [
                sum(int(c) * mean_of[monomials.times(q, s)] for q, c in terms)
                for terms in derivatives
            ]
            for s in model._instruments(r)
        ]
    null = _matrix(rows).nullspace().to_list()
    moved = [symbol for j, symbol in enumerate(parameters) if any(row[j] for row in null)]
    return len(parameters) - len(null), moved


def _table_rank(spec: Specification, known: set[tuple[int, ...]]) -> int:
    """The rank of the map from cells to the known moments, on the grid 1..K_j."""
    grid = list(product(*(range(1, size + 1) for size in spec.K)))
    grid = [point for point in grid if len(set(point)) == 1 or not spec.types]
    exponents = [(0,) * spec.p, *sorted(known)]
    return _matrix([[prod(map(pow, point, q)) for point in grid] for q in exponents]).rank()
