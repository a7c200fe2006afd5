"""Derive the moment equations of the categorical random coefficient model in sympy."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from ._derivation import Derivation, derive
    from ._system import MomentSystem

__all__ = ["Derivation", "MomentSystem", "derive"]

# Imported on first use: a fit whose kernel exists must not load sympy.
_HOMES = {"Derivation": "_derivation", "derive": "_derivation", "MomentSystem": "_system"}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
