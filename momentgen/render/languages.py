"""Expressions as R or MATLAB code that works row by row, as the compiled kernels do."""

from functools import reduce

import sympy as sp
from sympy.printing.codeprinter import CodePrinter
from sympy.printing.octave import OctaveCodePrinter
from sympy.printing.rcode import RCodePrinter

from momentgen.algebra.functions import RealFunction

_SETTINGS = {"precision": 17, "strict": True}

# MATLAB has no such function, and sympy's sum of masked branches is NaN if any branch is.
MATLAB_CHOICE = (
    "function v = by_case(condition, a, b)",
    "  v = b + zeros(size(condition + a));",
    "  a = a + zeros(size(v));",
    "  chosen = condition & true(size(v));",
    "  v(chosen) = a(chosen);",
    "end",
)


class _RowByRow(CodePrinter):
    """What both languages share."""

    choice: str  # with the places of a condition and two values

    def _print_RealFunction(self, function: RealFunction) -> str:
        return f"({self._print(function.elementary())})"

    def _print(self, expression: sp.Basic, **options: object) -> str:
        if isinstance(expression, RealFunction):
            return self._print_RealFunction(expression)
        return super()._print(expression, **options)

    def _print_Piecewise(self, cases: sp.Piecewise) -> str:
        text = "NaN"
        for value, condition in reversed(cases.args):
            shown = self._print(value)
            if condition != sp.true:
                shown = self.choice.format(self._print(condition), shown, text)
            text = shown
        return text

    def _print_Heaviside(self, step: sp.Heaviside) -> str:
        return f"((1 + sign({self._print(step.args[0])}))/2)"

    def _print_ITE(self, choice: sp.ITE) -> str:
        return f"({self._print(choice.to_nnf())})"

    def _print_sinc(self, function: sp.sinc) -> str:
        return self._print(function.rewrite(sp.sin))


class _R(_RowByRow, RCodePrinter):
    # ifelse gives as many values as its condition has, which may be just one.
    choice = "ifelse(rep_len({}, length(y)), {}, {})"

    def _call(self, name: str, *arguments: sp.Expr) -> str:
        return f"{name}({', '.join(map(self._print, arguments))})"

    def _print_Max(self, largest: sp.Max) -> str:
        return self._call("pmax", *largest.args)

    def _print_Min(self, smallest: sp.Min) -> str:
        return self._call("pmin", *smallest.args)

    def _print_erf(self, function: sp.erf) -> str:
        return f"(2*{self._call('pnorm', sp.sqrt(2) * function.args[0])} - 1)"

    def _print_erfc(self, function: sp.erfc) -> str:
        return f"(2*{self._call('pnorm', -sp.sqrt(2) * function.args[0])})"

    def _print_polygamma(self, function: sp.polygamma) -> str:
        return self._call("psigamma", *reversed(function.args))

    def _print_loggamma(self, function: sp.loggamma) -> str:
        return self._call("lgamma", *function.args)

    def _print_sign(self, function: sp.sign) -> str:
        return self._call("sign", *function.args)

    def _print_NumberSymbol(self, number: sp.NumberSymbol) -> str:
        return repr(float(number))

    _print_EulerGamma = _print_GoldenRatio = _print_Catalan = _print_NumberSymbol


class _Matlab(_RowByRow, OctaveCodePrinter):
    choice = "by_case({}, {}, {})"

    def _nested(self, name: str, values: tuple[sp.Expr, ...]) -> str:
        return reduce(lambda left, right: f"{name}({left}, {right})", map(self._print, values))

    def _print_Max(self, largest: sp.Max) -> str:
        return self._nested("max", largest.args)

    def _print_Min(self, smallest: sp.Min) -> str:
        return self._nested("min", smallest.args)


def r_code(value: sp.Expr) -> str:
    return _R(_SETTINGS).doprint(value)


def matlab_code(value: sp.Expr) -> str:
    return _Matlab(_SETTINGS).doprint(value)
