"""Three outcomes that share a type.

Stack them, with a row for each person and outcome. Each outcome then has its own intercept, slope
and scale, and `unit` gives a person one type in all three.
"""

import numpy as np
import pandas as pd

import ccrm

rng, n = np.random.default_rng(0), 3000
training, gains = rng.uniform(0, 2, n), rng.random(n) < 0.3
people = pd.DataFrame(
    {
        "person": range(n),
        "training": training,
        "wage": 1 + np.where(gains, 1.0, 0.0) * training + 0.5 * rng.normal(size=n),
        "hours": 2 + np.where(gains, 2.0, 0.5) * training + rng.normal(size=n),
        "health": np.where(gains, -0.5, 0.5) * training + 0.8 * rng.normal(size=n),
    }
)
stacked = people.melt(["person", "training"], var_name="outcome", value_name="y")

result = ccrm.fit(
    "y ~ outcome + outcome:training",
    stacked,
    random="outcome:training",
    types=2,
    method="likelihood",
    unit="person",
    scale="outcome",
)

if __name__ == "__main__":
    print(result.coefficients.assign(share=result.shares).round(2))
