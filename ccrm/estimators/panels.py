"""What comes before and after a method where the rows fall into units or absorbed groups."""

from collections.abc import Callable
from dataclasses import replace

from ccrm.data.periods import with_period
from ccrm.data.sample import Rows, Sample
from ccrm.errors import SpecificationError
from ccrm.options import AR1, AUTO, FREE, INDEPENDENT, Options
from ccrm.records import OneSlope, Record

from .effects.absorbing import Absorbed, absorb, with_effects
from .effects.dynamics import findings_of_dynamics
from .effects.units import Panel

Estimator = Callable[[Sample, Options, OneSlope | None], Record]


def estimate_in_groups(
    method: Estimator, sample: Sample, options: Options, one_slope: OneSlope | None
) -> Record:
    """Find the period, fit one slope, take out any effects, fit, and put them back."""
    sample, panel = _with_any_period(sample, options), None
    is_likelihood = options.method == "likelihood"
    if sample.layout.period is None or not (is_likelihood or options.spec.most > 1):
        one_slope = None
    elif one_slope is None:
        panel = absorb(_by_unit(sample), options)
        one_slope = _one_slope(panel, options)
    if is_likelihood:
        kind = INDEPENDENT if one_slope is None else one_slope.dependence
        options = replace(options, dependence=kind)
        sample = as_dependent(sample, options)

    if sample.layout.by_unit or sample.layout.absorbed:
        absorbed = panel if panel and sample.layout.by_unit else absorb(sample, options)
        record = with_effects(method(absorbed.net, options, one_slope), absorbed)
    else:
        record = method(sample, options, one_slope)
    findings = list(record.diagnostics)
    if one_slope is not None and record.spec.most > 1 and not options.scale_by_type:
        findings += [one_slope.findings[n] for n in record.layout.random if n in one_slope.findings]
    if isinstance(sample, Rows) and sample.units is not None:
        findings += findings_of_dynamics(sample, record)
    return record._replace(diagnostics=tuple(findings))


def one_slope_of(sample: Sample, options: Options) -> OneSlope | None:
    """None unless the sample is a panel whose periods are known."""
    sample = _with_any_period(sample, options)
    if sample.layout.period is None:
        return None
    return _one_slope(absorb(_by_unit(sample), options), options)


def as_dependent(sample: Sample, options: Options) -> Sample:
    """The sample for the likelihood, once the kind of dependence is settled."""
    is_dependent = options.dependence in (AR1, FREE) or options.within_type is not None
    return _by_unit(sample) if is_dependent else sample


def _with_any_period(sample: Sample, options: Options) -> Sample:
    is_plain = options.is_least_squares and options.dependence == AUTO and options.period is None
    if options.family is None and not is_plain:  # least squares stays what it is, unless asked
        sample = with_period(sample, options)
    if options.dependence in (AR1, FREE) and sample.layout.period is None:
        raise SpecificationError(
            f'dependence="{options.dependence}" needs the periods. Give period.'
        )
    return sample


def _by_unit(sample: Sample) -> Rows:
    assert isinstance(sample, Rows)
    return replace(sample, layout=sample.layout._replace(whole_units=not sample.layout.within))


def _one_slope(absorbed: Absorbed, options: Options) -> OneSlope:
    from .likelihood.one_slope import fit_one_slope

    assert isinstance(absorbed.net, Panel)
    return fit_one_slope(absorbed.net, options)
