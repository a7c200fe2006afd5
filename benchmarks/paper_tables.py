"""GMM against every Monte Carlo table of the paper. Writes results/paper_tables.csv."""

from pathlib import Path

import pandas as pd

from ccrm.studies.paper_tables import paper_tables, replicate

HERE = Path(__file__).parent
# These three come from the same runs.
MAIN = ["mc_S4", "mc_gmm_moments_S4", "mc_bias_rmse_gamma"]


def verdicts(rows: pd.DataFrame) -> None:
    main = rows[rows["table"] == "mc_S4"]
    large, middle = main[main["n"] == 100_000], main[main["n"].between(1000, 10_000)]
    print(
        f"mc_S4, n = 100,000: "
        f"RMSE ratio {large.rmse_ratio.min():.3f} to {large.rmse_ratio.max():.3f}"
    )
    print(f"  largest gap in size {(large['our_size'] - large['size']).abs().max():.4f}")
    print(
        f"mc_S4, n = 1,000 to 10,000: "
        f"RMSE ratio {middle.rmse_ratio.min():.3f} to {middle.rmse_ratio.max():.3f}"
    )
    usual = rows[rows["n"] >= 1000]
    print(usual.groupby("table")["rmse_ratio"].describe().round(3).to_string())
    columns = [
        "table",
        "design",
        "distribution",
        "parameter",
        "n",
        "rmse",
        "our_rmse",
        "degenerate",
    ]
    print("\nRMSE over 1.15 times the paper's, n >= 1,000")
    print(usual.loc[usual["rmse_ratio"] > 1.15, columns].round(4).to_string(index=False))


if __name__ == "__main__":
    others = sorted(set(paper_tables()["table"]) - set(MAIN))
    rows = pd.concat(
        replicate(tables, None, count, checkpoint=HERE / "runs").assign(replications=count)
        for tables, count in ((MAIN, 5000), (others, 1000))
    )
    rows.round(4).to_csv(HERE / "results" / "paper_tables.csv", index=False)
    verdicts(rows)
