"""What every kind of fit offers to files, and to maketables."""

from __future__ import annotations

import math
import os
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from .parameters import Parameters
from .storage import write_file

if TYPE_CHECKING:
    import pandas as pd


class Exported(Parameters):
    """A subclass has `nobs`, `n_clusters` and `j_test`."""

    def to_json(self) -> str:
        raise NotImplementedError

    @property
    def _table_heading(self) -> tuple[str, str | None, float | None]:
        """The outcome, the name of the clusters, and the log-likelihood."""
        return "", None, None

    def _described(self) -> dict[str, Any]:
        raise NotImplementedError

    def save(self, path: str | os.PathLike) -> None:
        """Write the result as JSON, atomically. `ccrm.load` reads it."""
        write_file(path, self.to_json() + "\n")

    # maketables reads these, but ignores them on an object that has `bse`: never define that.
    __maketables_default_stat_keys__ = ("N", "j_pvalue")
    __maketables_stat_labels__ = MappingProxyType({"j_pvalue": "J test, p-value"})

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        names = {"estimate": "b", "std_error": "se", "z": "t", "pvalue": "p"}
        names |= {"lower": "ci95l", "upper": "ci95u"}
        table = self.tidy()
        misleading = [quantity.error_misleads for quantity in self._quantities().values()]
        table.loc[misleading, ["std_error", "z"]] = math.nan
        return table.rename(columns=names).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self) -> str:
        return self._table_heading[0]

    @property
    def __maketables_vcov_info__(self: Any) -> dict[str, Any]:
        if self.n_clusters is None:
            return {"vcov_type": "hetero", "clustervar": None}
        return {"vcov_type": "cluster", "clustervar": self._table_heading[1]}

    def __maketables_stat__(self: Any, key: str) -> Any:
        return {"N": self.nobs, "j_pvalue": self.j_test.pvalue, "ll": self._table_heading[2]}.get(
            key
        )


def content_of(result: Exported) -> dict[str, Any]:
    """What a saved file holds of one fit."""
    return result._described()
