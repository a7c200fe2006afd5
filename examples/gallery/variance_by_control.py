"""The variance of u grows with the square of a control.

Assumes that u has mean zero, variance s0 + s1 z^2 and a constant third moment given (x, z), and
that the slope is independent of all three.
"""

import numpy as np
import pandas as pd
import sympy as sp

import ccrm
import momentgen

model = momentgen.derive(K=2)
z, s0, s1 = sp.symbols("z s0 s1")
system = model.system().restrict({model.sigma[2]: s0 + s1 * z**2}, data=[z])
system = system.add({"spread": z**2 * (model.conditional_moment(2) - model.y**2)})
options = {"formula": "y ~ x + z", "random": "x"}
truth = {"pi_1": 0.4, "b_1": 1, "b_2": 3, "s0": 0.5, "s1": 0.8}


def draw(rng: np.random.Generator, n: int) -> pd.DataFrame:
    x = rng.uniform(-2, 2, n)
    z = 0.5 * x + rng.uniform(-1, 1, n)
    u = np.sqrt(0.5 + 0.8 * z**2) * rng.normal(size=n)
    return pd.DataFrame({"y": np.where(rng.random(n) < 0.4, 1, 3) * x + z + u, "x": x, "z": z})


if __name__ == "__main__":
    print(ccrm.fit_system(system, draw(np.random.default_rng(0), 10_000), **options))
