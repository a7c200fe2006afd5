"""The band around a slope's distribution function."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .figures import BLUE, GREY, caption, new_figure
from .markup import plot_text

_MOST_IN_A_ROW = 3


def plot_bands(bands: Mapping[str, pd.DataFrame], level: float, source: Any) -> Any:
    """A panel for each term's `SlopeBounds.band`. The findings are those of the `source`."""
    columns = min(len(bands), _MOST_IN_A_ROW)
    figure, axes = new_figure(columns, rows=-(-len(bands) // columns))
    for ax, (term, band) in zip(axes, bands.items(), strict=False):
        ax.fill_between(band.index, band["lower"], band["upper"], color=BLUE, alpha=0.2, lw=0)
        ax.plot(band.index, band.to_numpy(), color=BLUE, linewidth=1.2)
        if band.index[0] < 0 < band.index[-1]:
            ax.axvline(0, color=GREY, linewidth=0.6)
        ax.set(xlabel=f"slope on {plot_text(term)}", ylabel="share below", ylim=(-0.02, 1.02))
    for ax in axes[len(bands) :]:
        ax.set_visible(False)
    text = f"At each value, a {100 * level:g}% set for the share of slopes below it, under any law."
    caption(figure, text, source)
    return figure
