"""Time and peak memory for a streamed Parquet fit, and for hundreds of dummies. Linux only.

It writes 3.3 GB to a temporary folder.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import ccrm

SCRIPT = """
import re, time, ccrm
ccrm.fit("y ~ x + z1", ccrm.simulate(ccrm.paper_design(), 5000), "x", method={method!r})
start = time.perf_counter()
result = ccrm.fit({formula!r}, {data}, "x", method={method!r}, cluster={cluster!r})
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1e3
print(f"{{result.nobs:,}} rows, {{len(result.gamma)}} common coefficients, {method}:",
      f"{{time.perf_counter() - start:.1f}} s, peak {{peak:.0f}} MB", result.support[0].round(4))
"""


def run(formula: str, data: str, method: str = "gmm", cluster: str | None = None) -> None:
    script = SCRIPT.format(formula=formula, data=data, method=method, cluster=cluster)
    subprocess.run([sys.executable, "-c", script], check=True)


if __name__ == "__main__":
    design = ccrm.paper_design()
    with tempfile.TemporaryDirectory() as folder:
        path, rng = Path(folder, "data.parquet"), np.random.default_rng(0)
        for n, method in ((10**6, "gmm"), (10**5, "likelihood")):
            frame = ccrm.simulate(design, n)
            frame.assign(state=rng.integers(51, size=n), year=rng.integers(10, size=n)).to_parquet(
                path
            )
            run("y ~ x + z1 + z2 + C(state) * C(year)", f"ccrm.read({str(path)!r})", method)

        schema = pa.schema([(name, pa.float64()) for name in ("y", "x", "z1", "z2")])
        for millions in (10, 100):
            with pq.ParquetWriter(path, schema, use_dictionary=False) as writer:
                for seed in range(millions):
                    writer.write_table(
                        pa.Table.from_pandas(ccrm.simulate(design, 10**6, seed=seed), schema)
                    )
            for method in ("gmm", "likelihood"):
                run("y ~ x + z1 + z2", f"ccrm.scan({str(path)!r})", method)
