"""A model with no random slopes at all: a demand curve, with two instruments for the price."""

import numpy as np
import pandas as pd
import sympy as sp

import ccrm
import momentgen

cost, weather, taste, noise = np.random.default_rng(0).normal(size=(4, 5000))
price = 10 + cost + 0.5 * weather + taste
data = pd.DataFrame({"q": 20 - 1.5 * price + taste + noise, "p": price, "c": cost, "w": weather})

q, p, c, w, a, b = sp.symbols("q p c w a b")
conditions = [instrument * (q - a - b * p) for instrument in (1, c, w)]
system = momentgen.MomentSystem(conditions, data=[q, p, c, w], parameters=[a, b])
result = ccrm.fit_system(system, data)
print(result)
