"""The low slope is commoner in one group than in the other.

Assumes that the 0/1 column d is independent of x, the controls and u, and that given d the slope
is independent of them too. The two slopes are the same in both groups.
"""

import numpy as np
import pandas as pd
import sympy as sp

import ccrm
import momentgen

model = momentgen.derive(K=2)
d, p0, p1 = sp.symbols("d p0 p1")
low = p0 + (p1 - p0) * d
system = model.system().add(
    {("d", *label): d * g for label, g in model.conditions.items()}, data=[d]
)
system = system.restrict(
    {model.pi[0,]: low, model.pi[1,]: 1 - low}, bounds={p0: (0, 1), p1: (0, 1)}
)
options = {"formula": "y ~ x + z", "random": "x", "start": {p0: 0.5, p1: 0.5}}
truth = {"b_1": 1, "b_2": 3, "p0": 0.3, "p1": 0.6}


def draw(rng: np.random.Generator, n: int) -> pd.DataFrame:
    x, z, d = rng.uniform(-2, 2, n), rng.normal(size=n), rng.integers(2, size=n)
    slope = np.where(rng.random(n) < 0.3 + 0.3 * d, 1, 3)
    return pd.DataFrame({"y": slope * x + z + rng.normal(size=n), "x": x, "z": z, "d": d})


if __name__ == "__main__":
    print(ccrm.fit_system(system, draw(np.random.default_rng(0), 10_000), **options))
