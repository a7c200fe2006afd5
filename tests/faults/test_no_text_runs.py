"""Text from a file, whether a column's name or a field of a saved fit, never runs."""

import contextlib
import json
import pickle
from unittest import mock

import pytest
import sympy as sp
from cases import assert_least_squares, fit, run_ccrm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import ccrm
import momentgen

# Each would call the built-in `tripwire` if it ran.
ATTACKS = [
    "%:{tripwire()} +%", "%+ I(tripwire()) +%", "+ I(x * tripwire())", "+ {tripwire() * x}",
    "` + I(x * tripwire()) + `", "`` + I(x * tripwire()) + ``", "' + I(tripwire() * x) + '",
    '" + I(tripwire() * x) + "', ") + I(tripwire() * x", "+ C(k, tripwire())",
    "+ C(k, Treatment(tripwire()))", "+ bs(z1, df=tripwire())", "+ I(z1.clip(tripwire()))",
    "+ I(z1.apply('tripwire'))", "+ I(z1.map(tripwire))", "+ I(z1.astype(tripwire()))",
    "+ I(x * [tripwire() for z1 in [1]][0])", "+ I(x * f'{tripwire()}')", "+ np.log(x, tripwire())",
    "+ I(np.log.__call__(x) * tripwire())", "+ I(z1.str[tripwire()])", "+ _q7472697077697265_(x)",
    "+ center(x, **{'a': tripwire()})", "+ I(x * (lambda: tripwire())())", "\n+ I(x * tripwire())",
]  # fmt: skip
FRAGMENTS = [*ATTACKS, *"`'\"%{}()[]~+:.\\# ", "z1", "_q61_", "_f0_", "tripwire()", "{name}"]
TEXTS = st.lists(st.sampled_from(FRAGMENTS) | st.text(max_size=2), max_size=4).map("".join)


@contextlib.contextmanager
def tripwire():
    with mock.patch("builtins.tripwire", create=True, return_value=1) as wire:
        yield wire
    assert not wire.called


@pytest.fixture(scope="module")
def rows(_sample):
    return _sample[:500].assign(k=_sample.index[:500] % 3, id=_sample.index[:500] // 5)


@pytest.fixture(scope="module")
def saved(rows):
    options = {"types": 2, "method": "likelihood", "normals": 1, "shares": "z2"}
    return fit(rows, "y ~ x + center(z1) + C(k)", **options, scale="z1").to_json()


def test_the_tripwire_works(rows):
    with pytest.raises(AssertionError), tripwire():
        fit(rows, "y ~ x + I(z1 * tripwire())")


@pytest.mark.parametrize("attack", ATTACKS)
@pytest.mark.parametrize("part", [None, "shares", "scale"])
def test_an_edited_formula_is_refused(rows, saved, attack, part, tmp_path):
    document = json.loads(saved)
    (document["fit"][part] if part else document["fit"])["formula"] += f" {attack} z1"
    (tmp_path / "fit.json").write_text(json.dumps(document))
    loaded = ccrm.load(tmp_path / "fit.json")
    with tripwire():
        for result in (loaded, pickle.loads(pickle.dumps(loaded))):
            with pytest.raises(ccrm.CCRMError):
                result.posterior(rows)


def test_an_edited_formula_on_the_command_line(rows, saved, tmp_path, capsys):
    (tmp_path / "fit.json").write_text(saved.replace("+ C(k)", "+ z1 %:{print(12345)} +% z1", 1))
    rows.to_csv(tmp_path / "rows.csv")
    assert run_ccrm("predict", tmp_path / "fit.json", tmp_path / "rows.csv") == 2
    printed = capsys.readouterr()
    assert not printed.out and "no operator" in printed.err


def text_fields(node):
    """(container, key) for every string, and for every key of a mapping, in a document."""
    for key, value in node.items() if isinstance(node, dict) else enumerate(node):
        if isinstance(value, str) or isinstance(key, str):
            yield node, key
        if isinstance(value, dict | list) and key != "$array":
            yield from text_fields(value)


@settings(max_examples=300)
@given(data=st.data(), text=TEXTS)
def test_no_edit_to_a_text_field_runs(rows, saved, tmp_path_factory, data, text):
    document = json.loads(saved)
    fields = list(text_fields(document["fit"]))
    formulas = [field for field in fields if field[1] == "formula"]
    node, key = data.draw(st.sampled_from(fields) | st.sampled_from(formulas))
    if isinstance(node[key], str):
        cut = data.draw(st.integers(0, len(node[key])))
        node[key] = node[key][:cut] + text + node[key][cut:]
    else:
        node[key + text] = node.pop(key)
    path = tmp_path_factory.getbasetemp() / "edited.json"
    path.write_text(json.dumps(document))
    with tripwire(), contextlib.suppress(ccrm.CCRMError):
        result = ccrm.load(path)
        assert str(result) and ccrm.table(result).to_latex()
        result.predict(rows[:5])
        result.posterior(rows[:5])


def assert_an_ordinary_column(rows, name, folder):
    data = rows[["y", "x", "z1", "z2"]].rename(columns={"z2": name})
    with tripwire():
        result = fit(data, "y ~ .", K=1)
        result.save(folder / "named.json")
        predicted = ccrm.load(folder / "named.json").predict(data)
    assert list(result.gamma.index) == ["Intercept", "z1", name]
    assert_least_squares(result, rows, rows.z1, rows.z2)
    assert_allclose(predicted, fit(rows, K=1).predict(rows))


@pytest.mark.parametrize(
    "name", ["z1` + I(x * len(str(tripwire()))) + `z1", "owner`s age", "`", "``", "a\\", "", "\n"]
)
def test_a_dot_takes_any_name_as_a_name(rows, name, tmp_path):
    assert_an_ordinary_column(rows, name, tmp_path)


@settings(max_examples=150)
@given(name=TEXTS.filter(lambda name: name.strip().casefold() not in ("y", "x", "z1")))
def test_no_column_name_runs(rows, tmp_path_factory, name):
    assert_an_ordinary_column(rows, name, tmp_path_factory.getbasetemp())


def test_names_in_rivals_groups_and_streams(rows, tmp_path):
    x, z = "x` + I(z1 * tripwire()) + `x", "z1` + I(x * tripwire()) + `z1"
    data = rows[["y", "x", "z1"]].rename(columns={"x": x, "z1": z})
    data.assign(g=rows.k).to_parquet(tmp_path / "rows.parquet")
    with tripwire():
        found = ccrm.compare("y ~ .", data, x)
        groups = ccrm.fit_groups("y ~ .", ccrm.scan(tmp_path / "rows.parquet"), x, by="g", K=1)
    plain = ccrm.compare("y ~ x + z1", rows, "x")
    assert not found.failures
    assert_allclose(found.table["criterion"], plain.table["criterion"])
    assert_allclose(groups[0].ols, fit(rows[rows.k == 0], "y ~ x + z1", K=1).ols)


def test_the_name_of_a_systems_symbol(rows):
    name = "x` + I(y * tripwire()) + `x"
    y, x, mean = sp.Symbol("y"), sp.Symbol(name), sp.Symbol("mean")
    system = momentgen.MomentSystem([y - x - mean], data=[y, x], parameters=[mean])
    with tripwire():
        result = ccrm.fit_system(system, rows.assign(**{name: rows.x}))
    assert_allclose(result.params["mean"], (rows.y - rows.x).mean())


def test_a_saved_formula_cannot_change_the_rows_or_run_for_ever(rows, saved, tmp_path):
    before = rows.copy()
    for term in ("np.add(x, 1, z1)", "I(z1.clip(0, inplace=True))", "I(z1 * 9**9**9**9)"):
        (tmp_path / "fit.json").write_text(saved.replace("+ C(k)", f"+ C(k) + {term}", 1))
        with pytest.raises(ccrm.CCRMError):
            ccrm.load(tmp_path / "fit.json").predict(rows)
    assert rows.equals(before)
