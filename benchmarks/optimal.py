"""The optimal method's accuracy and tests, beside the paper's. Writes results/optimal.csv."""

from dataclasses import replace

import numpy as np
import pandas as pd
from cases import (
    ERRORS,
    RESULTS,
    TWO_BY_THREE,
    TWO_SLOPES,
    TYPES,
    categories,
    far_from_zero,
    main,
    span,
)

import ccrm
from ccrm.studies.paper_tables import paper_tables

REPLICATIONS = 2000
BASELINE = ccrm.paper_design()


def paper_cells() -> None:
    published, parts = paper_tables().query("table == 'mc_S4' and n >= 1000"), []
    for (design, distribution, n), cell in published.groupby(["design", "distribution", "n"]):
        run = ccrm.montecarlo(
            ccrm.paper_design(design, distribution), n, REPLICATIONS, method="optimal"
        )
        ours = categories(run)[["rmse", "rmse_se", "size", "se_ratio"]].add_prefix("our_")
        part = cell[["design", "distribution", "n", "parameter", "rmse", "size"]].join(
            ours, on="parameter"
        )
        parts.append(
            part.assign(ratio=part.our_rmse / part.rmse, j_size=run.rejection_rates()["j_test"])
        )
    rows = pd.concat(parts)
    rows.round(4).to_csv(RESULTS / "optimal.csv", index=False)
    for n, part in rows.groupby("n"):
        rough = part.design == "categorical_u"
        print(
            f"n = {n:,}: RMSE over the paper's {span(part.ratio, '{:.2f}')}, median "
            f"{part.ratio.median():.2f}; size {span(part.our_size[~rough])}, categorical u "
            f"{span(part.our_size[rough])}; s.e. / RMSE {span(part.our_se_ratio, '{:.2f}')}; J "
            f"{span(part.j_size)}"
        )


def show(
    name: str, design: ccrm.Design, n: int, replications: int, methods: tuple = ("gmm", "optimal")
) -> None:
    for method in methods:
        run = ccrm.montecarlo(design, n, replications, method=method)
        table, rates = categories(run), run.rejection_rates()
        print(
            f"{name}, n = {n:,}, {method}: RMSE {span(table.rmse, '{:.3f}')}; size "
            f"{span(table['size'])}; s.e. / RMSE {span(table.se_ratio, '{:.2f}')}; "
            f"{rates.round(3).to_dict()}; with a finding "
            f"{np.mean(list(map(bool, run.codes))):.1%}; degenerate {run.n_degenerate}",
            flush=True,
        )


def larger_models() -> None:
    show("K = 3", ccrm.paper_design(distribution="three"), 10_000, REPLICATIONS)
    show("two slopes", TWO_SLOPES, 5000, REPLICATIONS)
    independent = replace(TWO_SLOPES, probabilities=np.outer([0.5, 0.5], [0.4, 0.6]))
    show("independent slopes", independent, 5000, 1000)
    show("K = (2, 3)", TWO_BY_THREE, 200_000, 200)
    show("two slopes, means of 3", far_from_zero(3), 20_000, 200)
    for name, u in ERRORS.items():
        show(f"types with intercepts, {name}", replace(TYPES, u=u), 5000, 500, ("optimal",))


def warnings_of_the_paper() -> None:
    """Where its tests reject too often, does the fit say so?"""
    for name in ("baseline", "categorical_x", "categorical_u"):
        for distribution in ("high", "low"):
            for n in (1000, 2000, 5000):
                show(
                    f"{name}, {distribution}",
                    ccrm.paper_design(name, distribution),
                    n,
                    500,
                    ("gmm",),
                )


def j_power() -> None:
    baseline = BASELINE.u
    wrong = {
        "mean + 0.03 x^2": lambda rng, x: baseline(rng, x) + 0.03 * x[:, 0] ** 2,
        "u times exp(0.05 x)": lambda rng, x: baseline(rng, x) * np.exp(0.05 * x[:, 0]),
    }
    for name, u in wrong.items():
        runs = {
            m: ccrm.montecarlo(replace(BASELINE, u=u), 5000, 1000, method=m)
            for m in ("gmm", "optimal")
        }
        print(name, {m: float(run.rejection_rates()["j_test"]) for m, run in runs.items()})


if __name__ == "__main__":
    main(paper_cells, larger_models, warnings_of_the_paper, j_power)
