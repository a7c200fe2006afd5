"""What all figures share: their frame, colours and caption."""

import textwrap
from collections.abc import Sequence
from typing import Any

from ccrm.errors import SpecificationError, choose, optional
from ccrm.results.result import Result

from .rows import in_words

Z95 = 1.959964
BLUE, ORANGE, GREY = "#1f5f9f", "#d9730d", "#666666"
COLOURS = (BLUE, ORANGE, "#2a8f5a", "#b03060", "#6a4fa3", "#8a6d1d", "#0f8b99", "#222222")
SMALL = {"ha": "center", "fontsize": 8}


def new_figure(
    panels: int, width: float = 4.6, height: float = 3.6, rows: int = 1
) -> tuple[Any, Sequence[Any]]:
    pyplot = optional("matplotlib.pyplot", "plot", "Plotting")
    figure, axes = pyplot.subplots(
        rows,
        panels,
        figsize=(width * panels + 0.8, height * rows),
        layout="constrained",
        squeeze=False,
    )
    for ax in axes.ravel():
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes.ravel()


def caption(figure: Any, text: str, result: Any = None) -> None:
    """With the findings of any `result`."""
    if result is not None and result.diagnostics:
        text += f" Findings: {in_words(result)}."
    figure.supxlabel(textwrap.fill(text, int(figure.get_figwidth() * 15)), fontsize=8, color=GREY)


def slopes_shown(result: Result, name: str | None) -> list[int]:
    """The slope of this name, or all of them."""
    if not result.random:
        raise SpecificationError("This fit has no random slope to plot. See its summary.")
    if name is None:
        return list(range(len(result.random)))
    choose("random regressor", name, result.random)
    return [result.random.index(name)]
