"""Adding up, over the pieces of a sample, functions that return several things."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ccrm.data.sample import Rows, Sample


def combined(left: Any, right: Any) -> Any:
    """Their sum. Plain tuples add item by item, sets are united, and None stands for nothing."""
    if left is None:
        return right
    if right is None:
        return left
    if type(left) is tuple:
        return tuple(map(combined, left, right))
    if isinstance(left, set):
        return left | right
    return left + right


@dataclass(frozen=True)
class _Addend:
    value: Any

    def __add__(self, other: "_Addend") -> "_Addend":
        return _Addend(combined(self.value, other.value))


def _on_piece(rows: Rows, function: Callable, arguments: tuple, even_if_empty: bool) -> _Addend:
    return _Addend(function(rows, *arguments) if len(rows) or even_if_empty else None)


def total(sample: Sample, function: Callable, *arguments: Any, even_if_empty: bool = False) -> Any:
    """function(rows, *arguments), `combined` over the pieces that have rows."""
    if isinstance(sample, Rows):
        return function(sample, *arguments)
    return sample.total(_on_piece, function, arguments, even_if_empty).value
