"""Seconds from Ctrl-C to the end of `ccrm compare`, at several moments of its run. POSIX only."""

import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import ccrm

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.parquet")
        ccrm.simulate(ccrm.paper_design("categorical_u"), 190_000).to_parquet(path)
        command = [
            sys.executable,
            "-m",
            "ccrm",
            "compare",
            path,
            "y ~ x + z1 + z2",
            "--random",
            "x",
        ]
        for delay in (0.5, 1.0, 1.5, 2.0, 3.0):
            process = subprocess.Popen(
                command,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                # A shell's background job ignores Ctrl-C, and so would its children.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )
            time.sleep(delay)
            process.send_signal(signal.SIGINT)
            start = time.perf_counter()
            status = process.wait()
            print(f"after {delay} s: status {status}, {time.perf_counter() - start:.2f} s later")
