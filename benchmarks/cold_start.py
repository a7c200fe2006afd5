"""Seconds for a first fit with every cache empty, from the start of Python."""

import os
import subprocess
import sys
import tempfile
import time

SCRIPT = """
import numpy as np, ccrm
K = {K}
design = ccrm.Design([np.arange(k) for k in K], np.full(K, 1 / np.prod(K)),
                     x=lambda rng, n: rng.uniform(-2, 2, (n, len(K))))
ccrm.fit_arrays(*design._draw(20_000, np.random.default_rng(0))[:3], K=K, order={order})
"""


def seconds(folder: str, code: str) -> float:
    environment = os.environ | {"CCRM_CACHE_DIR": folder, "NUMBA_CACHE_DIR": folder}
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, check=True)
    return time.perf_counter() - start


if __name__ == "__main__":
    cases = [(2,), (3,), (4,), (5,), (2, 2), (2, 3), (3, 3), (2, 2, 2), (2, 2, 2, 2)]
    for K, order in [*((K, None) for K in cases), ((2, 2, 2, 2), 4)]:
        with tempfile.TemporaryDirectory() as folder:
            cold = seconds(folder, SCRIPT.format(K=K, order=order))
        print(f"K = {K}, order {order or 'default'}: {cold:.1f}", flush=True)
    with tempfile.TemporaryDirectory() as folder:
        refusal = "from momentgen.cli import main; assert main(['show', '-K', '4', '-p', '4']) == 2"
        print(f"Refusing K = 4, p = 4, with Python's start: {seconds(folder, refusal):.2f}")
