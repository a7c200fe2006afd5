"""x is correlated with u, and w is an instrument: a control function.

Assumes a first stage x = k0 + k1 w + v with E(v | w) = 0, and u = r v + noise. The noise and the
slope are independent of each other and of (w, v).
"""

import numpy as np
import pandas as pd
import sympy as sp

import ccrm
import momentgen

model = momentgen.derive(K=2)
(x,), (y, w, k0, k1, r) = model.x, sp.symbols("y w k0 k1 r")
v = x - k0 - k1 * w
values = model.moment_map() | {model.y: y - r * v}
conditions = {label: g.xreplace(values) for label, g in model.conditions.items()}
conditions |= {"instrument": w * conditions[1, 0], "first stage": v, "first stage, w": w * v}
parameters = [*model.system().parameters, k0, k1, r]
system = momentgen.MomentSystem(
    conditions, [y, x, w], parameters, simplexes=[model.pi.values()], ordered=model.b
)
options = {}
truth = {"pi_1": 0.4, "b_1": 1, "b_2": 3, "k1": 1, "r": 0.8}


def draw(rng: np.random.Generator, n: int) -> pd.DataFrame:
    w, v = rng.uniform(-2, 2, n), rng.uniform(-1, 1, n)
    y = np.where(rng.random(n) < 0.4, 1, 3) * (w + v) + 0.8 * v + rng.normal(size=n)
    return pd.DataFrame({"y": y, "x": w + v, "w": w})


if __name__ == "__main__":
    print(ccrm.fit_system(system, draw(np.random.default_rng(0), 10_000), **options))
