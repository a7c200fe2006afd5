"""The likelihood method against R's flexmix (Debian: r-cran-flexmix), and its growth in n.

flexmix fits the same two slopes with one normal error and common controls, from one start.
"""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from timing import arrays, medians

import ccrm

R_SCRIPT = """
suppressMessages(library(flexmix))
d <- read.csv(commandArgs(TRUE)[1])
model <- FLXMRglmfix(y ~ 0 + x, fixed = ~ one + z1 + z2, varFix = TRUE)
for (seed in 1:3) {
  set.seed(seed)
  seconds <- system.time(fit <- flexmix(y ~ 0 + x, data = d, k = 2, model = model))[["elapsed"]]
  cat(seconds, sort(parameters(fit)["coef.x", ]), "\\n")
}
"""


def flexmix(sample: object) -> np.ndarray:
    with tempfile.TemporaryDirectory() as folder:
        data, script = Path(folder, "data.csv"), Path(folder, "fit.R")
        sample.assign(one=1).to_csv(data, index=False)
        script.write_text(R_SCRIPT)
        done = subprocess.run(["Rscript", script, data], check=True, capture_output=True, text=True)
    return np.loadtxt(done.stdout.splitlines())


if __name__ == "__main__":
    design = ccrm.paper_design()
    rows = []
    for seed in range(20):
        sample = ccrm.simulate(design, 10_000, seed=seed)
        fit = partial(ccrm.fit, "y ~ x + z1 + z2", sample, "x", method="likelihood")
        ours = medians({"fit": fit}, 2)["fit"]
        theirs, *slopes = np.median(flexmix(sample), axis=0)
        rows.append([theirs, ours])
        print(
            f"ccrm {ours:.3f} s {fit().support[0].round(3)}; "
            f"flexmix {theirs:.3f} s {np.round(slopes, 3)}"
        )
    theirs, ours = np.transpose(rows)
    ratios = theirs / ours
    print(
        f"{ours.mean():.4f} s against {theirs.mean():.3f} s on average, "
        f"ratio {theirs.sum() / ours.sum():.1f}; by sample {ratios.min():.1f} to "
        f"{ratios.max():.1f}, {(ratios < 5).sum()} of {len(ratios)} below 5"
    )
    for n in (10**4, 10**5, 10**6):
        fit = partial(ccrm.fit_arrays, *arrays(design, n), method="likelihood")
        seconds, normals = medians({"fit": fit}, 1)["fit"], len(fit()._record.mixture.weights)
        print(f"n = {n:,}: {seconds:.3f} s, {seconds / n * 1e6:.1f} us a row, {normals} normals")
