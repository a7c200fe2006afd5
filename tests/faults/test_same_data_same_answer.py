"""An answer does not depend on how the same data, or the same model, are given."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from cases import codes, two_slopes
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ccrm

METHODS = ["gmm", "optimal", "likelihood"]
SHARED = ["pi_1", "b_1", "b_2", "z"]


def assert_same_fit(first, second, labels=SHARED):
    errors = second.std_errors[labels]
    assert (errors > 0).all()
    assert ((first.params[labels] - second.params[labels]) / errors).abs().max() < 1e-3
    assert_allclose(first.std_errors[labels], errors, rtol=1e-3)


def crossed(seed, clipped=False):
    """Shocks by a (60 levels) and b (50), effects by g (28), and survey weights."""
    data, rng = two_slopes(3000, seed), np.random.default_rng([seed, 1])
    for name, levels in {"a": 60, "b": 50, "g": 28}.items():
        data[name] = rng.integers(levels, size=len(data))
        data["y"] += rng.normal(0, 0.2, levels)[data[name]]
    if clipped:
        data["y"] = data["y"].clip(-6, 6)
    return data.assign(w=rng.uniform(0.5, 2, len(data)))


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=4)
@given(seed=st.integers(0, 10_000), clipped=st.booleans(), absorbed=st.sampled_from("ga"))
def test_two_way_clusters_with_survey_weights(method, seed, clipped, absorbed, tmp_path_factory):
    data, path = crossed(seed, clipped), tmp_path_factory.mktemp("rows") / "data.parquet"
    shuffled = data.sample(frac=1, random_state=seed)
    shuffled.to_parquet(path)
    options = {"method": method, "cluster": ["a", "b"], "weights": "w", "intervals": "wald"}

    def fit(terms, source):
        return ccrm.fit(f"y ~ x + {terms}", source, "x", **options)

    plain = fit("z", data)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ccrm.data.files._CHUNK_CELLS", 7000)
        for source in (data[::-1], ccrm.scan(path), dd.from_pandas(shuffled, 3, sort=False)):
            assert_same_fit(fit("z", source), plain)
    dummies = fit(f"C({absorbed}) + z", data)
    assert_same_fit(fit(f"z | {absorbed}", shuffled), dummies)
    assert np.linalg.eigvalsh(dummies.cov).min() > -1e-10


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("cluster", [None, "a"])
def test_constraints_move_absorbed_effects_as_they_do_dummies(method, cluster):
    data = crossed(1)
    data["z"] += data["g"] / 4
    data["y"] -= 0.75 * data["z"] - data["g"] / 4
    options = {"method": method, "constraints": "z = 0", "cluster": cluster, "intervals": "wald"}
    absorbed = ccrm.fit("y ~ x + z | g", data, "x", **options)
    # The right effects are the groups' mean residuals, which GMM's dummies only approach.
    by_group = absorbed.residuals(data).groupby(data["g"]).mean()
    assert by_group.std() < 0.2 and by_group.abs().max() < 0.6
    if cluster is None:
        dummies = ccrm.fit("y ~ x + z + C(g)", data, "x", **options)
        assert (absorbed.predict(data) - dummies.predict(data)).abs().mean() < 0.1


@pytest.mark.parametrize("role", ["cluster", "unit", "absorb"])
@pytest.mark.parametrize("blank", ["", " ", "\u00a0"])
def test_blank_labels_are_missing_in_every_source(role, blank, tmp_path):
    data = two_slopes(1500)
    data["id"] = np.where(data.index < 200, blank, "id" + (data.index % 60).astype(str))
    data.to_parquet(tmp_path / "data.parquet")
    options = {role: "id", "method": "likelihood" if role == "unit" else "gmm", "intervals": "wald"}
    right = ccrm.fit("y ~ x + z", data[200:], "x", **options)
    for source in (data, data.astype({"id": "category"}), tmp_path / "data.parquet"):
        found = ccrm.fit("y ~ x + z", source, "x", **options)
        assert found.n_dropped == 200
        assert_same_fit(found, right, ["z"])


def test_blank_labels_in_arrays_and_groups():
    data = two_slopes(900).assign(id=np.tile(["", "a", "b"], 300))
    with pytest.raises(ccrm.DataError, match="300 missing"):
        ccrm.fit_arrays(data["y"], data["x"], cluster=data["id"])
    assert list(ccrm.fit_groups("y ~ x", data, "x", by="id")) == ["a", "b"]


@pytest.mark.parametrize("cap", [1923.08, 2884.61, 99_999_999.0])
@pytest.mark.parametrize("single", ["wage", "cap", "both"])
def test_top_codes_in_single_precision(cap, single):
    rng = np.random.default_rng(0)
    x = rng.normal(size=2000)
    data = pd.DataFrame({"x": x, "cap": cap})
    data["wage"] = np.minimum(cap * (0.8 + 0.25 * x + 0.1 * rng.normal(size=len(x))), cap)
    tobit = {"K": 1, "normals": 1, "method": "likelihood"}
    double = ccrm.fit("wage ~ x", data, "x", censored=(None, cap), **tobit)
    stored = data.astype(dict.fromkeys(["wage", "cap"] if single == "both" else [single], "f4"))
    for limit in (cap, "cap"):
        found = ccrm.fit("wage ~ x", stored, "x", censored=(None, limit), **tobit)
        assert found.n_censored == double.n_censored > (0, 300)
        assert_same_fit(found, double, ["b_1"])


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("| g + year", {}),
        ("+ C(g) + C(year)", {}),
        ("+ C(g) + C(year)", {"method": "likelihood"}),
        ("+ opened + I(year + 0.0)", {}),
        ("| g + year", {"unit": "g"}),
    ],
)
def test_a_column_that_is_collinear_but_for_single_precision(terms, options):
    data = crossed(2).assign(year=lambda d: 1990 + d.index % 9)
    data["opened"] = np.random.default_rng(0).random(28)[data["g"]]
    data["date"] = data["year"] + data["opened"]
    for stored in (data, data.astype({"date": "f4"})):
        with pytest.raises(ccrm.DataError, match=r"Collinear|does not vary within"):
            ccrm.fit(f"y ~ x + date {terms}", stored, "x", **options)


def test_columns_far_from_zero_are_not_taken_for_rounding():
    data = two_slopes(2000)
    start = 1.7e9 + 1e5 * np.random.default_rng(1).normal(size=len(data))
    far = data.assign(start=start, end=start + 30 * data["z"], flag=1e7 + (data.index % 2))
    assert ccrm.fit("y ~ x + start + end + flag", far, "x").params["end"] == pytest.approx(
        1 / 30, rel=0.15
    )


@pytest.mark.parametrize(
    "term",
    [
        "cr(z, 4, None, None, None, 'center')",
        "cc(z, 4, None, None, None, 'center')",
        "cs(z, 4, None, None, None, 'center')",
        "bs(z, 6, None, 2, False, -1.0, 1.0, 'extend')",
        "scale(z, True, True, 0)",
    ],
)
def test_splines_count_frequencies_however_their_options_are_given(term):
    data = two_slopes(1000)
    data["count"] = np.where(data["z"] > 0, 4, 1)
    weighted = ccrm.fit(f"y ~ x + {term}", data, "x", weights="count", weight_type="frequency")
    expanded = ccrm.fit(f"y ~ x + {term}", data.loc[data.index.repeat(data["count"])], "x")
    assert_allclose(weighted.params, expanded.params, atol=1e-7)


@pytest.mark.parametrize("method", ["gmm", "optimal"])
@pytest.mark.parametrize("cluster", [None, ["a", "b"]])
def test_differences_in_pieces_are_those_in_one(method, cluster, monkeypatch):
    data = two_slopes(3000, unit_size=6).assign(a=lambda d: d["id"] % 41, b=lambda d: d["id"] % 37)
    data = data.sample(frac=0.9, random_state=0)
    options = {"unit": "id", "method": method, "cluster": cluster, "intervals": "wald"}
    whole = ccrm.fit("y ~ x + z | id", data, "x", **options)
    monkeypatch.setattr("ccrm.estimators.effects.differences._PIECE", 5000)
    pieces = ccrm.fit("y ~ x + z | id", data, "x", **options)
    assert_same_fit(pieces, whole)
    assert (pieces.n_clusters, codes(pieces)) == (whole.n_clusters, codes(whole))
