"""A fit treats a new row as it treated its own, before and after saving."""

import contextlib
import json
import pickle
import stat

import pandas as pd
import pytest
from cases import fit, posix_only
from numpy.testing import assert_allclose

import ccrm


def copies(result, folder):
    result.save(folder / "fit.json")
    return result, pickle.loads(pickle.dumps(result)), ccrm.load(folder / "fit.json")


@pytest.mark.parametrize(
    "term",
    [
        "I(z1 - z1.mean())",
        "I(z1 / np.max(z1))",
        "I(z1.rank())",
        "I(z1.groupby(k).transform('mean'))",
        "C(z1 > np.median(z1))",
    ],
)
def test_a_term_that_depends_on_other_rows(d, term):
    result = fit(d, f"y ~ x + z2 + {term}", method="likelihood")
    for model in (result, pickle.loads(pickle.dumps(result))):
        assert_allclose(model.posterior(d).mean(), result.marginals[0], atol=2e-3)
        for rows in (d.nlargest(600, "z1"), d[:1]):
            with pytest.raises(ccrm.DataError, match=r"depends on the other rows.*center\(\)"):
                model.posterior(rows)


def test_methods_that_work_row_by_row_are_allowed(d):
    result = fit(d, "y ~ x + I(k.isin([1, 2])) + I(z1.clip(0)) + z2", method="likelihood")
    assert_allclose(result.posterior(d[5:8]), result.posterior(d)[5:8])


@pytest.mark.parametrize(
    "column",
    [
        lambda d: pd.qcut(d.z1, 4),
        lambda d: pd.Categorical(pd.to_datetime((2000 + d.k).astype(str), format="%Y")),
        lambda d: pd.PeriodIndex(pd.to_datetime((2000 + d.k).astype(str), format="%Y"), freq="Q"),
        lambda d: pd.Categorical(d.k / 4),
        lambda d: pd.Categorical(d.b),
    ],
)
def test_levels_of_any_type_survive_saving(d, column, tmp_path):
    d = d.assign(g=column(d), **{"z 2": d.z2})
    result = fit(d, "y ~ x + C(g) + scale(`z 2`) + bs(z1, df=4)", method="likelihood")
    for model in copies(result, tmp_path):
        assert_allclose(model.posterior(d[:2]), result.posterior(d)[:2])


def places(node, path=()):
    yield path
    if isinstance(node, dict | list):
        for key in node if isinstance(node, dict) else range(min(len(node), 1)):
            yield from places(node[key], (*path, key))


def test_any_damaged_field_is_noticed_on_loading_or_does_no_harm(d, tmp_path):
    text, path = fit(d, "y ~ x + center(z1) + C(k)", method="likelihood").to_json(), tmp_path / "f"
    refused = 0
    for *parents, last in [p for p in places(json.loads(text)["fit"]) if p and p[0] != "gmm"]:
        for damage in (None, [], "x" * 10**5, {}):
            node = (document := json.loads(text))["fit"]
            for key in parents:
                node = node[key]
            node[last] = damage
            path.write_text(json.dumps(document))
            try:
                result = ccrm.load(path)
            except ccrm.DataError as error:
                refused += 1
                assert len(str(error)) < 300 + len(str(path))
                continue
            assert result.summary() and result.to_json()
            with contextlib.suppress(ccrm.CCRMError):
                assert result.posterior(d[:9]).notna().all(axis=None), (parents, last, damage)
    assert refused > 200


@posix_only
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_saving_keeps_the_mode(d, tmp_path, mode):
    result = fit(d)
    for saved, path in ((result, tmp_path / "a.json"), (ccrm.table(result), tmp_path / "a.tex")):
        path.touch()
        path.chmod(mode)
        saved.save(path)
        assert stat.S_IMODE(path.stat().st_mode) == mode and path.stat().st_size
