"""The kernel cache under races, kills, damage and a read-only install."""

import os
import shutil
import subprocess
import sys

import pytest
from cases import ROOT, posix_only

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
        ("*/*.nbc", "compiling"),
    ):
        (path,) = tmp_path.glob(pattern)
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
        assert expected in finish(start(tmp_path))
    assert finish(start(tmp_path)) == ""


@posix_only
def test_a_killed_writer(tmp_path):
    killed = start(tmp_path, "import os\nos.replace = lambda *_: os.kill(os.getpid(), 9)" + SCRIPT)
    killed.communicate()
    assert killed.returncode == -9 and list(tmp_path.glob(".*.partial"))
    assert "generating" in finish(start(tmp_path))


@posix_only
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


@pytest.mark.parametrize("place", [0, 0.5])
def test_zeros_inside_machine_code(tmp_path, place):
    finish(start(tmp_path))
    (path,) = tmp_path.glob("*/*.nbc")
    content = bytearray(path.read_bytes())
    at = int(place * (len(content) - 4096))
    content[at : at + 4096] = bytes(4096)
    path.write_bytes(content)
    assert "compiling" in finish(start(tmp_path))


def test_a_pull_that_changes_the_block_size(tmp_path):
    for name in ("ccrm", "momentgen", "generated"):
        shutil.copytree(ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__"))
    script = """
import numpy as np
from ccrm.sums.blocks import centred_products
values = np.arange(1000.0)
assert np.isclose(centred_products([values], None, 1)[2], 1000 * values.var())
"""
    assert "compiling" in finish(start(tmp_path / "cache", script, tmp_path))
    assert finish(start(tmp_path / "cache", script, tmp_path)) == ""
    jit = tmp_path / "momentgen/runtime/jit.py"
    jit.write_text(jit.read_text().replace("BLOCK = 288", "BLOCK = 96"))
    assert "compiling" in finish(start(tmp_path / "cache", script, tmp_path))

    forgot = start(tmp_path / "cache", SCRIPT.replace("1, S=3", "2"), tmp_path)
    assert "Run `momentgen build`" in forgot.communicate()[1]


def test_edits_to_a_callee_or_a_constant_in_another_file(tmp_path):
    (tmp_path / "caller.py").write_text(
        "from momentgen.runtime import compiled\nfrom callee import add\n"
        "@compiled('it')\ndef run(x):\n    return add(x)\n"
    )
    callee = "from momentgen.runtime import inner\nSTEP = {}\n@inner\ndef add(x): return x {} STEP"
    for step, sign, expected in [(1, "+", 6), (2, "+", 7), (2, "*", 10)]:
        (tmp_path / "callee.py").write_text(callee.format(step, sign))
        script = f"from caller import run; assert run(5) == {expected}"
        finish(start(tmp_path, script, tmp_path, PYTHONDONTWRITEBYTECODE="1"))
