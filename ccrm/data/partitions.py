"""Samples too large for memory: each pass maps over the pieces and adds up the results."""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import pandas as pd

from ccrm.capabilities import STREAMED, require_served
from ccrm.errors import DataError, SpecificationError, quoted

from . import frames
from .encoding import Evaluated
from .files import Scan, opened
from .labels import stacked
from .request import (
    Request,
    build,
    column_kinds,
    complete_rows,
    example_rows,
    factors_of,
    from_table,
    gather,
)
from .row_options import row_options
from .sample import Layout, Sample
from .seams import Seam

_DASK_FAN_IN = 8


def _add(parts: Iterable[Any]) -> Any:
    return reduce(operator.add, parts)


def _after(first: Callable, second: Callable, table: Any) -> Any:
    return second(first(table))


class Pieces:
    """The columns that a request needs, from a scan or a Dask frame, in the rows that `keep`
    leaves.
    """

    def __init__(self, source: Any, columns: Sequence[str], keep: Callable | None = None) -> None:
        self.columns, self.keep, self.passes = columns, keep, 0
        if not isinstance(source, Scan):
            available = list(source.columns) + frames.index_names(source._meta)
            found = dict.fromkeys(frames.find_column(name, available) for name in self.columns)
            source = source[[name for name in found if name in source.columns]]
        self.source = source

    def leading(self) -> Iterator[Any]:
        """The pieces as tables, one at a time."""
        if isinstance(self.source, Scan):
            tables = self.source._chunks(self.columns, None)
        else:
            tables = (self.source.partitions[i].compute() for i in range(self.source.npartitions))
        return map(self.keep, tables) if self.keep else tables

    def reduce(self, function: Callable[[Any], Any]) -> Any:
        """The sum of function(piece), in a fixed order."""
        if self.keep:
            function = partial(_after, self.keep, function)
        if isinstance(self.source, Scan):
            self.passes += 1
            return _add(map(function, self.source._chunks(self.columns, f"pass {self.passes}")))
        from dask import delayed

        level = [delayed(function)(piece) for piece in self.source.to_delayed()]
        while len(level) > 1:
            starts = range(0, len(level), _DASK_FAN_IN)
            level = [delayed(_add)(level[i : i + _DASK_FAN_IN]) for i in starts]
        return level[0].compute()


@dataclass(frozen=True)
class _Partitioned:
    pieces: Pieces
    request: Request
    layout: Layout

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        task = partial(_on_rows, self.request, self.layout, function, arguments)
        if (unit := self.request.options.unit) is None:
            return self.pieces.reduce(task)
        return self.pieces.reduce(partial(Seam.of, task, unit, self.request.columns)).closed()


def _on_rows(
    request: Request, layout: Layout, function: Callable, arguments: tuple, table: Any
) -> Any:
    return function(build(request, gather(request, table), layout), *arguments)


@dataclass(frozen=True)
class _Examples:
    """Rows that show every category and combination in some pieces."""

    request: Request
    columns: dict[str, pd.Series]

    def __add__(self, other: _Examples) -> _Examples:
        both = {name: stacked([own, other.columns[name]]) for name, own in self.columns.items()}
        return _Examples(self.request, example_rows(self.request, both))


def _examples(request: Request, table: Any) -> _Examples:
    return _Examples(request, example_rows(request, gather(request, table)))


def _layout(pieces: Pieces, request: Request) -> Layout:
    """The layout of the data in memory, from the same code on a few of their rows."""
    for table in pieces.leading():
        columns = _examples(request, table).columns
        if len(next(iter(columns.values()))):
            break
    else:
        raise DataError("Too few rows: no row of the data has all the values that the model needs.")
    kinds = column_kinds(request, columns)
    labelled = [name for name, kind in kinds.items() if kind != "number"]
    if isinstance(pieces.source, Scan):
        pieces.source = pieces.source._typed(labelled + request.labelled)
    values = complete_rows(columns, kinds)[0]
    if any(Evaluated(f, values, None, kinds).dummy_terms() for f in request.formulas.values()):
        columns = pieces.reduce(partial(_examples, request)).columns
    return build(request, columns).layout


def spelt_out(request: Request, data: Any, by: Sequence[str] = ()) -> Request:
    """The request for data in pieces, if it can be served piece by piece."""
    request = request.for_data(data, by)
    if functions := sorted({name for f in factors_of(request) for name in f.needs_all_rows}):
        raise SpecificationError(
            f"{quoted(functions)} may depend on the whole sample, so it cannot be applied piece "
            "by piece. Compute that column beforehand, write the constants out, as in I(x - 12), "
            "or load the data into memory."
        )
    require_served(request.options, STREAMED)
    if not all(isinstance(given, str) for given in row_options(request.options).values()):
        raise SpecificationError(
            "With streamed data, give weights and cluster as column names, and unit and limits too."
        )
    return request


def sample_of(request: Request, data: Any) -> Sample:
    """The rows in memory, or large data in pieces."""
    data = opened(data, request.label_columns())
    if not frames.is_partitioned(data):
        return from_table(request, data)
    request = spelt_out(request, data)
    return sample_in(Pieces(data, request.columns), request)


def sample_in(pieces: Pieces, request: Request) -> Sample:
    return _Partitioned(pieces, request, _layout(pieces, request))
