"""The likelihood over *draws*: the rows, or the units, that each draw one type independently.

A unit's density is a sum over cells, each a product over the unit's rows. So its derivatives come
from those of each cell's log density l_c, with posterior p_c, by the rule for any mixture:

    score = sum p_c l_c',    Hessian = sum p_c (l_c'' + l_c' l_c'^T) - score score^T.
"""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ccrm.data.sample import Rows, first_rows
from ccrm.estimators.likelihood.model.block import softmax
from ccrm.estimators.likelihood.model.model import Model
from ccrm.indices import ALL_CELLS
from ccrm.sums.mixture import Table
from ccrm.sums.pieces import combined
from momentgen.runtime import WEIGHT

from .passes import Evaluation, Sums, normaliser_of
from .scores import Scores


class Draws(NamedTuple):
    rows: Rows  # one row of each draw, with the draw's weight
    scores: Scores  # with no log weights normalised
    posterior: np.ndarray  # (cells, draws)
    sizes: np.ndarray | float  # the observations in each draw


def sums_over(rows: Rows, evaluation: Evaluation) -> Sums:
    """The log-likelihood of one piece of the data, with its derivatives.

    Log weights that are the same in every row are left for the caller to normalise.
    """
    if rows.units is None or evaluation.model.n_cells == 1:  # one cell has nothing to draw
        sums = evaluation.row_sums(rows)
    else:
        sums, draws = _over_units(rows, evaluation)
        rows = draws.rows
    if not evaluation.model.shares_vary:
        return sums
    normaliser = evaluation.normaliser(rows)
    _, parameters = normaliser_of(evaluation.model)
    sums.gradient[parameters] -= normaliser.gradient
    sums.hessian.dense[parameters[:, None], parameters] -= normaliser.hessian
    return sums._replace(value=sums.value - normaliser.value, scores=None)


def prior_totals(rows: Rows, evaluation: Evaluation) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's prior probability, summed over the draws; and its derivatives in theta."""
    model = evaluation.model
    normaliser = evaluation.normaliser(rows if rows.units is None else _units_and_repeats(rows)[0])
    derivatives = np.zeros((model.n_cells, model.size))
    derivatives[:, normaliser_of(model)[1]] = normaliser.hessian[model.shares]
    return normaliser.gradient[model.shares], derivatives


def draws_of(rows: Rows, evaluation: Evaluation) -> Draws:
    """The draws in these rows, each with its scores and its posterior."""
    if rows.units is not None:
        return _over_units(rows, evaluation)[1]
    per_row = evaluation.per_row(rows, evaluation.model.table)
    return Draws(rows, evaluation.with_dummies(rows, per_row.scores), per_row.posterior, 1.0)


@lru_cache(maxsize=256)
def _cell_tables(model: Model) -> list[Table]:
    """For each cell, the table of its density alone."""
    tables = []
    for cell in range(model.n_cells):
        own = [e for e in model.entries if e.index != WEIGHT and e.cell in (cell, ALL_CELLS)]
        entries = [e._replace(cell=0) if e.cell == cell else e for e in own]
        tables.append(Table.of(entries, 1, model.n_normals, model.component.kernel))
    return tables


def _units_and_repeats(rows: Rows) -> tuple[Rows, np.ndarray]:
    """One row of each unit, with the unit's weight; and how often each row occurs in its unit.

    A frequency repeats a row within its unit, but a survey weight is the whole unit's.
    """
    units = rows.take(first_rows(rows))
    if rows.weights is None or units.weights is None:
        return units, np.ones(len(rows))
    if rows.frequencies is None:
        return units, (rows.weights > 0).astype(float)
    return replace(units, weights=(units.weights > 0).astype(float)), rows.frequencies


def _over_units(rows: Rows, evaluation: Evaluation) -> tuple[Sums, Draws]:
    assert rows.units is not None
    model, codes = evaluation.model, rows.units
    units, repeats = _units_and_repeats(rows)
    row_weights, unit_weights = evaluation.weights(rows), evaluation.weights(units)
    columns = evaluation.frame.loader_of(model.weight_columns).apply(
        [*units.columns, *units.shares, *units.scale]
    )

    # Each cell's log weight plus its log density, for each unit.
    logs = np.zeros((model.n_cells, len(units)))
    for entry in model.weight_entries:
        logs[entry.cell] += evaluation.theta[entry.parameter] * columns[entry.column]
    for cell, table in enumerate(_cell_tables(model)):
        logs[cell] += np.bincount(
            codes, evaluation.log_densities(rows, table) * repeats, len(units)
        )
    posterior = softmax(logs)
    log_density = logs.max(axis=0) - np.log(posterior.max(axis=0))

    sums = unit_scores = products = None
    for cell, table in enumerate(_cell_tables(model)):
        cell_scores = None
        for span, part in evaluation.slices(rows):
            weights = row_weights[span] * posterior[cell, codes[span]]
            of_part, per_row = evaluation.sums(part, table, weights)
            scores = evaluation.with_dummies(part, per_row.scores)
            cell_scores = combined(
                cell_scores, scores.by_group(codes[span], len(units), repeats[span])
            )
            sums = combined(sums, of_part)
        assert cell_scores is not None and sums is not None
        for entry in (entry for entry in model.weight_entries if entry.cell == cell):
            cell_scores.dense[entry.parameter] += columns[entry.column]
            sums.gradient[entry.parameter] += (unit_weights * posterior[cell]) @ columns[
                entry.column
            ]
        products = combined(products, cell_scores.outer(unit_weights * posterior[cell]))
        unit_scores = combined(unit_scores, cell_scores.times(posterior[cell]))

    assert sums is not None and unit_scores is not None
    hessian = sums.hessian + products + unit_scores.outer(-unit_weights)
    draws = Draws(units, unit_scores, posterior, np.bincount(codes, repeats, len(units)))
    return sums._replace(value=unit_weights @ log_density, hessian=hessian), draws
