"""The likelihood method, one call a step."""

from ccrm.data.sample import Sample
from ccrm.errors import DataError, IdentificationError
from ccrm.estimators.moments.optimal import fit_optimal
from ccrm.estimators.moments.paper import fit_gmm
from ccrm.grid import INTERCEPT
from ccrm.options import Options
from ccrm.records import Record, extra_labels

from .frame import Frame, frame_of
from .report import Moments, report
from .search import Starts
from .shape import Shape, shape_of
from .stages import Ascent, Stages, ascend
from .starts import from_record, from_values, given_values, spread_start, with_normals

_FRAGILE_BELOW = 2000  # rows
_MOST_DEFAULT_STARTS = 30


def fit_likelihood(sample: Sample, options: Options) -> Record:
    frame = frame_of(sample, options)
    moments = moment_fits(sample, options)
    return report(sample, options, maximum(sample, options, frame, moments), moments)


def moment_fits(sample: Sample, options: Options) -> Moments:
    """They give a start, the J test and a check, where they describe the same model."""
    if given := options.given(["shares", "scale", "scale_by_type"]):
        return Moments(reason=f"the moment conditions do not allow for {given[0]}")
    if not options.has_moments:
        return Moments(
            reason="the moments of types are checked only for one slope and up to three types"
        )
    try:
        paper = fit_gmm(sample, options)
        return Moments(paper.record(), fit_optimal(sample, paper, options.n_threads).record())
    except (IdentificationError, DataError) as error:
        if not options.given(["types", "unit", "normals"]):
            raise
        cause = (
            "regressors take too few values"
            if isinstance(error, IdentificationError)
            else "rows or clusters are too few"
        )
        return Moments(reason=f"the {cause} for the moment conditions")


def _users_start(sample: Sample, options: Options, frame: Frame, shape: Shape) -> Starts:
    whole, layout, grid = shape_of(frame.model, 1), sample.layout, frame.model.grid
    labels = [
        *grid.table_labels(grid.whole),
        *grid.point_labels,
        *[INTERCEPT] * whole.common_intercept,
    ]
    labels += [*layout.controls, *extra_labels(layout, grid.types, options.scale_by_type)]
    values, record = given_values(options.start, labels), getattr(options.start, "_record", None)
    if record is not None:  # a new control had no effect in the earlier fit, or was random in it
        means = dict(zip(record.layout.random, options.start.mean, strict=True))
        values = {name: means.get(name, 0.0) for name in layout.controls} | values
    theta = from_values(whole, frame, labels, values)[: shape.size]
    if (
        record is None
        or record.mixture is None
        or options.normals not in (None, len(record.mixture.weights))
    ):
        return Starts([theta], [theta])
    return Starts(
        [theta], [theta], with_normals(shape, frame, theta, record.mixture), options.starts == 0
    )


def maximum(sample: Sample, options: Options, frame: Frame, moments: Moments) -> Ascent:
    stages = Stages.of(sample, frame, options)
    shape, given, pilot = shape_of(stages.likelihoods[0].model, 1), Starts([], []), moments.optimal
    if options.start is not None:
        given = _users_start(sample, options, frame, shape)
        if options.starts == 0:
            return ascend(stages, given)
    pilots = [pilot, moments.paper if pilot is None or pilot.diagnostics else None]
    chosen = [
        *given.first,
        *(from_record(shape, frame, r) for r in pilots if r and not any(r.distribution.collapsed)),
    ]
    count = default_starts(shape, pilot) if options.starts is None else options.starts
    count = min(count, 1) if shape.C == 1 else count
    retried = (3 if shape.model.grid.intercept else 1) * (shape.C > 1 and options.normals != 1)
    spread = [spread_start(shape, frame, i) for i in range(max(count, retried, not chosen))]
    return ascend(
        stages,
        given._replace(
            first=chosen + spread[:count] or spread[:1], again=spread[:retried] + chosen
        ),
    )


def default_starts(shape: Shape, pilot: Record | None) -> int:
    """None are needed beside a sound moment estimate of two points of one slope."""
    if shape.C == 1:
        return 0
    if shape.head == 4 and pilot is not None and pilot.nobs >= _FRAGILE_BELOW:
        return 3 * bool(pilot.diagnostics)
    free = shape.head - shape.logits.size + shape.C - 1
    return min(free + 2 * (shape.C - 2) * (1 + len(shape.model.grid.K)), _MOST_DEFAULT_STARTS)
