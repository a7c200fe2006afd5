"""A fit with fixed effects: they leave the rows before the method, and join its record after."""

from ccrm.data.sample import Rows, Sample
from ccrm.errors import IdentificationError, quoted
from ccrm.estimators import diagnostics
from ccrm.options import Options
from ccrm.records import Diagnostic, Record
from ccrm.sums.effects import NetRows
from ccrm.sums.heaps import Glimpse

from .groups import labelled_effects, net_of_groups
from .units import Panel, as_fit_of_panel, panel_of

_FEWEST_ROWS_PER_LEVEL = 10  # on average; with 5, a 5% test of a slope rejected 41% of the time


def without_effects(sample: Sample, options: Options) -> Sample:
    """The sample as the methods take it: a `Panel`, `NetRows`, or with no effects as it is."""
    if options.absorb is None:
        return sample
    assert isinstance(sample, Rows)
    if options.is_within:
        return panel_of(sample, options.n_threads)
    rows = net_of_groups(sample, options.n_threads)
    if not options.is_least_squares:
        _require_large_groups(rows)
    return rows


def _require_large_groups(rows: NetRows) -> None:
    nobs = len(rows) if rows.frequencies is None else rows.frequencies.sum()
    if (size := nobs / rows.projection.n_levels) < _FEWEST_ROWS_PER_LEVEL:
        raise IdentificationError(
            f"The levels of {quoted(rows.layout.absorbed)} have {size:.1f} rows on average, and "
            f"need {_FEWEST_ROWS_PER_LEVEL}. The noise in such small groups' effects would bias "
            "the fit, however many there are. If a group's rows share a type, name it as the unit "
            "too; or absorb larger groups. Least squares, which is K=1 with normals=1, is not "
            "affected."
        )


def with_effects(record: Record, net: Sample, sample: Sample) -> Record:
    """The record of a fit to the `net` rows, as one of the `sample` that they came from."""
    if not isinstance(net, Panel | NetRows):
        return record
    assert isinstance(sample, Rows)
    findings = [*record.diagnostics]
    if isinstance(net, Panel):
        record = as_fit_of_panel(record, net)
    else:
        record = record._replace(effects=record.effects or labelled_effects(net, net.effects))
        if record.spec.most > 1:
            levels = net.projection.n_levels
            findings += diagnostics.incidental_parameters(record.layout, record.nobs, levels)
    if isinstance(net, Panel) or record.mixture is None:  # the method never saw the outcome itself
        findings = [finding for finding in findings if finding.code != "heaped_outcome"]
        findings += diagnostics.heaped_outcome(Glimpse.of(sample).heap())
    gmm = record.gmm and with_effects(record.gmm, net, sample)
    return record._replace(diagnostics=_one_of_small_groups(findings), gmm=gmm)


def _one_of_small_groups(findings: list[Diagnostic]) -> tuple[Diagnostic, ...]:
    repeats = [finding for finding in findings if finding.code == "small_groups"][:-1]
    for repeat in repeats:
        findings.remove(repeat)
    return tuple(findings)
