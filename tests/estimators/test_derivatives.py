"""The likelihood under every combination of options, against a plain one and its differences."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from cases import assert_derivatives
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import norm

import ccrm
from ccrm.api import job_for
from ccrm.estimators.likelihood.estimate import model_for
from ccrm.estimators.likelihood.evaluation.last_pass import last_pass
from ccrm.estimators.likelihood.evaluation.objective import Likelihood
from ccrm.estimators.likelihood.model.frame import frame_of
from ccrm.estimators.likelihood.reporting.estimates import Maximum
from ccrm.records import record_of

rng = np.random.default_rng(0)
UNIT = rng.integers(90, size=400)
DATA = pd.DataFrame(rng.normal(1, 2, (400, 5)), columns=["y", "x1", "x2", "z", "s"]).assign(
    unit=UNIT,
    w1=rng.normal(3, 1, 90)[UNIT],
    w2=UNIT % 2,
    g=np.arange(400) % 26,
    survey=rng.uniform(0.5, 2, 90)[UNIT],
    frequency=rng.integers(4, size=400),
)
GRIDS = {
    "one slope": {"random": "x1", "K": 1},
    "grid": {"random": ["x1", "x2"], "K": (2, 2)},
    "types": {"random": ["x1", "x2"], "types": 2},
    "intercepts": {"random": ["Intercept", "x1"], "types": 3},
}


def combinations(grid):
    typed = "types" in GRIDS[grid]
    choices = {
        "shares": [None, "w1 + w2"][: 1 + typed],
        "scale_by_type": [False, True][: 1 + typed],
        "scale": [None, "s + x1"],
        "unit": [None, "unit"],
        "weights": [None, "survey", "frequency"],
        "formula": ["y ~ x1 + x2 + z", "y ~ x1 + x2 + C(g)", "y ~ 0 + x1 + x2"][
            : 3 - (grid == "intercepts")
        ],
    }
    for values in product(*choices.values()):
        options = dict(zip(choices, values, strict=True))
        yield (
            GRIDS[grid]
            | options
            | {"method": "likelihood", "weight_type": options["weights"] or "survey"}
        )


def likelihood_of(options, normals):
    job = job_for(options)
    rows = job.sample(DATA)
    frame = frame_of(rows, job.request.options)
    return Likelihood(rows, frame, model_for(frame, job.request.options), 1, normals)


@pytest.mark.parametrize("grid", GRIDS)
def test_scores_and_hessians(grid):
    rng = np.random.default_rng(1)
    for options in combinations(grid):
        likelihood = likelihood_of(options, None)
        assert_derivatives(likelihood, likelihood.model.with_normals(2), rng, str(options))


def plain_logs(result, data):
    """Log prior, and log density given the type: a column for each type."""
    params, mixture, types = result.params, record_of(result).mixture, range(1, result.types + 1)
    logits = np.zeros((len(data), result.types))
    for k, term in product(types[1:], ["Intercept", "w1"]):
        logits[:, k - 1] += params[f"share_{k}[{term}]"] * data.get(term, 1.0)
    sd = np.sqrt(result.error_moments["sigma_2"])
    scale = np.outer(
        np.exp(params["scale[s1]"] * (data.s1 - data.s1.mean())),
        [params[f"u_sd_{k}"] / sd for k in types],
    )
    means = np.column_stack(
        [
            params[f"a_{k}"]
            + params[f"b_{k}"] * data.x
            + params["z1"] * data.z1
            + params["z2"] * data.z2
            for k in types
        ]
    )
    u = (data.y.to_numpy()[:, None] - means) / scale
    density = norm.pdf(u[..., None], mixture.means, mixture.scales) @ mixture.weights / scale
    return logits - logsumexp(logits, axis=1, keepdims=True), np.log(density), means


@pytest.mark.parametrize("unit", [None, "unit"])
def test_the_reported_parameters_give_the_reported_likelihood(unit):
    design = ccrm.Design(
        [1, 3], [0.4, 0.6], types=True, intercept=(0, 2), shares=[[0], [1]], scale=[0.3],
        type_scales=[1, 2], unit_size=3, u=lambda rng, x: rng.gamma(3, 0.5, len(x)) - 1.5,
    )  # fmt: skip
    data = ccrm.simulate(design, 3000).sample(frac=0.9, random_state=0)
    data = data.assign(w1=2 * data.w1 + 5, s1=data.s1 + 100)
    result = ccrm.fit(
        "y ~ x + z1 + z2", data, ["x", "Intercept"], types=2, method="likelihood", shares="w1",
        scale="s1", scale_by_type=True, unit=unit,
    )  # fmt: skip
    prior, density, means = plain_logs(result, data)
    assert_allclose(
        result.predict(data.drop(columns=["y", "unit"])), (np.exp(prior) * means).sum(1)
    )
    assert_allclose(result.residuals(data, by_type=True), data.y.to_numpy()[:, None] - means)
    draws = data.unit.to_numpy() if unit else np.arange(len(data))
    prior = pd.DataFrame(prior).groupby(draws).first()
    joint = prior + pd.DataFrame(density).groupby(draws).sum()
    posterior = np.exp(joint - logsumexp(joint, axis=1, keepdims=True))
    assert len(record_of(result).mixture.weights) > 1
    assert_allclose(result.loglik, logsumexp(joint, axis=1).sum())
    assert_allclose(result.posterior(data), posterior.loc[draws])
    assert (result.classify(data).to_numpy() == posterior.loc[draws].to_numpy().argmax(1) + 1).all()
    assert_allclose(result.entropy, 1 + (posterior * np.log2(posterior)).sum(axis=1).mean())
    assert_allclose(result.shares, np.exp(prior).mean())
    effect = np.exp(prior.sum(axis=1)).mean() * result.params["share_2[w1]"]
    assert_allclose(result.share_effects["w1"], [-effect, effect])
    assert_allclose(
        result.ols, np.linalg.lstsq(data.assign(one=1)[["one", "x", "z1", "z2"]], data.y)[0]
    )
    same = ccrm.fit("y ~ x + z1 + z2", data, "x", K=1, cluster=unit)
    assert_allclose(result.ols_se, same.ols_se, rtol=1e-8)


@pytest.mark.parametrize("report", [Maximum.estimates, Maximum.share_effects])
@pytest.mark.parametrize("by_type", [False, True])
def test_the_delta_method_of_what_is_reported(report, by_type):
    options = {
        "formula": "y ~ x1 + z",
        "method": "likelihood",
        "shares": "w1 + w2",
        "scale_by_type": by_type,
    }
    likelihood = likelihood_of(GRIDS["intercepts"] | options, None)
    model, frame = likelihood.model.with_normals(2), likelihood.frame
    theta, direction = np.random.default_rng(2).normal(0, 0.4, (2, model.size))

    def reported(point):
        average = last_pass(likelihood, likelihood.at(model, point)._replace(theta=point)).average
        average = average._replace(sampling_cov=0 * average.sampling_cov)
        return report(Maximum(model, frame, point, np.outer(direction, direction), average))

    change = (
        reported(theta + 1e-6 * direction).values - reported(theta - 1e-6 * direction).values
    ) / 2e-6
    assert_allclose(reported(theta).cov, np.outer(change, change), rtol=1e-5, atol=1e-8)
