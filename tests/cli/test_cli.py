"""The `ccrm` command."""

import json
import subprocess
import sys

import pytest
from cases import FORMULA, assert_same, fit

import ccrm
from ccrm.cli.main import main


@pytest.fixture
def file(sample, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sample.assign(g=sample.index % 2, w=1 + sample.index % 3, c=sample.index % 99).to_csv(
        "data.csv", index=False
    )
    return "data.csv"


def test_demo(capsys):
    assert main(["demo"]) == 0
    printed = capsys.readouterr().out
    assert "pi = 0.402, b = 0.0765 and 0.1473" in printed and "The J test rejects" in printed


def test_fit_with_every_output(file, capsys, tmp_path):
    flags = "--random x -S 5 --weights w --cluster c --method likelihood --json"
    flags += " --output fit.json --plot fit.png"
    assert main(["fit", file, FORMULA, *flags.split()]) == 0
    expected = fit(file, S=5, weights="w", cluster="c", method="likelihood")
    assert json.loads(capsys.readouterr().out)["params"] == expected.params.to_dict()
    assert_same(ccrm.load("fit.json"), expected)
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")


def test_groups_streaming_and_selection(file, capsys, tmp_path):
    assert main(["fit", file, FORMULA, "--random", "x", "--by", "g", "--output", "t.tex"]) == 0
    assert "2,500 & 2,500" in (tmp_path / "t.tex").read_text()
    assert main(["fit", file, FORMULA, "--random", "x", "--stream"]) == 0
    assert fit(file).summary() in capsys.readouterr().out
    assert main(["select", file, FORMULA, "--random", "x"]) == 0
    assert "Chosen: K = 2" in capsys.readouterr().out


def test_simulation_commands(file, capsys):
    flags = "-n 50 --support 1 2 --support 0 3 --probabilities .3 .2 .1 .4 --output s.csv"
    assert main(["simulate", *flags.split()]) == 0
    assert list(ccrm.read("s.csv")) == ["y", "x1", "x2", "z1", "z2"]
    assert (
        main(["montecarlo", "-n", "500", "-R", "20", "--plot", "power.png", "--output", "m.csv"])
        == 0
    )
    assert "20 replications" in capsys.readouterr().out
    assert main(["replicate", "mc_S4", "-n", "1000", "-R", "10"]) == 0
    assert "mc_S4: categorical_u, low" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("fit nothing.csv y~x --random x", "no file"),
        ("fit data.csv y~xx --random xx", "Did you mean 'x'"),
        ("fit data.csv y~x --random x -K 40", "too large"),
        ("fit data.csv y~x --random x --output data.csv", "overwrite the data"),
        ("fit data.csv y~x --random x --output no/t.tex", "does not exist"),
        ("fit data.csv y~x --random x --plot p.doc", "must end in"),
        ("fit data.csv y~x --random x --stream --by g", "in memory"),
        ("simulate --support 1 2", "--probabilities"),
        ("replicate mc_S7", "Did you mean"),
    ],
)
def test_mistakes_give_a_message(file, capsys, arguments, message):
    assert main(arguments.split()) == 2
    assert message in capsys.readouterr().err


def test_a_second_run_compiles_nothing_and_imports_no_sympy(file):
    fit(file)
    script = "import sys, ccrm.cli.main as c; "
    script += f"c.main(['fit', {file!r}, {FORMULA!r}, '--random', 'x'])"
    script += "; assert 'sympy' not in sys.modules"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "") and "Slope on x" in done.stdout
