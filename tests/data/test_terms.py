"""Every term that is typed is fitted as typed, or refused by name."""

import json

import numpy as np
import pytest
from cases import assert_least_squares, assert_same, fit
from hypothesis import given, settings
from hypothesis import strategies as st

import ccrm

ODD_NAMES = [
    "Treatment", "Sum", "class", "lambda", "C", "I", "Q", "np", "log", "center", "contr", "abs",
    "a b", "a_b", "a b c", "a.b", "1", "2nd", "a:b", "it's", 'say "x"', "(", "~", ".", "\u2113",
    "l", "\u5de5\u8d44", "_f0_", "_q61_", "_state", "_number", "in", "None", "Intercept", "a+b",
    "50%",
]  # fmt: skip


@pytest.mark.parametrize("name", ["Treatment", "Sum", "Poly", "C", "`class`"])
def test_a_column_named_like_a_contrast_or_a_keyword(d, name):
    d[name.strip("`")] = d.i % 2
    assert_least_squares(fit(d, f"y ~ x + C({name})"), d, d.i % 2)


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("I(`a b` * a_b)", lambda d: [d.z1 * d.z2]),
        ("I(`a b c` - `a b`)", lambda d: [d.k - d.z1]),
        ("center(`a b`):center(a_b)", lambda d: [(d.z1 - d.z1.mean()) * (d.z2 - d.z2.mean())]),
        ("I((k > 1) + (k > 2))", lambda d: [(d.k - 1).clip(0)]),
        ("I((k > 1) - (k > 2))", lambda d: [d.k == 2]),
        ("np.add(k > 1, k > 2)", lambda d: [(d.k - 1).clip(0)]),
        ("np.exp(k > 1)", lambda d: [np.where(d.k > 1, np.e, 1)]),
        ("I(a & b) + I(~a)", lambda d: [d.a & d.b, ~d.a]),
        ("I(a | (k > 2)) + I(not b)", lambda d: [d.a | (d.k > 2), ~d.b]),
        ("I((k > 1).astype(int) * z1)", lambda d: [(d.k > 1) * d.z1]),
        ("(z1 + z2:k)**2", lambda d: [d.z1, d.z2 * d.k, d.z1 * d.z2 * d.k]),
        ("exp10(k)", lambda d: [10.0**d.k]),
        ("np.where(k > 2, 'top', np.where(k > 0, 'mid', 'low'))", lambda d: [d.k % 3 > 0, d.k > 2]),
        ("C(k, Treatment(2))", lambda d: [d.k == 0, d.k == 1, d.k == 3]),
        ("C(k, levels=[3, 2, 1, 0])", lambda d: [d.k == 0, d.k == 1, d.k == 2]),
    ],
)
def test_terms_mean_what_they_say(d, terms, columns):
    d = d.assign(**{"a b": d.z1, "a_b": d.z2, "a b c": d.k})
    assert_least_squares(fit(d, f"y ~ x + {terms}"), d, *columns(d))


def test_a_dot_is_every_column_with_no_other_role(d, tmp_path):
    d = d[["y", "x", "z1"]].assign(**{"z 2": d.z2, "w": 1 + d.k, "g": d.b})
    d.to_csv(tmp_path / "d.csv")
    d.rename_axis("row").set_axis(d.index[::-1]).to_parquet(tmp_path / "d.parquet")
    base = fit(d, "y ~ x + z1 + `z 2`", weights="w")
    for data in (d, tmp_path / "d.csv", *(ccrm.scan(path) for path in tmp_path.iterdir())):
        found = fit(data, "y ~ . - g", weights="w")
        assert_same(found, base)
        assert "`z 2`" in found.formula
    groups = ccrm.fit_groups("y ~ .", d, "x", by="g", weights="w")
    assert list(groups[0].gamma.index) == ["Intercept", "z1", "z 2"]


@pytest.mark.parametrize("levels", [2, 9])  # dense dummies, and sparse ones
@pytest.mark.parametrize("cell", [(0, 0), (0, 1), (1, 0), (1, 1)])
@pytest.mark.parametrize("by_weight", [False, True])
def test_an_empty_cell_is_left_out(d, cell, by_weight, levels):
    d = d.assign(a=d.i % levels, b=d.i // levels % 3)
    kept = (d.a != cell[0]) | (d.b != cell[1])
    data, options = (d, {"weights": kept * 1.0}) if by_weight else (d[kept], {})
    result = fit(data, "y ~ x + z1 + C(a) * C(b)", **options)
    reference = fit(d[kept].assign(c=3 * d.a + d.b), "y ~ x + z1 + C(c)")
    assert len(result.gamma) == 3 * levels
    np.testing.assert_allclose(result.tidy()[:4], reference.tidy()[:4], rtol=1e-7, atol=1e-12)


def test_a_level_with_no_weight_is_no_level(d):
    formula = "y ~ x + z1 + z2 + C(k)"
    assert_same(fit(d, formula, weights=1.0 * (d.k > 0)), fit(d[d.k > 0], formula))


def test_a_new_row_in_an_empty_cell_is_refused(d):
    result = fit(d[d.a | ~d.b], "y ~ x + C(a) * C(b)", method="likelihood")
    assert result.posterior(d[d.a]).notna().all(axis=None)
    with pytest.raises(ccrm.DataError, match="did not occur"):
        result.posterior(d)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("lag(z1)", "'lag' leaves some rows without a value"),
        ("I(z1.diff())", "'z1.diff' leaves some rows"),
        ("I(gap.fillna(0))", "changes what fillna gives"),
        ("np.isnan(gap)", "changes what isnan gives"),
        ("gap + I(z1.cumsum())", "changes what cumsum gives"),
        ("I(k > 1 & b)", "in parentheses"),
        ("I(k & b)", "0 or 1"),
        ("I(a and b)", "write &"),
        ("I(z1.mean())", "one value for each row"),
        ("I(2)", "uses no column"),
        ("C(k, levels=[0, 1])", "takes the value 2, 3"),
        ("z1:z2 + `z1:z2`", "'z1:z2' is used twice"),
    ],
)
def test_what_cannot_be_fitted_as_typed(d, terms, message):
    d = d.assign(gap=d.z2.mask(d.i == 7), **{"z1:z2": d.k})
    with pytest.raises(ccrm.CCRMError, match=message):
        fit(d, f"y ~ x + {terms}")


def test_several_cluster_columns(d):
    assert fit(d, cluster=("i",)).cov.equals(fit(d, cluster="i").cov)
    with pytest.raises(ccrm.CCRMError, match="two"):
        fit(d, cluster=["i", "k", "a"])


def test_reading_a_saved_outcome_runs_no_code(d, tmp_path):
    document, marker = json.loads(fit(d, method="likelihood").to_json()), tmp_path / "ran"
    document["fit"]["formula"] = f"I(open({str(marker)!r}, 'w').write('x')) ~ x + z1 + z2"
    (tmp_path / "fit.json").write_text(json.dumps(document))
    with pytest.raises(ccrm.CCRMError):
        ccrm.load(tmp_path / "fit.json").posterior(d)
    assert not marker.exists()


# Each term is written in two numbers u and v, a category g and a boolean t.
TERMS = {
    "{u}": lambda u, v, g, t: [u],
    "I({u} * {v})": lambda u, v, g, t: [u * v],
    "I({v}**2)": lambda u, v, g, t: [v * v],
    "np.exp({u} / 9)": lambda u, v, g, t: [np.exp(u / 9)],
    "center({v})": lambda u, v, g, t: [v - v.mean()],
    "C({g})": lambda u, v, g, t: [g == 1, g == 2, g == 3],
    "I({t} & ({u} > 0))": lambda u, v, g, t: [t & (u > 0)],
    "I(({u} > 0) + ({v} > 1))": lambda u, v, g, t: [1 * (u > 0) + 1 * (v > 1)],
    "I(~{t} * {v})": lambda u, v, g, t: [~t * v],
    "{t}:log(abs({v}) + 1)": lambda u, v, g, t: [t * np.log(abs(v) + 1)],
}


@settings(max_examples=150)
@given(
    names=st.lists(
        st.sampled_from(ODD_NAMES)
        | st.text(st.characters(exclude_characters="`"), min_size=1, max_size=5),
        min_size=4,
        max_size=4,
        unique=True,
    ).filter(lambda names: not {"x", "y"} & set(names)),
    terms=st.lists(st.sampled_from(list(TERMS)), min_size=1, max_size=4, unique=True),
    quote_all=st.booleans(),
)
def test_any_formula_on_any_names(_sample, names, terms, quote_all):
    base = _sample[:400]
    values = [base.z1, base.z2, base.index % 4, base.index % 3 == 0]
    data = base[["y", "x"]].assign(**{f"c{j}": v for j, v in enumerate(values)})
    data.columns = ["y", "x", *names]
    spelt = [
        n
        if n.isascii()
        and n.isalpha()
        and n not in ("class", "lambda", "in", "None")
        and not quote_all
        else f"`{n}`"
        for n in names
    ]
    formula = "y ~ x + " + " + ".join(terms).format(**dict(zip("uvgt", spelt, strict=True)))
    columns = [column for term in terms for column in TERMS[term](*values)]
    assert_least_squares(fit(data, formula, K=1), data, *columns)
