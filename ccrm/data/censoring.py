"""Which rows are censored, from the outcome and its limits."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from ccrm.errors import DataError, SpecificationError

BELOW, SEEN, ABOVE = 1, 0, -1  # a row's side: the sign that turns its tail into a lower one
ENDS = ("lower", "upper")
NO_LIMITS = (-math.inf, math.inf)
# An outcome is at its limit if it is this near, in relative and in absolute terms: files often
# hold a logarithm in single precision.
_RELATIVE_ROUNDING, _ABSOLUTE_ROUNDING = 1e-6, 1e-5
_WHOLE_IN_SINGLE_PRECISION = 2**24  # it holds every whole number up to this


def described_limit(given: Any) -> float | str | None:
    """As `Layout.limits` holds it."""
    if given is None or isinstance(given, str):
        return given
    if np.ndim(given) > 0:
        return ""
    if isinstance(given, bool) or not isinstance(given, Real) or math.isnan(given):
        raise SpecificationError(
            f"A limit in censored must be a number, a column or None, not {given!r}."
        )
    return float(given)


def limit_columns(
    described: Sequence[float | str | None], varying: dict[str, np.ndarray], n: int
) -> list[np.ndarray]:
    """The lower and the upper limit of each row. Those that are `varying` are given by end."""
    columns = []
    for end, limit, absent in zip(ENDS, described, NO_LIMITS, strict=False):
        if isinstance(limit, str):
            columns.append(varying[end])
        else:
            columns.append(np.broadcast_to(absent if limit is None else limit, n))
    return columns


def _is_at(outcome: np.ndarray, limit: np.ndarray) -> np.ndarray:
    """Marks the rows that equal their limit, but for rounding or single precision in either."""
    rounding = np.minimum(_RELATIVE_ROUNDING * np.abs(limit), _ABSOLUTE_ROUNDING)
    with np.errstate(over="ignore", invalid="ignore"):
        is_at = (np.abs(outcome - limit) <= rounding) | (outcome == limit.astype(np.float32))
        if len(limit) > 1:
            may_be_rounded = (limit != np.rint(limit)) | (
                np.abs(limit) > _WHOLE_IN_SINGLE_PRECISION
            )
            is_at |= (outcome.astype(np.float32) == limit) & may_be_rounded
    return is_at & np.isfinite(limit)


def _compact(limit: np.ndarray) -> np.ndarray:
    """A limit that is one number for all rows, as that number."""
    return limit[:1] if limit.strides == (0,) else limit


def require_ordered(limits: Sequence[np.ndarray]) -> None:
    lower, upper = map(_compact, limits)
    if not (lower < upper).all():
        raise DataError(
            "In censored=(lower, upper), the lower limit must be below the upper in every row, and "
            "neither may be missing. For no limit, give None or an infinite one."
        )


def sides_of(name: str, outcome: np.ndarray, limits: Sequence[np.ndarray]) -> np.ndarray:
    """`BELOW` at the lower limit, `ABOVE` at the upper, else `SEEN`. Rows beyond are refused."""
    require_ordered(limits)
    sides = np.zeros(len(outcome), np.int8)
    for end, side, limit in zip(ENDS, (BELOW, ABOVE), map(_compact, limits), strict=True):
        if np.isinf(limit).all():
            continue
        reached = _is_at(outcome, limit)
        beyond = (outcome < limit if side == BELOW else outcome > limit) & ~reached
        if beyond.any():
            row = beyond.argmax()
            raise DataError(
                f"{name!r} is beyond its {end} limit in {np.count_nonzero(beyond):,} row(s), such "
                f"as {outcome[row]:.8g} against {limit[row % len(limit)]:.8g}. Give the limits on "
                "the scale of the formula's outcome, and set censored values to their limit."
            )
        sides[reached] = side
    return sides
