"""The likelihood for each option of types, under three errors. Writes results/types.csv."""

from dataclasses import replace

import pandas as pd
from cases import ERRORS, RESULTS, TYPES, categories, span

import ccrm

DESIGNS = {
    "intercepts": TYPES,
    "shares": replace(TYPES, shares=[[0], [1]]),
    "scale": replace(TYPES, scale=[0.3]),
    "scale_by_type": replace(TYPES, type_scales=[1, 1.5]),
    "unit": replace(TYPES, unit_size=4),
}

if __name__ == "__main__":
    parts = []
    for name, design in DESIGNS.items():
        for error, u in ERRORS.items():
            ours, plain = (
                categories(
                    ccrm.montecarlo(
                        replace(design, u=u), 5000, 500, method="likelihood", normals=normals
                    )
                ).drop("pi_2")
                for normals in (None, 1)
            )
            part = ours[["bias", "rmse", "size"]].assign(
                plain_rmse=plain.rmse, plain_size=plain["size"]
            )
            parts.append(part.rename_axis("parameter").reset_index().assign(option=name, u=error))
            print(
                f"{name}, {error}: size {span(ours['size'])}; with normals=1 "
                f"{span(plain['size'])}; RMSE over that of normals=1 "
                f"{span(ours.rmse / plain.rmse, '{:.2f}')}",
                flush=True,
            )
    pd.concat(parts).round(4).to_csv(RESULTS / "types.csv", index=False)
