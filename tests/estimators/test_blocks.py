"""A researcher's own block of parameters, written outside the package as CONTRIBUTING.md says."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from cases import assert_derivatives
from numpy.testing import assert_allclose
from scipy.stats import norm

import ccrm
from ccrm.api import job_for
from ccrm.estimators.likelihood.estimate import Pilots, find_maximum, fit_likelihood
from ccrm.estimators.likelihood.evaluation.objective import Likelihood
from ccrm.estimators.likelihood.model.block import Block
from ccrm.estimators.likelihood.model.frame import frame_of
from ccrm.estimators.likelihood.model.model import blocks_for, model_of
from ccrm.estimators.likelihood.model.user_units import labels_of, linearised, reported
from ccrm.sums.mixture import Entry
from ccrm.sums.parameter_terms import NORMAL_PRIOR, Term
from momentgen.runtime import MEAN, SCALE, WEIGHT


@dataclass(frozen=True)
class SlopeByType(Block):
    """A slope on x for each type, in one of its indices."""

    index: int
    column: int
    by_cell = True

    @property
    def size(self):
        return 2

    def entries(self):
        return [Entry(k, k, self.index, self.column) for k in range(2)]

    def labels(self, frame):
        return ["own_1", "own_2"]

    def in_user_units(self, fit):
        return fit[self] * fit.frame.slopes.to_user[0, 0]

    def penalty(self, typical_scale):
        return [Term(NORMAL_PRIOR, [0, 1], np.array([0.2, -0.2]))]


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z, high = rng.normal(0, 2, 4000), rng.normal(size=4000), rng.random(4000) < 0.6
    u = rng.normal(size=4000) * np.exp(np.where(high, 0.15, -0.1) * x)
    rows = np.arange(4000)
    y = np.where(high, 3, 1) * x + z + u
    return pd.DataFrame({"y": y, "x": x, "z": z, "unit": rows // 4, "g": rows % 30})


def with_own_block(data, index, **options):
    asked = {"formula": "y ~ x + z", "random": "x", "types": 2, "method": "likelihood"}
    job = job_for(asked | options)
    rows, options = job.sample(data), job.request.options
    frame = frame_of(rows, options)
    model = model_of([*blocks_for(frame, options), SlopeByType(index, frame.slopes.numbers[0])])
    return rows, frame, model, options


@pytest.mark.parametrize("index", [WEIGHT, MEAN, SCALE])
@pytest.mark.parametrize(
    "options",
    [{}, {"scale": "z", "scale_by_type": True}, {"unit": "unit"}, {"formula": "y ~ x + C(g)"}],
)
def test_its_derivatives_match_numerical_ones(data, index, options):
    rows, frame, model, _ = with_own_block(data[:400], index, **options)
    likelihood = Likelihood(rows, frame, model, threads=1)
    assert_derivatives(likelihood, model.with_normals(3), np.random.default_rng(1))


def test_it_is_estimated_sorted_and_reported(data):
    rows, frame, model, options = with_own_block(data, SCALE, normals=1)
    best = find_maximum(rows, frame, model, options, Pilots()).best
    found = dict(
        zip(
            labels_of(model, frame),
            linearised(reported, model, frame, best.theta).values,
            strict=True,
        )
    )
    assert_allclose(
        [found[k] for k in ("b_1", "b_2", "own_1", "own_2")], [1, 3, -0.1, 0.15], atol=0.05
    )

    sd = frame.sd * np.exp(best.theta[model.log_scales])
    density = 0
    for k in (1, 2):
        mean = found["Intercept"] + found[f"b_{k}"] * data.x + found["z"] * data.z
        density += found[f"pi_{k}"] * norm.pdf(
            data.y, mean, sd * np.exp(found[f"own_{k}"] * data.x)
        )
    assert_allclose(best.loglik - len(data) * np.log(frame.sd), np.log(density).sum())

    swapped = best.theta[
        np.concatenate(
            [
                place.start + block.reordering(np.array([1, 0]))
                for block, place in model.places.items()
            ]
        )
    ]
    assert not np.allclose(swapped, best.theta)
    assert_allclose(swapped[model.ascending(swapped)], best.theta)


def test_it_predicts_and_saves_with_no_further_edit(data, tmp_path):
    rows, frame, _, options = with_own_block(data, SCALE, normals=1)
    record = fit_likelihood(rows, options, lambda _: [SlopeByType(SCALE, frame.slopes.numbers[0])])
    ccrm.Result(record).save(tmp_path / "fit.json")
    result = ccrm.load(tmp_path / "fit.json")
    found, sd = result.params, np.sqrt(result.error_moments["sigma_2"])
    means = result.predict(data, by_type=True)
    scales = sd * np.exp(np.outer(data.x, found[["own_1", "own_2"]]))
    joint = result.shares * norm.pdf(data[["y"]], means, scales)
    assert_allclose(result.loglik, np.log(joint.sum(axis=1)).sum())
    assert_allclose(result.posterior(data), joint / joint.sum(axis=1)[:, None], atol=1e-9)
    assert "own_2" in str(result) and result.std_errors["own_2"] < 0.02
