"""Where a family's types may be no types, or its numbers no estimates."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ccrm.data.sample import Rows, trials_of
from ccrm.errors import quoted
from ccrm.estimators.assessment import BOUND
from ccrm.estimators.hypotheses import ratio_statistic
from ccrm.estimators.likelihood.evaluation.objective import Likelihood, Point
from ccrm.estimators.likelihood.model.cell_blocks import Coefficients
from ccrm.estimators.likelihood.model.frame import Frame
from ccrm.estimators.likelihood.search.stages import Ascent, on_stage
from ccrm.options import wider_family
from ccrm.records import Diagnostic, Record
from ccrm.sums.heaps import Support
from ccrm.sums.pieces import total
from momentgen.runtime import FamilyForm, built_in_form, evaluate

_NEARLY = 1 - 1e-9
_FLAT = 0.01  # the curvature in a working value that has run towards a bound
_WORKING_VALUES = (-8.0, 4.0)  # among which the wider family's one parameter is sought
_ROUGHLY = 0.2  # in that value

SEPARATED_TYPE = Diagnostic(
    "separated_type",
    "The likelihood is all but flat in a coefficient of one type, as when that type predicts its "
    "rows perfectly or holds only zeros. The types then have no standard errors. Fit fewer types, "
    "or make fewer terms random.",
)


def at_bounds(point: Point, frame: Frame) -> np.ndarray:
    """For each of the family's parameters, one if it has run to a bound, and else zero."""
    if frame.layout.family is None:
        return np.zeros(0)
    curvatures = -point.hessian.dense.diagonal()[point.model.places[point.model.component]]
    is_bounded = np.array([own.is_bounded for own in frame.layout.family.parameters], bool)
    return (is_bounded & (curvatures < _FLAT)).astype(float)


def has_separated_type(point: Point, frame: Frame, cov: np.ndarray) -> bool:
    """Whether a coefficient has run to its bound, or has a standard error that is wider.

    `cov` is that of theta. Intercepts count only by their gaps, since a control may leave the
    level of them all open.
    """
    model = point.model
    if frame.layout.family is None or model.n_cells == 1:
        return False
    gaps = np.eye(len(cov))
    if model.grid.intercept:
        intercepts = model.grid.places.intercepts
        gaps[intercepts, intercepts] -= model.probabilities(point.theta)
    gaps = gaps[model.coefficients]
    errors = np.sqrt(np.abs((gaps @ cov * gaps).sum(axis=1)))
    sizes = np.maximum(errors, np.abs(point.theta[model.coefficients]))
    return bool((sizes > _NEARLY * BOUND * model.block(Coefficients).reach(frame)).any())


def findings_of_family(record: Record, ascent: Ascent) -> Iterator[Diagnostic]:
    form, frame = record.layout.family, ascent.likelihood.frame
    assert form is not None and record.mixture is not None
    pairs = zip(form.parameters, record.mixture.at_bounds, strict=True)
    if names := [own.name for own, is_at_bound in pairs if is_at_bound]:
        yield Diagnostic(
            "parameter_at_bound",
            f"{quoted(names)} ran to a bound, where there is no standard error. The other "
            "estimates are those of the simpler family that holds there.",
        )
    if record.distribution.grid.n_cells == 1:
        return
    has_repeats = frame.n_units is not None and frame.n_units < frame.n
    if frame.spread.glimpse.support() is Support.BINARY and not has_repeats:
        yield Diagnostic(
            "binary_types",
            "Each 0/1 outcome is seen once, so types show only as a change in the shape of the "
            "link. They are barely identified, and rest on that link being right. Give unit, if "
            "rows share a type; or else report one type.",
        )
    wider = wider_family(form)
    if wider is not None and ascent.likelihood.effort.checks_itself:
        yield from _extra_spread(record, ascent, wider)


def _extra_spread(record: Record, ascent: Ascent, wider: str) -> Iterator[Diagnostic]:
    """By BIC on the search's first stage, against the wider family at the one-type coefficients."""
    from scipy.optimize import minimize_scalar

    assert record.mixture is not None
    stage, form = ascent.first_stage, built_in_form(wider)
    typed = ascent.best if stage is ascent.likelihood else stage.at(*on_stage(stage, ascent.best))

    def loss(working: float) -> float:
        return -total(stage.sample, _of_model, stage, form, working)

    found = minimize_scalar(loss, bounds=_WORKING_VALUES, options={"xatol": _ROUGHLY})
    gain = (typed.loglik + found.fun) * record.nobs / typed.nobs
    model = typed.model
    added = model.n_parameters - model.on_grid(model.grid.of_one_cell()).n_parameters - 1
    if ratio_statistic(gain, record.mixture.design_effect) < added * math.log(record.nobs):
        yield Diagnostic(
            "extra_spread",
            f'One type with family="{wider}" fits as well, by BIC. So these types may be no more '
            "than extra spread in one population. Run ccrm.compare with this family.",
        )


def _of_model(rows: Rows, stage: Likelihood, form: FamilyForm, working: float) -> float:
    """Its log-likelihood, without the part in the data alone, which the two families share."""
    frame = stage.frame
    rows = replace(frame.without_dummies(rows), dummies=None)
    intercept, *slopes = frame.least_squares.coefficients[: len(rows.columns)]
    index = rows.combine(np.r_[0.0, slopes]) + sum(rows.offset, intercept)
    variables = form.variables(
        rows.columns[0], index, trials_of(rows), form.from_working([working])
    )
    values = evaluate(form.of_model, variables)
    weighted = values if rows.weights is None else values * rows.weights
    return weighted.sum() * frame.least_squares.weight_factor
