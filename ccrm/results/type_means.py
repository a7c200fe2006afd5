"""Who is in each type: the types' means of variables that the model does not use.

Such a variable a has the mean f(x) + d_k(x) in type k, where f is any function and each gap d_k is
linear in the random regressors and the terms of the shares. If a says nothing more of u, then its
mean given the outcome too is f + sum p_k d_k, with p the posterior. So a regression on the
posterior less the prior gives the gaps. With no regressors this is the estimator of Bolck, Croon
and Hagenaars (2004). The first fit's error is carried by its scores, as in Bakk and Kuha (2018).
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ccrm.data import frames
from ccrm.data.labels import cluster_codes, crossed_codes, is_missing, labels
from ccrm.data.new_rows import table_for
from ccrm.data.sample import MOST_TERMS, Grouping, Rows, first_rows
from ccrm.errors import DataError, SpecificationError
from ccrm.estimates import Estimates
from ccrm.estimators.hypotheses import wald
from ccrm.options import several_columns
from ccrm.records import Diagnostic, Record, TestResult
from ccrm.sums.clusters import ClusterTotals, indicator

from .cells import common_part
from .display import Blocks, Displayed, Heading, Row, Summary, Text
from .influence import Chances, chances_of, neighbours
from .prediction import with_outcomes
from .summary import findings, number

ASSUMED = "They take each variable to be unrelated to u, given the type and the regressors."
_REDUNDANT = 1e-9  # of the largest eigenvalue of a matrix of correlations
_FEWEST_ROWS = 20


@dataclass(frozen=True, eq=False, repr=False)
class TypeMeans(Displayed):
    """`means` and `std_errors` have a row for each variable or level, and a column for each type.

    `tests` has, for each variable, that its mean or its levels' shares are the same in all types.
    `diagnostics` are those of the fit.
    """

    means: pd.DataFrame
    std_errors: pd.DataFrame
    tests: dict[str, TestResult]
    diagnostics: tuple[Diagnostic, ...]
    _variables: tuple[str, ...]  # that of each row

    def summary(self) -> Summary:
        rows: list[Row] = []
        for (name, means), errors, pvalue in zip(
            self.means.iterrows(), self.std_errors.to_numpy(), pvalues_by_row(self), strict=True
        ):
            rows.append((str(name), [*map(number, means), pvalue]))
            rows.append(("", [f"({number(error)})" for error in errors]))
        headings = [*(f"Type {k}" for k in self.means.columns), "p, equal"]
        return Summary.of(
            [
                Heading("Means by type, corrected for misclassification"),
                Blocks(headings, {"Means (standard errors)": rows}),
                Text(["", ASSUMED]),
                *([findings(self.diagnostics)] if self.diagnostics else []),
            ]
        )


def pvalues_by_row(found: TypeMeans) -> list[str]:
    """As text, in each variable's first row."""
    names = found._variables
    return [
        f"{found.tests[name].pvalue:.3f}".replace("nan", "n/a") if name not in names[:j] else ""
        for j, name in enumerate(names)
    ]


class _Variable(NamedTuple):
    name: str
    labels: list[str]
    values: np.ndarray  # (labels, rows), which are zero where it is missing
    weights: np.ndarray  # likewise


def type_means(record: Record, data: Any, columns: Any, given: Mapping[str, Any]) -> TypeMeans:
    """`given` may hold `weights` and `cluster`, and whatever `posterior` takes."""
    if record.distribution.grid.n_cells == 1 or any(record.distribution.collapsed):
        raise SpecificationError("This fit has no distinct types to describe. See its summary.")
    table = None if data is None else table_for(record.layout, data)
    rows, positions, length = _fitted_rows(record, table, dict(given))
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    of_draws = weights
    if rows.units is not None:  # each unit counts once, as it does in the shares
        counts = np.ones(len(rows)) if rows.frequencies is None else rows.frequencies
        weights = weights / np.bincount(rows.units, counts)[rows.units]
        of_draws = np.ones(len(rows.unit_labels))
        if rows.frequencies is None and rows.weights is not None:
            of_draws = rows.weights[first_rows(rows)]
    named = _columns(table, columns, length)
    variables = [_variable(name, own.iloc[positions], weights) for name, own in named.items()]

    terms, chances = _terms(rows), chances_of(record, rows)
    found = [_Means(variable, terms, chances) for variable in variables]
    scores, changes = [], []
    for neighbour in neighbours(record, len(rows.columns)):
        moved = chances_of(neighbour, rows)
        scores.append(moved.log_density - chances.log_density)
        changes.append([_Means(own.variable, terms, moved).means - own.means for own in found])
    errors_of_fit = _inverse(np.array(scores) * of_draws @ np.transpose(scores)) @ scores * of_draws

    estimates = []
    for j, own in enumerate(found):
        influence = own.influence()
        from_fit = np.array([change[j].ravel() for change in changes]).T @ errors_of_fit
        influence[:, slice(None) if rows.units is None else first_rows(rows)] += from_fit
        estimates.append(Estimates(own.means.ravel(), _variance(influence, rows)))
    return _collected(record, variables, estimates)


class _Means:
    """Those of one variable under one fit, as (levels, cells)."""

    def __init__(self, variable: _Variable, terms: np.ndarray, chances: Chances) -> None:
        self.variable, self.terms = variable, terms
        self.posteriors, weights = chances.posteriors, variable.weights
        surprises = (self.posteriors - chances.priors)[1:]
        self.design = np.vstack([terms, *(own * terms for own in surprises)])
        self.inverse = _inverse(self.design * weights @ self.design.T)
        self.coefficients = variable.values * weights @ self.design.T @ self.inverse

        # A row's value as it would be in each type: its own, with that type's gap for the expected.
        slopes = self.coefficients.reshape(len(variable.values), -1, len(terms))
        gaps = np.pad(slopes[:, 1:] @ terms, [(0, 0), (1, 0), (0, 0)])
        expected = (gaps * self.posteriors).sum(axis=1)
        self.in_each = (variable.values - expected)[:, None] + gaps
        self.shares = self.posteriors * weights / (self.posteriors @ weights)[:, None]
        self.means = (self.in_each * self.shares).sum(axis=2)

    def influence(self) -> np.ndarray:
        """(levels * cells, rows): each row's part in their error, if the fit were exact."""
        values, n_cells = self.variable.values, len(self.posteriors)
        in_gaps = np.zeros((n_cells, n_cells, len(self.terms)))
        for k, shares in enumerate(self.shares):
            in_gaps[k, 1:] = (
                shares * (np.eye(n_cells)[k, 1:, None] - self.posteriors[1:])
            ) @ self.terms.T
        pulls = in_gaps.reshape(n_cells, -1) @ self.inverse @ self.design * self.variable.weights
        residuals = values - self.coefficients @ self.design
        direct = (self.in_each - self.means[..., None]) * self.shares
        return (direct + residuals[:, None] * pulls).reshape(-1, values.shape[1])


def _inverse(products: np.ndarray) -> np.ndarray:
    """A generalised one, which does not depend on the columns' units."""
    sizes = np.sqrt(products.diagonal())
    sizes = np.where(sizes > 0, sizes, np.inf)
    scale = np.outer(sizes, sizes)
    return np.linalg.pinv(products / scale, _REDUNDANT, hermitian=True) / scale


def _terms(rows: Rows) -> np.ndarray:
    """One, then the centred columns in which the gaps are linear."""
    columns = [*rows.columns[1 : 1 + rows.layout.p], *rows.shares]
    return np.array([np.ones(len(rows)), *(column - column.mean() for column in columns)])


def _variance(influence: np.ndarray, rows: Rows) -> np.ndarray:
    if rows.clusters is None:
        each = influence if rows.frequencies is None else influence / rows.frequencies
        return influence @ each.T
    totals = indicator(rows.clusters, len(rows.cluster_labels)) @ influence.T
    cov = ClusterTotals(rows.cluster_labels, totals).variance(
        lambda own, sign: sign * own.dense.T @ own.dense
    )
    values, axes = np.linalg.eigh(cov)  # two ways can make it negative
    return axes * values.clip(0) @ axes.T


def _collected(record: Record, variables: list[_Variable], found: list[Estimates]) -> TypeMeans:
    cells = record.distribution.grid.cell_labels
    index = pd.Index([label for own in variables for label in own.labels], name="variable")

    def table(parts: list[np.ndarray]) -> pd.DataFrame:
        values = np.concatenate(parts).reshape(-1, len(cells))
        return pd.DataFrame(values, index, pd.Index(cells, name="type"))

    tests = {}
    for variable, (values, cov) in zip(variables, found, strict=True):
        levels = np.eye(len(variable.labels))[:-1]  # a factor's last follows from the others
        gaps = np.kron(levels if len(levels) else 1.0, np.diff(np.eye(len(cells)), axis=0))
        null = f"{variable.name!r} has the same mean in all types"
        tests[variable.name] = wald(null, gaps @ values, gaps @ cov @ gaps.T)
    return TypeMeans(
        table([own.values for own in found]),
        table([own.errors for own in found]),
        tests,
        record.diagnostics,
        tuple(own.name for own in variables for _ in own.labels),
    )


def _fitted_rows(record: Record, table: Any, given: dict[str, Any]) -> tuple[Rows, np.ndarray, int]:
    """The fit's rows with their weights and clusters; their positions; and the data's length."""
    layout = record.layout
    weights, cluster = given.pop("weights", None), given.pop("cluster", None)
    if layout.weight_type is None and weights is not None:
        raise SpecificationError("The fit had no weights. Leave them out, or fit again with them.")
    weights = layout.weights_name if weights is None else weights
    if cluster is None and layout.cluster_name is not None:
        cluster = layout.cluster_name.split(" + ", int(layout.two_way))
    has_clusters = layout.clustered and layout.unit is None
    for name, had, has in [
        ("weights", layout.weight_type, weights),
        ("cluster", has_clusters, cluster),
    ]:
        if had and has is None:
            raise SpecificationError(f"The fit had {name}, so pass each row's as {name}=.")
    if layout.unit is not None and layout.weight_type == "frequency":
        given["weights"] = weights
    rows, index, complete = with_outcomes(record, table, given)
    positions = np.arange(len(index))[complete]

    def column(name: str, values: Any) -> pd.Series:
        return (
            _columns(table, [values] if isinstance(values, str) else {name: values}, len(index))
            .popitem()[1]
            .iloc[positions]
        )

    kept = np.isfinite(common_part(record, rows))  # not so in levels that the fit dropped
    if weights is not None:
        rows = replace(rows, weights=frames.numbers("weights", column("weights", weights)))
        kept &= np.asarray(rows.weights) > 0
    ways = [column("cluster", way) for way in several_columns(cluster)]
    for way in ways:
        kept &= ~is_missing(way)
    rows = replace(rows, layout=layout).take(np.flatnonzero(kept))
    if rows.units is not None:
        present, units = np.unique(rows.units, return_inverse=True)
        rows = replace(
            rows, units=units, unit_labels=present, clusters=units, cluster_labels=present
        )
    if ways:
        codes, names = crossed_codes([Grouping(*cluster_codes(labels(way[kept]))) for way in ways])
        rows = replace(rows, clusters=codes, cluster_labels=names)
    nobs = len(rows) if rows.frequencies is None else round(rows.frequencies.sum())
    if nobs != record.nobs:
        raise DataError(
            f"The fit had {record.nobs:,} observations, and these data have {nobs:,}. Its error is "
            "carried by its own rows, so pass those. A variable may be missing in some of them."
        )
    return rows, positions[kept], len(index)


def _columns(table: Any, columns: Any, length: int) -> dict[str, pd.Series]:
    """By name. One that is written as C(name) becomes a factor."""
    if isinstance(columns, pd.Series):
        columns = columns.to_frame()
    if isinstance(columns, Mapping | pd.DataFrame):
        found = {str(name): frames.as_series(columns[name]) for name in columns}
        if any(len(own) != length for own in found.values()):
            raise DataError(f"Each column needs a value for each of the {length:,} rows.")
        return found
    names = [columns] if isinstance(columns, str) else columns
    are_names = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if table is None or not (are_names and names):
        raise SpecificationError("columns must name columns of the data, or be a table of its own.")
    found = {}
    for name in names:
        is_factor = not frames.has_columns(table, [name]) and re.fullmatch(r"C\((.+)\)", name)
        own = is_factor[1] if is_factor else name
        column = frames.take_columns(table, [own])[own]
        found[own] = column.astype("category") if is_factor else column
    return found


def _variable(name: str, column: pd.Series, weights: np.ndarray) -> _Variable:
    is_known = column.notna().to_numpy()
    if is_known.sum() < _FEWEST_ROWS:
        raise DataError(f"{name!r} has a value in under {_FEWEST_ROWS} of the fit's rows. Drop it.")
    if frames.is_category(name, column):
        factor = pd.Categorical(column).remove_unused_categories()
        if len(factor.categories) > MOST_TERMS:
            raise DataError(f"{name!r} has over {MOST_TERMS} levels. Use coarser categories.")
        values = 1.0 * (factor.codes == np.arange(len(factor.categories))[:, None])
        return _Variable(
            name, [f"{name}[{own}]" for own in factor.categories], values, weights * is_known
        )
    values = np.where(is_known, frames.numbers(name, column), 0.0)[None]
    if not np.isfinite(values).all():
        raise DataError(f"{name!r} has infinite values. Recode them, or make them missing.")
    return _Variable(name, [name], values, weights * is_known)
