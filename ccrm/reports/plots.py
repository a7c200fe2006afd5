"""Figures. Each function returns a matplotlib Figure; call `savefig` on it, or show it."""

import textwrap
from collections.abc import Sequence
from itertools import product
from math import comb
from typing import Any

import numpy as np

from ccrm.errors import SpecificationError, choose, optional
from ccrm.estimators.methods import METHODS
from ccrm.results.prediction import net_of_controls, rows_for
from ccrm.results.result import Result
from momentgen.runtime import whole_number

from .markup import plot_text
from .tables import has_categories, named_results

_Z = 1.959964
_BLUE, _ORANGE, _GREY = "#1f5f9f", "#d9730d", "#666666"
_SMALL = {"ha": "center", "fontsize": 8}


def _figure(panels: int, width: float = 4.6, height: float = 3.6) -> tuple[Any, Sequence[Any]]:
    pyplot = optional("matplotlib.pyplot", "plot", "Plotting")
    figure, axes = pyplot.subplots(
        1, panels, figsize=(width * panels + 0.8, height), layout="constrained", squeeze=False
    )
    for ax in axes[0]:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes[0]


def _caption(figure: Any, text: str, result: Result | None = None) -> None:
    if result is not None and result.diagnostics:
        codes = dict.fromkeys(finding.code for finding in result.diagnostics)
        text += f" Diagnostics: {', '.join(codes)}."
    figure.supxlabel(textwrap.fill(text, int(figure.get_figwidth() * 15)), fontsize=8, color=_GREY)


def _slope(result: Result, name: str | None) -> int:
    if name is None:
        return 0
    choose("random regressor", name, result.random)
    return result.random.index(name)


def plot_distribution(result: Result) -> Any:
    """Each slope's values and probabilities, with 95% intervals, by each method in the result."""
    figure, axes = _figure(len(result.K))
    fits = [(result, _BLUE)] + ([(result.gmm, _ORANGE)] if result.gmm else [])
    for j, ax in enumerate(axes):
        for fit, colour in fits:
            points, shares, label = fit.support[j], fit.marginals[j], METHODS[fit.method].label
            ax.vlines(points, 0, shares, colour, linewidth=7, alpha=0.2)
            margins = _Z * fit.marginals_se[j], _Z * fit.support_se[j]
            ax.errorbar(points, shares, *margins, "o", color=colour, capsize=3, label=label)
        ax.axvline(result.mean[j], color=_GREY, linestyle=":", label="mean")
        ax.set(
            xlabel=f"slope on {plot_text(result.random[j])}",
            ylabel="probability",
            ylim=(-0.02, 1.03),
        )
    axes[0].legend(frameon=False)
    _caption(figure, "Bars are 95% intervals, where standard errors exist.", result)
    return figure


def plot_groups(results: Any, random: str | None = None) -> Any:
    """One line for each fit: its slopes, sized and labelled by probability, and its mean."""
    named = named_results(results)
    figure, (ax,) = _figure(1, 6.0, 1.5 + 0.65 * len(named))
    for row, result in enumerate(named.values()):
        j = _slope(result, random)
        ax.errorbar(
            result.mean[j], row + 0.2, None, _Z * result.mean_se[j], "D", color=_GREY, markersize=4
        )
        if not has_categories(result, j):
            ax.text(result.mean[j], row, "categories not identified", color=_GREY, **_SMALL)
            continue
        points, shares = result.support[j], result.marginals[j]
        heights = row - 0.1 * (np.arange(len(points)) % 2)
        ax.errorbar(
            points, heights, None, _Z * result.support_se[j], "none", color=_BLUE, capsize=3
        )
        ax.scatter(points, heights, 12 + 150 * shares, _BLUE)
        for point, height, share in zip(points, heights, shares, strict=True):
            ax.annotate(f"{share:.2g}", (point, height), (0, 8), "data", "offset points", **_SMALL)
    ax.set_yticks(range(len(named)), [plot_text(name) for name in named])
    ax.set(xlabel=f"slope on {plot_text(result.random[j])}", ylim=(len(named) - 0.5, -0.6))
    _caption(
        figure,
        "Circles are categories, labelled by probability; diamonds are means. "
        "Bars are 95% intervals.",
    )
    return figure


def plot_joint(result: Result, pair: tuple[str, str] | None = None) -> Any:
    """The table of two slopes as a heat map; by default the first two."""
    if len(result.K) < 2 or (pair is not None and len(set(pair)) != 2):
        raise SpecificationError("A joint table needs two random slopes. Try plot_distribution.")
    j, k = sorted(_slope(result, name) for name in pair or result.random[:2])
    key = result.random[j], result.random[k]
    cells, errors = result.pairwise[key], result.pairwise_se[key]
    figure, (ax,) = _figure(1, height=4.2)
    image = ax.imshow(cells, cmap="Blues", vmin=0, origin="lower")
    for (row, column), share in np.ndenumerate(cells):
        error = f"{errors[row, column]:.3f}".replace("nan", "n/a")
        colour = "white" if share > 0.6 * cells.max() else "black"
        ax.text(column, row, f"{share:.3f}\n({error})", ha="center", va="center", color=colour)
    for axis, slope in ((ax.yaxis, j), (ax.xaxis, k)):
        axis.set_ticks(range(result.K[slope]), [f"{b:.3g}" for b in result.support[slope]])
        axis.set_label_text(f"slope on {plot_text(result.random[slope])}")
    figure.colorbar(image, label="probability")
    _caption(figure, "Standard errors are in parentheses.", result)
    return figure


def conditional_moments(result: Result, rows: Any) -> dict[int, tuple[Any, Any]]:
    """For r = 1, 2, ..: each row's residual to the power r, and its expectation given x."""
    record, d = result._record, result._record.distribution
    x = np.array(rows.columns[1 : 1 + len(d.K)])
    residual = net_of_controls(record, rows) - result.mean @ x
    # GMM's sigma_1 moves the least-squares intercept; the likelihood's intercept includes it.
    if record.mixture is None:
        residual = residual - record.errors.values[0] * record.residual_sd
    sigma = [1.0, 0.0, *result.error_moments]
    if (table := result.probabilities) is None:
        raise SpecificationError("This plot needs the joint table. Refit with a higher order.")
    gaps = [d.support(j) - mean for j, mean in enumerate(result.mean)]
    spreads = np.array(list(product(*gaps))) @ x  # a row for each cell

    def fitted(r: int) -> np.ndarray:
        return table.ravel() @ sum(comb(r, q) * sigma[q] * spreads ** (r - q) for q in range(r + 1))

    return {r: (residual**r, fitted(r)) for r in range(1, min(result.order, 3) + 1)}


def plot_fit(
    result: Result, data: Any = None, *, y: Any = None, x: Any = None, z: Any = None,
    random: str | None = None, weights: Any = None, bins: int = 12,
) -> Any:  # fmt: skip
    """Observed against fitted moments of the residual, in bins of x. It shows why J rejects.

    Pass `data` after `fit`, or `y`, `x` and `z` after `fit_arrays`; and `weights` if it had any.
    """
    j, bins = _slope(result, random), whole_number("bins", bins, 2, 10_000)
    if result._record.layout.weight_type and weights is None:
        raise SpecificationError("The fit was weighted, so pass the same weights= here.")
    rows = rows_for(result._record, data, y, x, z, weights)[0]
    values, w = rows.columns[1 + j], np.ones(len(rows)) if rows.weights is None else rows.weights
    values, counted = values[w > 0], w > 0
    w, distinct = w[counted], np.unique(values)
    edges = distinct if len(distinct) <= bins else np.quantile(values, np.arange(bins) / bins)
    codes = np.unique(np.searchsorted(edges, values, "right"), return_inverse=True)[1]
    totals = np.bincount(codes, w)

    def by_bin(column: np.ndarray) -> np.ndarray:
        return np.bincount(codes, w * column) / totals

    moments = conditional_moments(result, rows)
    figure, axes = _figure(len(moments), 3.6)
    squares = w if result._record.layout.weight_type == "frequency" else w**2
    for ax, (r, (observed, fitted)) in zip(axes, moments.items(), strict=True):
        means = by_bin(observed[counted])
        errors = (
            np.sqrt(np.bincount(codes, squares * (observed[counted] - means[codes]) ** 2)) / totals
        )
        ax.errorbar(
            by_bin(values), means, _Z * errors, None, "o", color=_BLUE, capsize=3, label="observed"
        )
        ax.plot(by_bin(values), by_bin(fitted[counted]), color=_ORANGE, label="fitted")
        title = "mean of the residual" + ("", " squared", " cubed")[r - 1]
        ax.set(xlabel=plot_text(result.random[j]), title=title)
    axes[0].legend(frameon=False)
    _caption(figure, f"Bars are 95% intervals for independent rows. J test: {result.j_test}.")
    return figure


def plot_power(curves: Sequence[Any], truth: Any, alpha: float, description: str) -> Any:
    """Each curve is a Series of rejection rates, named by its parameter."""
    figure, axes = _figure(len(curves), 3.2)
    for ax, curve in zip(axes, curves, strict=True):
        ax.plot(curve.index, curve, color=_BLUE)
        ax.axhline(alpha, color=_GREY, linestyle=":")
        ax.axvline(truth[curve.name], color=_GREY, linestyle=":")
        ax.set(xlabel=f"{curve.name} under the null", ylim=(0, 1.02))
    axes[0].set_ylabel("rejection rate")
    _caption(figure, f"{description}. Dotted lines mark the truth and the level.")
    return figure
