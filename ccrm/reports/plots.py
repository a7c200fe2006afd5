"""Figures. Each function returns a matplotlib Figure; call `savefig` on it, or show it."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ccrm.errors import SpecificationError, choose
from ccrm.estimators.methods import METHODS
from ccrm.records import record_of
from ccrm.results.intervals import Quantity
from ccrm.results.laws import normals_of
from ccrm.results.parameters import quantities_of
from ccrm.results.quantities import slope_summaries
from ccrm.results.result import Result
from ccrm.results.summary import MOST_SLOPES_IN_TURN, set_text

from .figures import BLUE, GREY, ORANGE, SMALL, caption, new_figure, slopes_shown
from .markup import plot_text
from .rows import has_categories
from .tabulate import named_results


def _categories(result: Result, j: int) -> tuple[list[Quantity], list[Quantity]]:
    """Slope j's values, and their probabilities."""
    grid, known = record_of(result).distribution.grid, quantities_of(result)
    points = grid.point_labels[sum(grid.K[:j]) :][: grid.K[j]]
    return [known[name] for name in points], [known[name] for name in grid.table_labels((j,))]


def _bars(ax: Any, quantity: Quantity, at: float, colour: str, vertical: bool = False) -> None:
    """Each piece of its 95% set. An infinite end is an arrow to the edge of the panel."""
    for lower, upper in quantity.confidence_set():
        ends = [end for end in (lower, upper) if math.isfinite(end)]
        span = ends if len(ends) == 2 else [*ends, quantity.estimate][:1]
        across, up = ([at] * len(span), span) if vertical else (span, [at] * len(span))
        marker = ("_" if vertical else "|") if ends else ""
        ax.plot(across, up, marker=marker, color=colour, linewidth=1.2)
        for edge, end in enumerate((lower, upper)):
            if math.isinf(end):
                arrow = {"arrowstyle": "->", "color": colour, "shrinkA": 0, "shrinkB": 0}
                ax.annotate("", (edge, at), (span[0], at), ax.get_yaxis_transform(), "data", arrow)


def _about_bars(results: Iterable[Result]) -> str:
    if any(record_of(result).profiles for result in results):
        return "Bars are 95% sets, from profiles where the fit has them. An arrow has no end."
    return "Bars are 95% Wald intervals, where standard errors exist."


def _plot_in_columns(result: Result) -> Any:
    """A row for each slope, and a panel for each type or category."""
    count, rows = max(result.K), range(len(result.random))
    figure, axes = new_figure(count, 2.4, 1.6 + 0.24 * len(rows))
    points = [_categories(result, j)[0] for j in rows]
    for k, ax in enumerate(axes):
        ax.axvline(0, color=GREY, linewidth=0.6)
        ax.plot(result.mean, rows, "|", color=GREY)
        for j in (j for j in rows if k < result.K[j]):
            ax.plot(points[j][k].estimate, j, "o", color=BLUE, markersize=3.5)
            _bars(ax, points[j][k], j, BLUE)
        title = f"type {k + 1}: {result.marginals[0][k]:.0%}" if result.types else f"value {k + 1}"
        ax.set(title=title, xlabel="slope", ylim=(len(rows) - 0.5, -0.5))
        ax.set_yticks(rows, [plot_text(name) if k == 0 else "" for name in result.random])
        if k:
            ax.sharex(axes[0])
    axes[0].autoscale(axis="x")
    caption(figure, f"Grey ticks are the means over all. {_about_bars([result])}", result)
    return figure


def plot_distribution(result: Result) -> Any:
    """Each slope's values and probabilities, with their 95% sets.

    With more than six slopes there is a row for each, and a column for each type.
    """
    if len(result.random) > MOST_SLOPES_IN_TURN:
        return _plot_in_columns(result)
    figure, axes = new_figure(len(slopes_shown(result, None)))
    for j, ax in enumerate(axes):
        points, shares = result.support[j], result.marginals[j]
        ax.vlines(points, 0, shares, BLUE, linewidth=7, alpha=0.2)
        ax.plot(points, shares, "o", color=BLUE, label=METHODS[result.method].label)
        for point, share in zip(*_categories(result, j), strict=True):
            _bars(ax, point, share.estimate, BLUE)
            _bars(ax, share, point.estimate, BLUE, vertical=True)
        ax.axvline(result.mean[j], color=GREY, linestyle=":", label="mean")
        ax.set(
            xlabel=f"slope on {plot_text(result.random[j])}",
            ylabel="probability",
            ylim=(-0.02, 1.03),
        )
    axes[0].legend(frameon=False)
    caption(figure, _about_bars([result]), result)
    return figure


def _draw_group(ax: Any, row: int, result: Result, j: int) -> None:
    ax.plot(result.mean[j], row + 0.2, "D", color=GREY, markersize=4)
    _bars(ax, slope_summaries(result, j).mean, row + 0.2, GREY)
    if not has_categories(result, j):
        ax.text(result.mean[j], row, "categories not identified", color=GREY, **SMALL)
        return
    points, shares = result.support[j], result.marginals[j]
    heights = row - 0.1 * (np.arange(len(points)) % 2)
    for point, height in zip(_categories(result, j)[0], heights, strict=True):
        _bars(ax, point, height, BLUE)
    ax.scatter(points, heights, 12 + 150 * shares, BLUE)
    for point, height, share in zip(points, heights, shares, strict=True):
        ax.annotate(f"{share:.2g}", (point, height), (0, 8), "data", "offset points", **SMALL)


def plot_groups(results: Any, random: str | None = None) -> Any:
    """A line for each fit: its slopes, sized and labelled by probability, and its mean.

    There is a panel for each random term, unless `random` names one.
    """
    named = named_results(results, Result)
    terms = list(dict.fromkeys(name for result in named.values() for name in result.random))
    if random is not None or not terms:
        choose("random regressor", random, terms)
        terms = [random]
    figure, axes = new_figure(len(terms), 6.0 if len(terms) == 1 else 4.6, 1.5 + 0.65 * len(named))
    for ax, term in zip(axes, terms, strict=True):
        for row, result in enumerate(named.values()):
            if term in result.random:
                _draw_group(ax, row, result, result.random.index(term))
        ax.set_yticks(range(len(named)), [plot_text(name) * (ax is axes[0]) for name in named])
        ax.set(xlabel=f"slope on {plot_text(term)}", ylim=(len(named) - 0.5, -0.6))
        ax.margins(x=0.15)
    axes[0].set_ylabel(plot_text(", ".join(getattr(results, "by", ()))))
    caption(
        figure,
        "Circles are categories, labelled by probability; diamonds are means. "
        + _about_bars(named.values()),
    )
    return figure


def _set_of_cell(result: Result, j: int, k: int, row: int, column: int) -> str:
    """That of a cell in the table of slopes j and k; nothing if it is no parameter of the fit."""
    grid = record_of(result).distribution.grid
    if grid.types:
        name = grid.table_labels(())[row] if row == column else ""
    else:
        name = grid.table_labels((j, k))[row * grid.K[k] + column]
    quantity = quantities_of(result).get(name)
    return "" if quantity is None else set_text(quantity.confidence_set(), 3)


def plot_joint(result: Result, pair: tuple[str, str] | None = None) -> Any:
    """The table of two slopes as a heat map; by default the first two."""
    if len(result.K) < 2 or (pair is not None and len(set(pair)) != 2):
        raise SpecificationError("A joint table needs two random slopes. Try plot_distribution.")
    j, k = sorted(slopes_shown(result, name)[0] for name in pair or result.random[:2])
    key = result.random[j], result.random[k]
    cells, errors = result.pairwise[key], result.pairwise_se[key]
    profiles = record_of(result).profiles
    figure, (ax,) = new_figure(1, height=4.2)
    image = ax.imshow(cells, cmap="Blues", vmin=0, origin="lower")
    for (row, column), share in np.ndenumerate(cells):
        beneath = f"({errors[row, column]:.3f})".replace("nan", "n/a")
        if profiles:
            beneath = _set_of_cell(result, j, k, row, column)
        colour = "white" if share > 0.6 * cells.max() else "black"
        ax.text(column, row, f"{share:.3f}\n{beneath}", ha="center", va="center", color=colour)
    for axis, slope in ((ax.yaxis, j), (ax.xaxis, k)):
        axis.set_ticks(range(result.K[slope]), [f"{b:.3g}" for b in result.support[slope]])
        axis.set_label_text(f"slope on {plot_text(result.random[slope])}")
    figure.colorbar(image, label="probability")
    about = "Brackets hold 95% sets." if profiles else "Standard errors are in parentheses."
    caption(figure, about, result)
    return figure


def plot_power(curves: Sequence[Any], truth: Any, alpha: float, description: str) -> Any:
    """Each curve is a Series of rejection rates, named by its parameter."""
    figure, axes = new_figure(len(curves), 3.2)
    for ax, curve in zip(axes, curves, strict=True):
        ax.plot(curve.index, curve, color=BLUE)
        ax.axhline(alpha, color=GREY, linestyle=":")
        ax.axvline(truth[curve.name], color=GREY, linestyle=":")
        ax.set(xlabel=f"{curve.name} under the null", ylim=(0, 1.02))
    axes[0].set_ylabel("rejection rate")
    caption(figure, f"{description}. Dotted lines mark the truth and the level.")
    return figure


def plot_error_density(result: Result) -> Any:
    """The estimated density of u, beside the normal with its variance. Likelihood fits only."""
    mixture = normals_of(record_of(result), "the density of u")
    sd = np.sqrt(mixture.weights @ (mixture.means**2 + mixture.scales**2))
    u = np.linspace(-4.5, 4.5, 601) * sd
    normal = np.exp(-0.5 * (u / sd) ** 2) / (sd * np.sqrt(2 * np.pi))
    figure, axes = new_figure(2, 3.8)
    for ax, scale in zip(axes, ("linear", "log"), strict=True):
        ax.plot(
            u,
            result.error_density(u),
            color=BLUE,
            label=f"estimate: {len(mixture.weights)} normal(s)",
        )
        ax.plot(u, normal, ":", color=GREY, label="one normal")
        ax.set(xlabel=f"u, in units of {plot_text(result.outcome)}", yscale=scale)
    axes[0].set(ylabel="density", ylim=(0, 1.25 * axes[0].get_ylim()[1]))
    axes[1].set_ylim(bottom=normal.min() / 3)
    axes[0].legend(frameon=False, fontsize=8, loc="upper left")
    scaled = record_of(result).layout.scale or mixture.has_type_scales
    caption(
        figure,
        "The right panel has a log scale, to show the tails."
        + " u is at its average scale." * bool(scaled),
    )
    return figure


def plot_comparison(table: Any, clear: float) -> Any:
    """`table` is a `Comparison`'s, and rivals within `clear` of the best are not ruled out."""
    figure, (ax,) = new_figure(1, 7.4, 1.5 + 0.3 * len(table))
    rows, behind = np.arange(len(table)), table["behind"]
    for has_types, colour in ((True, BLUE), (False, ORANGE)):
        own = (table["types"] == has_types).to_numpy()
        ax.hlines(rows[own], 0, behind[own], colour, alpha=0.3)
        ax.plot(
            behind[own],
            rows[own],
            "o",
            color=colour,
            clip_on=False,
            label="slopes differ by type" if has_types else "no types",
        )
    ax.plot(
        behind[~table["sound"]],
        rows[~table["sound"]],
        "o",
        color="white",
        markersize=3.5,
        clip_on=False,
    )
    for row, gap in zip(rows, behind, strict=True):
        ax.annotate(f"{gap:,.0f}", (gap, row), (7, -3), "data", "offset points", fontsize=8)
    ax.axvspan(0, clear, color=GREY, alpha=0.12, linewidth=0)
    ax.set_yticks(rows, table.index, fontsize=9)
    ax.set(
        xlabel="behind the best, on the criterion",
        ylim=(len(table) - 0.4, -0.8),
        xlim=(1.15 * behind.min(), 1.15 * max(behind.max(), 2 * clear)),
    )
    ax.legend(frameon=False, fontsize=8, loc="upper right")
    caption(
        figure,
        "Models in the grey band are not ruled out. A hollow dot marks a fit that does not count.",
    )
    return figure
