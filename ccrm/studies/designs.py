"""Data generating processes: the paper's, and the user's own."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ccrm.data.censoring import described_limit, limit_columns, require_ordered
from ccrm.errors import SpecificationError, choose
from ccrm.options import Options
from momentgen.runtime import whole_number

if TYPE_CHECKING:
    import pandas as pd

MOST_ROWS = 1_000_000_000
_LEAST_BYTES_PER_ROW = 80  # while the paper's design is drawn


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
    cells: np.ndarray
    shares: np.ndarray | None
    scale: np.ndarray | None
    unit: np.ndarray | None
    period: np.ndarray | None  # each row's place in its unit


@dataclass(frozen=True, eq=False)
class Design:
    """y = intercept + x'beta + z'gamma + u. What is left out is as in the paper's baseline.

    Args:
        support: The values of the slope, or one list of values for each slope.
        probabilities: A vector, or the joint table of shape (K_1, .., K_p).
        x: `x(rng, n)` returns (n,) or (n, p).
        u: `u(rng, x)` returns (n,); it is given x as (n, p).
        z: `z(rng, x)` returns (n, len(gamma)). By default z_1 = x_1 + noise, z_2 = z_1 + noise, ...
        intercept: A number; or with `types`, one for each type.
        gamma: The coefficients of the controls.
        types: If True, value k of every slope belongs to type k, and `probabilities` is a vector.
        shares: For each type, its log odds' coefficients on w_1, w_2, .., which are standard
            normal. `probabilities` then holds where they are zero.
        scale: The coefficients of the log scale of u on s_1, s_2, .., also standard normal.
        type_scales: For each type, the factor on its u.
        unit_size: The number of consecutive rows that share a type, and share w.
        unit_effects: The size of each unit's fixed effect. It is this times the sum of a standard
            normal and the unit's mean of the first x, and so correlated with x.
        period_effects: The standard deviation of an effect for each place in a unit.
        censored: (lower, upper), each a number or None. The outcome is cut off there.
    """

    support: Any
    probabilities: Any
    _: KW_ONLY
    x: Callable[[Generator, int], Any] | None = None
    u: Callable[[Generator, np.ndarray], Any] = _baseline_u
    z: Callable[[Generator, np.ndarray], Any] | None = None
    intercept: Any = 0.25
    gamma: Sequence[float] = (1.0, 1.0)
    types: bool = False
    shares: Any = None
    scale: Sequence[float] = ()
    type_scales: Any = None
    unit_size: int = 1
    unit_effects: float = 0.0
    period_effects: float = 0.0
    censored: tuple[float | None, float | None] | None = None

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
        if self.types and {b.shape for b in support} != {table.shape}:
            raise SpecificationError("With types, give each slope one value for each probability.")
        if not self.types and table.shape != tuple(b.size for b in support):
            raise SpecificationError(
                f"probabilities has shape {table.shape}, but the support needs "
                f"{tuple(b.size for b in support)}: one for each combination of values."
            )
        if not ((table >= 0).all() and abs(table.sum() - 1) < 1e-9):
            raise SpecificationError("probabilities must be non-negative and add up to one.")
        ordered = support[:1] if self.types else support
        if not (
            np.isfinite(np.concatenate(support)).all()
            and all((np.diff(b) > 0).all() for b in ordered)
        ):
            raise SpecificationError("Each slope's support must be finite and strictly ascending.")
        self._check_the_rest()
        self._check_types(table.size)
        self._check_effects_and_limits()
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
            finite = all(map(math.isfinite, [*np.ravel(self.intercept), *self.gamma, *self.scale]))
        except TypeError:
            finite = False
        if not finite:
            raise SpecificationError(
                "intercept must be a finite number, and gamma a list of them, as is scale."
            )

    def _check_types(self, count: int) -> None:
        whole_number("unit_size", self.unit_size)
        own = {"shares": self.shares, "type_scales": self.type_scales}
        own["intercept"] = self.intercept if np.ndim(self.intercept) else None
        for name, values in own.items():
            try:
                fits = values is None or (
                    self.types
                    and np.isfinite(array := np.array(values, float)).all()
                    and (len(array), array.ndim) == (count, 1 + (name == "shares"))
                )
            except (TypeError, ValueError):
                fits = False
            if not fits:
                entry = "a list of numbers" if name == "shares" else "a number"
                raise SpecificationError(
                    f"{name} by type needs types=True, and {entry} for each type."
                )

    def _check_effects_and_limits(self) -> None:
        for name in ("unit_effects", "period_effects"):
            size = getattr(self, name)
            if not (isinstance(size, Real) and math.isfinite(size)):
                raise SpecificationError(f"{name} must be a finite number.")
            if size and self.unit_size == 1:
                raise SpecificationError(f"{name} needs a panel. Give unit_size=2 or more.")
        if self.censored is not None:
            limits = [described_limit(limit) for limit in Options(censored=self.censored).censored]
            if any(isinstance(limit, str) for limit in limits):
                raise SpecificationError("A design's limits must be numbers or None.")
            require_ordered(limit_columns(limits, {}, 1))

    def _prior(self, w: np.ndarray) -> np.ndarray:
        """Each row's probabilities of the types."""
        odds = self.probabilities * np.exp(w @ np.transpose(self.shares))
        return odds / odds.sum(axis=1, keepdims=True)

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
        unit = np.arange(n) // self.unit_size if self.unit_size > 1 else None
        draws, w, s = rng.random(-(-n // self.unit_size)), None, None
        if self.shares is None:
            cells = self.probabilities.ravel().cumsum()[:-1].searchsorted(draws, "right")
        else:
            w = rng.standard_normal((len(draws), len(self.shares[0])))
            cells = (self._prior(w).cumsum(axis=1)[:, :-1] < draws[:, None]).sum(axis=1)
        if unit is not None:
            cells, w = cells[unit], None if w is None else w[unit]
        grids = self.support if self.types else np.meshgrid(*self.support, indexing="ij")
        beta, u = (
            np.array([grid.ravel()[cells] for grid in grids]).T,
            _shaped("u", self.u(rng, x), n, 1)[:, 0],
        )
        if len(self.scale):
            s = rng.standard_normal((n, len(self.scale)))
            u = u * np.exp(s @ self.scale)
        if self.type_scales is not None:
            u = u * np.take(self.type_scales, cells)
        y = (np.take(self.intercept, cells) if np.ndim(self.intercept) else self.intercept) + u
        for values, slope in [*zip(x.T, beta.T, strict=True), *zip(z.T, self.gamma, strict=True)]:
            y += values * slope
        period = None if unit is None else np.arange(n) % self.unit_size
        if unit is not None and self.unit_effects:
            mean_x = np.bincount(unit, x[:, 0]) / np.bincount(unit)
            y += self.unit_effects * (mean_x + rng.standard_normal(len(mean_x)))[unit]
        if self.period_effects:
            y += self.period_effects * rng.standard_normal(self.unit_size)[period]
        if self.censored is not None:
            y = y.clip(*self.censored)
        return Draw(y, x, z, beta, cells, w, s, unit, period)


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


def require_design(design: object) -> Design:
    if not isinstance(design, Design):
        raise SpecificationError(
            f"design must be a ccrm.Design, not {design!r}. Try ccrm.paper_design('baseline')."
        )
    return design


def generator(seed: int, replication: int = 0) -> Generator:
    """Each replication has its own stream, so it is the same wherever and whenever it is run."""
    return np.random.default_rng([replication, whole_number("seed", seed, 0)])


def simulate(design: Design, n: int, *, seed: int = 0, slopes: bool = False) -> pd.DataFrame:
    """A sample with the columns y, x (or x1, x2, ..) and z1, z2, ...

    A design that has them adds w1, .., s1, .., unit and period. With `slopes`, each row's true beta
    is included, and its type.
    """
    return sample_from(require_design(design), generator(seed), rows_to_draw("n", n), slopes)


def rows_to_draw(name: str, value: object) -> int:
    """The size of a simulated sample. One that the machine's memory cannot hold is refused."""
    rows = whole_number(name, value, most=MOST_ROWS)
    try:
        memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no such figures
        return rows
    if rows * _LEAST_BYTES_PER_ROW > memory:
        raise SpecificationError(
            f"{name} = {rows:,} needs over {rows * _LEAST_BYTES_PER_ROW / 1e9:,.0f} GB, and this "
            f"machine has {memory / 1e9:,.0f}. Draw fewer rows."
        )
    return rows


def sample_from(design: Design, rng: Generator, n: int, slopes: bool = False) -> pd.DataFrame:
    import pandas as pd

    draw = design._draw(n, rng)
    p = len(design.support)
    suffixes = [""] if p == 1 else [str(j + 1) for j in range(p)]
    columns = {"y": draw.y} | {f"x{s}": x for s, x in zip(suffixes, draw.x.T, strict=True)}
    for stem, terms in (("z", draw.z), ("w", draw.shares), ("s", draw.scale)):
        columns |= {f"{stem}{k}": c for k, c in enumerate(() if terms is None else terms.T, 1)}
    if draw.unit is not None:
        columns["unit"] = draw.unit
    if design.unit_effects or design.period_effects:
        columns["period"] = draw.period
    if slopes:
        columns |= {"type": draw.cells + 1} if design.types else {}
        columns |= {f"beta{s}": b for s, b in zip(suffixes, draw.beta.T, strict=True)}
    return pd.DataFrame(columns)
