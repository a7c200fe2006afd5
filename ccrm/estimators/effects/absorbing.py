"""A fit with fixed effects: they leave the rows before the method, and join its record after."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Grouping, Rows, Sample
from ccrm.errors import IdentificationError, quoted
from ccrm.estimators import diagnostics
from ccrm.options import Options
from ccrm.records import Diagnostic, Record
from ccrm.sums.effects import NetRows
from ccrm.sums.heaps import Glimpse, Support

from .groups import effects_under_moments, net_of_groups
from .lone_rows import LeftOut, in_use, informative
from .units import Panel, as_fit_of_panel, panel_of

_FEWEST_ROWS_PER_LEVEL = 10  # on average; with 5, a 5% test of a slope rejected 41% of the time


class Absorbed(NamedTuple):
    given: Rows  # those that say something of the slopes
    net: Panel | NetRows  # the same, as the methods take them
    left_out: LeftOut


def absorb(sample: Sample, options: Options) -> Absorbed:
    """The sample with its fixed effects taken out. Groups too small for the model are refused."""
    assert isinstance(sample, Rows)
    rows, left_out = informative(sample)
    if rows.layout.by_unit:
        return Absorbed(rows, panel_of(rows, options.n_threads), left_out)
    nobs = len(rows) if rows.frequencies is None else rows.frequencies.sum()
    size = nobs / sum(len(labels) for _, labels in rows.absorbed)
    grouped = rows
    if size < _FEWEST_ROWS_PER_LEVEL and not options.is_least_squares:
        raise IdentificationError(
            f"The levels of {quoted(rows.layout.absorbed)} have {size:.1f} rows on average, and "
            f"need {_FEWEST_ROWS_PER_LEVEL}. The noise in such small groups' effects would bias "
            "the fit, however many there are. If a group's rows share a type, name it as the unit "
            "too; or absorb larger groups. Least squares, which is K=1 with normals=1, is not "
            "affected."
        )
    if size < _FEWEST_ROWS_PER_LEVEL and rows.clusters is None:
        grouped = _with_small_groups_as_clusters(rows)
    return Absorbed(rows, net_of_groups(grouped, options.n_threads), left_out)


def without_effects(sample: Sample, options: Options) -> Sample:
    """The sample as the methods take it: a `Panel`, `NetRows`, or with no effects as it is."""
    has_effects = sample.layout.absorbed or sample.layout.by_unit
    return absorb(sample, options).net if has_effects else sample


def _with_small_groups_as_clusters(rows: Rows) -> Rows:
    """Each small level of the finest column is a cluster, and so is each other observation.

    Demeaning mixes the errors of a small group, so no factor makes robust errors by row right when
    the variance of u differs between rows. Totals by group are right (Stock and Watson, 2008).
    """
    layout = rows.layout._replace(clustered=True)
    if rows.frequencies is not None:
        repeated = rows.take(np.arange(len(rows)).repeat(rows.frequencies.astype(int)))
        rows = replace(repeated, weights=None)
    codes, labels = max(rows.absorbed, key=lambda grouping: len(grouping.labels))
    is_small = np.bincount(codes)[codes] < _FEWEST_ROWS_PER_LEVEL
    numbers = np.where(is_small, codes, len(labels) + np.arange(len(rows)))
    clusters = in_use(Grouping(numbers, np.arange(len(labels) + len(rows))))
    return replace(rows, layout=layout, clusters=clusters.codes, cluster_labels=clusters.labels)


def with_effects(record: Record, absorbed: Absorbed) -> Record:
    """The record of a fit to the net rows, as one of the rows that they came from."""
    given, net, left_out = absorbed
    findings = [*record.diagnostics, *diagnostics.separated_levels(left_out.separated)]
    if isinstance(net, Panel):
        record = as_fit_of_panel(record, net)
    else:
        record = record._replace(effects=record.effects or effects_under_moments(record, net))
        if record.spec.most > 1:
            levels = net.projection.n_levels
            findings += diagnostics.incidental_parameters(record.layout, record.nobs, levels)
        if net.layout.clustered and not given.layout.clustered:
            record = record._replace(layout=given.layout, clusters=None)
            findings.append(diagnostics.INTERCEPT_OF_SMALL_GROUPS)
    shape = Glimpse.of(given).shape()
    has_seen_heaps = isinstance(net, NetRows) and record.mixture is not None
    if not has_seen_heaps or shape.support is not Support.CONTINUOUS:
        findings = [f for f in findings if f.code not in diagnostics.OF_THE_OUTCOME]
        findings += diagnostics.outcome(shape, record.spec.most > 1)
    return record._replace(
        dropped=given.dropped + sum(left_out),
        singletons=left_out.singletons,
        separated=left_out.separated,
        diagnostics=_without_repeats(findings),
        gmm=record.gmm and with_effects(record.gmm, absorbed),
    )


def _without_repeats(findings: list[Diagnostic]) -> tuple[Diagnostic, ...]:
    """Of those that both the method and the effects give, the later one stays."""
    for code in ("small_groups", "levels_within_clusters"):
        for repeat in [finding for finding in findings if finding.code == code][:-1]:
            findings.remove(repeat)
    return tuple(findings)
