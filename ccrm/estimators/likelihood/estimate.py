"""The likelihood method, one call a step."""

from ccrm.data.sample import Sample
from ccrm.errors import DataError, IdentificationError
from ccrm.estimators.moments.optimal import fit_optimal
from ccrm.estimators.moments.paper import fit_gmm
from ccrm.options import Options
from ccrm.records import Record
from ccrm.sums.first_step import require_rows

from .evaluation.objective import Likelihood
from .model.common_blocks import Dummies
from .model.frame import Frame, frame_of
from .model.model import Model, blocks_for, model_of
from .reporting.record import Pilots, report
from .search.stages import Ascent, ascend
from .search.starts import starts_for


def fit_likelihood(sample: Sample, options: Options) -> Record:
    frame = frame_of(sample, options)
    model = model_for(frame, options)
    pilots = fit_pilots(sample, options)
    ascent = find_maximum(sample, frame, model, options, pilots)
    return report(sample, options, ascent, pilots)


def model_for(frame: Frame, options: Options) -> Model:
    """The user's model with one normal. It is refused if the rows are too few for it."""
    model = model_of(blocks_for(frame, options))
    require_rows(
        frame.spread, frame.layout, model.with_normals(options.normals or 1).n_parameters + 2
    )
    return model


def fit_pilots(sample: Sample, options: Options) -> Pilots:
    """The moment fits, where they describe the same model: for a start, the J test and a check."""
    if beyond := options.beyond_moments:
        return Pilots(reason=f"the moment conditions do not allow for {beyond[0]}")
    if not options.has_moments:
        return Pilots(
            reason="the moments of types are checked only for one slope and up to three types"
        )
    try:
        paper = fit_gmm(sample, options)
        return Pilots(paper.record(), fit_optimal(sample, paper, options.n_threads).record())
    except (IdentificationError, DataError) as error:
        if not options.given(["types", "unit", "normals"]):
            raise  # without these, the likelihood would rest on nothing more than the moments do
        if isinstance(error, IdentificationError):
            return Pilots(reason="the regressors take too few values for the moment conditions")
        return Pilots(reason="the rows or clusters are too few for the moment conditions")


def find_maximum(
    sample: Sample, frame: Frame, model: Model, options: Options, pilots: Pilots
) -> Ascent:
    """The whole search, from its starts to the last Newton step on all rows."""
    starts = starts_for(model.without(Dummies), frame, options, pilots.optimal, pilots.paper)
    return ascend(Likelihood(sample, frame, model, options.n_threads, options.normals), starts)
