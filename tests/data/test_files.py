"""Files as people save them give the values of the clean file."""

import bz2
import gzip
import lzma
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from cases import assert_same, fit
from hypothesis import given
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

import ccrm

CLEAN = pd.DataFrame(
    {
        "wage": [1234.5, np.nan, -0.25, 7.0] * 3,
        "educ": [12.0, 16, 9, 10] * 3,
        "région": ["Zürich", "a, b", "None", "Genève"] * 3,
    }
)
TEXT, GERMAN = CLEAN.to_csv(index=False), CLEAN.to_csv(index=False, sep=";", decimal=",")

VARIANTS = {
    **{
        name: TEXT.encode(name)
        for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
    },
    **{f"sep {sep!r}": CLEAN.to_csv(index=False, sep=sep).encode() for sep in "\t;|"},
    **{
        f"missing {na!r}": CLEAN.to_csv(index=False, na_rep=na).encode()
        for na in ("NA", ".", " NA ", " ")
    },
    "decimal commas": GERMAN.encode(),
    "quoted decimal commas": CLEAN.to_csv(index=False, decimal=",").encode(),
    "thousands": TEXT.replace("1234.5", '"1,234.5"').encode(),
    "german thousands": GERMAN.replace("1234,5", "1.234,5").encode(),
    "declared separator": f"sep=;\n{GERMAN}".encode(),
    "title": f"Wages, 2000\n\n{TEXT}".encode(),
    "padded title": f"Wage survey,,\nExported,2024-01-02,\n,,\n{TEXT}".encode(),
    "empty rows": TEXT.replace("\n", "\n,,\n\n", 3).encode(),
    "padded": TEXT.replace("wage,educ", " wage , educ ").replace("Genève", " Genève ").encode(),
    "windows lines": TEXT.replace("\n", "\r\n").encode(),
    "mac lines": TEXT.replace("\n", "\r").encode(),
    "unicode minus": TEXT.replace("-", "\u2212").encode(),
    "decomposed accents": unicodedata.normalize("NFD", TEXT).encode(),
    "total": f"{TEXT}3723.75,141,Total\n".encode(),
    "gzip": gzip.compress(TEXT.encode(), mtime=0),
    "bzip2": bz2.compress(GERMAN.encode("utf-16")),
    "xz": lzma.compress(TEXT.encode()),
}


def read(tmp_path, content, name="data.csv", **options):
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return ccrm.read(tmp_path / name, **options)


def assert_clean(frame):
    assert_frame_equal(frame, CLEAN, check_dtype=False)
    assert frame["wage"].dtype == float


@pytest.mark.parametrize("name", VARIANTS)
def test_csv_variants(name, tmp_path):
    assert_clean(read(tmp_path, VARIANTS[name]))


def test_zip_and_exported_indexes(tmp_path):
    with zipfile.ZipFile(tmp_path / "data.zip", "w") as archive:
        archive.writestr("data.csv", TEXT)
    assert_clean(ccrm.read(tmp_path / "data.zip"))
    assert_clean(read(tmp_path, CLEAN.to_csv()).iloc[:, 1:])
    assert_clean(read(tmp_path, CLEAN.set_axis(range(1, 13)).to_csv(index_label=False)).iloc[:, 1:])


@given(
    values=st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=8),
    style=st.sampled_from([(",", "."), (";", ","), ("\t", ","), ("\t", "."), (" ", ".")]),
)
def test_numbers_survive_any_style(tmp_path_factory, values, style):
    frame = pd.DataFrame({"a": values, "b": 0.25})
    text = frame.to_csv(index=False, sep=style[0], decimal=style[1])
    assert_frame_equal(read(tmp_path_factory.mktemp("csv"), text), frame, rtol=1e-12)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (TEXT.encode() + "1,2,Zürich".encode("cp1252"), "stray bytes"),
        ("1,2\n3,4\n5,6\n", "no row of column names"),
        ("a;b\n1,234;5\n2,500;6\n", "decimal="),
        ("a;b\n1.234;5\n2.500;6\n", "decimal="),
        ("a,b\n1,2\n3,4\n5,6,7\n8,9\n", "row 3 has more fields"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "2 column names but rows of 4"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-20], "Check that it is whole"),
        (b"\x01\x02\x03\x04\x05\x00\x07\x08", "not a text file"),
    ],
)
def test_refusals_name_the_cause(tmp_path, content, message):
    with pytest.raises(ccrm.DataError, match=message):
        read(tmp_path, content)


def test_options_settle_what_is_ambiguous(tmp_path):
    assert read(tmp_path, "a;b\n1,234;5\n", decimal=",").a[0] == 1.234
    assert read(tmp_path, "a;b\n1,234;5\n", decimal=".").a[0] == 1234
    assert read(tmp_path, "a,b\n-99,?\n1,2\n", missing=[-99, "?"]).values.tolist() == [[1, 2]]
    assert list(read(tmp_path, "p,q\na,b\n1,2\n", header=2)) == ["a", "b"]
    assert list(read(tmp_path, "ł,b\n1,2\n".encode("cp1250"), encoding="cp1250")) == ["ł", "b"]
    with pytest.raises(ccrm.DataError, match=r"Did you mean 'data\.csv'"):
        ccrm.read(tmp_path / "date.csv")


def test_spreadsheets(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append(["Notes on the survey"])
    sheet = book.create_sheet("wages")
    rows = CLEAN.astype(object).fillna("NA").values.tolist()
    rows[0][0] = " 1234.5"
    for row in [["Wage survey"], [], [" wage", "educ ", "région"], *rows[:3], [], *rows[3:]]:
        sheet.append(row)
    book.save(path)
    assert_clean(ccrm.read(path))
    book.copy_worksheet(sheet)
    book.save(path)
    with pytest.raises(ccrm.DataError, match="sheet="):
        ccrm.read(path)
    assert_clean(ccrm.read(path, sheet="wages"))
    assert_clean(ccrm.read(path, sheet=3))


def test_typed_formats(sample, tmp_path):
    sample["educ"] = (sample.index % 15 + 5).astype("int8")
    sample.to_stata(tmp_path / "a.dta", write_index=False, value_labels={"educ": {12: "school"}})
    sample.to_parquet(tmp_path / "a.parquet")
    pyreadstat.write_sav(sample, tmp_path / "a.sav")
    pyreadstat.write_xport(sample, tmp_path / "a.xpt")
    formula = "y ~ x + z1 + I(educ**2)"
    for path in tmp_path.iterdir():
        assert_same(fit(path, formula), fit(sample, formula))


def test_the_stray_word_is_named_among_decimal_commas(sample, tmp_path):
    text = sample.to_csv(index=False, sep=";", decimal=",") + "1,5;refused;2;3\n"
    with pytest.raises(ccrm.DataError, match=r"holds 'refused'\."):
        fit(read(tmp_path, text))
