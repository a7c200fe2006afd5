"""The paper's Monte Carlo tables, beside ours."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from ccrm.errors import SpecificationError, choose
from ccrm.progress import progress_bar

from .designs import paper_design
from .montecarlo import MonteCarlo, montecarlo

_CELL = ["design", "distribution", "S", "n"]


def paper_tables() -> pd.DataFrame:
    """The figures of Gao and Pesaran (2023), from 5,000 replications each."""
    return pd.read_csv(Path(__file__).with_suffix(".csv"))


def _our_name(estimator: str, parameter: str) -> str:
    return "ols_1" if (estimator, parameter) == ("ols", "m_1") else parameter


def replicate(
    tables: Sequence[str], sizes: Sequence[int] | None, replications: int, **options: Any
) -> pd.DataFrame:
    """The paper's rows of these tables, with our bias, RMSE and size added."""
    paper = paper_tables()
    for name in tables:
        choose("table", name, list(paper["table"].unique()))
    rows = paper[paper["table"].isin(tables)] if tables else paper
    if sizes:
        if unknown := set(sizes) - set(rows["n"]):
            raise SpecificationError(
                f"These tables have no n = {min(unknown)}. Choose from {sorted(set(rows['n']))}."
            )
        rows = rows[rows["n"].isin(sizes)]
    # Least squares does not depend on S, so it shares the runs of the smallest.
    rows = rows.assign(S=rows["S"].fillna(4).astype(int))
    parts = []
    cells = rows.groupby(_CELL, sort=False)
    with progress_bar(cells.ngroups, "cells", options.get("progress"), "cell") as bar:
        for (design, distribution, S, n), cell in cells:
            K = 3 if distribution == "three" and S >= 6 else 2
            truth = paper_design(design, distribution)
            run = montecarlo(truth, n, replications, K=K, S=S, **options)
            parts.append(_beside(cell, run))
            bar.update()
    return pd.concat(parts).sort_index()


def _beside(cell: pd.DataFrame, run: MonteCarlo) -> pd.DataFrame:
    ours = run.table().loc[list(map(_our_name, cell["estimator"], cell["parameter"]))]
    ours = (
        ours[["bias", "rmse", "rmse_se", "size", "no_se"]].add_prefix("our_").set_axis(cell.index)
    )
    return cell.join(ours).assign(
        rmse_ratio=ours["our_rmse"] / cell["rmse"],
        degenerate=run.n_degenerate,
        failed=len(run.failures),
    )


def format_comparison(rows: pd.DataFrame) -> str:
    shown = ["n", "bias", "our_bias", "rmse", "our_rmse", "rmse_ratio", "size", "our_size"]
    shown += ["our_no_se", "degenerate", "failed"]
    blocks = []
    for (name, distribution, design), block in rows.groupby(
        ["table", "distribution", "design"], sort=False
    ):
        order = (
            block.groupby(["estimator", "parameter"], sort=False).ngroup().argsort(kind="stable")
        )
        text = block.iloc[order][["estimator", "parameter", *shown]].to_string(
            index=False, float_format="{:.4f}".format, na_rep="n/a"
        )
        blocks.append(f"{name}: {design}, {distribution} (the paper's figure, then ours)\n{text}")
    return "\n\n".join(blocks)
