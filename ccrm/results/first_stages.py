"""A fit's first stages: their residuals on any rows, and the test of exogeneity."""

from dataclasses import replace

import numpy as np

from ccrm.data.sample import Rows, residual_name
from ccrm.estimators.hypotheses import unavailable, wald
from ccrm.records import Record, TestResult, odds_labels

from . import vectors


def with_first_stages(record: Record, rows: Rows) -> Rows:
    """From the rows as they are read to those that the fit's model takes."""
    if not record.first_stages:
        return rows
    from ccrm.estimators.control_function import columns_by_name, with_residuals

    from .cells import cell_means

    by_name, residuals = columns_by_name(rows), []
    for stage, _ in record.first_stages:
        columns = [by_name[name] for name in stage.layout.names]
        own = Rows(stage.layout, columns, absorbed=rows.absorbed)
        residuals.append(columns[0] - cell_means(stage, own)[0])
    return replace(with_residuals(rows, residuals), instruments=())


def exogeneity_test(record: Record) -> TestResult:
    """That the first stages' residuals move neither the outcome nor any shares."""
    null = "the instrumented regressors are exogenous"
    if not record.first_stages:
        return unavailable(null, "the fit had no instruments")
    names = list(map(residual_name, record.layout.endogenous))
    in_shares = [name for name in names if name in record.layout.share_terms]
    names += odds_labels(record.spec.types, in_shares, intercepts=False)
    labels, estimates = vectors.parameters(record)
    return wald(null, *estimates.part(np.array([labels.index(name) for name in names])))
