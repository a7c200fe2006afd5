"""What center(), poly() and the splines learn from rows that stand for several each.

formulaic's functions count each row once. These give the state that they would have reached on
the expanded rows, without expanding them. Each takes the options of the function that it serves.
"""

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS

State = dict[str, Any]


def quantiles(values: np.ndarray, counts: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """`numpy.quantile` of the values, each repeated by its count."""
    order = np.argsort(values)
    ends = counts[order].cumsum()
    positions = shares * (ends[-1] - 1)
    below = values[order[np.searchsorted(ends, np.floor(positions), "right")]]
    above = values[order[np.searchsorted(ends, np.ceil(positions), "right")]]
    return below + (positions - np.floor(positions)) * (above - below)


def _scale(
    x: np.ndarray, counts: np.ndarray, center: Any = True, scale: Any = True, ddof: float = 1
) -> State:
    state = {}
    origin = center
    if center is True:
        origin = state["center"] = np.average(x, axis=0, weights=counts)
    if scale is True:
        state["scale"] = np.sqrt(counts @ (x - origin) ** 2 / (counts.sum() - ddof))
    return state


def _standardize(
    x: np.ndarray, counts: np.ndarray, center: Any = True, rescale: Any = True, ddof: float = 0
) -> State:
    return _scale(x, counts, center, rescale, ddof)


def _poly(x: np.ndarray, counts: np.ndarray, degree: int = 1, raw: bool = False) -> State:
    """The three-term recurrence of the orthogonal polynomials: each one's mean of x, and norm."""
    if raw:
        return {}
    means: dict[int, float] = {}
    norms: dict[int, float] = {}
    previous = np.zeros(len(x))
    current = np.ones(len(x))
    for k in range(degree + 1):
        norms[k] = counts @ current**2
        means[k] = counts @ (x * current**2) / norms[k]
        ratio = norms[k] / norms[k - 1] if k else 0.0
        previous, current = current, (x - means[k]) * current - ratio * previous
    return {"alpha": means, "norms2": norms}


def _settings(name: str, arguments: tuple, options: dict[str, Any]) -> dict[str, Any]:
    """The arguments that follow x in a call of this function, by name however they were given."""
    return inspect.signature(TRANSFORMS[name]).bind(None, *arguments, **options).arguments


def _basis_spline(x: np.ndarray, counts: np.ndarray, *arguments: Any, **options: Any) -> State:
    """Knots that come from `df` stand at quantiles of x."""
    state: State = {}
    TRANSFORMS["bs"](x, *arguments, **options, _state=state)
    settings = _settings("bs", arguments, options)
    if settings.get("df"):
        at_each_end = settings.get("degree", 3) + 1
        inner = slice(at_each_end, len(state["knots"]) - at_each_end)
        shares = np.linspace(0, 1, len(state["knots"][inner]) + 2)[1:-1]
        if settings.get("extrapolation") != "extend":
            counts = counts * ((state["lower_bound"] <= x) & (x <= state["upper_bound"]))
        state["knots"][inner] = quantiles(x, counts, shares).tolist()
    return state


def _cubic_spline(
    name: str, x: np.ndarray, counts: np.ndarray, *arguments: Any, **options: Any
) -> State:
    """Its knots follow the distinct values of x. Only a centring constraint counts rows."""
    state: State = {}
    TRANSFORMS[name](x, *arguments, **options, _state=state)
    if isinstance(_settings(name, arguments, options).get("constraints"), str):
        free = TRANSFORMS[name](x, *arguments, **options, _state=state | {"constraints": None})
        state["constraints"] = np.average(list(free.values()), axis=1, weights=counts)[None]
    return state


_STATES: dict[str, Callable[..., State]] = {
    "center": partial(_scale, scale=False),
    "scale": _scale,
    "standardize": _standardize,
    "poly": _poly,
    "bs": _basis_spline,
    **{name: partial(_cubic_spline, name) for name in ("cr", "cs", "cc")},
}


def counting_functions(counts: np.ndarray) -> dict[str, Callable]:
    """formulaic's stateful functions, by name, made to learn from rows with these counts."""

    def learn_and_apply(name: str, x: Any, *arguments: Any, _state: State, **options: Any) -> Any:
        x = np.array(x, float)
        x[counts == 0] = x[counts.argmax()]  # such rows must not move a bound, nor fall beyond it
        _state.update(_STATES[name](x, counts, *arguments, **options))
        return TRANSFORMS[name](x, *arguments, **options, _state=_state)

    return {name: partial(learn_and_apply, name) for name in _STATES}
