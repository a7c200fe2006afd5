"""The check that the cells' probabilities do not move with the random regressors."""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from ccrm.errors import quoted
from ccrm.estimators.hypotheses import ratio_statistic
from ccrm.estimators.likelihood.evaluation.objective import Likelihood, Point
from ccrm.estimators.likelihood.model.cell_blocks import ShareTerms
from ccrm.estimators.likelihood.model.model import Model, model_of
from ccrm.estimators.likelihood.search.maxima import climb
from ccrm.estimators.likelihood.search.newton import Goal
from ccrm.estimators.likelihood.search.search import with_cells_of
from ccrm.estimators.likelihood.search.stages import Ascent, on_stage
from ccrm.estimators.likelihood.search.starts import parted_by_terms
from ccrm.records import Diagnostic, Record

_LEVEL = 0.01
# Other maxima are sought where the J test does not vouch for the fit, or has too few rows to.
# A family has no J test, and no normals in which the misfit could hide.
_DOUBTFUL_J = 0.05
_FEW_ROWS = 1000
_MOST_PARAMETERS = 40  # of the shares: beyond this the check would cost more than the fit


def shares_follow_x(record: Record, ascent: Ascent) -> Iterator[Diagnostic]:
    """By the likelihood ratio against log odds that are linear in x, on the search's first stage.

    Where the cells are close, the larger model can also put them to other uses. So their parameters
    count among the degrees of freedom.
    """
    model, names = ascent.best.model, record.layout.random
    added = (model.n_cells - 1) * len(names)
    if model.shares_vary or record.layout.unit is not None or not 0 < added <= _MOST_PARAMETERS:
        return
    assert record.mixture is not None
    df, design_effect = added + model.by_cell.stop - 1, record.mixture.design_effect
    needed = chdtri(df, _LEVEL) / ratio_statistic(1.0, design_effect)
    is_vouched_for = record.j_test.pvalue > _DOUBTFUL_J or record.layout.family is not None
    is_doubtful = record.nobs < _FEW_ROWS or not is_vouched_for
    stage = ascent.first_stage
    null = ascent.best
    if ascent.first_stage is not ascent.likelihood:
        null = climb(stage, *on_stage(stage, null))
    if any(gain > needed for gain in _gains(stage, null, needed, is_doubtful)):
        yield Diagnostic(
            "shares_follow_x",
            f"The data reject shares that are the same at every value of {quoted(names, 4)}. These "
            f'estimates may then be far off. Fit types with shares="{" + ".join(names)}", or run '
            "ccrm.compare, since a curve or a changing spread can look the same.",
        )


def _gains(stage: Likelihood, null: Point, needed: float, is_doubtful: bool) -> Iterator[float]:
    """In the objective: from the null itself, then from cells that part along a regressor."""
    terms = ShareTerms(null.model.n_cells, stage.frame.slopes.numbers)
    model = model_of([*null.model.blocks, terms])
    theta = model.taking(null.model, null.theta)
    goal = Goal(null.objective + needed, far=math.inf, rest=1.0)
    yield climb(stage, model, theta, goal).objective - null.objective
    for parted in parted_by_terms(model.with_normals(1), stage.frame) if is_doubtful else ():
        alone = climb(stage, model.with_normals(1), _about_the_mean(parted, model, stage))
        yield alone.objective - null.objective
        if model.n_normals > 1 and not alone.is_collapsed:
            start = with_cells_of(alone.theta, model, theta)
            yield climb(stage, model, start, goal).objective - null.objective


def _about_the_mean(theta: np.ndarray, model: Model, stage: Likelihood) -> np.ndarray:
    """Random regressors need not be centred, as the terms of `shares` are."""
    frame = stage.frame
    means = (frame.spread.mean[1 : 1 + frame.layout.p] - frame.slopes.shift) @ frame.slopes.to_user
    theta[model.shares] -= theta[model.place(ShareTerms)].reshape(model.n_cells, -1) @ means
    return theta
