"""Against the authors' R package, and against a row-by-row implementation."""

import json

import numpy as np
import pandas as pd
import pytest
from cases import DATA, fit
from numpy.testing import assert_allclose
from plain import PlainGMM

import ccrm

CASES = json.loads((DATA / "estimates.json").read_text())
WITH_MOMENTS = [case for case in CASES if "moments" in case]
# On these samples the R package's moment stage stops short of its own minimum.
STALLED = ("sim_catu", "sim_high", "sim_low")


def name(case):
    return f"{case['data']}-S{case['S']}"


def run(case, census):
    data = census if case["data"].startswith("wooldridge") else DATA / case["data"]
    return ccrm.fit(case["formula"], data, case["random"], K=case["K"], S=case["S"])


@pytest.mark.parametrize("case", CASES, ids=name)
def test_distribution_and_controls(case, census):
    result = run(case, census)
    theta = np.r_[result.marginals[0][:-1], result.support[0]]
    errors = np.r_[result.marginals_se[0][:-1], result.support_se[0]]
    assert (np.abs(theta - case["theta"]) <= case["tolerance_in_se"] * errors).all()
    assert_allclose(result.gamma, case["gamma"], rtol=1e-7)
    assert_allclose(result.gamma_se, case["gamma_se"], rtol=1e-6)
    if "theta_se" in case:
        assert_allclose(errors, case["theta_se"], rtol=0.01)
        assert_allclose(result.moments_se, case["moments_se"], rtol=0.01)


@pytest.mark.parametrize(
    "case", [c for c in WITH_MOMENTS if not c["data"].startswith(STALLED)], ids=name
)
def test_moments(case, census):
    result = run(case, census)
    assert (
        (result.moments - case["moments"]).abs() <= case["tolerance_in_se"] * result.moments_se
    ).all()


@pytest.mark.parametrize(
    "case", [c for c in WITH_MOMENTS if c["data"].startswith(STALLED)], ids=name
)
def test_moments_where_the_reference_is_not_at_its_minimum(case, census):
    """Both stages minimise one objective, so their minima have the same moments.

    The reference's two stages disagree. Ours match its second, and beat its first.
    """
    result, (pi, low, high) = run(case, census), case["theta"]
    implied = [pi * low**r + (1 - pi) * high**r for r in (1, 2, 3)]
    assert ((result.moments - implied).abs() <= case["tolerance_in_se"] * result.moments_se).all()

    data = pd.read_csv(DATA / case["data"])
    plain = PlainGMM(data.y.to_numpy(), data.x.to_numpy(), data[["z1", "z2"]].to_numpy(), case["S"])
    theta = plain.fit(2)

    def objective(moments):
        return plain.minimise(theta[3:], plain.whitener(theta), lambda s: np.r_[moments, s])[1]

    assert objective(result.moments.to_numpy()) < objective(case["moments"]) - 0.05


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("clustered", [False, True])
def test_against_row_by_row(sample, weighted, clustered):
    rng = np.random.default_rng(0)
    weights = rng.uniform(0.5, 3, len(sample)) if weighted else None
    cluster = rng.integers(300, size=len(sample)) if clustered else None
    result = fit(sample, weights=weights, cluster=cluster)
    y, x, z = sample.y.to_numpy(), sample.x.to_numpy(), sample[["z1", "z2"]].to_numpy()
    plain = PlainGMM(y, x, z, 4, weights, cluster)

    theta = plain.fit(2)
    assert_allclose(result.moments, theta[:3], rtol=1e-6)
    assert_allclose(result.moments_se, np.sqrt(np.diag(plain.inference(theta)[0]))[:3], rtol=1e-5)

    theta = plain.fit(4)
    cov, j = plain.inference(theta)
    variance = theta[1] - theta[0] ** 2
    gradient = np.array([-2 * theta[0], 1]) / (2 * variance**0.5)
    assert_allclose([result.mean[0], result.sd[0]], [theta[0], variance**0.5], rtol=1e-6)
    assert_allclose(result.sd_se[0] ** 2, gradient @ cov[:2, :2] @ gradient, rtol=1e-5)
    assert_allclose(result.error_moments["sigma_2"], theta[4] - theta[3] ** 2, rtol=1e-6)
    assert_allclose(result.j_test.stat, j, rtol=1e-4)
    assert result.j_test.df == 3
