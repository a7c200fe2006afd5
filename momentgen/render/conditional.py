"""The conditional moments in indices, from the same expressions as their kernel."""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import sympy as sp

from momentgen.algebra import conditional
from momentgen.algebra.derivation import Derivation
from momentgen.runtime.specification import Specification

from .formulas import Formula, Parts, Section, derivatives, named

_LEAST_ORDER = 3
_MOST_CELLS_SHOWN = 8


def in_indices(model: Derivation | Specification) -> Iterator[Section]:
    spec = model if isinstance(model, Specification) else model._spec
    count = min(spec.n_cells, _MOST_CELLS_SHOWN)
    orders = range(1, (spec.order if spec.in_indices else _LEAST_ORDER) + 1)
    shares, indices = sp.symbols(f"pi_1:{count + 1}"), sp.symbols(f"t_1:{count + 1}")
    pairs = list(zip(shares, indices, strict=True))
    of_t = [sp.S.One, *(sp.Add(*(pi * t**q for pi, t in pairs)) for q in orders)]
    note = (
        "With many slopes, optimal GMM works in one index for each type or cell `k`: `t` is `x` "
        "times the gap between its coefficients and those of least squares. Given `x`, the "
        "residual `e` has the moments `mu`, whatever the number of slopes. `M` are the moments "
        "of `t`, and `sigma` those of `u`."
    )
    if count < spec.n_cells:
        note += f" The sums are shown for {count} of the cells."
    powers = [named(conditional.M[q], of_t[q]) for q in orders]
    moments = [named(f"mu_{r}", conditional.moment(r)) for r in orders]
    yield Section("Indices: the conditional moments", note, [*powers, *moments])

    note = (
        "These are for the first type, and the others follow alike. The derivative in one of its "
        "slopes is that in its index, times that slope's regressor."
    )
    jacobian = [own for power in powers for own in derivatives(power, pairs[0])]
    symbols = [*conditional.M[1 : len(orders) + 1], *conditional.sigma[1 : len(orders) + 1]]
    jacobian += [own for moment in moments for own in derivatives(moment, symbols)]
    yield Section("Indices: the Jacobian", note, jacobian)

    note = (
        "`V` is the covariance of the powers of `e` given `x`. There is one condition for each "
        "parameter: its column of the Jacobian, times the inverse of `V`, times the powers less "
        "their means."
    )
    pairs_of_orders = combinations_with_replacement(orders, 2)
    variances = [named(f"V_{r}_{s}", conditional.covariance(r, s)) for r, s in pairs_of_orders]
    yield Section(
        "Indices: the variance",
        note,
        variances,
    )
    yield _why_three_are_enough()


def _why_three_are_enough() -> Section:
    note = (
        "The squares of `x` in the second moment give the covariance of the slopes. If `K` types "
        "are affinely independent, its rank is `K` - 1. In coordinates that make it the "
        "identity, put a one before each type's slopes and call that `c`. The vectors root `pi` "
        "times `c` are then `K` orthonormal ones. The cubes of `x` in the third moment give the "
        "tensor `T`. Against any vector `g` it is a symmetric matrix whose eigenvectors are "
        "those. So three moments give every type and its share (Anandkumar, Ge, Hsu, Kakade and "
        "Telgarsky, 2014)."
    )
    second = "sum_k pi_k c_k c_k'", r"\sum_k \pi_k c_k c_k'"
    third = "sum_k (g'c_k) pi_k c_k c_k'", r"\sum_k (g'c_k)\, \pi_k c_k c_k'"
    formulas = [Formula("I", "I", "I", second), Formula("T", "T(g)", "T(g)", third)]
    return Section("Indices: why three moments are enough", note, formulas)


IN_INDICES: Parts = {"indices": in_indices}
