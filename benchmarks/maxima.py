"""Whether the likelihood's search finds the maximum, and whether its stages cost accuracy."""

from dataclasses import replace
from functools import partial
from itertools import product
from unittest import mock

import numpy as np
from cases import ERRORS, far_from_zero, main, repeat
from scipy.stats import norm

import ccrm
from ccrm.estimators.likelihood.search.restricted import Gain
from ccrm.studies.designs import generator


def _shortfall(design: ccrm.Design, replication: int) -> list:
    y, x, z = design._draw(5000, generator(0, replication))[:3]
    errors = (y - design.intercept - z @ design.gamma)[:, None] - x @ np.transpose(
        list(product(*design.support))
    )
    fit = ccrm.fit_arrays(y, x, z, method="likelihood", intervals="wald", threads=1)
    at_truth = np.log(norm.pdf(errors) @ design.probabilities.ravel()).sum()
    denies = any(finding.code == "no_heterogeneity" for finding in fit.diagnostics)
    return [float(at_truth - fit.loglik), denies, fit.j_test.pvalue < 0.05, len(fit.maxima) > 1]


def two_slopes() -> None:
    for mean in (0, 2, 3, 5, (10, 5)):
        below, denies, rejects, others = np.transpose(
            repeat(partial(_shortfall, far_from_zero(mean)), 200)
        )
        print(
            f"mean {mean}: {(below > 1).sum()} of 200 more than 1 below the truth (at worst "
            f"{below.max():.1f}); {denies.sum():.0f} deny heterogeneity; J rejects "
            f"{rejects.mean():.1%}; {others.mean():.0%} report another maximum",
            flush=True,
        )


def constant_slope() -> None:
    constant = ccrm.paper_design(distribution="constant")
    designs = {
        "baseline": constant,
        "skewed u, x of mean 3": replace(
            constant, u=ERRORS["skewed"], x=lambda rng, n: rng.normal(3, 1, n)
        ),
    }
    for name, design in designs.items():
        run = ccrm.montecarlo(design, 5000, 400, K=2, method="likelihood")
        print(
            f"{name}: heterogeneity claimed {run.rejection_rates()['homogeneity_test']:.1%}",
            flush=True,
        )


def _staged_and_full(design: ccrm.Design, replication: int) -> list:
    arrays, chosen = design._draw(10**6, generator(0, replication))[:3], ["pi_1", "b_1", "b_2"]
    staged = ccrm.fit_arrays(*arrays, method="likelihood", threads=1)
    # The test of one slope plays no part in the estimates, and would double the time.
    with (
        mock.patch("ccrm.estimators.likelihood.search.subsamples.FIRST_ROWS", 10**9),
        mock.patch("ccrm.estimators.likelihood.search.stages.binned", return_value=None),
        mock.patch(
            "ccrm.estimators.likelihood.reporting.homogeneity.gain_over", return_value=Gain(1e3, 2)
        ),
    ):
        full = ccrm.fit_arrays(*arrays, method="likelihood", threads=1)
    return [part[chosen].tolist() for part in (staged.params, full.params, staged.std_errors)]


def stages() -> None:
    baseline = ccrm.paper_design()
    designs = {
        "baseline": baseline,
        "categorical u": ccrm.paper_design("categorical_u"),
        "skewed u": replace(baseline, u=ERRORS["skewed"]),
    }
    for name, design in designs.items():
        staged, full, errors = np.swapaxes(repeat(partial(_staged_and_full, design), 50), 0, 1)
        gaps = staged - [0.5, 1, 2]
        ratio = np.sqrt((gaps**2).mean(axis=0) / ((full - [0.5, 1, 2]) ** 2).mean(axis=0))
        print(
            f"{name}: RMSE over the full search's {ratio.round(3)}; at most "
            f"{np.abs(gaps / errors).max():.2f} standard errors from the truth, and "
            f"{np.abs((staged - full) / errors).max():.2f} from the full search; bias "
            f"{(gaps / errors).mean(axis=0).round(1)} standard errors",
            flush=True,
        )


if __name__ == "__main__":
    main(two_slopes, constant_slope, stages)
