"""Samples too large for memory: each pass maps over the pieces and adds up the results."""

from __future__ import annotations

import operator
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

from ccrm.errors import DataError, SpecificationError, quoted

from . import frames
from .files import Scan, open_for_fit
from .formula import parse
from .model_matrix import ModelMatrix, gives_dummies
from .request import Request, build, column_kinds, complete_rows, from_table, gather
from .sample import Layout, Sample, require_one_kind

_DASK_FAN_IN = 8


def _add(parts: Iterable[Any]) -> Any:
    return reduce(operator.add, parts)


class _Pieces:
    """The columns that a fit needs, from a scan or a Dask frame."""

    def __init__(self, source: Any, columns: list[str]) -> None:
        if not isinstance(source, Scan):
            available = list(source.columns)
            source = source[list(dict.fromkeys(frames.find_column(c, available) for c in columns))]
        self.source, self.columns, self.passes = source, columns, 0

    def leading(self) -> Iterator[Any]:
        """The pieces as tables, one at a time."""
        if isinstance(self.source, Scan):
            return self.source._chunks(self.columns, None)
        return (self.source.partitions[i].compute() for i in range(self.source.npartitions))

    def reduce(self, function: Callable[[Any], Any]) -> Any:
        """The sum of function(piece), in a fixed order."""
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
    pieces: _Pieces
    request: Request
    layout: Layout

    def total(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self.pieces.reduce(partial(_on_rows, self.request, self.layout, function, arguments))


def _on_rows(
    request: Request, layout: Layout, function: Callable, arguments: tuple, table: Any
) -> Any:
    return function(build(request, gather(request, table), layout), *arguments)


@dataclass(frozen=True)
class _Levels:
    """The levels of each categorical factor."""

    of: dict[str, list]

    def __add__(self, other: _Levels) -> _Levels:
        merged = dict(self.of)
        for factor, levels in other.of.items():
            if merged.setdefault(factor, levels) != levels:
                require_one_kind(repr(factor), merged[factor], levels)
                merged[factor] = sorted({*merged[factor], *levels})
        return _Levels(merged)


def _encoding(kinds: dict[str, str], levels: dict[str, list]) -> dict[str, Any]:
    return {"kinds": kinds, "levels": levels, "state": {}}


def _levels(request: Request, kinds: dict[str, str], table: Any) -> _Levels:
    formula, (values, _) = parse(request.formula), complete_rows(gather(request, table), kinds)
    if not len(next(iter(values.values()))):
        return _Levels({})
    terms = tuple(term for term in formula.terms if gives_dummies(term, kinds))
    matrix = ModelMatrix(replace(formula, terms=terms), values, _encoding(kinds, {}))
    return _Levels(matrix.encoding["levels"])


def _layout(pieces: _Pieces, request: Request) -> Layout:
    formula, options = parse(request.formula), request.options
    for table in pieces.leading():
        columns = gather(request, table)
        kinds = column_kinds(formula, columns)
        values = complete_rows(columns, kinds)[0]
        if len(next(iter(values.values()))):
            break
    else:
        raise DataError("Too few rows: no row of the data has all the values that the model needs.")
    levels = {}
    if any(gives_dummies(term, kinds) for term in formula.terms):
        levels = pieces.reduce(partial(_levels, request, kinds)).of
    kind = None if options.weights is None else options.weight_type
    matrix = ModelMatrix(formula, values, _encoding(kinds, levels))
    return matrix.layout(request.random, kind, options.cluster is not None, whole=False)


def sample_of(request: Request, data: Any, streams: bool) -> Sample:
    """The rows in memory; or, for a method that `streams`, large data in pieces."""
    options = request.options
    if isinstance(data, str | os.PathLike):
        data = open_for_fit(data, streams)
    if not frames.is_partitioned(data):
        return from_table(request, data)
    if not streams:
        raise SpecificationError(
            f"The {options.method} method reads the rows many times, so it needs the data in "
            'memory. Use method="gmm", or load the columns with ccrm.read(path) or .compute().'
        )
    if functions := parse(request.formula).functions:
        raise SpecificationError(
            f"{quoted(functions)} may depend on the whole sample, so it cannot be applied piece "
            "by piece. Compute that column beforehand, write the constants out, as in I(x - 12), "
            "or load the data into memory."
        )
    if not all(isinstance(given, str | None) for given in (options.weights, options.cluster)):
        raise SpecificationError("With streamed data, give weights and cluster as column names.")
    pieces = _Pieces(data, request.columns)
    return _Partitioned(pieces, request, _layout(pieces, request))
