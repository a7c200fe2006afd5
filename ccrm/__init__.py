"""Regressions whose slopes differ across people and take a few distinct values.

The model and its GMM estimator are those of Gao and Pesaran (2023). Start with `fit`.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

if _TYPE_CHECKING:
    from ._bootstrap import Bootstrap, bootstrap
    from ._errors import CCRMError, CCRMWarning, DataError, IdentificationError, SpecificationError
    from ._files import read, scan
    from ._fit import fit, fit_arrays
    from ._groups import GroupResults, fit_groups
    from ._hypothesis import Diagnostic, TestResult
    from ._identify import identify
    from ._inversion import invert_moments, joint_probabilities
    from ._montecarlo import MonteCarlo, montecarlo
    from ._plots import plot_distribution, plot_fit, plot_groups, plot_joint
    from ._result import Result
    from ._selection import Selection, select_k
    from ._simulation import Design, paper_design, simulate
    from ._storage import load
    from ._system_fit import SystemResult, fit_system
    from ._tables import Table, table

__version__ = "0.1.0"

__all__ = [
    "Bootstrap",
    "CCRMError",
    "CCRMWarning",
    "DataError",
    "Design",
    "Diagnostic",
    "GroupResults",
    "IdentificationError",
    "MonteCarlo",
    "Result",
    "Selection",
    "SpecificationError",
    "SystemResult",
    "Table",
    "TestResult",
    "bootstrap",
    "fit",
    "fit_arrays",
    "fit_groups",
    "fit_system",
    "identify",
    "invert_moments",
    "joint_probabilities",
    "load",
    "montecarlo",
    "paper_design",
    "plot_distribution",
    "plot_fit",
    "plot_groups",
    "plot_joint",
    "read",
    "scan",
    "select_k",
    "simulate",
    "table",
]

# Each name is imported on first use: numba, pandas and formulaic are slow to load.
_MODULES = {
    "_bootstrap": ("Bootstrap", "bootstrap"),
    "_errors": (
        "CCRMError",
        "CCRMWarning",
        "DataError",
        "IdentificationError",
        "SpecificationError",
    ),
    "_files": ("read", "scan"),
    "_fit": ("fit", "fit_arrays"),
    "_groups": ("GroupResults", "fit_groups"),
    "_hypothesis": ("Diagnostic", "TestResult"),
    "_identify": ("identify",),
    "_inversion": ("invert_moments", "joint_probabilities"),
    "_montecarlo": ("MonteCarlo", "montecarlo"),
    "_plots": ("plot_distribution", "plot_fit", "plot_groups", "plot_joint"),
    "_result": ("Result",),
    "_selection": ("Selection", "select_k"),
    "_simulation": ("Design", "paper_design", "simulate"),
    "_storage": ("load",),
    "_system_fit": ("SystemResult", "fit_system"),
    "_tables": ("Table", "table"),
}


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            globals()[name] = getattr(_import_module(f".{module}", __name__), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
