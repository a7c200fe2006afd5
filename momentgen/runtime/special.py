"""Special functions that numba lacks, for generated kernels."""

import math

from numba.extending import register_jitable

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # B_2 to B_14
_LARGE = 12.0  # from here on, the series is exact to rounding
_LOWEST = -1e4


@register_jitable(fastmath=False, error_model="numpy", no_cfunc_wrapper=True)
def polygamma(n: int, x: float) -> float:
    """The derivative of order n + 1 of log gamma (Abramowitz and Stegun, 6.4.6 and 6.4.11)."""
    if not x > _LOWEST:
        return math.nan
    factorial = 1.0
    for k in range(2, n + 1):
        factorial *= k
    total = 0.0
    while x < _LARGE:
        total += factorial / x ** (n + 1)
        x += 1.0

    inverse = 1.0 / x
    power = inverse**n
    total += -math.log(x) if n == 0 else factorial / n * power
    total += factorial / 2 * power * inverse
    ratio = factorial * (n + 1) / 2  # (2k + n - 1)! / (2k)!
    for k in range(1, len(_BERNOULLI) + 1):
        power *= inverse * inverse
        total += _BERNOULLI[k - 1] * ratio * power
        ratio *= (2 * k + n) * (2 * k + n + 1) / ((2 * k + 1) * (2 * k + 2))
    return total if n % 2 else -total
