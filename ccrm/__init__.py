"""Regressions whose slopes differ across people and take a few distinct values.

The model and its GMM estimator are those of Gao and Pesaran (2023). Start with `fit`.
"""

# These two cannot be imported once the main thread has ended, and libraries that we load late do.
import concurrent.futures.process as _process
import concurrent.futures.thread as _thread
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ccrm import legacy as _legacy
from momentgen.runtime import lazy as _lazy

if _TYPE_CHECKING:
    from .api import fit, fit_arrays, fit_system
    from .data.files import read, scan
    from .errors import CCRMError, CCRMWarning, DataError, IdentificationError, SpecificationError
    from .estimators.moments.inversion import invert_moments, joint_probabilities
    from .records import Diagnostic, TestResult
    from .reports.data_plots import plot_fit, plot_types
    from .reports.plots import plot_distribution, plot_error_density, plot_groups, plot_joint
    from .reports.profile_plots import plot_profile
    from .reports.tables import Table
    from .reports.tabulate import table
    from .results.nested import lr_test
    from .results.result import Result
    from .results.system import SystemResult
    from .results.type_means import TypeMeans
    from .studies.bootstrap import Bootstrap, bootstrap
    from .studies.bounds import SlopeBounds, slope_bounds
    from .studies.comparison import Comparison, compare
    from .studies.datasets import dataset
    from .studies.designs import Design, paper_design, simulate
    from .studies.groups import GroupResults, fit_groups
    from .studies.identification import identify
    from .studies.loading import load
    from .studies.montecarlo import MonteCarlo, montecarlo
    from .studies.precision import precision
    from .studies.rank import rank_test
    from .studies.selection import Selection, select_k

__version__ = "0.3.0"

__all__ = [
    "Bootstrap", "CCRMError", "CCRMWarning", "Comparison", "DataError", "Design", "Diagnostic",
    "GroupResults", "IdentificationError", "MonteCarlo", "Result", "Selection", "SlopeBounds",
    "SpecificationError", "SystemResult", "Table", "TestResult", "TypeMeans", "bootstrap",
    "compare", "dataset", "fit", "fit_arrays", "fit_groups", "fit_system", "identify",
    "invert_moments", "joint_probabilities", "load", "lr_test", "montecarlo", "paper_design",
    "plot_distribution", "plot_error_density", "plot_fit", "plot_groups", "plot_joint",
    "plot_profile", "plot_types", "precision", "rank_test", "read", "scan", "select_k", "simulate",
    "slope_bounds", "table",
]  # fmt: skip


_HOMES = {
    ".api": "fit fit_arrays fit_system",
    ".data.files": "read scan",
    ".errors": "CCRMError CCRMWarning DataError IdentificationError SpecificationError",
    ".studies.identification": "identify",
    ".estimators.moments.inversion": "invert_moments joint_probabilities",
    ".records": "Diagnostic TestResult",
    ".reports.plots": "plot_distribution plot_error_density plot_groups plot_joint",
    ".reports.data_plots": "plot_fit plot_types",
    ".studies.comparison": "Comparison compare",
    ".reports.tables": "Table",
    ".reports.tabulate": "table",
    ".reports.profile_plots": "plot_profile",
    ".results.nested": "lr_test",
    ".results.result": "Result",
    ".results.system": "SystemResult",
    ".results.type_means": "TypeMeans",
    ".studies.bootstrap": "Bootstrap bootstrap",
    ".studies.bounds": "SlopeBounds slope_bounds",
    ".studies.datasets": "dataset",
    ".studies.designs": "Design paper_design simulate",
    ".studies.groups": "GroupResults fit_groups",
    ".studies.loading": "load",
    ".studies.montecarlo": "MonteCarlo montecarlo",
    ".studies.precision": "precision",
    ".studies.rank": "rank_test",
    ".studies.selection": "Selection select_k",
}
__getattr__ = _lazy(__name__, _HOMES)


def __dir__() -> list[str]:
    return __all__
