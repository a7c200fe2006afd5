"""A failed write leaves the old file, and work that is stopped does stop."""

import os
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import CancelledError
from pathlib import Path

import psutil
import pytest
from cases import FORMULA, ROOT, fit, posix_only, run_ccrm

import ccrm
from ccrm.sums.threads import in_parallel
from momentgen.cli import main as momentgen_main

OLD = b"the old content"
FIT = f"fit d.csv '{FORMULA}' --random x"
COMMANDS = [
    "simulate --output old.csv",
    "simulate --output old.csv.gz",
    "simulate --output old.parquet",
    f"{FIT} --output old.json",
    f"{FIT} --output old.tex",
    f"{FIT} --plot old.png",
    f"{FIT} --plot old.pdf",
    "predict fit.json d.csv --output old.csv",
    "compare d.csv y~x --random x --output old.csv",
    "compare d.csv y~x --random x --plot old.svg",
    "montecarlo -n 300 -R 3 --output old.csv",
    "montecarlo -n 300 -R 3 --plot old.png",
    "replicate mc_S4 -n 100 -R 2 --output old.csv",
]
PATIENCE = 60  # seconds; only a fault makes a test wait this long


@pytest.fixture(autouse=True)
def folder(d, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    d[:400].to_csv("d.csv", index=False)
    fit(d).save("fit.json")


@posix_only
@pytest.mark.parametrize("command", COMMANDS)
def test_a_full_disk_leaves_the_old_file(command, capsys):
    import resource

    target = Path(command.split()[-1])
    assert run_ccrm(command) == 0 and target.stat().st_size > 100
    target.write_bytes(OLD)
    before = sorted(os.listdir())
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (100, limits[1]))
    try:
        status = run_ccrm(command)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert status == 2 and f"Cannot write {target}" in capsys.readouterr().err
    assert target.read_bytes() == OLD and sorted(os.listdir()) == before


def protected(name):
    Path(name).write_bytes(OLD)
    Path(name).chmod(0o444)
    return Path(name)


def test_a_write_protected_file_is_refused(d, capsys):
    result = fit(d)
    groups = ccrm.fit_groups(FORMULA, d, "x", by="a")
    for name, value in {"a.json": result, "a.md": ccrm.table(result), "b.json": groups}.items():
        path = protected(name)
        with pytest.raises(ccrm.DataError, match="write-protected"):
            value.save(path)
        assert path.read_bytes() == OLD
    for command in (COMMANDS[0], COMMANDS[5]):
        path = protected(command.split()[-1])
        assert run_ccrm(command) == 2 and "write-protected" in capsys.readouterr().err
        assert path.read_bytes() == OLD


def test_building_kernels_keeps_a_protected_file(monkeypatch, capsys):
    monkeypatch.setattr("momentgen.build._expected_files", lambda: {"kernel.py": "new"})
    path = protected("kernel.py")
    assert momentgen_main(["build", "--folder", "."]) == 2
    assert path.read_bytes() == OLD and "write-protected" in capsys.readouterr().err


def test_an_interrupted_write_leaves_the_old_file(d, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    Path("old.csv").write_bytes(OLD)
    monkeypatch.setattr("os.fsync", interrupt)
    assert run_ccrm(COMMANDS[0]) == 130
    assert Path("old.csv").read_bytes() == OLD and len(os.listdir()) == 3


def test_an_interrupt_stops_the_fits_on_other_threads(d):
    """This is how `compare` runs its rivals. benchmarks/interrupt.py times the real thing."""
    fitting, interrupted, ended = threading.Event(), threading.Event(), threading.Event()
    caller, endings = threading.current_thread(), []

    def work(_):
        if threading.current_thread() is caller:
            fitting.wait(PATIENCE)
            raise KeyboardInterrupt
        fitting.set()
        interrupted.wait(PATIENCE)
        try:
            endings.append(fit(d, method="likelihood"))
        except CancelledError:
            endings.append("cancelled")
        ended.set()

    with pytest.raises(KeyboardInterrupt):
        in_parallel(work, range(10), 2)
    interrupted.set()
    assert ended.wait(PATIENCE) and endings == ["cancelled"]


def children_of(script, count, **variables):
    """A running script, once it has this many children that compile or work."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)} | variables
    parent = subprocess.Popen([sys.executable, "-c", script], env=environment)
    deadline = time.monotonic() + PATIENCE
    while time.monotonic() < deadline and parent.poll() is None:
        found = [
            c for c in psutil.Process(parent.pid).children() if "tracker" not in str(c.cmdline())
        ]
        if len(found) >= count:
            return parent, found
        time.sleep(0.05)
    parent.kill()
    raise AssertionError("it started no helper")


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


# Each child is given work that never ends, so only watching its parent can end it.
HELPER = """
import functools, time
from momentgen.runtime import Task, helpers
helpers.plan = lambda: [[Task(["for ever"], functools.partial(time.sleep, 600))]]
helpers.start()
time.sleep(600)
"""
WORKERS = """
import time, ccrm
ccrm.montecarlo(lambda rng, n: time.sleep(600), 10, 100, formula="y ~ x", random="x", workers=2)
"""


@posix_only
@pytest.mark.parametrize(
    ("script", "count"), [(HELPER, 1), (WORKERS, 2)], ids=["helper", "workers"]
)
def test_children_end_when_the_process_is_killed(script, count):
    parent, children = children_of(script, count)
    time.sleep(0.5)
    parent.send_signal(signal.SIGKILL)
    parent.wait()
    deadline = time.monotonic() + PATIENCE
    while not all(map(has_ended, children)) and time.monotonic() < deadline:
        time.sleep(0.05)
    survivors = [child for child in children if not has_ended(child)]
    for child in survivors:
        child.kill()
    assert not survivors
