"""The likelihood method, one call a step."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ccrm.data.sample import Rows, Sample
from ccrm.errors import CCRMError, DataError, IdentificationError
from ccrm.estimators.conditional.identification import identified_in
from ccrm.estimators.constraints import Equations, equations_for, equations_on, imposed_on
from ccrm.estimators.diagnostics import wild_rows
from ccrm.estimators.hypotheses import ratio_statistic, unavailable
from ccrm.estimators.intervals.choice import is_well_separated, with_intervals
from ccrm.estimators.moments.optimal import fit_optimal
from ccrm.estimators.moments.paper import fit_gmm
from ccrm.estimators.next_moment import with_next_moment
from ccrm.options import Options, Quadrature
from ccrm.records import Imposed, OneSlope, Record
from ccrm.sums.first_step import require_rows
from momentgen.runtime import MAX_INDEX_ORDER

from .evaluation.objective import Likelihood
from .model.block import Block
from .model.common_blocks import Dummies
from .model.frame import Frame, frame_of
from .model.model import Model, blocks_for, model_of
from .posing import posed
from .reporting.criterion import LikelihoodCriterion, allowance_for
from .reporting.homogeneity import Homogeneity
from .reporting.least_squares import least_squares
from .reporting.record import Pilots, report
from .search.constrained import constrained_ascent
from .search.outliers import has_wild_rows, tamed, with_wild_rows
from .search.stages import Ascent, ascend
from .search.starts import quadrature_starts, starts_for, with_spectral_start
from .search.subsamples import some_rows

_MOST_TAMINGS = 4  # rounds of setting wild rows aside, since the wildest hide the others


def fit_likelihood(
    given: Sample,
    options: Options,
    more_blocks: Callable[[Frame], list[Block]] | None = None,
    one_slope: OneSlope | None = None,
) -> Record:
    """The record of the fit. `more_blocks` gives any of a researcher's own, from the frame."""
    sample, frame = posed(given, options)
    if one_slope is not None:
        frame = replace(frame, own_origin=one_slope.serial)
    model = model_for(frame, options, [] if more_blocks is None else more_blocks(frame))
    if options.quadrature is not None:
        return _on_quadrature(sample, frame, model, options, options.quadrature)
    some = some_rows(sample, frame)
    if options.fixed_normals != 1 and has_wild_rows(some, frame):
        ascent, pilots = _around_wild_rows(sample, frame, model, options)
    else:
        pilots = fit_pilots(given, frame, options)
        ascent = find_maximum(sample, frame, model, options, pilots, some)
    record = report(sample, options, ascent, pilots._replace(one_slope=one_slope))
    equations = Equations.none(record)
    if options.is_constrained:
        equations = equations_for(record, options.equations, options.independent)
        free = LikelihoodCriterion(ascent, record, Equations.none(record))
        ascent = constrained_ascent(ascent, equations)
        tests = Homogeneity(record.homogeneity_tests, record.types_test)
        record = report(sample, options, ascent, pilots, tests=tests, equations=equations)
        record = _tested(LikelihoodCriterion(ascent, record, equations), free, options)
    means = frame.spread.mean[1 : 1 + options.p]
    criterion = partial(LikelihoodCriterion, ascent, record, equations)
    record = with_intervals(record, options.intervals, equations, means, criterion)
    if frame.layout.by_unit or pilots.findings:  # wild rows would swamp the next moment
        return record
    return with_next_moment(record, given, frame.least_squares, options)


def model_for(frame: Frame, options: Options, more_blocks: Sequence[Block] = ()) -> Model:
    """The user's model with one normal. It is refused if the rows are too few for it."""
    model = model_of([*blocks_for(frame, options), *more_blocks])
    needed = model.as_reported.with_normals(options.normals or 1).n_parameters + 2
    require_rows(frame.spread, frame.layout, needed)
    if (seen := round(frame.n - frame.censored.sum())) < needed:
        raise DataError(
            f"Only {seen} row(s) are not censored, and this model needs {needed}. Check the limits."
        )
    return model


def fit_pilots(sample: Sample, frame: Frame, options: Options) -> Pilots:
    """The moment fits, where they describe the same model: for a start, the J test and a check."""
    if beyond := options.beyond_moments:
        return Pilots(reason=f"the moment conditions do not allow for {beyond[0]}")
    if options.instruments is not None:
        return Pilots(reason='with instruments it is left to method="optimal"')
    if options.is_within:
        return Pilots(reason='the moments of differences are left to method="optimal"')
    if frame.layout.whole_units:
        return Pilots(reason="the moment conditions do not allow for dependent errors")
    if not options.has_moments:
        return Pilots(
            reason="the moments of types are checked only for one slope and up to three types"
        )
    try:
        paper = fit_gmm(sample, options, (frame.spread, frame.least_squares))
        return Pilots(paper.record(), fit_optimal(sample, paper, options.n_threads).record())
    except (IdentificationError, DataError) as error:
        if not options.given(["types", "unit", "normals"]):
            # Without these, the likelihood would rest on nothing more than the moments do.
            _require_a_table(sample, options, error)
        if isinstance(error, IdentificationError):
            return Pilots(reason="the regressors take too few values for the moment conditions")
        return Pilots(reason="the rows or clusters are too few for the moment conditions")


def _require_a_table(sample: Sample, options: Options, refusal: CCRMError) -> None:
    """Raise the paper's `refusal`, unless the regressors identify the joint table after all."""
    spec = options.spec
    if spec.p < 2 or spec.order > MAX_INDEX_ORDER or not isinstance(refusal, IdentificationError):
        raise refusal
    order = min(max(spec.order, spec.joint_order), MAX_INDEX_ORDER)
    known = identified_in(sample, replace(spec, order=order), options.n_threads)
    if not known.marginals:
        raise refusal
    if not known.table:
        raise IdentificationError(
            "The regressors' values identify each slope's law, but not the joint table that the "
            'likelihood needs, as when dummies are never one together. Use method="optimal".'
        ) from None


def find_maximum(
    sample: Sample, frame: Frame, model: Model, options: Options, pilots: Pilots,
    some: Rows | None = None,
) -> Ascent:  # fmt: skip
    """The whole search, from its starts to the last Newton step on all rows.

    `some` are `some_rows`, if those have been drawn already.
    """
    starts = starts_for(model.without(Dummies), frame, options, pilots.optimal, pilots.paper)
    some = some_rows(sample, frame) if some is None else some
    starts = with_spectral_start(starts, some, frame, options)
    return ascend(_likelihood(sample, frame, model, options), starts, some)


def _around_wild_rows(
    sample: Sample, frame: Frame, model: Model, options: Options
) -> tuple[Ascent, Pilots]:
    """The search without them, and then with. The pilots that come back hold only findings."""
    reason = "outliers swamp the moments"
    if (found := _without_wild_rows(sample, frame, options)) is None:
        pilots = Pilots(reason=reason, findings=(wild_rows(have_a_normal=False),))
        ascent = find_maximum(sample, frame, model, options, pilots)
        return ascent._replace(ties=ascent.ties._replace(band=0.0)), pilots
    *frames, tame_frame = found
    tame = tamed(sample, tuple(frames))
    if options.normals is not None:
        options = replace(options, normals=options.normals - 1)
    ascent = find_maximum(tame, tame_frame, model, options, fit_pilots(tame, tame_frame, options))
    ascent = with_wild_rows(ascent, sample, tuple(frames))
    whole = replace(ascent.likelihood, frame=frame)
    findings = (wild_rows(have_a_normal=True),)
    return ascent, Pilots(reason=reason, findings=findings, least_squares=least_squares(whole))


def _without_wild_rows(sample: Sample, frame: Frame, options: Options) -> list[Frame] | None:
    """The frame, then those without ever more rows until none is wild. None if that fails."""
    if frame.level_shares is not None:  # the effects would have to be absorbed again
        return None
    frames = [frame]
    for _ in range(_MOST_TAMINGS):
        tame = tamed(sample, tuple(frames))
        try:
            frames.append(frame_of(tame, options))
        except DataError:  # as when the outcome or a dummy varies only in those rows
            return None
        if frames[-1].spread.rows == frames[-2].spread.rows:
            return None
        if not has_wild_rows(some_rows(tame, frames[-1]), frames[-1]):
            return frames
    return None


def _likelihood(sample: Sample, frame: Frame, model: Model, options: Options) -> Likelihood:
    return Likelihood(
        sample, frame, model, options.n_threads, options.fixed_normals, effort=options.effort
    )


def _tested(
    constrained: LikelihoodCriterion, free: LikelihoodCriterion, options: Options
) -> Record:
    """The constrained record, with what was imposed and the statistics against the free fit."""
    record, equations = constrained.record, constrained.equations
    gain = least_gain = free.ascent.best.loglik - constrained.ascent.best.loglik
    if equations.concern_cells and not is_well_separated(free.record):
        least_gain += min([0.0, *(peak.rise for peak in constrained.peaks())]) / 2
        least_gain /= allowance_for(free.record)
    values = free.record.distribution.estimates.values
    excess = free.excess_variance_of(equations.tangent(values)[0], equations.gaps(values))
    statistics = ratio_statistic(gain, excess), ratio_statistic(least_gain, excess)
    imposed = imposed_on(free.record, equations, options.equations, *statistics)
    return _having(imposed, record)


def _on_quadrature(
    sample: Sample, frame: Frame, model: Model, options: Options, quadrature: Quadrature
) -> Record:
    """The fit of a continuous law. Its types are held to the points from the start, untested."""
    equations = equations_on(quadrature, model.grid)
    likelihood = _likelihood(sample, frame, model, options)
    ascent = ascend(likelihood.under(equations), quadrature_starts(model, frame, quadrature))
    reason = "the slopes are continuous"
    tests = Homogeneity((unavailable("the slope is constant", reason),) * options.p, None)
    record = report(
        sample, options, ascent, Pilots(reason=reason), tests=tests, equations=equations
    )
    imposed = Imposed(
        (quadrature.name,),
        independent=False,
        df=len(equations.rows),
        statistic=math.nan,
        least_statistic=math.nan,
        on_boundary=False,
        free_values=np.full_like(record.distribution.estimates.values, math.nan),
    )
    return _having(imposed, record)


def _having(imposed: Imposed, record: Record) -> Record:
    """The record with what was imposed, and so with fewer free parameters."""
    assert record.mixture is not None
    mixture = record.mixture._replace(
        n_parameters=record.mixture.n_parameters - imposed.df,
        lowest_bic=record.mixture.lowest_bic - imposed.df * math.log(record.nobs),
    )
    return record._replace(imposed=imposed, mixture=mixture, gmm=None)
