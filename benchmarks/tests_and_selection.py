"""How often the true K is chosen, and the size of the homogeneity and J tests."""

from collections import Counter
from functools import partial

import ccrm
from ccrm.studies.replications import replicate


def chosen(design: ccrm.Design, method: str, replication: int) -> int:
    sample = ccrm.simulate(design, 10_000, seed=replication)
    K_max = max(3, design.probabilities.size + 1)
    return ccrm.select_k("y ~ x + z1 + z2", sample, "x", K_max=K_max, method=method, threads=1).K


def selection() -> None:
    for method in ("gmm", "likelihood"):
        for name in ("constant", "high", "three"):
            task = partial(chosen, ccrm.paper_design("baseline", name), method)
            counts = Counter(
                replicate(
                    task, 100 if method == "likelihood" else 1000, name, None, None, None, None
                )
            )
            print(f"{method}, {name}: K chosen {dict(sorted(counts.items()))}", flush=True)


def sizes() -> None:
    cases = [("constant", 2, "homogeneity_test"), ("high", 2, "j_test"), ("three", 3, "j_test")]
    for name, K, test in cases:
        for n in (1000, 10_000, 100_000):
            run = ccrm.montecarlo(ccrm.paper_design("baseline", name), n, 2000, K=K)
            print(f"{test}, {name}, n = {n:,}: {run.rejection_rates()[test]:.3f}", flush=True)


if __name__ == "__main__":
    sizes()
    selection()
