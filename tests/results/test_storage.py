"""Saved results, and results in other packages."""

import json
import pickle

import maketables
import pytest
from cases import DATA
from numpy.testing import assert_allclose

import ccrm


def test_maketables(fits):
    text = maketables.ETable([fits["gmm"], fits["likelihood"]]).make(type="tex")
    assert f"{fits['likelihood'].params['b_2']:.3f}" in text and "5,000" in text


def test_round_trips_are_whole(fits, tmp_path):
    for result in fits.values():
        result.save(tmp_path / "fit.json")
        json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
        for copy in (ccrm.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(result))):
            assert copy.to_json() == result.to_json() and copy.summary() == result.summary()
            assert copy.cov.equals(result.cov) and copy.diagnostics == result.diagnostics
        assert len(pickle.dumps(result)) < 20_000


@pytest.mark.parametrize("name", ["likelihood", "pair"])
def test_version_1_still_opens(name):
    path = DATA / f"result_v1_{name}.json"
    result, saved = ccrm.load(path), json.loads(path.read_text())
    assert_allclose(result.params, list(saved["params"].values()))
    assert_allclose(result.std_errors, list(saved["std_errors"].values()))
    assert "Diagnostics" in result.summary()


def test_a_saved_formula_runs_no_code(fits, sample, tmp_path):
    document, marker = json.loads(fits["likelihood"].to_json()), tmp_path / "ran"
    for call in (f"open('{marker}', 'w')", f"np.save('{marker}', z1)", f"z1.to_csv('{marker}')"):
        document["fit"]["formula"] = f"y ~ x + z1 + z2 + I(z1 + {call})"
        (tmp_path / "fit.json").write_text(json.dumps(document))
        with pytest.raises(ccrm.SpecificationError, match="could run any code"):
            ccrm.load(tmp_path / "fit.json").posterior(sample)
    assert not list(tmp_path.glob("ran*"))


def test_damaged_files_and_failed_writes(fits, tmp_path, monkeypatch):
    path, text = tmp_path / "fit.json", fits["gmm"].to_json()
    for content, message in [
        (text[:-9], "damaged"),
        ("[]", "not a saved"),
        (text.replace('"version": 4', '"version": 9'), "Upgrade"),
        (text.replace('"K": [2]', '"K": [1]'), "damaged"),
    ]:
        path.write_text(content)
        with pytest.raises(ccrm.DataError, match=message):
            ccrm.load(path)

    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    path.write_text(text)
    monkeypatch.setattr("os.fsync", full_disk)
    with pytest.raises(ccrm.DataError, match="No space left"):
        fits["pair"].save(path)
    assert path.read_text() == text and list(tmp_path.iterdir()) == [path]
