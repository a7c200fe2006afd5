"""Seconds for a first fit with every cache empty, and with only the shared driver compiled."""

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


def seconds(folder: str, code: str, check: bool = True) -> float:
    environment = os.environ | {"CCRM_CACHE_DIR": folder, "NUMBA_CACHE_DIR": folder}
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, check=check)
    return time.perf_counter() - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        print(
            f"Nothing compiled, K = (2,): {seconds(folder, SCRIPT.format(K=(2,), order=None)):.1f}"
        )
        for K, order in [
            ((4,), None),
            ((5,), None),
            ((2, 2), None),
            ((2, 3), None),
            ((3, 3), None),
            ((2, 2, 2), None),
            ((2,) * 4, None),
            ((2,) * 4, 4),
        ]:
            print(
                f"then K = {K}, order {order or 'default'}: "
                f"{seconds(folder, SCRIPT.format(K=K, order=order)):.1f}",
                flush=True,
            )
        refusal = (
            "from momentgen._cli import main; assert main(['show', '-K', '4', '-p', '4']) == 2"
        )
        print(f"Refusing K = 4, p = 4, with Python's start: {seconds(folder, refusal):.2f}")
