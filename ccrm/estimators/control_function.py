"""Endogenous regressors, by a control function.

The first stage regresses each on the instruments, the exogenous regressors and any fixed effects.
Its residual v joins the controls. The rows then carry an orthonormal basis of what it was regressed
on, since an error in the first stage moves v along that basis; each method's scores allow for that.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from ccrm.data.sample import Layout, Rows, residual_name
from ccrm.errors import DataError, IdentificationError, SpecificationError, quoted
from ccrm.options import WALD, Options
from ccrm.records import Diagnostic, FirstStage, Record
from ccrm.sums.effects import Projection

from .hypotheses import wald

Estimator = Callable[[Rows, Options], Record]
# Below this F, the bias of one instrument's estimate may pass a tenth of that of least squares
# (Montiel Olea and Pflueger, 2013). The older rule of 10 misses a true F of 5 one time in six.
WEAK = 23.1
_NO_RESIDUAL = 1e-10  # of a regressor's variance


def estimate_with_instruments(estimator: Estimator, rows: Rows, options: Options) -> Record:
    """The first stages, then the fit with their residuals. `estimator` makes each."""
    layout = rows.layout
    _require_instruments(layout)
    by_name = columns_by_name(rows)
    stages = [
        _regression(estimator, rows, name, by_name[name], options) for name in layout.endogenous
    ]
    endogenous = _net(rows, [by_name[name] for name in layout.endogenous])
    basis, of_instruments = _basis(rows, by_name)
    fitted = (endogenous * _weights(rows)) @ basis.T
    residuals = endogenous - fitted @ basis
    _require_residuals(layout, rows, endogenous, residuals)

    stages_with_f = []
    for j, stage in enumerate(stages):
        tested = stage
        if (
            len(stages) > 1
        ):  # what the other regressors leave of it (Sanderson and Windmeijer, 2016)
            others = np.delete(np.arange(len(stages)), j)
            moved = fitted[:, of_instruments]
            slopes = np.linalg.lstsq(moved[others].T, moved[j])[0]
            left = endogenous[j] - slopes @ endogenous[others]
            tested = _regression(estimator, rows, stage.layout.names[0], left, options)
        stages_with_f.append(FirstStage(stage, _robust_f(tested, layout)))

    second = replace(with_residuals(rows, residuals), instruments=list(basis))
    record = estimator(second, options)
    findings = (*_findings(stages_with_f), *record.diagnostics)
    return record._replace(first_stages=tuple(stages_with_f), diagnostics=findings)


def columns_by_name(rows: Rows) -> dict[str, np.ndarray]:
    """The regressors and the instruments."""
    regressors = zip(rows.layout.names[1:], rows.columns[1:], strict=True)
    return dict(
        [*regressors, *zip(rows.layout.terms("instruments"), rows.instruments, strict=True)]
    )


def with_residuals(rows: Rows, residuals: Sequence[np.ndarray] | np.ndarray) -> Rows:
    """With them as the last controls, and in place of any term of `shares` that names one."""
    layout = rows.layout
    by_name = dict(zip(map(residual_name, layout.endogenous), residuals, strict=True))
    shares = zip(layout.share_terms, rows.shares, strict=False)
    return replace(
        rows,
        layout=layout._replace(names=(*layout.names, *by_name), n_residuals=len(by_name)),
        columns=[*rows.columns, *residuals],
        shares=[by_name.get(name, column) for name, column in shares],
    )


def _require_instruments(layout: Layout) -> None:
    instruments, residuals = layout.terms("instruments"), set(map(residual_name, layout.endogenous))
    if twice := [name for name in layout.names if name in {*instruments, *residuals}]:
        raise SpecificationError(
            f"{twice[0]!r} is in the formula, and so cannot be an instrument. Name only the "
            "excluded ones: the exogenous regressors join the first stage by themselves."
        )
    if not 0 < len(layout.endogenous) <= len(instruments):
        raise IdentificationError(
            f"There are {len(instruments)} instrument(s) for {len(layout.endogenous)} endogenous "
            f'regressor(s). Give at least one for each, or name those as in instruments="x ~ w".'
        )
    for name in layout.share_terms:
        if "residual(" in name and name not in residuals:
            raise SpecificationError(
                f"shares has {name!r}, but a residual may stand there only by itself, as one of "
                f"{quoted(sorted(residuals))}."
            )


def _regression(
    estimator: Estimator, rows: Rows, name: str, outcome: np.ndarray, options: Options
) -> Record:
    """Least squares on the instruments, then the exogenous regressors, with the fit's errors."""
    layout, by_name = rows.layout, columns_by_name(rows)
    names = (*layout.terms("instruments"), *layout.exogenous)
    plain = Layout(
        (name, *names),
        p=1,
        intercept=layout.intercept,
        weight_type=layout.weight_type,
        clustered=layout.clustered,
        cluster_name=layout.cluster_name,
        two_way=layout.two_way,
        absorbed=layout.absorbed,
    )
    own = Rows(
        plain,
        [outcome, *map(by_name.__getitem__, names)],
        weights=rows.weights,
        clusters=rows.clusters,
        cluster_labels=rows.cluster_labels,
        dropped=rows.dropped,
        absorbed=rows.absorbed,
    )
    plain_options = Options(
        K=1,
        method="likelihood",
        normals=1,
        intervals=WALD,
        absorb=list(layout.absorbed) or None,
        threads=options.n_threads,
    )
    try:
        record = estimator(own, plain_options)
    except (DataError, IdentificationError) as error:
        raise type(error)(f"In the first stage of {name!r}: {error}") from None
    return record._replace(diagnostics=(), gmm=None)


def _robust_f(stage: Record, layout: Layout) -> float:
    count = len(layout.terms("instruments"))
    statistic = wald("", *stage.least_squares.part(slice(1, 1 + count))).stat
    return statistic / (count - len(layout.endogenous) + 1)


def _weights(rows: Rows) -> np.ndarray:
    """They add up to one."""
    weights = np.ones(len(rows)) if rows.weights is None else rows.weights
    return weights / weights.sum()


def _net(rows: Rows, columns: list[np.ndarray]) -> np.ndarray:
    """(columns, rows): less any intercept and fixed effects."""
    values = np.array(columns)
    if rows.layout.intercept or rows.absorbed:
        values -= (values @ _weights(rows))[:, None]
    if rows.absorbed:
        projection = Projection(rows.absorbed, rows.weights)
        values -= (projection.dummies @ projection.coefficients(list(values))).T
    return values


def _basis(rows: Rows, by_name: dict[str, np.ndarray]) -> tuple[np.ndarray, slice]:
    """(columns, rows), each of mean square one; and which of them the instruments add."""
    layout = rows.layout
    instruments = layout.terms("instruments")
    values = _net(rows, [by_name[name] for name in (*layout.exogenous, *instruments)])
    if layout.intercept or rows.absorbed:
        values = np.vstack([np.ones(len(rows)), values])
    triangle = np.asarray(np.linalg.qr((values * np.sqrt(_weights(rows))).T, mode="r"))
    return np.linalg.solve(triangle.T, values), slice(-len(instruments), None)


def _require_residuals(
    layout: Layout, rows: Rows, endogenous: np.ndarray, residuals: np.ndarray
) -> None:
    sizes = np.sqrt(endogenous**2 @ _weights(rows))
    scaled = residuals / sizes[:, None]
    if np.linalg.eigvalsh(scaled * _weights(rows) @ scaled.T)[0] < _NO_RESIDUAL:
        raise IdentificationError(
            f"The instruments explain a combination of {quoted(layout.endogenous)} exactly, so "
            "their residuals are collinear. Drop one regressor, or treat it as exogenous."
        )


def _findings(stages: Sequence[FirstStage]) -> Iterator[Diagnostic]:
    for stage in stages:
        if not stage.f >= WEAK:
            yield Diagnostic(
                "weak_instruments",
                f"The instruments for {stage.record.layout.names[0]!r} are weak: their robust F is "
                f"{stage.f:.1f}, below {WEAK}. The estimates may then lean towards those without "
                "instruments, and no interval here allows for that.",
            )
