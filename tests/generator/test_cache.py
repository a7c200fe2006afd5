"""The kernel cache under races, kills, damage and a read-only install."""

import os
import shutil
import subprocess
import sys

from cases import ROOT

# Generates a small kernel, compiles it, and checks that it adds up a block of ones.
SCRIPT = """
import ctypes, numpy
from momentgen.runtime.kernel import model_kernel
from momentgen.runtime.specification import specify
kernel = model_kernel(specify(1, S=3))
work = numpy.ones((kernel.module.WORK_ROWS, kernel.module.BLOCK))
out = numpy.zeros(len(kernel.sums))
function = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p)(kernel.address("power_sums"))
function(work.ctypes.data, out.ctypes.data)
assert (out == kernel.module.BLOCK).all()
"""


def start(cache, script=SCRIPT, cwd=None, **variables):
    environment = os.environ | {"CCRM_CACHE_DIR": str(cache)} | variables
    environment.pop("NUMBA_CACHE_DIR", None)
    return subprocess.Popen(
        [sys.executable, "-c", script], env=environment, cwd=cwd, stderr=subprocess.PIPE, text=True
    )


def finish(process):
    notices = process.communicate()[1]
    assert process.returncode == 0, notices
    return notices


def test_four_cold_starts_then_truncated_files(tmp_path):
    notices = [finish(process) for process in [start(tmp_path) for _ in range(4)]]
    assert any("generating kernels" in notice for notice in notices)
    assert finish(start(tmp_path)) == ""
    for pattern, expected in (
        ("*.py", "generating"),
        ("*/*.nbi", "compiling"),
        ("*/*.nbc", "compiling"),
    ):
        (path,) = tmp_path.glob(pattern)
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        assert expected in finish(start(tmp_path))
    assert finish(start(tmp_path)) == ""


def test_a_killed_writer(tmp_path):
    killed = start(tmp_path, "import os\nos.replace = lambda *_: os.kill(os.getpid(), 9)" + SCRIPT)
    killed.communicate()
    assert killed.returncode == -9 and list(tmp_path.glob(".*.partial"))
    assert "generating" in finish(start(tmp_path))


def test_a_read_only_install_with_no_writable_cache(tmp_path):
    """Files stand where the cache folders would go, which stops root too."""
    for name in ("momentgen", "generated"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
        (tmp_path / name / "__pycache__").touch()
    (blocked := tmp_path / "blocked").touch()
    script = SCRIPT + "model_kernel(specify(1)).address('power_sums')\n"
    script += f"assert model_kernel(specify(1)).module.__file__.startswith({str(tmp_path)!r})"
    process = start(
        blocked / "ccrm", script, tmp_path, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)
    )
    assert "not writable" in finish(process)


def test_fresh_and_cached_code_give_the_same_bits(tmp_path):
    script = """
import ccrm
data = ccrm.simulate(ccrm.paper_design(), 3000)
print(ccrm.fit("y ~ x + z1 + z2", data, "x", method="likelihood").to_json())
"""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    fresh, cached = (
        subprocess.run(
            [sys.executable, "-c", script], env=environment, capture_output=True, check=True
        )
        for _ in range(2)
    )
    assert b"compiling" in fresh.stderr and b"compiling" not in cached.stderr
    assert fresh.stdout == cached.stdout
