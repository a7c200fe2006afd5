"""Every two options, under every estimator: the table refuses them, or they change nothing.

The fit is compared with its plain equivalent, which has dummies for absorbed groups, a row for each
frequency, its rows shuffled, and all of them in memory. It is also saved and loaded.
"""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ccrm
from ccrm import capabilities
from ccrm.options import KEYWORDS, Options
from ccrm.records import record_of
from ccrm.results.applying import Needs, apply
from ccrm.results.cells import cells_of, implied_indices

UNITS, PERIODS = 400, 5
ESTIMATORS = {
    "gmm": {"method": "gmm"},
    "optimal": {"method": "optimal"},
    "likelihood": {"method": "likelihood"},
    "family": {"family": "logit", "trials": 12},
}
CHOICES = {
    "types": {"types": 2},
    "random intercept": {"types": 2, "random": ["Intercept", "x"]},
    "S": {"S": 6},
    "order": {"order": 4},
    "shares": {"types": 2, "shares": "w"},
    "scale": {"scale": "w"},
    "scale_by_type": {"types": 2, "scale_by_type": True},
    "unit": {"unit": "id"},
    "period": {"unit": "id", "period": "time"},
    "ar1": {"unit": "id", "period": "time", "dependence": "ar1"},
    "free": {"unit": "id", "period": "time", "dependence": "free"},
    "within_type": {"unit": "id", "within_type": "z"},
    "normals": {"normals": 2},
    "start": {"start": {"b_1": 0.5, "b_2": 2.0}},
    "starts": {"starts": 2},
    "constraints": {"constraints": "z = 0.5"},
    "independent": {"independent": True, "random": ["x", "v"]},
    "profile": {"intervals": "profile"},
    "survey weights": {"weights": "survey"},
    "frequency weights": {"weights": "count", "weight_type": "frequency"},
    "cluster": {"cluster": "town"},
    "two-way cluster": {"cluster": ["town", "trade"]},
    "absorb": {"absorb": ["region"]},
    "absorbed unit": {"unit": "id", "absorb": ["id"]},
    "censored": {"censored": (-2.5, None)},
    "offset": {"offset": "exposure"},
    "trials": {"trials": "tries"},
    "instruments": {"instruments": "x ~ push"},
    "threads": {"threads": 1},
    "streamed": {"streamed": True},
}
RIVALS = [{"survey weights", "frequency weights"}, {"cluster", "two-way cluster"}, {"ar1", "free"}]


def sample_for(options):
    """Types are those of the units, and every option describes the truth."""
    rng = np.random.default_rng(3)
    n, unit = UNITS * PERIODS, np.arange(UNITS).repeat(PERIODS)
    x, v, z = rng.uniform(-2, 2, (3, n))
    data = pd.DataFrame({"x": x, "v": v, "z": z, "id": unit, "town": unit // 2})
    data["time"] = np.arange(n) % PERIODS
    of_units = {
        "w": rng.normal(size=UNITS),
        "survey": rng.uniform(0.5, 2, UNITS),
        "trade": rng.integers(150, size=UNITS),
    }
    data = data.assign(**{name: values[unit] for name, values in of_units.items()})
    data["count"], data["region"] = rng.integers(1, 3, n), rng.integers(4, size=n)
    data["exposure"], data["tries"] = rng.normal(0, 0.3, n), rng.integers(8, 16, n)
    data["push"] = x + np.random.default_rng(4).normal(size=n)
    index = np.where(rng.random(UNITS) < 0.4, 0.3, 2.3)[unit] * x + 0.5 * z
    index += np.where(rng.random(UNITS) < 0.5, -1, 1)[unit] * v * ("v" in options["random"])
    index += rng.normal(0, 0.3, UNITS)[unit] * z * ("within_type" in options)
    index += data.exposure * ("offset" in options)
    if "family" in options:
        tries = data.tries if options["trials"] == "tries" else options["trials"]
        return data.assign(y=rng.binomial(tries, 1 / (1 + np.exp(-index))))
    u = rng.normal(size=n) * np.where(rng.random(UNITS) < 0.7, 0.25, 0.8)[unit]
    return data.assign(y=np.maximum(index + u, -2.5 if "censored" in options else -np.inf))


def merged(estimator, names):
    options = {"random": ["x"], "intervals": "wald", **ESTIMATORS[estimator]}
    random, absorbed = ["x"], []
    for name in names:
        options |= CHOICES[name]
        random += CHOICES[name].get("random", [])
        absorbed += CHOICES[name].get("absorb", [])
    options["random"] = list(dict.fromkeys(random))
    if absorbed:
        options["absorb"] = absorbed
    if "v" in random and "start" in options:
        options["start"] = {"b_1_1": 0.5, "b_1_2": 2.0}
    return options


def refusal_of(options, is_streamed):
    random = [term for term in options["random"] if term != "Intercept"]
    keywords = {name: value for name, value in options.items() if name in KEYWORDS}
    if "instruments" in keywords:
        keywords["instruments"] = "push"
    checked = Options(len(random), "Intercept" in options["random"], **keywords)
    return capabilities.refusal(checked, [capabilities.STREAMED] * is_streamed)


def plain_fit(formula, data, options):
    """The fit, and the rows that it was given."""
    options = dict(options, intervals="wald")
    if "region" in options.get("absorb", ()):
        formula += " + C(region)"
        options["absorb"] = [name for name in options["absorb"] if name != "region"] or None
    if options.get("weight_type") == "frequency":
        data = data.loc[data.index.repeat(data["count"])]
        del options["weights"], options["weight_type"]
    return ccrm.fit(formula, data.sample(frac=1, random_state=0), **options), data


def check_pair(estimator, names, folder):
    options = merged(estimator, names)
    is_streamed = options.pop("streamed", False)
    data = source = sample_for(options)
    formula = "y ~ x + v + z" if "v" in options["random"] else "y ~ x + z"
    if is_streamed:
        data.to_csv(folder / "rows.csv", index=False)
        source = ccrm.scan(folder / "rows.csv")
    if reason := refusal_of(options, is_streamed):
        with pytest.raises(ccrm.SpecificationError) as caught:
            ccrm.fit(formula, source, **options)
        assert str(caught.value) == reason
        return
    result = ccrm.fit(formula, source, **options)
    plain, plain_rows = plain_fit(formula, data, options)

    labels = list(result.params.index)
    if "region" in options.get("absorb", ()):  # dummies count from the first region
        labels = [name for name in labels if name not in ("Intercept", "a_1", "a_2")]
    errors = plain.std_errors[labels]
    assert errors.notna().all()
    assert (abs(result.params[labels] - plain.params[labels]) <= 0.01 * errors + 1e-12).all()
    assert_allclose(result.std_errors[labels], errors, rtol=0.01, atol=1e-10)
    assert abs(result.mean[0] - 1.5) < 0.3

    result.save(folder / "fit.json")
    loaded = ccrm.load(folder / "fit.json")
    assert loaded.to_json() == result.to_json()
    assert_allclose(loaded.predict(data), plain.predict(data), atol=0.01)
    if result.method == "likelihood":
        posterior = plain.posterior(plain_rows).groupby(level=0).first()
        assert_allclose(loaded.posterior(data), posterior, atol=0.01)
    if result.method == "likelihood" and result.dependence == "none":
        assert_indices_are_those_of_the_estimates(record_of(result), data)


def assert_indices_are_those_of_the_estimates(record, data):
    rows = apply(record, data, {}, Needs(shares=True, scale=True)).rows
    implied = cells_of(record._replace(indices=implied_indices(record)), rows)
    for fitted, from_estimates in zip(cells_of(record, rows), implied, strict=True):
        assert_allclose(*np.broadcast_arrays(fitted, from_estimates), rtol=1e-7, atol=1e-7)


def test_every_option_is_among_the_choices():
    chosen = {name for choice in [*CHOICES.values(), *ESTIMATORS.values()] for name in choice}
    assert set(KEYWORDS) - chosen == {"K"}  # which every fit without types has
    assert tuple(ESTIMATORS) == capabilities.ESTIMATORS


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    "names", [pair for pair in combinations(CHOICES, 2) if set(pair) not in RIVALS], ids=" & ".join
)
def test_a_pair_is_refused_by_the_table_or_equals_its_plain_equivalent(
    estimator, names, tmp_path, monkeypatch
):
    monkeypatch.setattr("ccrm.data.files._CHUNK_CELLS", 15_000)
    check_pair(estimator, names, tmp_path)
