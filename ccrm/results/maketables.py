"""The attributes through which the maketables package reads a result."""

from __future__ import annotations

from typing import Any


class MakeTables:
    """maketables ignores these on an object that also has `bse`, so never define that."""

    @property
    def __maketables_coef_table__(self: Any) -> Any:
        names = {"estimate": "b", "std_error": "se", "z": "t", "pvalue": "p"}
        names |= {"lower": "ci95l", "upper": "ci95u"}
        return self.tidy().rename(columns=names).rename_axis("Coefficient")

    @property
    def __maketables_depvar__(self: Any) -> str:
        return self.outcome

    @property
    def __maketables_vcov_info__(self: Any) -> dict[str, Any]:
        return {"se_type": "robust" if self.n_clusters is None else "cluster"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "j_pvalue"]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"j_pvalue": "J test, p-value"}

    def __maketables_stat__(self: Any, key: str) -> Any:
        return {"N": self.nobs, "j_pvalue": self.j_test.pvalue, "ll": self.loglik}.get(key)
