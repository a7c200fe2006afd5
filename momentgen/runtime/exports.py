"""Names that are imported on first use, since numba, pandas and sympy are slow to load."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from types import ModuleType


def lazy(module: str, homes: Mapping[str, str]) -> Callable[[str], object]:
    """A `__getattr__` for `module`. `homes` maps other modules to the names that they define."""
    home_of = {name: home for home, names in homes.items() for name in names.split()}

    def find(name: str) -> object:
        if name not in home_of:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        value = getattr(import_module(home_of[name], module), name)
        setattr(sys.modules[module], name, value)
        return value

    return find


def forward(moved: Mapping[str, Mapping[str, str]]) -> None:
    """Make each module that no longer exists importable, with its names found in their homes."""
    for old, homes in moved.items():
        sys.modules[old] = ModuleType(old)
        vars(sys.modules[old])["__getattr__"] = lazy(old, homes)
