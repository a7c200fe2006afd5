"""Shared by the timing benchmarks."""

import platform
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import numba
import numpy as np
import pandas as pd


def medians(tasks: dict[str, Callable[[], object]], repeats: int) -> dict[str, float]:
    """Median seconds of each warm task, in three interleaved rounds so that drift hits all."""
    times: dict[str, list[float]] = {name: [] for name in tasks}
    for _ in range(3):
        for name, task in tasks.items():
            # OpenBLAS's threads spin for a while after a call, on cores that the next task needs.
            time.sleep(0.2)
            task()
            for _ in range(repeats):
                start = time.perf_counter()
                task()
                times[name].append(time.perf_counter() - start)
    return {name: statistics.median(values) for name, values in times.items()}


def report(case: str, measured: float, detail: str = "") -> None:
    print(f"| {case} | {measured:.3g} | {detail} |", flush=True)


def heading() -> None:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    cpu = next(
        (line.split(": ")[1] for line in lines if "model name" in line), platform.processor()
    )
    print(
        f"{cpu}; Python {platform.python_version()}, "
        f"numpy {np.__version__}, numba {numba.__version__}\n"
    )
    print("| Case | Measured | Detail |\n| --- | --- | --- |")


def arrays(frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """y, x and z of a simulated sample, in numpy's default memory order."""
    y, x, z = (np.ascontiguousarray(frame.filter(regex=f"^{letter}")) for letter in "yxz")
    return y[:, 0], x, z
