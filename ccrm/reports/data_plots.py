"""Figures of a fit against rows of data."""

from math import comb
from typing import Any

import numpy as np

from ccrm.data.frequencies import quantiles
from ccrm.data.sample import Rows, trials_of
from ccrm.errors import SpecificationError
from ccrm.records import record_of
from ccrm.results.applying import Needs, apply
from ccrm.results.cells import cell_means, cells_of, common_part
from ccrm.results.effects import unit_centres
from ccrm.results.laws import FamilyLaw
from ccrm.results.result import Result
from momentgen.runtime import whole_number

from .figures import BLUE, COLOURS, GREY, ORANGE, Z95, caption, new_figure, slopes_shown
from .markup import plot_text

_MOST_DOTS = 4000
_POINTS_OF_A_CURVE = 100
_MOST_UNCUT = 1000  # rows
_CUT_OFF = 0.001  # of more rows, at each edge


def _counted_rows(
    result: Result, data: Any, arrays: dict[str, Any], needs: Needs
) -> tuple[Rows, np.ndarray]:
    """The rows that have weight and any fixed effects, and their weights."""
    rows = apply(record_of(result), data, arrays, needs).rows
    if rows.absorbed:
        rows = rows.take(np.flatnonzero(np.isfinite(common_part(record_of(result), rows))))
    if rows.weights is None:
        return rows, np.ones(len(rows))
    return rows.take(np.flatnonzero(rows.weights)), rows.weights[rows.weights > 0]


def conditional_moments(result: Result, rows: Rows) -> dict[int, tuple[Any, Any]]:
    """For r = 1, 2, ..: each row's residual to the power r, and its expectation given x."""
    record, (means, prior, spread) = record_of(result), cells_of(record_of(result), rows)
    mean = (prior * means).sum(axis=0)
    residual, sigma = rows.columns[0] - mean, [1.0, 0.0, *result.error_moments]
    # GMM's sigma_1 moves the least-squares intercept; the likelihood's intercept includes it.
    if record.mixture is None:
        residual = residual - record.errors.values[0] * record.residual_sd

    def fitted(r: int) -> np.ndarray:
        terms = (
            comb(r, q) * sigma[q] * spread**q * (means - mean) ** (r - q) for q in range(r + 1)
        )
        return (prior * sum(terms)).sum(axis=0)

    return {r: (residual**r, fitted(r)) for r in range(1, min(result.order, 3) + 1)}


def _binned(
    ax: Any, values: np.ndarray, bins: int, weights: np.ndarray, counts: np.ndarray,
    observed: np.ndarray, fitted: np.ndarray,
) -> None:  # fmt: skip
    """Means within bins of the `values`. A row's weight is shared by its `counts` of copies."""
    edges = np.unique(values)
    if len(edges) > bins:
        edges = quantiles(values, counts, np.arange(bins) / bins)
    codes = np.unique(np.searchsorted(edges, values, "right"), return_inverse=True)[1]
    totals = np.bincount(codes, weights)
    centres, means, line = (
        np.bincount(codes, weights * c) / totals for c in (values, observed, fitted)
    )
    errors = (
        np.sqrt(np.bincount(codes, weights**2 / counts * (observed - means[codes]) ** 2)) / totals
    )
    ax.errorbar(centres, means, Z95 * errors, None, "o", color=BLUE, capsize=3, label="observed")
    ax.plot(centres, line, color=ORANGE, label="fitted")


def plot_fit(
    result: Result, data: Any = None, *, y: Any = None, x: Any = None, z: Any = None,
    random: str | None = None, weights: Any = None, bins: int = 12, **arrays: Any,
) -> Any:  # fmt: skip
    """Observed against fitted moments of the residual, in bins of x. It shows why J rejects.

    Pass `data` after `fit`, or the arrays by name after `fit_arrays`; and `weights` if it had any.
    There is a row of panels for each random slope, unless `random` names one.
    """
    slopes, bins = slopes_shown(result, random), whole_number("bins", bins, 2, 10_000)
    layout = record_of(result).layout
    if layout.by_unit or layout.limits or layout.family:
        raise SpecificationError(
            "plot_fit shows moments of an error u, which a family lacks, and which censoring or a "
            "unit's own effect would distort. Use plot_types."
        )
    kind = layout.weight_type
    if kind and weights is None:
        raise SpecificationError("The fit was weighted, so pass the same weights= here.")
    arrays |= {"y": y, "x": x, "z": z, "weights": weights}
    needs = Needs(outcome=True, shares=True, scale=True, weights=True)
    rows, w = _counted_rows(result, data, arrays, needs)
    counts = w if kind == "frequency" else np.ones(len(rows))
    moments = conditional_moments(result, rows)
    figure, axes = new_figure(len(moments), 3.6, rows=len(slopes))
    for ax, (j, r) in zip(axes, ((j, r) for j in slopes for r in moments), strict=True):
        _binned(ax, rows.columns[1 + j], bins, w, counts, *moments[r])
        title = "mean of the residual" + ("", " squared", " cubed")[r - 1]
        ax.set(xlabel=plot_text(result.random[j]), title=title)
    axes[0].legend(frameon=False)
    caption(figure, f"Bars are 95% intervals for independent rows. J test: {result.j_test}.")
    return figure


def _cloud(ax: Any, x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> str:
    """Draw dots, or for many rows their density. Returns what the caption must say of them."""
    cut = _CUT_OFF if len(x) > _MOST_UNCUT else 0.0
    across, up = (np.quantile(values, [cut, 1 - cut]) for values in (x, y))
    up += np.array([-1, 1]) * 0.03 * np.ptp(up)
    distinct = np.unique(x[:100_000])
    step = np.diff(distinct).min() if 1 < len(distinct) <= 40 else 0.0
    across += np.array([-1, 1]) * (0.6 * step or 0.02 * np.ptp(across) or 0.5)
    # Rows with one value of x are spread over the gap to the next, in an even pattern.
    x = x + 0.7 * step * ((np.arange(len(x)) * 0.6180339887) % 1 - 0.5)
    if len(x) <= _MOST_DOTS:
        area, alpha = (7, 0.35) if len(x) > _MOST_UNCUT else (14, 0.7)
        ax.scatter(x, y, area, GREY, alpha=alpha, linewidths=0)
    else:
        size = int(np.clip(len(x) ** 0.5 / 2, 50, 160))
        counts, *edges = np.histogram2d(x, y, size, [across, up], weights=weights / weights.mean())
        shade = np.log1p(counts.T)
        ax.pcolormesh(*edges, shade, cmap="Greys", vmin=0, vmax=1.5 * shade.max(), rasterized=True)
    ax.set(xlim=across, ylim=up)
    shown = "Dots are rows." if len(x) <= _MOST_DOTS else "Darker cells hold more rows."
    return f"{shown} Rows with one value of x are jittered sideways." if step else shown


def _plot_curves(result: Result, data: Any, random: str | None, arrays: dict[str, Any]) -> Any:
    """`plot_types` under a family. With trials, the outcome is their share."""
    record, slopes = record_of(result), slopes_shown(result, random)
    assert record.layout.family is not None and result.shares is not None
    law = FamilyLaw(record, record.layout.family, None)
    needs = Needs(outcome=True, weights=True, trials=True, shares=True)
    rows, weights = _counted_rows(result, data, arrays, needs)
    at_means = np.average(cell_means(record, rows), 1, weights)
    coefficients = np.asarray(result.coefficients)[:, int(record.spec.intercept) :]
    figure, axes = new_figure(len(slopes), 5.2, 4.2)
    notes = []
    for ax, j in zip(axes, slopes, strict=True):
        x = rows.columns[1 + j]
        notes.append(_cloud(ax, x, rows.columns[0] / trials_of(rows).clip(1), weights))
        left, right = ax.get_xlim()
        along = np.linspace(left, right, _POINTS_OF_A_CURVE)
        for k, (slope, share) in enumerate(zip(coefficients[:, j], result.shares, strict=True)):
            means = law.mean_at(at_means[k] + slope * (along - np.average(x, 0, weights)), 1.0)
            name = f"{'type' if result.types else 'cell'} {k + 1}: slope {slope:.3g}, {share:.0%}"
            colour = COLOURS[k % len(COLOURS)]
            ax.plot(along, means, color=colour, linewidth=1.2 + 2 * share, label=name)
        per_trial = ", per trial" if trials_of(rows).max() > 1 else ""
        ax.set(xlabel=plot_text(result.random[j]), ylabel=plot_text(result.outcome) + per_trial)
        ax.legend(fontsize=8, frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    caption(figure, f"{max(notes, key=len)} Curves hold the other terms at their means.", result)
    return figure


def plot_types(
    result: Result, data: Any = None, *, random: str | None = None, **arrays: Any
) -> Any:
    """The data with each type's line, in a panel for each random slope.

    The outcome is shown with the controls, and any other random regressors, at their means.
    Under a family it is shown as it is, with each type's mean at those values.
    """
    if result.family is not None:
        return _plot_curves(result, data, random, arrays)
    slopes, d = slopes_shown(result, random), record_of(result).distribution
    rows, weights = _counted_rows(result, data, arrays, Needs(outcome=True, weights=True))
    x, common = np.array(rows.columns[1 : 1 + len(result.K)]), common_part(record_of(result), rows)
    if record_of(result).layout.within:
        own_means = unit_centres(record_of(result), rows)
        x, common = x - own_means, common + result.mean @ own_means
    centres, level = np.average(x, 1, weights), np.average(common, weights=weights)
    intercepts = d.estimates.values[d.places.intercepts] if d.grid.intercept else 0.0
    figure, axes = new_figure(len(slopes), 5.2, 4.2)
    notes = []
    for ax, j in zip(axes, slopes, strict=True):
        others = np.delete(np.arange(len(x)), j)
        net = (
            rows.columns[0] - common + level - result.mean[others] @ (x - centres[:, None])[others]
        )
        notes.append(_cloud(ax, x[j], net, weights))
        ends = np.array(ax.get_xlim())
        held = [result.support[i] if result.types else result.mean[i] for i in others]
        heights = (
            level
            + intercepts
            + sum(map(np.multiply, held, centres[others]))
            + 0 * result.support[j]
        )
        for k, (slope, share) in enumerate(
            zip(result.support[j], result.marginals[j], strict=True)
        ):
            name = (
                f"{'type' if result.types else 'category'} {k + 1}: slope {slope:.3g}, {share:.0%}"
            )
            ax.plot(
                ends,
                heights[k] + slope * ends,
                color=COLOURS[k],
                linewidth=1.2 + 2 * share,
                label=name,
            )
        adjusted = ""
        if len(record_of(result).layout.names) > 2 or rows.absorbed:
            adjusted = ", net of other terms"
        across = ", less its unit's mean" if record_of(result).layout.within else ""
        ax.set(
            xlabel=plot_text(result.random[j]) + across, ylabel=plot_text(result.outcome) + adjusted
        )
        ax.legend(fontsize=8, frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    cut = f" The outermost {_CUT_OFF:.1%} are cut off." if len(rows) > _MOST_UNCUT else ""
    caption(figure, max(notes, key=len) + cut, result)
    return figure
