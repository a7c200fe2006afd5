"""The figure of a fit's profiles."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ccrm.errors import SpecificationError, choose
from ccrm.profiles import ANGLE, LOGIT, SCALES, SMALLEST_ALPHA, USUAL_ALPHA, critical_value
from ccrm.results.intervals import Quantity
from ccrm.results.parameters import Parameters, check_alpha, profiled_quantities

from .figures import BLUE, GREY, ORANGE, caption, new_figure
from .markup import plot_text

_MOST_COLUMNS = 3
_POINTS = 400
_MARGIN = 0.08  # of the range that is drawn
_WIDEST_RATIO = 20.0  # times the estimate, for a set that runs through infinity


def _range(quantity: Quantity) -> tuple[float, float]:
    """The values that the profile was traced over."""
    profile = quantity.profile
    assert profile is not None
    if profile.scale == LOGIT:
        return 0.0, 1.0
    lower, upper = quantity.ends(SMALLEST_ALPHA)
    lower, upper = max(lower, profile.values[0]), min(upper, profile.values[-1])
    if profile.scale == ANGLE:
        reach = _WIDEST_RATIO * max(1.0, abs(quantity.estimate))
        lower, upper = max(lower, -reach), min(upper, reach)
    margin = _MARGIN * (upper - lower or 1.0)
    return max(lower - margin, SCALES[profile.scale].ends[0]), upper + margin


def _draw(ax: Any, label: str, quantity: Quantity, alpha: float) -> None:
    assert quantity.profile is not None
    lower, upper = _range(quantity)
    values = np.linspace(lower, upper, _POINTS)
    statistics = [quantity.profile.root_at(value) ** 2 for value in values]
    ax.plot(values, statistics, color=BLUE, label="profile")
    if quantity.error > 0:
        wald = ((values - quantity.estimate) / quantity.error) ** 2
        ax.plot(values, wald, "--", color=ORANGE, linewidth=1, label="Wald")
    for start, stop in quantity.confidence_set(alpha):
        ax.axvspan(max(start, lower), min(stop, upper), color=BLUE, alpha=0.1, linewidth=0)
    ax.axhline(critical_value(alpha), color=GREY, linestyle=":")
    ax.plot(quantity.estimate, 0, "o", color=BLUE, clip_on=False)
    ax.set(xlabel=plot_text(label), xlim=(lower, upper), ylim=(0, critical_value(SMALLEST_ALPHA)))


def plot_profile(
    result: Parameters, parameters: str | Sequence[str] | None = None, alpha: float = USUAL_ALPHA
) -> Any:
    """A panel for each profile, or for those of these `parameters`, beside the Wald test."""
    check_alpha(alpha)
    known = profiled_quantities(result) if isinstance(result, Parameters) else {}
    if not known:
        raise SpecificationError(
            'This has no profiles. Fit with intervals="profile": by the likelihood, by optimal '
            "GMM, or with fit_system."
        )
    labels = [parameters] if isinstance(parameters, str) else list(parameters or known)
    for label in labels:
        choose("profile", label, known)
    columns = min(len(labels), _MOST_COLUMNS)
    figure, axes = new_figure(columns, 3.2, 2.8, rows=math.ceil(len(labels) / columns))
    for ax, label in zip(axes, labels, strict=False):
        _draw(ax, label, known[label], alpha)
    for ax in axes[len(labels) :]:
        ax.remove()
    for ax in axes[::columns]:
        ax.set_ylabel("test statistic")
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=2, frameon=False
    )
    caption(
        figure,
        f"Shaded values are not rejected at {100 * alpha:g}%, whose critical value is dotted. The "
        "dot is the estimate.",
    )
    return figure
