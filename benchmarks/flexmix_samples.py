"""Writes the samples in tests/samples on which the tests compare with R's flexmix, and its fits."""

import json
import subprocess
from dataclasses import replace
from pathlib import Path

import ccrm

FOLDER = Path(__file__).parents[1] / "tests" / "samples"
BASE = ccrm.Design(
    [1, 2],
    [0.4, 0.6],
    types=True,
    intercept=(0, 2),
    gamma=[1],
    u=lambda rng, x: rng.normal(size=len(x)),
)
CASES = {
    "shares": (replace(BASE, shares=[[0], [1]]), "y ~ x", "TRUE", "FLXPmultinom(~ w1)"),
    "type_scales": (replace(BASE, type_scales=[0.6, 1.2]), "y ~ x", "FALSE", "FLXPconstant()"),
    "units": (
        replace(BASE, unit_size=4, shares=[[0], [1]]),
        "y ~ x | unit",
        "TRUE",
        "FLXPmultinom(~ w1)",
    ),
}
R_SCRIPT = """
suppressMessages({{library(flexmix); library(jsonlite)}})
set.seed(1)
fit <- stepFlexmix({formula}, data = read.csv("{path}"), k = 2, nrep = 5, verbose = FALSE,
  model = FLXMRglmfix(fixed = ~ z1, varFix = {same_scale}), concomitant = {shares},
  control = list(tolerance = 1e-12, iter.max = 5000))
p <- parameters(fit)
o <- order(p["coef.x", ])
odds <- parameters(fit, which = "concomitant")
cat(toJSON(digits = 8, list(
  loglik = unbox(logLik(fit)[1]), a = p["coef.(Intercept)", o], b = p["coef.x", o],
  z1 = unbox(p["coef.z1", 1]), sd = p["sigma", o],
  odds = if (nrow(odds) > 1) odds[, o[2]] - odds[, o[1]] else log(odds[, o[2]] / odds[, o[1]]))))
"""

if __name__ == "__main__":
    fits = {}
    for name, (design, formula, same_scale, shares) in CASES.items():
        path = FOLDER / f"types_{name}.csv.gz"
        ccrm.simulate(design, 1200, seed=1).round(4).to_csv(
            path, index=False, compression={"method": "gzip", "mtime": 0}
        )
        script = R_SCRIPT.format(
            formula=formula, path=path.as_posix(), same_scale=same_scale, shares=shares
        )
        done = subprocess.run(
            ["Rscript", "-"], input=script, check=True, capture_output=True, text=True
        )
        fits[name] = json.loads(done.stdout)
    (FOLDER / "flexmix.json").write_text(json.dumps(fits) + "\n")
