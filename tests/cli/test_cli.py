"""The `ccrm` command."""

import json
import subprocess
import sys

import numpy as np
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
    assert "The data do not support types" in printed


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
        ("fit data.csv y~x --random x --shares z1", "option of the likelihood"),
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


def test_types_from_a_file_to_predictions(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    design = ccrm.Design(
        [1, 2], [0.4, 0.6], types=True, intercept=(0, 2), shares=[[0], [1]], gamma=()
    )
    data = ccrm.simulate(design, 1500).assign(name="=1+1")
    data.to_csv("d.csv", index=False)
    data.drop(columns="y").to_csv("new.csv", index=False)
    model = ["d.csv", "y ~ x", "--random", "Intercept", "x"]
    options = ["--types", "2", "--method", "likelihood", "--shares", "w1", "--normals", "1"]
    assert main(["fit", *model, *options, "--output", "fit.json"]) == 0
    assert main(["fit", *model, *options, "--start", "fit.json", "--starts", "0"]) == 0
    assert main(["predict", "fit.json", "d.csv", "--keep", "name", "--output", "out.csv"]) == 0
    found, saved = ccrm.read("out.csv"), ccrm.load("fit.json")
    np.testing.assert_allclose(found[["posterior_1", "posterior_2"]], saved.posterior(data))
    assert found["name"][0] == "'=1+1" and list(found["type"]) == list(saved.classify(data))
    capsys.readouterr()
    assert main(["predict", "fit.json", "new.csv"]) == 0
    assert capsys.readouterr().out.startswith("prediction,prediction_1,prediction_2\n")
    assert main(["predict", "fit.json", "d.csv", "--output", "d.csv"]) == 2
    assert main(["compare", *model, "--output", "best.json"]) == 0
    assert "The data support types" in capsys.readouterr().out and ccrm.load("best.json").types == 2
