"""Expressions as functions of real numbers, in forms whose derivatives are safe to evaluate.

sympy allows for complex arguments, so its derivative of `Abs` or `sign` may not compile. And the
derivative of 1 / (1 + exp(u)), as it writes it, is inf / inf once exp(u) overflows.
"""

import sympy as sp

from momentgen.runtime.errors import SpecificationError


class RealFunction(sp.Function):
    """Of one real argument. A printer that has no rule for it prints its `elementary` form."""

    nargs = 1
    is_real = True

    def elementary(self) -> sp.Expr:
        raise NotImplementedError


class Sign(RealFunction):
    """Its derivative is that away from the jump. `jumps.require_no_jumps` vouches for this."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return sp.S.Zero

    def elementary(self) -> sp.Expr:
        return sp.sign(self.args[0], evaluate=False)


class Floor(Sign):
    def elementary(self) -> sp.Expr:
        return sp.floor(self.args[0], evaluate=False)


class Magnitude(RealFunction):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Sign(self.args[0])

    def elementary(self) -> sp.Expr:
        return sp.Abs(self.args[0], evaluate=False)


class Logistic(RealFunction):
    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return self * Logistic(-self.args[0])

    def elementary(self) -> sp.Expr:
        return 1 / (1 + sp.exp(-self.args[0]))


class Softplus(RealFunction):
    """log(1 + exp(u))."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return Logistic(self.args[0])

    def elementary(self) -> sp.Expr:
        (u,) = self.args
        return (u + Magnitude(u)) / 2 + sp.log(1 + sp.exp(-Magnitude(u)))


class log_cdf(RealFunction):
    """The log of the standard normal distribution function."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return inverse_mills(self.args[0])

    def elementary(self) -> sp.Expr:
        return sp.log(sp.erfc(-self.args[0] / sp.sqrt(2)) / 2)


class inverse_mills(RealFunction):
    """The standard normal density over its distribution function."""

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        u = sp.Dummy(real=True)
        log_density = sp.expand_log(sp.log(sp.exp(log_cdf(u).elementary()).diff(u)))
        return self * (log_density.diff(u).subs(u, self.args[0]) - self)

    def elementary(self) -> sp.Expr:
        u = sp.Dummy(real=True)
        return log_cdf(u).elementary().diff(u).subs(u, self.args[0])


def real_form(expression: sp.Expr) -> sp.Expr:
    """The same function of real symbols, ready to be differentiated and printed as code."""
    if expression.has(sp.I):
        raise SpecificationError(
            f"{str(expression)[:80]} holds the imaginary unit, and data are real. Write its real "
            "and imaginary parts as two expressions, with cos and sin."
        )
    if not expression.has(sp.Function):
        return expression
    return sp.bottom_up(expression, _rewritten)


def _rewritten(node: sp.Basic) -> sp.Basic:
    """One node, whose arguments are rewritten already."""
    match node:
        case sp.Abs(args=[u]):
            return Magnitude(u)
        case sp.sign(args=[u]):
            return Sign(u)
        case sp.floor(args=[u]):
            return Floor(u)
        case sp.ceiling(args=[u]):
            return -Floor(-u)
        case sp.Mod(args=[u, divisor]):
            return u - divisor * Floor(u / divisor)
        case sp.Heaviside(args=[u, at_zero]):
            return (1 + Sign(u)) / 2 + (at_zero - sp.S.Half) * (1 - Sign(u) ** 2)
        case sp.re(args=[u]) | sp.conjugate(args=[u]):
            return u
        case sp.im():
            return sp.S.Zero
        case sp.factorial(args=[u]):
            return sp.gamma(u + 1)
        case sp.binomial(args=[n, k]):
            return sp.exp(sp.loggamma(n + 1) - sp.loggamma(k + 1) - sp.loggamma(n - k + 1))
        case sp.log(args=[u]):
            return _logarithm(u)
        case sp.Pow(args=[base, power]) if power.is_negative and (u := _odds(base)) is not None:
            return Logistic(-u) ** -power
        case sp.Mul():
            return _with_odds_joined(node)
        case sp.Add(args=[sp.S.One, term]) if isinstance(-term, Logistic):
            return Logistic(-(-term).args[0])
    return node


def _odds(value: sp.Expr) -> sp.Expr | None:
    """u, if the value is 1 + exp(u)."""
    constant, rest = value.as_coeff_Add()
    return rest.args[0] if constant == 1 and isinstance(rest, sp.exp) else None


def _logarithm(value: sp.Expr) -> sp.Expr:
    if (u := _odds(value)) is not None:
        return Softplus(u)
    if isinstance(value, Logistic):
        return -Softplus(-value.args[0])
    if isinstance(value, sp.gamma):
        return sp.loggamma(value.args[0])
    if isinstance(value, sp.exp):
        return value.args[0]
    if (cdf := _normal_cdf(value)) is not None:
        factor, point = cdf
        return sp.log(factor) + log_cdf(point)
    return sp.log(value)


def _normal_cdf(value: sp.Expr) -> tuple[sp.Expr, sp.Expr] | None:
    """(c, u), if the value is c times the standard normal distribution function at u."""
    constant, rest = value.replace(sp.erfc, lambda u: 1 - sp.erf(u)).as_coeff_Add()
    factor, function = rest.as_coeff_Mul()
    if not (isinstance(function, sp.erf) and constant == abs(factor)):
        return None
    return 2 * constant, sp.sign(factor) * sp.sqrt(2) * function.args[0]


def _with_odds_joined(product: sp.Mul) -> sp.Expr:
    """exp(u) times Logistic(-u) is Logistic(u)."""
    bases = product.as_powers_dict()
    for factor in product.args:
        if isinstance(factor, sp.exp) and Logistic(-factor.args[0]) in bases:
            (u,) = factor.args
            return sp.Mul(*(other for other in product.args if other != factor)) * (
                Logistic(u) / Logistic(-u)
            )
    return product


def elementary(expression: sp.Expr) -> sp.Expr:
    """With only sympy's own functions, for `lambdify`."""
    while expression.has(RealFunction):
        expression = expression.replace(
            lambda node: isinstance(node, RealFunction), lambda node: node.elementary()
        )
    return expression
