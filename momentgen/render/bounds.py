"""The sharp bounds on the law of a slope."""

from collections.abc import Iterator

import sympy as sp

from momentgen.algebra import bounds

from .formulas import Formula, Parts, Section, named, written


def sharp_bounds(_: object) -> Iterator[Section]:
    note = (
        "Let `s` be a slope less its mean, over its standard deviation, with the skewness `m_3` "
        "and the kurtosis `m_4`. For a value `t`, the quadratic `Q` has the roots `s_1` and "
        "`s_2` in `s`. With `t` they make a law that has these moments, and the mass `w` at each "
        "point. The share of slopes below `t` then lies between `F_1` and `F_2`, and no narrower "
        "bounds hold for all laws (Chebyshev, Markov and Stieltjes). Confidence sets also allow "
        "for the moments' errors."
    )
    mass = sp.Pow(bounds.kernel(bounds.s, bounds.s), -1)
    formulas = [
        named("H", bounds.hankel()),
        Formula("Q", "Q(s, t)", "Q(s, t)", bounds.kernel(bounds.s, bounds.t)),
        Formula("w", "w(s)", "w(s)", mass),
        written("F_1", "sum of w(s_i) over s_i < t", r"\textstyle\sum_{i:\, s_i < t} w(s_i)"),
        written("F_2", "F_1 + w(t)", "F_1 + w(t)"),
    ]
    yield Section("Sharp bounds from four moments", note, formulas)


BOUNDS: Parts = {"bounds": sharp_bounds}
