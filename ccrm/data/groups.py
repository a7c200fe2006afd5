"""A sample for each group of rows, from data in memory or in pieces."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ccrm.errors import DataError

from . import frames
from .files import Scan, as_table, opened
from .labels import is_missing, labels, stacked
from .partitions import Pieces, sample_in, spelt_out
from .request import Request, build, gather
from .sample import Sample

MOST_GROUPS = 5000
_HELD_CELLS = 1 << 23  # of streamed data: smaller groups are read together, and larger ones stream

Samples = Iterator[tuple[Any, Callable[[], Sample]]]


def _members(source: Any, by: Sequence[str]) -> dict[Any, np.ndarray]:
    keys = frames.take_columns(source, by)
    complete = np.flatnonzero(~np.any([is_missing(key) for key in keys.values()], axis=0))
    for name, column in keys.items():
        frames.warn_if_rounded(name, column)
    labelled = pd.DataFrame({name: labels(key.iloc[complete]) for name, key in keys.items()})
    grouped, members = labelled.groupby(list(keys), observed=True), {}
    _require_few(grouped.ngroups)
    for values, part in grouped:
        key = tuple(value.item() if isinstance(value, np.generic) else value for value in values)
        members[key[0] if len(key) == 1 else key] = complete[part.index]
    return members


def _require_few(count: int) -> None:
    if count > MOST_GROUPS:
        raise DataError(f"by gives {count:,} groups, and the limit is {MOST_GROUPS:,}. Bin it.")


def _in_memory(request: Request, table: Any, members: dict[Any, np.ndarray]) -> Samples:
    columns = gather(request, table)
    for group, rows in members.items():
        yield group, partial(build, request, {name: c.iloc[rows] for name, c in columns.items()})


def _sizes(by: Sequence[str], table: Any) -> Counter:
    """Rows by group; those with none under None."""
    sizes = Counter({group: len(rows) for group, rows in _members(table, by).items()})
    return sizes + Counter({None: len(table) - sizes.total()})


def _only(groups: list, by: Sequence[str], table: Any) -> Any:
    members = _members(table, by)
    return table.iloc[
        np.sort(np.concatenate([np.zeros(0, int), *(members.get(g, []) for g in groups)])).astype(
            int
        )
    ]


def _columns(names: Sequence[str], table: Any) -> list[dict[str, pd.Series]]:
    return [frames.take_columns(table, names)]


def _in_pieces(request: Request, pieces: Pieces, by: Sequence[str], sizes: Counter) -> Samples:
    names, waiting = pieces.columns, sorted(sizes)
    while waiting:
        held = np.cumsum([sizes[group] * len(names) for group in waiting]) <= _HELD_CELLS
        batch, waiting = waiting[: max(1, held.sum())], waiting[max(1, held.sum()) :]
        own = Pieces(pieces.source, names, partial(_only, batch, by))
        if not held.any():
            yield batch[0], partial(sample_in, own, request)
            continue
        parts = own.reduce(partial(_columns, names))
        table = pd.DataFrame({name: stacked([part[name] for part in parts]) for name in names})
        yield from _in_memory(request, table, _members(table, by))


def samples_by(request: Request, data: Any, by: Sequence[str]) -> tuple[Samples, int]:
    """Each group, with a function that makes its sample; and the number of rows with no group."""
    empty = DataError("by must name a column that has values. Check the column.")
    if not by:
        raise empty
    if not frames.is_partitioned(data := opened(data, request.label_columns(by))):
        table = as_table(data)
        request = request.for_data(table, by)
        if not (members := _members(table, by)):
            raise empty
        return _in_memory(request, table, members), len(table) - sum(map(len, members.values()))
    request = spelt_out(request, data, by)
    data = data._typed(by) if isinstance(data, Scan) else data
    pieces = Pieces(data, list(dict.fromkeys([*request.columns, *by])))
    sizes = pieces.reduce(partial(_sizes, by))
    ungrouped = sizes.pop(None, 0)
    _require_few(len(sizes))
    if not sizes:
        raise empty
    return _in_pieces(request, pieces, by, sizes), ungrouped
