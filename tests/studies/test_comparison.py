"""Whether the types are real."""

import io
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cases import FORMULA
from numpy.testing import assert_allclose

import ccrm
from ccrm.studies.rivals import Kinds, Rival
from ccrm.studies.verdict import Standing, verdict_of

ONE = ccrm.Design([1.5], [1])
TYPES = ccrm.Design([1, 2], [0.4, 0.6], types=True, intercept=(0, 1))


def noise(rng, x):
    return rng.normal(size=len(x))


@pytest.mark.parametrize(
    ("design", "answer", "best"),
    [
        (ONE, False, "one slope"),
        (
            replace(ONE, u=lambda rng, x: noise(rng, x) + 0.5 * x[:, 0] * noise(rng, x)),
            False,
            "one slope, smooth spread by x",  # a normal slope: the variance is 1 + x^2 / 4
        ),
        (
            replace(ONE, u=lambda rng, x: np.exp(0.3 * x[:, 0]) * noise(rng, x)),
            False,
            "one slope, spread by x",
        ),
        (
            replace(ONE, u=lambda rng, x: noise(rng, x) + 0.15 * x[:, 0] ** 2),
            False,
            "one slope, curved mean",
        ),
        (ccrm.paper_design(), True, "the paper's categories"),
        (TYPES, True, "types with intercepts"),
    ],
)
def test_the_verdict(design, answer, best):
    data = ccrm.simulate(design, 5000)
    found = ccrm.compare(FORMULA, data, "x")
    assert found.supports_types is answer and found.best is found.results[best]
    assert found.verdict.startswith("The data support types" if answer else "The data do not")
    assert "ignore that it was chosen" in found.verdict and not found.failures
    assert found.best.predict(data).notna().all()
    assert_allclose(found.table["loglik"], [fit.loglik for fit in found.results.values()])


def test_it_says_when_it_cannot_tell(fits):
    table = pd.DataFrame({"types": [True, False], "sound": True, "criterion": [0, 4.0]}, ["a", "b"])
    standing = Standing(table, {"a": Rival(Kinds.TYPES), "b": Rival()}, fits["gmm"])
    assert verdict_of(standing).startswith("The data cannot tell")


def test_copied_rows_are_no_more_evidence_when_clustered():
    data = ccrm.simulate(TYPES, 1500)
    copied = data.loc[data.index.repeat(3)]
    once, clustered = (
        ccrm.compare("y ~ x", data, "x"),
        ccrm.compare("y ~ x", copied, "x", cluster=copied.index),
    )
    assert_allclose(clustered.results["one slope"]._record.mixture.design_effect, 3)
    row = clustered.table.loc["types with intercepts"]
    assert_allclose(row.criterion, -2 * row.loglik / 3 + row.parameters * np.log(1500))
    assert abs(row.loglik / 3 - once.table.loglik["types with intercepts"]) < 10


def test_levels_by_unit_are_not_taken_for_slopes():
    data = ccrm.simulate(replace(ONE, unit_size=5, gamma=()), 1500)
    data["y"] += np.random.default_rng(0).normal(size=300)[data.unit]
    found = ccrm.compare("y ~ x", data, "x", unit="unit")
    assert found.supports_types is False
    assert found.table.index[found.table.sound][0].startswith("one slope, levels")


def test_many_dummies_stay_in_the_mean_and_names_stay_text():
    data = ccrm.simulate(TYPES, 3000).rename(columns={"x": "years at $x$", "z1": "class"})
    found = ccrm.compare(
        "y ~ `years at $x$` + `class` + z2 + C(g)", data.assign(g=data.index % 60), "years at $x$"
    )
    assert found.supports_types is True and "'C(g)' entered only the mean" in found.verdict
    assert found.table["parameters"].max() < 100 and not found.failures
    assert [label.get_text() for label in found.plot().axes[0].get_yticklabels()] == list(
        found.table.index
    )
    ccrm.plot_types(found.best, data.assign(g=data.index % 60)).savefig(io.BytesIO())
    plt.close("all")


@pytest.mark.parametrize(
    "censor", [lambda y: y.clip(upper=y.quantile(0.8)), lambda y: 1.0 * (y > 0)]
)
def test_a_censored_outcome_is_not_taken_for_types(censor):
    data = ccrm.simulate(replace(ONE, u=noise), 2000)
    found = ccrm.compare(FORMULA, data.assign(y=censor(data.y)), "x")
    assert found.table["types"].iloc[0]
    assert found.supports_types is None and "censoring" in found.verdict


def test_too_many_types_are_refused_before_any_fit():
    with pytest.raises(ccrm.SpecificationError, match="limit of 8"):
        ccrm.compare(FORMULA, "no such file.csv", "x", K=9)
