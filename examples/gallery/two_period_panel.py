"""Two periods, with a fixed effect that may depend on x in any way.

Differencing removes the effect. Assumes that a person keeps one slope, which is independent of the
change in x and of the errors, and that the two errors are exchangeable and independent of x. Their
difference is then symmetric, however skewed they are.
"""

import numpy as np
import pandas as pd

import ccrm
import momentgen

model = momentgen.derive(K=2)
system = model.system().restrict(model.symmetric_errors(), ordered=model.b)
options = {"formula": "I(y2 - y1) ~ I(x2 - x1)", "random": "I(x2 - x1)"}
truth = {"pi_1": 0.4, "b_1": 1, "b_2": 3, "sigma_2": 2}


def draw(rng: np.random.Generator, n: int) -> pd.DataFrame:
    x = rng.uniform(-2, 2, (2, n))
    effect, slope = x.sum(axis=0) ** 2, np.where(rng.random(n) < 0.4, 1, 3)
    y = effect + slope * x + rng.exponential(size=(2, n))
    return pd.DataFrame({"y1": y[0], "y2": y[1], "x1": x[0], "x2": x[1]})


if __name__ == "__main__":
    print(ccrm.fit_system(system, draw(np.random.default_rng(0), 10_000), **options))
