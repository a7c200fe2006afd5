"""The bootstrap likelihood-ratio test of one model against a larger one."""

from dataclasses import replace

import momentgen
from ccrm.data.periods import with_period
from ccrm.data.sample import Rows, Sample
from ccrm.estimators.effects.absorbing import without_effects
from ccrm.estimators.likelihood.estimate import find_maximum, model_for
from ccrm.estimators.likelihood.posing import posed
from ccrm.estimators.likelihood.reporting.record import Pilots
from ccrm.estimators.likelihood.search.search import net_of_normals
from ccrm.estimators.methods import for_columns
from ccrm.estimators.panels import as_dependent
from ccrm.options import INDEPENDENT, Options
from ccrm.progress import progress_bar
from ccrm.records import Record, TestResult
from ccrm.results.laws import Draw
from ccrm.results.prediction import simulated

from .designs import generator

# Drawing stops once this many statistics pass the observed one (Besag and Clifford, 1991).
_ENOUGH = 10


def _height(rows: Rows, options: Options) -> float:
    """The model chooses its own normals, and pays for them as in AIC."""
    sample, frame = posed(without_effects(rows, options), options)
    return net_of_normals(
        find_maximum(sample, frame, model_for(frame, options), options, Pilots()).best
    )


def _statistic(rows: Rows, null: Options, larger: Options) -> float:
    return max(0.0, 2 * (_height(rows, larger) - _height(rows, null)))


def _draw_of(options: Options) -> Draw | None:
    if isinstance(options.family, str):
        return momentgen.built_in_family(options.family).draw
    return None if options.family is None else options.family.draw


def _with_dependence_of(fit: Record, options: Options, rows: Sample) -> Options:
    kind = INDEPENDENT if fit.unit_covariance is None else fit.unit_covariance.kind
    return replace(for_columns(options, rows), dependence=kind)


def ratio_test(
    fit: Record, rows: Sample, null: Options, larger: Options, replications: int, seed: int,
    progress: bool | None,
) -> TestResult:  # fmt: skip
    """Outcomes are drawn from `fit`, the null's, for the regressors as they are."""
    null, larger = (_with_dependence_of(fit, own, rows) for own in (null, larger))
    rows = as_dependent(with_period(rows, null) if fit.layout.period is not None else rows, null)
    assert isinstance(rows, Rows)
    observed, above, K = _statistic(rows, null, larger), 0, null.spec.most
    name = f"K = {K}, against {K + 1}"
    draw = _draw_of(null)
    with progress_bar(replications, name, progress) as bar:
        for i in range(replications):
            drawn = simulated(fit, rows, generator(seed, i), draw)
            above += _statistic(drawn, null, larger) >= observed
            bar.update()
            if above == _ENOUGH:
                return TestResult(name, observed, above / (i + 1), 0)
    return TestResult(name, observed, (above + 1) / (replications + 1), 0)
