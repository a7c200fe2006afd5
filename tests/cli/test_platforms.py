"""Limits hold on every path, and the command works on other platforms and in containers."""

import io
import os
import re
import subprocess
import sys

import maketables
import numpy as np
import pytest
from cases import FORMULA, ROOT, fit, posix_only
from numpy.testing import assert_allclose

import ccrm
from ccrm.cli.main import main
from ccrm.studies import replications


def python(*arguments, **variables):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, env=os.environ | variables, capture_output=True)


@pytest.fixture
def file(d, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    d.to_csv("d.csv", index=False)
    return "d.csv"


@posix_only
def test_requests_past_a_limit_are_refused_in_little_memory():
    """benchmarks/limits.py lists the cases, and run by itself it times them."""
    done = python(ROOT / "benchmarks" / "limits.py")
    assert done.returncode == 0, (done.stdout + done.stderr).decode()


def test_computed_levels_are_counted_and_held_sparse(d):
    result = fit(d, "y ~ x + C(i // 15)")
    assert len(result.gamma) == 200 and result._record.layout.encoding["sparse"]
    assert len(fit(d.assign(v=np.linspace(0, 1, 3000)), "y ~ x + C(v > 0.5):C(v > 0.2)").gamma) == 3


def test_hundreds_of_dummies_against_the_within_estimator(d):
    d["h"] = d.i % 700
    within = (d - d.groupby("h").transform("mean"))[["y", "x", "z1"]].to_numpy(float)
    expected = np.linalg.lstsq(within[:, 1:], within[:, 0])[0]
    assert_allclose(fit(d, "y ~ x + z1 + C(h)").ols[["x", "z1"]], expected)
    with pytest.raises(ccrm.DataError, match="Collinear"):
        fit(d, "y ~ x + C(h) + C(h % 5)")


def test_without_the_compiler(file):
    done = python("-m", "ccrm", "fit", file, FORMULA, "--random", "x", NUMBA_DISABLE_JIT="1")
    assert done.returncode == 2 and done.stderr.count(b"\n") == 1 and b"Unset NUMBA" in done.stderr


def test_a_thread_that_outlives_the_main_one():
    script = """
import threading, ccrm
def work():
    threading.main_thread().join()
    data = ccrm.simulate(ccrm.paper_design(), 60_000)
    print(ccrm.fit("y ~ x + z1 + z2", data, "x", method="likelihood", threads=2).nobs)
threading.Thread(target=work).start()
"""
    done = python("-c", script)
    assert done.stdout.strip() == b"60000", done.stderr.decode()


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_console_that_lacks_a_character(d, file, encoding):
    d.assign(g=np.where(d.a, "Krak\u00f3w", "\u0141\u00f3d\u017a")).to_csv(file, index=False)
    flags = [file, "y ~ x + g", "--random", "x", "--output", "fit.json"]
    done = python("-m", "ccrm", "fit", *flags, PYTHONIOENCODING=encoding)
    assert done.returncode == 0 and b"g[T.?" in done.stdout
    assert "g[T.\u0141\u00f3d\u017a]" in ccrm.load("fit.json").params


def test_line_ends_on_windows(monkeypatch):
    output = io.TextIOWrapper(io.BytesIO(), newline="\r\n")
    monkeypatch.setattr("os.linesep", "\r\n")
    monkeypatch.setattr("sys.stdout", output)
    assert main(["simulate", "-n", "3"]) == 0
    assert re.findall(rb"[\r\n]+", output.buffer.getvalue()) == [b"\r\n"] * 4


def test_every_path_may_start_at_home(file, tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    for command in (
        "simulate -n 900 --output ~/s.parquet",
        "fit ~/s.parquet y~x --random x --output ~/f.json --plot ~/f.png",
        "montecarlo -n 300 -R 5 --checkpoint ~/runs --output ~/m.csv --plot ~/m.png",
    ):
        assert main(command.split()) == 0
    assert len(list(home.iterdir())) == 6 and not (tmp_path / "~").exists()


def test_a_quota_on_cores_and_one_thread_in_workers(monkeypatch):
    script = "from ccrm.options import Options; print(Options().n_threads)"
    assert python("-c", script, LOKY_MAX_CPU_COUNT="1").stdout.strip() == b"1"
    monkeypatch.setattr("loky.get_reusable_executor", lambda **options: options["env"])
    assert replications._default_executor(2)["VECLIB_MAXIMUM_THREADS"] == "1"


def test_maketables_names_the_kind_of_standard_error(d, tmp_path):
    fit(d.assign(firm=d.i % 99), cluster="firm").save(tmp_path / "fit.json")
    fits = [fit(d), ccrm.load(tmp_path / "fit.json"), fit(d, cluster=d.i % 99)]
    text = maketables.ETable(fits, model_stats=["se_type"]).make(type="tex")
    assert re.search(r"hetero & by: firm & cluster", text)
