"""Formulas and frames."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from cases import WAGES, assert_same, fit
from numpy.testing import assert_allclose

import ccrm


@pytest.fixture
def data(sample):
    rng = np.random.default_rng(0)
    n = len(sample)
    return sample.assign(
        g=rng.choice(["north", "south", "east"], n),
        year=rng.integers(2000, 2012, n),
        state=rng.integers(8, size=n),
        age=rng.integers(18, 100, n),
        w=rng.uniform(1, 3, n),
    )


@pytest.mark.parametrize(
    "terms",
    [
        "z1 + I(z2**2) + np.log(age)",
        "g * z1",
        "z1:g + z2",
        "C(year) + z1:z2",
        "C(state) * C(year) + z1 + z2:g",
        "(z1 + z2)**2",
        "I(g == 'east')",
    ],
)
def test_least_squares_agrees_with_statsmodels(data, terms):
    result = fit(data, f"y ~ x + {terms}")
    are_many = len(result.ols) > len(data) / 100
    ols = smf.ols(f"y ~ x + {terms}", data).fit(cov_type="HC1" if are_many else "HC0")
    assert_allclose(np.sort(result.ols), np.sort(ols.params), atol=1e-9)
    assert_allclose(np.sort(result.ols_se), np.sort(ols.bse), rtol=1e-7)


@pytest.mark.parametrize("method", ["gmm", "likelihood"])
@pytest.mark.parametrize("options", [{}, {"weights": "w"}, {"weights": "w", "cluster": "age"}])
def test_sparse_dummies_equal_dense_ones(data, options, method, monkeypatch):
    formula = "y ~ x + z1 + z2 + C(state):g"
    monkeypatch.setattr("ccrm.data.model_matrix._MOST_DENSE_DUMMIES", 0)
    sparse = fit(data, formula, method=method, **options)
    monkeypatch.setattr("ccrm.data.model_matrix._MOST_DENSE_DUMMIES", 1000)
    dense = fit(data, formula, method=method, **options)
    assert sparse._record.layout.encoding["sparse"] and not dense._record.layout.encoding["sparse"]
    assert_same(sparse, dense, 1e-8 if method == "gmm" else 1e-4)


def test_every_kind_of_frame(data):
    data.loc[5, "z1"], data.loc[7, "g"] = np.nan, None
    formula = "y ~ x + z1 + g + I(age**2)"
    base = fit(data.dropna(), formula)
    frames = [
        data,
        data.set_axis([0] * len(data)),
        data.convert_dtypes(),
        data.convert_dtypes(dtype_backend="pyarrow"),
        data.astype({"g": "category", "age": "int8", "z1": object}),
        pl.from_pandas(data),
        pl.from_pandas(data, nan_to_null=False).lazy(),
        pa.Table.from_pandas(data),
        data.to_dict("list"),
        data.rename(columns=lambda name: f" {name.upper()} "),
    ]
    for frame in frames:
        result = fit(frame, formula)
        assert_same(result, base)
        assert result.n_dropped == 2 and "2 rows with missing values" in result.summary()


def test_a_missing_value_inside_a_stateful_transform(data):
    data.loc[0, "z1"] = np.nan
    assert fit(data, "y ~ x + center(z1) + poly(z2, 2)").nobs == len(data) - 1


def test_the_input_is_left_alone(data):
    before = data.copy(deep=True)
    fit(data, "y ~ x + g + I(age**2)", weights="w")
    pd.testing.assert_frame_equal(data, before)


def test_random_terms_may_be_transforms(data):
    base = fit(data)
    assert_same(
        fit(
            data.assign(v=data.x / 2, Y=data.y * 3).drop(columns="y"),
            "I(Y/3) ~ I(2*v) + z1 + z2",
            "I(2 * v)",
        ),
        base,
    )
    assert_same(
        fit(
            data.rename(columns={"x": "years of school"}),
            "y ~ `years of school` + z1 + z2",
            "years of school",
        ),
        base,
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x + z1^2", r"I\(x\*\*2\)"),
        ("y ~ x + z1**2", r"I\(x\*\*2\)"),
        ("y ~ x + np.exp(z1)**2", r"I\(x\*\*2\)"),
        ("y ~ x + I(age^2)", "exclusive or"),
        ("y ~ x + np.log(age - 18)", "infinite or undefined"),
        ("y ~ x + center(data)", "no column 'data'"),
        ("y ~ x + scale", "no column 'scale'"),
        ("y ~ x + nothing(z1)", "cannot be evaluated"),
        ("y ~ x +* z1", "Cannot read the formula"),
        ("x + z1", "one outcome"),
        ("y + z1 ~ x", "one outcome"),
        ("y ~ x | g | h", "For an instrument w of x"),
        ("y ~ x + y", "used twice"),
        ("g ~ x", "should be numeric"),
        ("y ~ x + C(z1):C(year)", "limit"),
        ("y ~ x + C(year) + year", "Collinear"),
    ],
)
def test_mistakes_in_formulas(data, formula, message):
    with pytest.raises(ccrm.CCRMError, match=message):
        fit(data, formula)


@pytest.mark.parametrize("column", ["z1", "state"])
def test_one_stray_word_makes_no_dummies(data, column):
    data[column] = data[column].astype(str)
    data.loc[9, column] = "refused"
    with pytest.raises(ccrm.DataError, match=f"'{column}' should be numeric, but holds 'refused'"):
        fit(data, f"y ~ x + {column}")


def test_a_category_cannot_have_one_random_slope(data):
    with pytest.raises(ccrm.SpecificationError, match="gives 2 columns"):
        fit(data, "y ~ x + g", "g")


def test_combinations_that_never_occur_are_left_out(data):
    data = data[(data.g != "south") | (data.state != 3)]
    assert len(fit(data, "y ~ x + g * C(state)").gamma) == 3 * 8 - 1


def test_small_integers_do_not_overflow(census):
    small = census.astype({"educ": "int8", "exper": "int8"})
    assert_same(fit(small, WAGES, "educ"), fit(census, WAGES, "educ"))


def test_an_interaction_is_found_in_either_order(sample):
    assert fit(sample, "y ~ x * z1", "z1:x").random == fit(sample, "y ~ x * z1", "x:z1").random
