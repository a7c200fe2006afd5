"""A value keeps its identity from the file to the fit, and no row is lost or misread."""

import csv
import datetime
from decimal import Decimal
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
from cases import assert_same, fit
from numpy.testing import assert_allclose

import ccrm


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch, tmp_path):
    monkeypatch.setattr("ccrm.data.files._CHUNK_CELLS", 3000)
    monkeypatch.chdir(tmp_path)


def lines_of(data, **options):
    return data.to_csv(index=False, lineterminator="\n", **options).splitlines()


def write(lines, name="d.csv"):
    Path(name).write_text("\n".join(lines) + "\n", encoding="utf-8")
    return name


def workbook(data, name="d.xlsx"):
    book = openpyxl.Workbook()
    for row in [list(data), *data.astype(object).values.tolist()]:
        book.active.append(row)
    book.save(name)
    return book


@pytest.mark.parametrize("start", [10**17, -(10**17), 10**19, 10**24])
@pytest.mark.parametrize("blank", ["cell", "row"])
def test_long_identifiers(d, start, blank):
    ids = [start + i % 240 for i in range(len(d))]
    ids[-1] = None if blank == "cell" else ids[-1]
    d["id"] = pd.Series(ids, dtype=object)
    name = write(lines_of(d) + ["," * (d.shape[1] - 1)] * (blank == "row"))
    sources = [d, name, ccrm.scan(name), d.to_dict("list")]
    if abs(start) < 2**63:
        table = pa.Table.from_pydict(d.to_dict("list"))
        pq.write_table(table, "d.parquet")
        sources += [table, pl.from_arrow(table), "d.parquet", ccrm.scan("d.parquet")]
    assert [fit(source, cluster="id").n_clusters for source in sources] == [240] * len(sources)
    assert fit(d, cluster=ids).n_clusters == 240


def test_identifiers_that_would_be_or_have_been_rounded(d):
    with pytest.warns(ccrm.CCRMWarning, match="float32 numbers too long"):
        fit(d.assign(id=(2e7 + d.i % 240).astype("float32")), cluster="id")
    with pytest.raises(ccrm.DataError, match="more digits"):
        fit(d.assign(id=10**17 + d.k), "y ~ x + C(id % 4)")
    assert len(fit(d.assign(id=10**17 + d.k), "y ~ x + C(id)").gamma) == 4


def test_missing_codes_in_any_spelling_and_type(d):
    d.assign(z1=d.z1.mask(d.i < 5, -99.9).astype("float32")).to_stata("d.dta")
    assert ccrm.read("d.dta", missing=[-99.9]).z1.isna().sum() == 5
    for cells, code, sep in [
        (["-99.00", '"1,234.50"', "-99"], -99, ","),
        (["1e30", "2.5", "1E+30"], 1e30, ","),
        (["-99,90", "2,5", "-99,9"], "-99,9", ";"),
        (["\u221299", "2.5", " -99 "], "-99", ","),
    ]:
        name = write([f"a{sep}b", *(f"{cell}{sep}1" for cell in cells)])
        assert ccrm.read(name, missing=[code]).a.isna().tolist() == [True, False, True]
    typed = {
        "a": [Decimal("-99.90"), Decimal("1.00")],
        "b": pd.Categorical(["?", "u"]),
        "c": [-9, 3],
    }
    pd.DataFrame(typed).to_parquet("d.parquet")
    assert ccrm.read("d.parquet", missing=[-99.9, "?", -9]).isna().sum().tolist() == [1, 1, 1]


def test_codes_that_spell_one_number(d):
    d["code"] = np.sort(np.array(["1.1", "1.10", "01", "1"])[d.k])
    workbook(d)
    quoted = [
        write(lines_of(d, quoting=style), f"{style}.csv")
        for style in (csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC)
    ]
    base = fit(d, "y ~ x + z1 + z2 + C(code)")
    assert len(base.gamma) == 6
    for source in ("d.xlsx", *quoted, *map(ccrm.scan, quoted)):
        assert_same(fit(source, "y ~ x + z1 + z2 + C(code)"), base)
    assert ccrm.read(write(["a,b", "01,1.5", "1,1.50"])).values.tolist() == [
        ["01", 1.5],
        ["1", 1.5],
    ]


@pytest.mark.parametrize(
    "spelling", ["North\u00a0city", "North\u202fcity", "North city\u200b", " North city"]
)
def test_invisible_differences(d, spelling):
    clean = d.assign(g=np.where(d.b, "North city", "South"))
    d = clean.assign(g=clean.g.mask(d.i == 0, spelling))
    for formula in ("y ~ x + z1 + z2 + g", "y ~ x + z1 + z2 + I(g == 'North city')"):
        for source in (d, d.astype({"g": "category"}), write(lines_of(d)), ccrm.scan("d.csv")):
            assert fit(source, formula).nobs == 3000
            assert_allclose(
                np.abs(fit(source, formula).ols["x":]), np.abs(fit(clean, formula).ols["x":])
            )


def test_dates_are_refused_alike(d):
    d["day"] = [datetime.date(2020, 1, 1 + k) for k in d.k]
    d.to_parquet("d.parquet")
    workbook(d)
    others = [pd.to_datetime(d.day), pd.PeriodIndex(d.day, freq="D"), d.k.map(datetime.time)]
    for source in (
        d,
        "d.parquet",
        "d.xlsx",
        write(lines_of(d)),
        *(d.assign(day=v) for v in others),
    ):
        with pytest.raises(ccrm.DataError, match=r"'day' holds dates.*write C\(day\)"):
            fit(source, "y ~ x + day")
        assert len(fit(source, "y ~ x + C(day)").gamma) == 4


def test_a_stata_year_is_a_number_and_a_day_is_a_date(d):
    days = pd.to_datetime((2000 + d.k).astype(str))
    d.assign(year=days, day=days).to_stata("d.dta", convert_dates={"year": "ty", "day": "td"})
    found = ccrm.read("d.dta")
    assert (found.year == 2000 + d.k).all() and (found.day == days).all()


def test_namibia(d):
    name = write(
        lines_of(d.assign(country=np.where(d.b, "NA", "ZA")), quoting=csv.QUOTE_NONNUMERIC)
    )
    assert ccrm.read(name).country.isna().sum() == 1000
    for source in (ccrm.read(name, not_missing="NA"), ccrm.scan(name, not_missing=["NA"])):
        assert fit(source, "y ~ x + country").nobs == 3000


@pytest.mark.parametrize("sep", ["\t", ","])
@pytest.mark.parametrize("rows", [(500, 900), (5, 6), (2000, 2999)])
def test_stray_quotes(d, rows, sep):
    notes = np.where(d.i.isin(rows), '"so she said', "none")
    name = write(lines_of(d.assign(note=notes), sep=sep, quoting=csv.QUOTE_NONE, quotechar="'"))
    for source in (name, ccrm.scan(name)):
        with pytest.raises(ccrm.DataError, match=f"quote that opens in data row {rows[0] + 1} "):
            fit(source)


def test_a_note_may_have_lines_and_commas(d):
    d = d[["y", "x"]].assign(note="Well, yes,\nin 2004, or so, I think")
    d.to_csv("d.csv", index=False)
    assert (ccrm.read("d.csv").note == d.note).all()


@pytest.mark.parametrize("before", [350, 60_000])
def test_a_decimal_mark_that_comes_late(before):
    whole = ["a;b", *(f"{i};2" for i in range(before))]
    for late in ("1.200", "1,200"):
        with pytest.raises(ccrm.DataError, match="could be a decimal or a number of thousands"):
            ccrm.read(write([*whole, f"{late};2"]))
    assert ccrm.read(write([*whole, "1.200;2,5"])).iloc[-1].tolist() == [1200, 2.5]


def test_sas_and_spss(d):
    d = d[["y", "x", "z1", "z2"]]
    pyreadstat.write_por(d, "d.por")
    Path("renamed.dat").write_bytes(Path("d.por").read_bytes())
    for name in ("d.por", "renamed.dat"):
        assert_same(fit(name), fit(d), 1e-6)
    pyreadstat.write_xport(d, "d.xpt", column_labels=["wagX", "x", "z", "z"])
    Path("d.xpt").write_bytes(Path("d.xpt").read_bytes().replace(b"wagX", b"wag\xe9"))
    assert_same(fit(ccrm.read("d.xpt", encoding="cp1252")), fit(d))


@pytest.mark.parametrize("names", [lambda d: d.i, lambda d: "row " + d.i.astype(str)])
def test_row_names_from_r(d, names):
    part = d[d.k > 0]
    text = part.set_axis(names(part).astype(str)).to_csv(
        sep=" ", index_label=False, quoting=csv.QUOTE_NONNUMERIC
    )
    assert_same(fit(write(text.splitlines())), fit(part))


def test_names_and_parts_that_mislead(d):
    for name in ("d.parquet.gzip", "d.snappy.parquet", "parquet.csv"):
        d.to_parquet(name, compression="gzip")
        assert_same(fit(name), fit(d))
        assert_same(fit(ccrm.scan(name)), fit(d))
    Path("parts").mkdir()
    for j, lines in enumerate([[], lines_of(d[:0]), lines_of(d[:900]), lines_of(d[900:])]):
        write(lines, f"parts/{j}.csv")
    assert_same(fit("parts"), fit(d))
    assert_same(fit(ccrm.read("parts")), fit(d))

    book = workbook(d)
    book.copy_worksheet(book.active).sheet_state = "hidden"
    book.save("d.xlsx")
    assert_same(fit("d.xlsx"), fit(d))


@pytest.mark.parametrize("form", ["to_json", "to_html"])
def test_text_that_is_no_table(d, form):
    with pytest.raises(ccrm.DataError, match="JSON, XML, HTML"):
        ccrm.read(write([getattr(d[:9], form)()]))
