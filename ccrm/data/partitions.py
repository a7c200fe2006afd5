"""Samples too large for memory: each pass maps over the pieces and adds up the results."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

from ccrm.errors import DataError, SpecificationError, quoted

from . import frames
from .formula import parse
from .model_matrix import ModelMatrix, gives_dummies
from .request import Request, build, column_kinds, complete_rows, from_table, gather
from .sample import Layout, Sample, require_one_kind

_DASK_FAN_IN = 8


class _Pieces(Protocol):
    def leading(self) -> Iterator[Any]:
        """The pieces as tables, one at a time."""

    def reduce(self, function: Callable[[Any], Any]) -> Any:
        """The sum of function(piece), in a fixed order."""


def _add(parts: Iterable[Any]) -> Any:
    iterator = iter(parts)
    total = next(iterator)
    for part in iterator:
        total = total + part
    return total


class _FilePieces:
    def __init__(self, scan: Any, columns: list[str]) -> None:
        self.scan, self.columns, self.passes = scan, columns, 0

    def leading(self) -> Iterator[Any]:
        return self.scan._chunks(self.columns, None)

    def reduce(self, function: Callable[[Any], Any]) -> Any:
        self.passes += 1
        return _add(map(function, self.scan._chunks(self.columns, f"pass {self.passes}")))


class _DaskPieces:
    def __init__(self, frame: Any, columns: list[str]) -> None:
        available = list(frame.columns)
        self.frame = frame[list(dict.fromkeys(frames.find_column(c, available) for c in columns))]

    def leading(self) -> Iterator[Any]:
        return (self.frame.partitions[i].compute() for i in range(self.frame.npartitions))

    def reduce(self, function: Callable[[Any], Any]) -> Any:
        from dask import delayed

        level = [delayed(function)(piece) for piece in self.frame.to_delayed()]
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
    formula = parse(request.formula)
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
    kind = None if request.weights is None else request.weight_type
    matrix = ModelMatrix(formula, values, _encoding(kinds, levels))
    return matrix.layout(request.random_names, kind, request.cluster is not None, whole=False)


def sample_of(request: Request, data: Any, method: str) -> Sample:
    if isinstance(data, str | os.PathLike):
        from .files import open_for_fit

        data = open_for_fit(data, may_stream=method == "gmm")
    if not frames.is_partitioned(data):
        return from_table(request, data)
    if method != "gmm":
        raise SpecificationError(
            "The likelihood method reads the rows many times, so it needs the data in memory. Use "
            'method="gmm", or load the columns with ccrm.read(path) or Dask\'s .compute().'
        )
    if functions := parse(request.formula).functions:
        raise SpecificationError(
            f"{quoted(functions)} may depend on the whole sample, so it cannot be applied piece "
            "by piece. Compute that column beforehand, write the constants out, as in I(x - 12), "
            "or load the data into memory."
        )
    if not all(
        given is None or isinstance(given, str) for given in (request.weights, request.cluster)
    ):
        raise SpecificationError("With streamed data, give weights and cluster as column names.")
    kind = _DaskPieces if hasattr(data, "npartitions") else _FilePieces
    pieces: _Pieces = kind(data, request.columns)
    return _Partitioned(pieces, request, _layout(pieces, request))
