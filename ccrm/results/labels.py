"""The names of the parameters."""

import numpy as np

from ccrm.records import table_axes

INTERCEPT = "Intercept"


def label(stem: str, *indices: int) -> str:
    return "_".join([stem, *map(str, indices)])


def table_labels(K: tuple[int, ...], axes: tuple[int, ...]) -> list[str]:
    """pi_1_2 for a cell of the joint table, lambda_j_k for a marginal, pi_1_x_2 for a pair."""
    if len(axes) == 1 < len(K):
        return [label("lambda", axes[0] + 1, k + 1) for k in range(K[axes[0]])]
    cells = (dict(zip(axes, cell, strict=True)) for cell in np.ndindex(*(K[j] for j in axes)))
    return [
        "_".join(["pi", *(str(cell[j] + 1) if j in cell else "x" for j in range(len(K)))])
        for cell in cells
    ]


def support_labels(K: tuple[int, ...]) -> list[str]:
    if len(K) == 1:
        return [label("b", k + 1) for k in range(K[0])]
    return [label("b", j + 1, k + 1) for j, size in enumerate(K) for k in range(size)]


def reported_tables(K: tuple[int, ...], joint: bool) -> list[tuple[int, ...]]:
    """The stored tables, and the marginals if those are not among them."""
    return table_axes(K, joint) + [(j,) for j in range(len(K)) if joint and len(K) > 1]
