"""GMM with two random slopes: accuracy, and the size of the independence test."""

from dataclasses import replace

import numpy as np
from timing import TWO_SLOPES

import ccrm

if __name__ == "__main__":
    print(ccrm.montecarlo(TWO_SLOPES, 20_000, 500))
    independent = replace(TWO_SLOPES, probabilities=np.outer([0.5, 0.5], [0.4, 0.6]))
    rate = ccrm.montecarlo(independent, 20_000, 1000).rejection_rates()["independence_test"]
    print(f"\nWith independent slopes, the test of independence rejects {rate:.3f}")
