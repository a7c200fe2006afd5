"""Seconds to refuse each request that is past a limit, with memory capped at 4 GB. POSIX only."""

import resource
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import dask.dataframe as dd
import numpy as np

import ccrm


def cases(folder: Path) -> dict[str, Callable]:
    design = ccrm.paper_design()
    data = ccrm.simulate(design, 20_000).assign(g=np.arange(20_000) % 6000)
    data.to_csv(folder / "data.csv", index=False)
    (folder / "line.csv").write_text(",".join(f"name{i}" for i in range(4_500_000)))
    result = ccrm.fit("y ~ x", data, "x")

    def fit(terms: str, source: object = data, **options: object) -> Callable:
        return lambda: ccrm.fit(f"y ~ x + {terms}", source, "x", **options)

    many = [f"I(z1 + {i})" for i in range(40)]
    return {
        "6,000 computed levels": fit("C(g + 1)"),
        "the same, streamed": fit("C(g + 1)", ccrm.scan(folder / "data.csv")),
        "the same, on Dask": fit("C(g + 1)", dd.from_pandas(data, 10)),
        "the same, as an interaction": fit("C(g // 80):C(g % 80)"),
        "the same, by a spline": fit("C(g // 10):bs(z1, df=10)"),
        "the same, in the bootstrap": lambda: ccrm.bootstrap("y ~ x + C(g)", data, "x"),
        "6,000 groups": lambda: ccrm.fit_groups("y ~ x", data, "x", by="g"),
        "a polynomial of degree 100,000": fit("poly(z1, 100000)"),
        "a sum of 1,000 terms": fit(f"I({' + '.join(['z1'] * 1000)})"),
        "a product of 40 terms": fit(" * ".join(many)),
        "a power of a sum": fit(f"({' + '.join(many)})**12"),
        "a formula of 1 MB": fit(" + ".join(["z1"] * 200_000)),
        "K = 1e9": fit("z1", K=10**9),
        "K_max = 1e9": lambda: ccrm.select_k("y ~ x", data, "x", K_max=10**9),
        "a line of 50 MB": lambda: ccrm.read(folder / "line.csv"),
        "1e11 replications": lambda: ccrm.montecarlo(design, 100, 10**11),
        "1e11 resamples": lambda: ccrm.bootstrap("y ~ x", data, "x", replications=10**11),
        "1e6 workers": lambda: ccrm.montecarlo(design, 100, workers=10**6),
        "5e18 rows": lambda: ccrm.simulate(design, 5 * 10**18),
        "5e18 rows in Monte Carlo": lambda: ccrm.montecarlo(design, 5 * 10**18),
        "1e10 digits": lambda: ccrm.table(result, digits=10**10),
        "1e10 bins": lambda: ccrm.plot_fit(result, data, bins=10**10),
    }


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        requests = cases(Path(folder))
        resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
        for name, request in requests.items():
            start = time.perf_counter()
            try:
                request()
            except ccrm.CCRMError as error:
                if "limit" not in str(error) or len(str(error)) > 500:
                    sys.exit(f"{name}: {error}")
            else:
                sys.exit(f"{name}: not refused")
            print(f"{name}: {time.perf_counter() - start:.2f}", flush=True)
