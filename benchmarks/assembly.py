"""Count packed and scalar arithmetic in the innermost loops of the hot functions (x86-64)."""

import re

import numba
import numpy as np

from ccrm.sums import blocks, mixture
from momentgen.runtime.cache import committed_module
from momentgen.runtime.jit import _OPTIONS, _POINTER


def census(name: str, function: object, *arguments: object) -> None:
    kinds = tuple(a if isinstance(a, numba.types.Type) else numba.typeof(a) for a in arguments)
    assembly = numba.njit(kinds, **_OPTIONS)(function).inspect_asm(kinds)
    # A label that is jumped back to with no other label between is an innermost loop.
    loops = re.findall(
        r"^(\.LBB\d+_\d+):\n((?:(?!\.LBB).*\n)*?)\tj\w+\t\1$", assembly, re.MULTILINE
    )
    operation = r"\tv?(?:add|sub|mul|fn?m(?:add|sub)\d+)"
    counts = [
        (len(re.findall(operation + "pd", body)), len(re.findall(operation + "sd", body)))
        for _, body in loops
    ]
    packed, scalar = sum(p > 0 for p, _ in counts), sum(s > 0 and not p for p, s in counts)
    print(f"{name}: {packed} packed loops ({sum(p for p, _ in counts)} ops), {scalar} scalar")


if __name__ == "__main__":
    for name in ("p1_k2_s4", "p1_k3_s6", "p2_k2x2"):
        module = committed_module(name)
        census(f"{name} power_sums", module.power_sums, *[_POINTER] * 2)
        census(f"{name} control_sums", module.control_sums, *[_POINTER] * 3)
    optimal, likelihood = committed_module("optimal_p1_order3"), committed_module("likelihood")
    for function in (
        optimal.derive,
        optimal.power_sums,
        likelihood.posterior,
        likelihood.derivatives,
        likelihood.crossed,
    ):
        census(function.__name__, function, *[_POINTER] * function.__code__.co_argcount)
    table, vector, matrix = np.zeros((1, 1), np.int64), np.zeros(1), np.zeros((1, 1))
    common = (table, 1, 1, table[0], 1, matrix)
    census("first pass", blocks._gram.__wrapped__, *common, vector)
    census(
        "second pass", blocks._power_sums.__wrapped__, *common, matrix, 1.0, False, (1,) * 8, vector
    )
    loader, model = (vector, vector, matrix), (table, vector, vector)
    census(
        "likelihood pass",
        mixture._mixture.__wrapped__,
        *common,
        *loader,
        1.0,
        *model,
        (1,) * 3,
        matrix,
        True,
    )
