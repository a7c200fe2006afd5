"""The odds of the low slope are logistic in a covariate: from the idea to the paper's table.

Assumes that w is independent of x, the controls and u, and that given w the slope is independent of
them too. Run as a script, it writes logistic_shares.tex and logistic_table.tex.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import sympy as sp

import ccrm
import momentgen

# The idea. The shares now move with w, so the conditions on the mean and the spread get w as a
# further instrument.
model = momentgen.derive(K=2)
(x,), (w, c0, c1) = model.x, sp.symbols("w c0 c1")
low = 1 / (1 + sp.exp(-c0 - c1 * w))
system = model.system().add({("w", r, r): w * model.conditions[r, r] for r in (1, 2)}, data=[w])
system = system.restrict({model.pi[0,]: low, model.pi[1,]: 1 - low}, ordered=model.b)
options = {"formula": "y ~ x + z", "random": "x"}
truth = {"b_1": 1, "b_2": 3, "c0": -0.5, "c1": 1}


def draw(rng: np.random.Generator, n: int) -> pd.DataFrame:
    x, (z, w, u) = rng.uniform(-2, 2, n), rng.normal(size=(3, n))
    slope = np.where(rng.logistic(size=n) < -0.5 + w, 1, 3)
    return pd.DataFrame({"y": slope * x + z + u, "x": x, "z": z, "w": w})


if __name__ == "__main__":
    print(ccrm.identify(system, data=draw, **options), end="\n\n")

    # How precise will 20,000 rows be, and how many would bring the error of c1 down to 0.02?
    planned = ccrm.precision(draw, 20_000, system=system, wanted={c1: 0.02}, **options)
    print(planned.loc[list(truth)].round(3), end="\n\n")
    # Asymptotics may not hold with 4,000 rows, so simulate that.
    print(ccrm.montecarlo(draw, 4000, 100, system=system, truth=truth, **options), end="\n\n")

    data = draw(np.random.default_rng(0), 4000)
    fits = {
        "constant shares": ccrm.fit(data=data, method="optimal", **options),
        "logistic shares": ccrm.fit_system(system, data, **options),
    }
    print(ccrm.table(fits))
    ccrm.table(fits).save("logistic_table.tex")
    Path("logistic_shares.tex").write_text(system.render("latex"))
