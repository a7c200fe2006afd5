"""Keeping a unit's rows together where the cut between two pieces runs through it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .frames import take_columns
from .labels import label_key, stacked

Run = tuple[str, dict[str, pd.Series]]  # a unit's label, and the columns of some of its rows


def _joined(left: Run, right: Run) -> Run:
    return left[0], {name: stacked([own, right[1][name]]) for name, own in left[1].items()}


@dataclass(frozen=True)
class Seam:
    """The `total` of `task` over some pieces, but for their first and last units: the `ends`."""

    task: Callable[[pd.DataFrame], Any]
    total: Any
    ends: list[Run]

    @classmethod
    def of(cls, task: Callable, unit: str, names: list[str], table: pd.DataFrame) -> Seam:
        columns = {n: c.reset_index(drop=True) for n, c in take_columns(table, names).items()}
        frame, column = pd.DataFrame(columns, copy=False), columns[unit]
        codes = pd.factorize(column)[0]
        known = np.flatnonzero(codes >= 0)
        if not len(known):
            return cls(task, task(frame), [])
        cuts = known[1:][np.diff(codes[known]) != 0]
        first, last = cuts[[0, -1]] if len(cuts) else (len(frame), len(frame))
        ends = [(known[0], frame[:first]), (known[-1], frame[last:])][: 1 + bool(len(cuts))]
        runs = [(label_key(column.iloc[i]), dict(rows.copy())) for i, rows in ends]
        return cls(task, task(frame[first:last]), runs)

    def __add__(self, other: Seam) -> Seam:
        runs = [*self.ends, *other.ends]
        if self.ends and other.ends and self.ends[-1][0] == other.ends[0][0]:
            runs = [*self.ends[:-1], _joined(self.ends[-1], other.ends[0]), *other.ends[1:]]
        total = replace(self, ends=runs[1:-1]).closed() + other.total
        return Seam(self.task, total, runs[:1] + runs[1:][-1:])

    def closed(self) -> Any:
        return sum((self.task(pd.DataFrame(columns)) for _, columns in self.ends), self.total)
