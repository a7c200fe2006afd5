"""Memory, files, streaming, polars and Dask give one answer."""

import re
from itertools import pairwise
from pathlib import Path

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from cases import assert_same, fit
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ccrm


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch, tmp_path):
    monkeypatch.setattr("ccrm.data.files._CHUNK_CELLS", 3000)
    monkeypatch.chdir(tmp_path)


def in_pieces(data, cuts):
    edges = [0, *sorted(cuts), len(data)]
    pieces = [dask.delayed(data[a:b]) for a, b in pairwise(edges)]
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_delayed(pieces, meta=data[:0], verify_meta=False)


def assert_one_fit(left, right):
    assert list(left.params.index) == list(right.params.index)
    assert (left.n_clusters, left.n_dropped) == (right.n_clusters, right.n_dropped)
    assert_allclose(left.ols, right.ols, rtol=1e-6, atol=1e-9)
    assert_allclose(left.ols_se, right.ols_se, rtol=1e-6)


@pytest.mark.parametrize("ordered", [False, True])
def test_a_declared_order(d, ordered):
    d["t"] = pd.Categorical.from_codes(d.i // 1500, ["untreated", "treated"], ordered)
    d["y"] += d.t.cat.codes * (5 + 6 * d.a)
    base = fit(d, "y ~ x + t", "t")
    assert base.random == ("t[T.treated]",) and base.mean[0] > 0
    d.to_parquet("d.parquet", row_group_size=500)
    for source in (dd.from_pandas(d, 4), "d.parquet", ccrm.scan("d.parquet")):
        assert_same(fit(source, "y ~ x + t", "t"), base)


def test_row_groups_with_their_own_dictionaries(d):
    d["g"] = np.repeat(["c", "a", "b"], 1000)
    tables = [
        pa.Table.from_pandas(part.astype({"g": "category"}))
        for _, part in d.groupby("g", sort=False)
    ]
    with pq.ParquetWriter("d.parquet", tables[0].schema) as writer:
        for table in tables:
            writer.write_table(table)
    assert_one_fit(fit(ccrm.scan("d.parquet"), "y ~ x + g"), fit("d.parquet", "y ~ x + g"))


@pytest.mark.parametrize(
    "terms",
    [
        "C(k, contr.treatment(base=2))",
        "C(k, contr.sum)",
        "C(k // 2)",
        "C(k) * C(b)",
        "C(k):I(z1 * (k > 0))",
    ],
)
def test_a_piece_that_lacks_a_level(d, terms):
    d = d[(d.k > 0) | ~d.b].sort_values("k")
    assert_one_fit(fit(in_pieces(d, [10, 900]), f"y ~ x + {terms}"), fit(d, f"y ~ x + {terms}"))


def test_codes_that_turn_out_to_be_text(d):
    d["code"] = np.where(d.i < 2500, np.where(d.a, "01", "02"), "2A")
    d["id"] = np.where(d.i < 2500, (d.i % 99).astype(str), "late")
    d.to_csv("d.csv", index=False)
    Path("parts").mkdir()
    d[:2500].to_csv("parts/0.csv", index=False)
    d[2500:].to_csv("parts/1.csv", index=False)
    base = fit(d, "y ~ x + C(code)", cluster="id")
    for source in ("d.csv", ccrm.scan("d.csv"), "parts", ccrm.read("parts")):
        assert_one_fit(fit(source, "y ~ x + C(code)", cluster="id"), base)


@pytest.mark.parametrize(("rows", "n"), [([999], 3000), ([999, 2999], 3000), ([2999], 2999)])
def test_a_label_total(d, rows, n):
    d[["y", "x"]].assign(g=np.where(d.i.isin(rows), "Total", "part")).to_csv("d.csv", index=False)
    assert fit("d.csv", "y ~ x").nobs == fit(ccrm.scan("d.csv"), "y ~ x").nobs == n


@pytest.mark.parametrize("index", [["id"], ["id", "k"]])
def test_an_index_serves_as_a_column(d, index):
    d["id"] = d.i // 20
    indexed = d.set_index(index)
    indexed.to_parquet("d.parquet")
    sources = [indexed, "d.parquet", ccrm.scan("d.parquet"), in_pieces(indexed, [700])]
    for source in sources:
        assert_same(fit(source, cluster="id"), fit(d, cluster="id"))
    assert len(ccrm.fit_groups("y ~ x", d.set_index("b"), "x", by="b")) == 2


def test_key_value_folders(d):
    d["place"] = np.where(d.a, "New York/NY", "Ohio")
    d.loc[d.i < 3, "place"] = None
    d.to_parquet("parts", partition_cols=["k", "place"], index=False)
    for source in ("parts", ccrm.read("parts")):
        assert_one_fit(fit(source, "y ~ x + k + place"), fit(d, "y ~ x + k + place"))


COLUMNS = {
    "small": lambda k: k.astype("int8"),
    "long": lambda k: (10**17 + k).astype("Int64"),
    "nullable": lambda k: k.astype("Int32"),
    "float32": lambda k: (k / 4).astype("float32"),
    "boolean": lambda k: (k % 2 == 0).astype("boolean"),
    "text": lambda k: k.map("city {}".format),
    "accents": lambda k: k.map(lambda v: f"Z\u00fc, '{v}'"),
    "codes": lambda k: k.map(lambda v: f"0{v}" if v else "0A"),
    "dates": lambda k: k.map(lambda v: pd.Timestamp(2020 + v, 1, 1).date()),
    "stray": lambda k: k.astype(str).mask(k.index == 411, "refused"),
    "category": lambda k: k.map("level {}".format).astype("category"),
}


def outcome(source, **options):
    try:
        return fit(source, K=1, **options)
    except ccrm.CCRMError as error:
        return type(error), re.split(r"[.,] ", str(error))[0]


@settings(max_examples=60)
@given(
    kind=st.sampled_from(list(COLUMNS)),
    role=st.sampled_from(["v", "C(v)", "C(v) * C(h)", "z1:C(v)", "cluster"]),
    cuts=st.lists(st.integers(0, 600), max_size=3),
    blanks=st.lists(st.integers(0, 599), max_size=3),
    seed=st.integers(0, 99),
    is_sorted=st.booleans(),
)
def test_any_frame_from_any_source(
    _sample, tmp_path_factory, kind, role, cuts, blanks, seed, is_sorted
):
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("sources")
    k = rng.integers(40 if role == "cluster" else 4, size=600)
    k = pd.Series(np.sort(k)[::-1] if is_sorted else k)
    data = _sample[:600].assign(
        v=COLUMNS[kind](k).mask(k.index.isin(blanks)), h=rng.integers(3, size=600)
    )
    data = data[(k != seed % 4) | (data.h != seed % 3) | (k.index == 411)].reset_index(drop=True)
    data.to_csv(folder / "d.csv", index=False)
    data.to_parquet(folder / "d.parquet", row_group_size=150)
    options = {"cluster": "v"} if role == "cluster" else {"formula": f"y ~ x + z2 + {role}"}
    expected, files = outcome(data, **options), sorted(folder.iterdir())
    for source in (*files, *map(ccrm.scan, files), pl.from_pandas(data), in_pieces(data, cuts)):
        found = outcome(source, **options)
        if isinstance(expected, tuple):
            assert found == expected
        else:
            assert_one_fit(found, expected)
