"""Data generating processes: the paper's, and the user's own."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ccrm.errors import SpecificationError, choose
from momentgen.runtime import whole_number

if TYPE_CHECKING:
    import pandas as pd

MOST_ROWS = 1_000_000_000


def _standard_chi_square(rng: Generator, size: Any) -> np.ndarray:
    return (rng.chisquare(2, size) - 2) / 2


def _baseline_u(rng: Generator, x: np.ndarray) -> np.ndarray:
    return np.sqrt(0.5 * (1 + rng.standard_normal(len(x)) ** 2)) * rng.standard_normal(len(x))


def _categorical_x(rng: Generator, n: int) -> np.ndarray:
    return np.concatenate(
        [_standard_chi_square(rng, n // 2), (rng.chisquare(4, n - n // 2) - 2) / 4]
    )


def _categorical_u(rng: Generator, x: np.ndarray) -> np.ndarray:
    half = len(x) // 2
    first = np.sqrt(rng.chisquare(2, half)) * rng.standard_normal(half)
    return np.concatenate([first, _standard_chi_square(rng, len(x) - half)])


def _idiosyncratic_u(degree: float, rng: Generator, x: np.ndarray) -> np.ndarray:
    u, count = _baseline_u(rng, x), int(len(x) ** degree + 1e-9)
    u[:count] += np.random.default_rng(0).standard_normal(count)  # the same in every replication
    return u


def _heteroskedastic_u(rng: Generator, x: np.ndarray) -> np.ndarray:
    return x[:, 0] * rng.standard_normal(len(x))


DESIGNS: dict[str, dict[str, Any]] = {
    "baseline": {},
    "categorical_x": {"x": _categorical_x},
    "categorical_u": {"u": _categorical_u},
    **{f"idiosyncratic_{a:.2f}": {"u": partial(_idiosyncratic_u, a)} for a in (0.25, 0.4, 0.5)},
    "heteroskedastic": {"u": _heteroskedastic_u},
}
DISTRIBUTIONS = {
    "high": ((1.0, 2.0), (0.5, 0.5)),
    "low": ((0.5, 1.345), (0.3, 0.7)),
    "var_6.35": ((0.5, 6.0), (0.3, 0.7)),
    "var_18.95": ((0.5, 10.0), (0.3, 0.7)),
    "three": ((1.0, 2.0, 3.0), (0.3, 0.3, 0.4)),
    "constant": ((1.5,), (1.0,)),
}


class Draw(NamedTuple):
    y: np.ndarray
    x: np.ndarray
    z: np.ndarray
    beta: np.ndarray


@dataclass(frozen=True, eq=False)
class Design:
    """y = intercept + x'beta + z'gamma + u. What is left out is as in the paper's baseline.

    support: the values of the slope, or one list of values for each slope.
    probabilities: a vector, or the joint table of shape (K_1, .., K_p).
    x: `x(rng, n)` returns (n,) or (n, p).
    u: `u(rng, x)` returns (n,); it is given x as (n, p).
    z: `z(rng, x)` returns (n, len(gamma)). By default z_1 = x_1 + noise, z_2 = z_1 + noise, ...
    """

    support: Any
    probabilities: Any
    _: KW_ONLY
    x: Callable[[Generator, int], Any] | None = None
    u: Callable[[Generator, np.ndarray], Any] = _baseline_u
    z: Callable[[Generator, np.ndarray], Any] | None = None
    intercept: float = 0.25
    gamma: Sequence[float] = (1.0, 1.0)

    def __post_init__(self) -> None:
        try:
            table = np.array(self.probabilities, float)
            nested = np.ndim(self.support[0]) > 0
            support = tuple(
                np.array(b, float) for b in (self.support if nested else [self.support])
            )
        except (TypeError, ValueError, IndexError):
            raise SpecificationError(
                "support and probabilities must be lists of numbers."
            ) from None
        if table.shape != tuple(b.size for b in support):
            raise SpecificationError(
                f"probabilities has shape {table.shape}, but the support needs "
                f"{tuple(b.size for b in support)}: one for each combination of values."
            )
        if not ((table >= 0).all() and abs(table.sum() - 1) < 1e-9):
            raise SpecificationError("probabilities must be non-negative and add up to one.")
        if not all(np.isfinite(b).all() and (np.diff(b) > 0).all() for b in support):
            raise SpecificationError("Each slope's support must be finite and strictly ascending.")
        self._check_the_rest()
        object.__setattr__(self, "support", support)
        object.__setattr__(self, "probabilities", table)

    def _check_the_rest(self) -> None:
        for name, arguments in (("x", "rng, n"), ("u", "rng, x"), ("z", "rng, x")):
            draw = getattr(self, name)
            if not callable(draw) and (draw is not None or name == "u"):
                raise SpecificationError(
                    f"{name} must be a function that draws it, as in {name}=lambda {arguments}: .."
                )
        try:
            finite = all(map(math.isfinite, [self.intercept, *self.gamma]))
        except TypeError:
            finite = False
        if not finite:
            raise SpecificationError(
                "intercept must be a finite number, and gamma a list of them, one for each control."
            )

    def _draw(self, n: int, rng: Generator) -> Draw:
        p, k = len(self.support), len(self.gamma)
        x = (
            _standard_chi_square(rng, (n, p))
            if self.x is None
            else _shaped("x", self.x(rng, n), n, p)
        )
        if self.z is None:
            z = (x[:, 0] + rng.standard_normal((k, n)).cumsum(axis=0)).T
        else:
            z = _shaped("z", self.z(rng, x), n, k)
        cells = self.probabilities.ravel().cumsum()[:-1].searchsorted(rng.random(n), "right")
        grids = np.meshgrid(*self.support, indexing="ij")
        beta = np.array([grid.ravel()[cells] for grid in grids]).T
        y = self.intercept + _shaped("u", self.u(rng, x), n, 1)[:, 0]
        for values, slope in [*zip(x.T, beta.T, strict=True), *zip(z.T, self.gamma, strict=True)]:
            y += values * slope
        return Draw(y, x, z, beta)


def _shaped(name: str, values: Any, n: int, width: int) -> np.ndarray:
    array = np.asarray(values, float)
    if array.shape != (n, width) and (array.shape, width) != ((n,), 1):
        raise SpecificationError(
            f"The design's {name} returned shape {array.shape}; it must return ({n}, {width})."
        )
    return array.reshape(n, width)


def paper_design(name: str = "baseline", distribution: str = "high") -> Design:
    """A design of Gao and Pesaran (2023). docs/simulation.md lists the names."""
    choose("design", name, DESIGNS)
    choose("distribution", distribution, DISTRIBUTIONS)
    return Design(*DISTRIBUTIONS[distribution], **DESIGNS[name])


def require_design(design: object) -> None:
    if not isinstance(design, Design):
        raise SpecificationError(
            f"design must be a ccrm.Design, not {design!r}. Try ccrm.paper_design('baseline')."
        )


def generator(seed: int, replication: int = 0) -> Generator:
    """Each replication has its own stream, so it is the same wherever and whenever it is run."""
    return np.random.default_rng([replication, whole_number("seed", seed, 0)])


def simulate(design: Design, n: int, *, seed: int = 0, slopes: bool = False) -> pd.DataFrame:
    """A sample with the columns y, x (or x1, x2, ..) and z1, z2, ...

    With `slopes`, each row's true beta is included.
    """
    import pandas as pd

    require_design(design)
    draw = design._draw(whole_number("n", n, most=MOST_ROWS), generator(seed))
    p = len(design.support)
    suffixes = [""] if p == 1 else [str(j + 1) for j in range(p)]
    columns = {"y": draw.y} | {f"x{s}": x for s, x in zip(suffixes, draw.x.T, strict=True)}
    columns |= {f"z{k}": z for k, z in enumerate(draw.z.T, 1)}
    if slopes:
        columns |= {f"beta{s}": b for s, b in zip(suffixes, draw.beta.T, strict=True)}
    return pd.DataFrame(columns)
