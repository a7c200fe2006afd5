"""What a specification identifies, by exact arithmetic and without data."""

import random
from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import product
from math import prod
from typing import Any

import numpy as np
import sympy as sp
from sympy.polys.matrices import DomainMatrix

from momentgen.runtime import monomials
from momentgen.runtime.errors import SpecificationError
from momentgen.runtime.specification import Specification, specify, specify_in_indices

from .derivation import Derivation
from .ranks import Point
from .system import MomentSystem
from .verdicts import IDENTIFIED, NOT_IDENTIFIED, UNDECIDED, Verdicts, with_data, without_data

# Ranks are taken at a random point modulo this prime. Such a rank cannot exceed the generic one,
# and falls short with a probability of the order of 1e-15.
_PRIME = 2**61 - 1


@dataclass(frozen=True)
class IdentificationReport:
    """Counts and exact ranks for regressors in general position. Made by `ccrm.identify`.

    For a custom system, `moment_parameters` counts its free parameters, and there are no cells.
    `verdicts` then has "identified", "not identified" or "undecided" for each. `combinations` are
    identified though their parameters are not; without data, they are all that could be.
    `sufficient_conditions` labels a smallest set with the same rank, and giving values to those
    `to_fix` identifies the rest. All of this is local: another solution may lie far away.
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
    undecided: tuple[str, ...] = ()
    verdicts: Mapping[str, str] = field(default_factory=dict, hash=False)
    combinations: tuple[str, ...] = ()
    sufficient_conditions: tuple = ()
    to_fix: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"verdicts": {}} | state)  # older pickles have none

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
            *(f"  undecided: {item}" for item in self.undecided),
            *(f"  in these data: {item}" for item in self.data_problems),
        ]
        if self.combinations:
            lines.append(f"  combinations that the rank covers: {'; '.join(self.combinations)}")
        if self.sufficient_conditions:
            labels = "; ".join(map(str, self.sufficient_conditions))
            lines.append(f"  a smallest set of conditions with that rank: {labels}")
        return "\n".join([*lines, *(f"  {note}" for note in self.notes)])


def identification_report(spec: Specification | MomentSystem) -> IdentificationReport:
    if isinstance(spec, MomentSystem):
        return system_report(spec, {})
    model = Derivation(spec)
    rank, unknown = _moment_rank(model)
    known = {q for q, symbol in model.m.items() if symbol not in unknown}
    verdicts = {"the moments of beta and u": ""}
    if unknown:
        names = ", ".join(map(str, unknown))
        verdicts = {f"the moments {names}": _remedy_for_few_instruments(spec)}
    remedy = _remedy(spec, 2 * max(spec.K) - 1)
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
        verdicts["the joint table"] = "" if whole else _remedy(spec, needed)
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


def _system_report(found: Verdicts, system: MomentSystem, where: str) -> IdentificationReport:
    def those(verdict: str) -> str:
        return ", ".join(name for name, own in found.by_parameter.items() if own == verdict)

    known, unknown, open_ = map(those, (IDENTIFIED, NOT_IDENTIFIED, UNDECIDED))
    remedy = (
        f"restrict {', '.join(found.to_fix)} to a value, or add conditions that tell them apart"
    )
    return IdentificationReport(
        f"a custom system, {where}",
        len(system.conditions),
        found.free,
        found.rank,
        0,
        0,
        identified=(known,) if known else (),
        not_identified=(f"{unknown}; {remedy}",) if unknown else (),
        undecided=(open_,) if open_ else (),
        verdicts=found.by_parameter,
        combinations=found.combinations,
        sufficient_conditions=found.sufficient_conditions,
        to_fix=found.to_fix,
        notes=found.notes,
    )


def system_report(
    system: MomentSystem, point: Point, columns: np.ndarray | None = None, doubt: str | None = None
) -> IdentificationReport:
    """In these rows, (data, rows), at a whole `point`; or for any data, at any part of one."""
    system._require_no_jumps()
    if columns is not None:
        where = f"in {columns.shape[1]:,} rows"
        return _system_report(with_data(system, point, columns, doubt), system, where)
    found = without_data(system, point)
    if UNDECIDED in found.by_parameter.values():
        found = found._replace(
            notes=("The rank is the most that data can give. Give data= to decide.",)
        )
    return _system_report(found, system, "without data")


def _remedy(spec: Specification, order: int) -> str:
    """Advice that is within the limits on a model's size."""
    sizes = {"K": 2 if spec.types else spec.K, "p": spec.p, "order": order}
    model: dict[str, Any] = sizes | {"types": spec.types or None, "intercept": spec.intercept}
    with suppress(SpecificationError):
        specify(**model)
        return f"use order >= {order} and leave S out"
    with suppress(SpecificationError):
        if specify_in_indices(**model, independent=False).identifies_joint:
            return f'fit with method="optimal" and order={order}'
    return "that needs more moments than the limits allow, so fit types"


def _remedy_for_few_instruments(spec: Specification) -> str:
    with suppress(SpecificationError):
        specify(
            2 if spec.types else spec.K,
            spec.p,
            spec.smallest_S,
            spec.order,
            spec.types or None,
            spec.intercept,
        )
        return f"use S >= {spec.smallest_S}"
    return "leave S out"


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
