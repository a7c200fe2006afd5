"""What a specification identifies, by exact arithmetic and without data."""

import random
from collections import defaultdict
from dataclasses import dataclass
from itertools import product
from math import prod

import sympy as sp
from sympy.polys.matrices import DomainMatrix

from momentgen.runtime import monomials
from momentgen.runtime.specification import Specification

from .derivation import Derivation

# Ranks are taken at a random point modulo this prime. Such a rank cannot exceed the generic one,
# and falls short with a probability of the order of 1e-15.
_PRIME = 2**61 - 1


@dataclass(frozen=True)
class IdentificationReport:
    """Counts and exact ranks for regressors in general position. Made by `ccrm.identify`."""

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
            f"  moments of beta and u: {self.moment_parameters}, of rank {self.moment_rank}",
            f"  cells of the joint table: {self.cells}, of rank {self.table_rank}",
            *(f"  identified: {item}" for item in self.identified),
            *(f"  NOT identified: {item}" for item in self.not_identified),
            *(f"  NOT identified in these data: {item}" for item in self.data_problems),
        ]
        return "\n".join(lines)


def identification_report(spec: Specification) -> IdentificationReport:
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
    if spec.p > 2:
        verdicts["every pairwise table"] = "" if marginals else remedy
    if spec.p > 1:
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
    exponents = [(0,) * spec.p, *sorted(known)]
    return _matrix([[prod(map(pow, point, q)) for point in grid] for q in exponents]).rank()
