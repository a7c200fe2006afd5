"""A fit reads new rows as it read its own, and a value keeps its identity from file to fit."""

import io
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cases import FORMULA, assert_same, fit, run_ccrm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ccrm


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr("ccrm.data.files._CHUNK_CELLS", 3000)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def predicted(capsys):
    """The text that `ccrm predict` gives for new rows, as a table."""

    def run(rows, flags=""):
        if isinstance(rows, str):
            Path("new.csv").write_text(rows)
        else:
            rows.to_csv("new.csv", index=False)
        capsys.readouterr()
        assert run_ccrm(f"predict fit.json new.csv {flags}") == 0
        return pd.read_csv(io.StringIO(capsys.readouterr().out), dtype=str, keep_default_na=False)

    return run


def numbers(column):
    return column.replace("", np.nan).astype(float)


def labelled(d, labels):
    return d.assign(g=np.take(labels, d.i % 3), y=d.y + 5 * (d.i % 3))


@pytest.mark.parametrize("term", ["g", "C(g)", "I(g == '{}')", "I(g.isin(['{}']))"])
@pytest.mark.parametrize(
    ("labels", "new"), [(["1.1", "1.10", "2A"], ["1.10"]), (["01", "02", "2A"], ["02", "01"])]
)
def test_labels_that_look_like_numbers(d, predicted, term, labels, new):
    d, formula = labelled(d, labels), f"y ~ x + {term.format(new[0])}"
    if term != "C(g)":  # outside C(), text that is mostly numbers is taken for spoilt numbers
        d.astype({"g": "category"}).to_parquet(source := "d.parquet")
    else:
        d.to_csv(source := "d.csv", index=False)
    assert run_ccrm("fit", source, formula, "--random", "x", "--output", "fit.json") == 0
    rows = d[d.g.isin(new)]
    expected = fit(d.astype({"g": "category"}), formula).predict(d)[rows.index]
    assert_allclose(numbers(predicted(rows).prediction), expected)
    assert_allclose(ccrm.load("fit.json").predict("new.csv"), expected)


def test_labels_that_a_table_has_turned_into_numbers(d):
    zeros, tenths = labelled(d, ["01", "02", "2A"]), labelled(d, ["1.1", "1.10", "2A"])
    result = fit(zeros, "y ~ x + C(g)")
    assert_allclose(result.predict(zeros[:2].assign(g=[1, 2])), result.predict(zeros[:2]))
    with pytest.raises(ccrm.DataError, match=r"could be the label '1\.1', '1\.10'"):
        fit(tenths, "y ~ x + C(g)").predict(d.assign(g=1.1))
    with pytest.raises(ccrm.DataError, match="held text in the fit"):
        fit(zeros.astype({"g": "category"}), "y ~ x + I(g == '01')").predict(d.assign(g=1))


def test_a_fit_of_version_2_knows_its_text_from_its_levels(d, predicted):
    d = labelled(d, ["1.1", "1.10", "2A"])
    result = fit(d, "y ~ x + C(g)")
    document = json.loads(result.to_json())
    del document["fit"]["reading"], document["fit"]["weights_name"]
    Path("fit.json").write_text(json.dumps(document | {"version": 2}))
    assert_allclose(numbers(predicted(d[1:2]).prediction), result.predict(d[1:2]))


@pytest.mark.parametrize("flags", ["", "--stream", "--method likelihood"])
def test_missing_codes_are_remembered(d, predicted, flags):
    d.assign(z1=d.z1.mask(d.i < 9, -99)).to_csv("d.csv", index=False)
    assert (
        run_ccrm(f"fit d.csv '{FORMULA}' --random x --missing=-99 --output fit.json {flags}") == 0
    )
    rows, result = d[:3].assign(z1=[1, -99, 2]), ccrm.load("fit.json")
    assert numbers(predicted(rows).prediction).isna().tolist() == [False, True, False]
    assert result.predict(rows).isna().tolist() == [False, True, False]


def test_codes_given_in_python(d, predicted):
    d["g"] = np.where(d.a, "NA", "EU")
    d.assign(z1=d.z1.astype(object).mask(d.i < 9, "?")).to_csv("d.csv", index=False)
    data = ccrm.read("d.csv", missing=["?", 3], not_missing="NA").assign(level=d.k)[1:]
    result = fit(data, "y ~ x + z1 + g + level")
    assert result.predict(data).notna().sum() == result.nobs == 2991  # here 3 is a true value
    result.save("fit.json")
    found = predicted("x,z1,g,level\n1,?,EU,1\n1,2,NA,1\n1,3,EU,1\n").prediction
    assert numbers(found).isna().tolist() == [True, False, True]


@pytest.mark.parametrize(
    "ids",
    [
        ["00010", "", "00012"],
        ["123456789012345678", "", "123456789012345679"],
        ["1.10", "-5", "1e3"],
        ["NA", "-99", "7"],
    ],
)
def test_kept_columns_are_the_text_that_was_there(d, predicted, ids):
    fit(d).save("fit.json")
    assert predicted(d[:3].assign(id=ids), "--keep id --missing=-99").id.tolist() == ids


def test_kept_columns_in_other_formats(d, capsys):
    fit(d).save("fit.json")
    rows = d[:3].assign(code=["00010", "", "00012"], id=[str(10**17 + 1), "", "7"], note="=1+1")
    rows.to_csv("new.csv", index=False)
    assert (
        run_ccrm("predict fit.json new.csv --keep code --keep id --keep x --output a.parquet") == 0
    )
    out = ccrm.read("a.parquet")
    assert out.code[0] == "00010" and out.id[0] == 10**17 + 1 and out.x.dtype == float
    rows.assign(id=pd.array([10, None, 12])).to_parquet("new.parquet")
    assert run_ccrm("predict fit.json new.parquet --keep id --keep note") == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line[:9] for line in lines[1::2]] == ["10,'=1+1,", "12,'=1+1,"]


def test_a_row_out_for_each_row_in(d, predicted):
    fit(d).save("fit.json")
    for empty in (",,", "NA,NA,NA"):
        found = predicted(f"x,z1,z2\n1,2,3\n{empty}\n4,5,6\n", "--keep x").prediction
        assert numbers(found).isna().tolist() == [False, True, False]
    pd.DataFrame({"x": [1, None, 4], "z1": [2, None, 5], "z2": [3, None, 6]}).to_excel(
        "new.xlsx", index=False
    )
    assert ccrm.load("fit.json").predict("new.xlsx").isna().tolist() == [False, True, False]
    fit(d, "y ~ x").save("fit.json")
    assert len(predicted("x\n1\n\n4\n")) == 3


@pytest.mark.parametrize(
    "term",
    [
        "np.minimum(z1, np.quantile(z1, 0.99))",
        "I(z1.clip(upper=z1.quantile(0.999)))",
        "I(z1 * (z1 < z1.max()))",
        "I(z1.round(2).isin(z2.round(2)))",
        "center(np.minimum(z1, z1.nlargest(2).min()))",
    ],
)
def test_a_term_that_rarely_shows_its_other_rows(d, term):
    result = fit(d, f"y ~ x + {term}")
    assert result.predict(d).notna().all()
    with pytest.raises(ccrm.DataError, match="depends on the other rows"):
        result.predict(d[d.z1 > 1.5])


def test_knots_from_the_sample_are_kept(d):
    result = fit(d, "y ~ x + bs(z1, knots=np.quantile(z1, [0.3, 0.6]))")
    assert_allclose(result.predict(d[:5]), result.predict(d)[:5])


def test_an_argument_is_used_or_refused(d):
    result = fit(d, method="likelihood", normals=1)
    arrays = ccrm.fit_arrays(d.y, d.x, method="likelihood", normals=1)
    for call in (
        lambda: result.predict(d, x=d.z1),
        lambda: result.posterior(d, unit=d.k),
        lambda: result.residuals(d, y=d.z1),
        lambda: result.classify(d, weights=d.k),
        lambda: ccrm.plot_types(result, d, shares=d.z1),
        lambda: arrays.posterior(y=d.y, x=d.x, unit=d.k),
        lambda: arrays.predict(x=d.x, scale=d.z1),
    ):
        with pytest.raises(ccrm.SpecificationError, match="would have no effect"):
            call()
    panel = fit(d, method="likelihood", normals=1, unit=d.i // 3)
    assert panel.posterior(d, unit=d.i // 6).nunique().max() <= 500


def test_a_prediction_needs_only_its_own_columns(d, predicted):
    options = {"formula": "y ~ x + z1", "types": 2, "method": "likelihood", "normals": 1}
    result = fit(d, **options, scale="z2", shares="k")
    assert_allclose(result.predict(d[["x", "z1", "k"]]), result.predict(d))
    assert_allclose(result.predict(d[["x", "z1"]], by_type=True), result.predict(d, by_type=True))
    assert_allclose(result.residuals(d.assign(z2=np.nan)), result.residuals(d))
    result.save("fit.json")
    assert list(predicted(d.drop(columns="z2")))[-1] == "residual"
    arrays = ccrm.fit_arrays(d.y, d.x, method="likelihood", normals=1, scale=d.z2)
    assert_allclose(arrays.predict(x=d.x), arrays.predict(x=d.x, scale=d.z2))


@pytest.mark.parametrize(("name", "target"), [("type", "a.parquet"), ("prediction", "a.csv")])
def test_a_kept_column_named_like_one_of_ours(d, name, target):
    fit(d, method="likelihood", normals=1).save("fit.json")
    d.assign(**{name: d.k}).to_csv("new.csv", index=False)
    assert run_ccrm(f"predict fit.json new.csv --keep {name} --output {target}") == 0
    out = ccrm.read(target)
    assert out.columns.is_unique and name in out and (out[f"{name}_kept"] == d.k).all()


TERMS = [
    "z1", "center(z1)", "poly(z2, 2)", "bs(z1, df=4)", "C(k)", "C(k, Sum):z2", "C(g)",
    "I(z1.clip(-1, 1))", "I((z2 > 0).astype(int))", "I(k.isin([1, 2]) * z1)",
    "I(g.str.startswith('0') * z2)", "np.where(z1.between(0, 1), z2**2, 0)", "I(z1.abs().round(1))",
]  # fmt: skip


@pytest.mark.parametrize("term", TERMS[7:])
def test_methods_that_work_row_by_row_survive_saving_and_stream(d, term):
    d["g"] = np.where(d.b, "0a", "b")
    d.to_parquet("d.parquet")
    result = fit(d, f"y ~ x + {term}")
    result.save("fit.json")
    assert_allclose(ccrm.load("fit.json").predict(d[4:6]), result.predict(d)[4:6])
    assert_allclose(fit(ccrm.scan("d.parquet"), f"y ~ x + {term}").ols, result.ols)


@settings(max_examples=40)
@given(
    term=st.sampled_from(TERMS),
    chosen=st.lists(st.integers(0, 599), min_size=1, max_size=6),
    extra=st.sampled_from(
        [{}, {"method": "likelihood", "types": 2, "normals": 1, "shares": "C(g)"}]
    ),
)
def test_any_subset_of_rows_is_predicted_as_among_all(
    _sample, tmp_path_factory, term, chosen, extra
):
    folder, i = tmp_path_factory.mktemp("subset"), np.arange(600)
    data = _sample[:600].assign(
        k=i % 4, g=np.take(["1.1", "1.10", "01", "A", "B", "C", "D"], i % 7)
    )
    data.loc[::3, "x"] = np.nan
    result, rows = fit(data, f"y ~ x + {term}", **extra), data.loc[chosen]
    expected = result.predict(data)[chosen]
    result.save(folder / "fit.json")
    rows.to_csv(folder / "rows.csv", index=False)
    for model in (result, pickle.loads(pickle.dumps(result)), ccrm.load(folder / "fit.json")):
        for source in (rows, folder / "rows.csv"):
            assert_allclose(model.predict(source), expected)
    assert (
        run_ccrm(
            "predict", folder / "fit.json", folder / "rows.csv", "--output", folder / "out.csv"
        )
        == 0
    )
    assert_allclose(pd.read_csv(folder / "out.csv").prediction, expected)


def test_numbered_ids_in_a_file(d, capsys):
    d["id"] = [f"{1 + i % 25}.{1 + i // 25}" for i in d.i // 10]
    d.to_csv("d.csv", index=False)
    for source in ("d.csv", ccrm.read("d.csv"), ccrm.scan("d.csv")):
        assert_same(fit(source, cluster="id"), fit(d, cluster=d.i // 10))
        assert fit(source, method="likelihood", normals=1, unit="id").n_clusters == 300
    assert run_ccrm(f"fit d.csv '{FORMULA}' --random x --cluster id") == 0
    assert "300 clusters" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("ids", "count"),
    [(["2.5", "2.50"], 2), (["7", "007"], 2), (["1000", "1e3"], 2), (["7", "7.0"], 1)],
)
def test_a_columns_role_shows_that_it_holds_labels(d, ids, count):
    d.assign(g=np.where(d.i < 2000, *ids)).to_csv("d.csv", index=False)
    for source in ("d.csv", ccrm.scan("d.csv")):
        assert len(ccrm.fit_groups(FORMULA, source, "x", by="g")) == count
        assert len(fit(source, "y ~ x + C(g)").gamma) == count


def test_measurements_stay_numbers(d):
    prices = (d.i % 700 / 100).astype(str).mask(d.i == 110, "1.10")
    d.assign(price=prices, tenths=[f"{i % 5}.{1 + i % 9}" for i in d.i]).to_csv("d.csv")
    assert (ccrm.read("d.csv")[["price", "tenths"]].dtypes == "float64").all()


@pytest.mark.parametrize("text", ["x\n1,5\n2,5\n", "x\n3,25\n-2,5\n", "x,y\n1,5,7\n2,5,8\n"])
def test_decimal_commas_are_not_taken_for_row_names(text):
    Path("d.csv").write_text(text)
    with pytest.raises(ccrm.DataError, match="decimal commas"):
        ccrm.read("d.csv")


def test_the_remedy_for_decimal_commas_and_true_row_names():
    Path("d.csv").write_text("x\n1,5\n2,5\n")
    assert ccrm.read("d.csv", sep=";").x.tolist() == [1.5, 2.5]
    for text, expected in [('"x"\n"1",5\n"2",6\n', [5, 6]), ("x\n1,0.5\n2,6\n", [0.5, 6])]:
        Path("d.csv").write_text(text)
        assert ccrm.read("d.csv").x.tolist() == expected


@pytest.mark.parametrize("pattern", ["part.{}.parquet", "{}.csv", "year={}/data.csv"])
def test_parts_in_natural_order(pattern):
    for k in range(12):
        (path := Path("parts", pattern.format(k))).parent.mkdir(parents=True, exist_ok=True)
        table = pd.DataFrame({"k": [k], "v": 0.5})
        table.to_parquet(path) if path.suffix == ".parquet" else table.to_csv(path, index=False)
    assert ccrm.read("parts").k.tolist() == list(range(12))


@pytest.mark.parametrize(
    "wrapping",
    ["```\n{}```\n", "```csv\n{}```", "Here it is, as asked:\n\n~~~\n{}~~~\n\nEnjoy, 1, 2\n"],
)
def test_a_markdown_fence(d, wrapping):
    d.to_csv("clean.csv", index=False)
    Path("d.csv").write_text(wrapping.format(Path("clean.csv").read_text()))
    pd.testing.assert_frame_equal(ccrm.read("d.csv"), ccrm.read("clean.csv"))
    assert_same(fit(ccrm.scan("d.csv")), fit("clean.csv"))


def test_two_fenced_blocks_are_refused():
    Path("d.csv").write_text("```\na,b\n1,2\n```\n\n```\na,b\n3,4\n```\n")
    with pytest.raises(ccrm.DataError, match="several fenced blocks"):
        ccrm.read("d.csv")
