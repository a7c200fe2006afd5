"""Durations of two types, under a Weibull family that ccrm does not have."""

import numpy as np
import pandas as pd
import sympy as sp

import ccrm
import momentgen

t, shape = sp.symbols("t shape", positive=True)
eta = sp.Symbol("eta", real=True)
log_hazard = shape * (sp.log(t) - eta)  # the cumulative one; the scale is exp(eta)
weibull = momentgen.Family(
    sp.log(shape / t) + log_hazard - sp.exp(log_hazard),
    outcome=t,
    index=eta,
    parameters=[shape],
    mean=sp.exp(eta) * sp.gamma(1 + 1 / shape),
    name="weibull",
)

rng = np.random.default_rng(0)
x, slope = rng.normal(size=2000), rng.choice([-0.5, 1.0], 2000, p=[0.4, 0.6])
data = pd.DataFrame({"spell": np.exp(3 + slope * x) * rng.weibull(2, 2000), "x": x})

result = ccrm.fit("spell ~ x", data, "x", types=2, family=weibull)

if __name__ == "__main__":
    print(result)
    print(result.classify(data).value_counts())
