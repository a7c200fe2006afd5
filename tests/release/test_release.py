"""Programs written for a release keep working, and what they saved keeps opening."""

import json
import pickle
import subprocess
import sys
from functools import cache
from pathlib import Path

import pandas as pd
import pytest
import snapshot

import ccrm

FOLDER = Path(__file__).parent
RELEASES = ("5435fbc", "a7242f6", "179e4db")
SAVED = [path for release in RELEASES for path in sorted((FOLDER / release).glob("[a-z]*"))]
# The penalty on its two terms of `shares` depended on how they were written.
CORRECTED = ("types_shares",)
# Their errors took no account of the absorbed levels; or were mended by the order of the rows.
WITH_NEW_ERRORS = {"unclustered": 0.03, "two_way": 0.5}
# They took a unit's errors to be normal and independent, or all differences to have one law.
WITH_PERIODS = ("within_optimal", "within_likelihood")
MEASURED = ("small_sample", "intercepts_differ")


@cache
def recorded(release, what):
    return json.loads((FOLDER / release / f"_{what}.json").read_text())


@pytest.fixture(scope="module")
def refitted():
    return snapshot.fits()


def assert_kept(old, new, rel=1e-10, where=""):
    """All of `old` is in `new`, which may have more keys."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert key in new, f"{where} has lost {key}"
            assert_kept(value, new[key], rel, f"{where}/{key}")
    elif isinstance(old, list):
        assert len(old) == len(new), where
        for i, pair in enumerate(zip(old, new, strict=True)):
            assert_kept(*pair, rel, f"{where}/{i}")
    elif isinstance(old, float):
        assert new == pytest.approx(old, rel=rel, abs=rel / 100, nan_ok=True), where
    elif not (old == "required" and where.endswith("/default")):  # that may gain a default
        assert new == old, where


@pytest.mark.parametrize("release", RELEASES)
def test_names_arguments_and_flags(release):
    interface = recorded(release, "interface")
    now = snapshot.names() | snapshot.flags()
    assert_kept(interface, now)
    for name, arguments in now.items():
        for argument in arguments.keys() - interface.get(name, arguments).keys():
            added = arguments[argument]
            optional = added["default"] != "required" or added.get("gathers")
            assert optional and not added.get("required"), (name, argument)


@pytest.mark.parametrize("path", SAVED, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_saved_objects_open_whole(path):
    held = recorded(path.parent.name, "contents")
    found = ccrm.load(path) if path.suffix == ".json" else pickle.loads(path.read_bytes())
    for copy in (found, pickle.loads(pickle.dumps(found))):
        assert_kept(held[path.stem], snapshot.contents(copy))
        assert str(copy) == str(found) != ""
    if path.stem == "likelihood_terms":
        assert_kept(held["posterior"], snapshot.posterior(found))
    if f"{path.stem} applied" in held:
        assert_kept(held[f"{path.stem} applied"], snapshot.applied(path.stem, found))


def test_a_pickle_opens_before_ccrm_is_imported():
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')))"
    for name, expected in [("bootstrap", "5 replications"), ("identification", "joint table")]:
        command = [sys.executable, "-c", script, FOLDER / RELEASES[0] / f"{name}.pickle"]
        assert expected in subprocess.run(command, capture_output=True, text=True).stdout


@pytest.mark.parametrize("release", RELEASES)
def test_estimates_are_what_they_were(release, refitted):
    held = recorded(release, "contents")
    for name in refitted.keys() & held.keys():
        old, result = held[name], refitted[name]
        kept = {key: old[key] for key in ("params", "std_errors", "nobs", "loglik")}
        new = snapshot.contents(result)
        # These two findings are measurements that the first release did not make.
        old, new = (
            own | {"diagnostics": [d for d in own["diagnostics"] if d["code"] not in MEASURED]}
            for own in (old, new)
        )
        if change := WITH_NEW_ERRORS.get(name.rpartition("_")[0]):
            gaps = (result.params - pd.Series(old["params"])) / result.std_errors
            assert gaps.abs().max() < (1 if result.n_clusters else 0.1), name
            assert_kept(old["std_errors"], new["std_errors"], change, name)
            continue
        if name == "within_gmm":  # with periods, the two GMM methods are one estimator
            assert result.params.equals(refitted["within_optimal"].params)
            continue
        if name in WITH_PERIODS:
            assert_kept(old["std_errors"], new["std_errors"], 0.5, name)
            assert ((result.params - pd.Series(old["params"])).abs() < result.std_errors).all()
            continue
        if name in CORRECTED:
            gaps = (result.params - pd.Series(old["params"])) / result.std_errors
            assert gaps.abs().max() < 1e-4
            kept = {key: old[key] for key in ("std_errors", "nobs", "loglik")}
        assert_kept(old if result.method == "gmm" else kept, new, 1e-6, name)
