"""Lines of Python source from sympy expressions."""

import keyword
import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from string import Template

import sympy as sp
from sympy.printing.numpy import NumPyPrinter

from momentgen.algebra.functions import RealFunction, real_form
from momentgen.runtime.errors import SpecificationError

WIDTH = 100
_RESERVED = re.compile(
    r"theta|rho|c|g|i|jacobian|numpy|zeros|range|abs|max|min|polygamma|builtins|functools|(c|t|rho|symbol)_?\d+"
    r"|math|int|carray|count|data|out|\w+_pointer|OUTPUTS"
)


class _Printer(NumPyPrinter):
    def _print(self, expression: sp.Basic, **options: object) -> str:
        name = type(expression).__name__
        if name in self._settings["user_functions"] or isinstance(expression, sp.polygamma):
            return f"{name}({', '.join(map(self._print, expression.args))})"
        if isinstance(expression, RealFunction):
            return f"({self._print(expression.elementary())})"
        return super()._print(expression, **options)

    def _print_Integer(self, number: sp.Integer) -> str:
        return str(number) if abs(number) < 2**53 else repr(float(number))

    def _print_Pow(self, power: sp.Pow, rational: bool = False) -> str:
        """A negative whole power is a division, which unlike `pow` the compiler vectorises."""
        if power.exp.is_Integer and power.exp < 0:
            return f"(1/({self._print(power.base**-power.exp)}))"
        return super()._print_Pow(power, rational)

    def _print_Float(self, number: sp.Float) -> str:
        return repr(float(number))

    def _print_Piecewise(self, choice: sp.Piecewise) -> str:
        text = "numpy.nan"
        for value, condition in reversed(choice.args):
            shown = self._print(value)
            text = (
                shown
                if condition == sp.true
                else f"({shown} if {self._print(condition)} else {text})"
            )
        return text

    def _print_And(self, both: sp.And) -> str:
        return f"({' and '.join(map(self._print, both.args))})"

    def _print_Or(self, either: sp.Or) -> str:
        return f"({' or '.join(map(self._print, either.args))})"

    def _print_ITE(self, choice: sp.ITE) -> str:
        return self._print(choice.to_nnf())

    def _print_Max(self, largest: sp.Max) -> str:
        return f"max({', '.join(map(self._print, largest.args))})"

    def _print_Min(self, smallest: sp.Min) -> str:
        return f"min({', '.join(map(self._print, smallest.args))})"

    def _print_Heaviside(self, step: sp.Heaviside) -> str:
        return f"({self._print(real_form(step))})"


def code(expression: sp.Expr, functions: Sequence[str] = ()) -> str:
    """As Python. `functions` are those that the generated module defines itself."""
    settings = {"strict": True, "user_functions": {name: name for name in functions}}
    try:
        return _Printer(settings).doprint(expression)
    except (NotImplementedError, ValueError) as error:
        raise SpecificationError(
            f"{expression} cannot be compiled. Write the conditions with arithmetic and "
            "elementary functions, such as exp, log, sqrt and erf."
        ) from error


def identifiers(symbols: Sequence[sp.Symbol]) -> list[str]:
    """Each symbol's own name where that is safe in code, else a numbered stand-in."""

    def safe(name: str) -> bool:
        plain = re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,30}", name)
        return bool(plain) and not keyword.iskeyword(name) and not _RESERVED.fullmatch(name)

    return [s.name if safe(s.name) else f"symbol_{i}" for i, s in enumerate(symbols)]


def renaming(symbols: Sequence[sp.Symbol]) -> dict[sp.Symbol, sp.Symbol]:
    """From each symbol to a real one that has its identifier as its name."""
    names = identifiers(symbols)
    return {s: sp.Symbol(name, real=True) for s, name in zip(symbols, names, strict=True)}


def assign(target: str, value: str, comment: str = "", depth: int = 1) -> list[str]:
    """`target = value`, wrapped in parentheses when it is too long for a line."""
    margin = "    " * depth
    note = f"  # {comment}" if comment else ""
    if len(line := f"{margin}{target} = {value}{note}") <= WIDTH:
        return [line]
    return [f"{margin}{target} = ({note}", *fill(value, depth + 1), f"{margin})"]


def fill(text: str, depth: int) -> list[str]:
    margin = "    " * depth
    # A sign stays with the term that follows it, and a tuple stays whole.
    glued = re.sub(r"(?<= [+-]) |(?<=\d,) (?=\d)", "\0", text)
    lines = textwrap.wrap(
        glued,
        WIDTH,
        initial_indent=margin,
        subsequent_indent=margin,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [line.replace("\0", " ") for line in lines]


def table(name: str, rows: Iterable[object]) -> list[str]:
    items = " ".join(f"{row!r}," for row in rows)
    if len(line := f"{name} = ({items})") <= WIDTH:
        return [line.replace(",)", ")") if items.count(",") > 1 and "(" not in items else line]
    return [f"{name} = (", *fill(items, 1), ")"]


def shared_terms(
    expressions: Sequence[sp.Expr], depth: int = 1, functions: Sequence[str] = ()
) -> tuple[list[str], list[str]]:
    """Lines that compute the common subexpressions, and each expression in terms of them."""
    shared, reduced = sp.cse(list(expressions), symbols=sp.numbered_symbols("t"))
    lines = [
        line
        for name, value in shared
        for line in assign(str(name), code(value, functions), "", depth)
    ]
    return lines, [code(expression, functions) for expression in reduced]


def filled(template: str, blocks: Mapping[str, list[str]], expressions: Mapping[str, str]) -> str:
    """A $name alone on its line takes a block, at that indentation. Others take expressions."""

    def indented(match: re.Match) -> str:
        return "".join(f"{match['margin']}{line}\n" for line in blocks[match["name"]])

    with_blocks = re.sub(
        r"^(?P<margin> *)\$(?P<name>\w+)\n", indented, template, flags=re.MULTILINE
    )
    return Template(with_blocks).substitute(expressions)


def operations(lines: Iterable[str]) -> int:
    """Arithmetic operators in the lines, comments aside."""
    return sum(len(re.findall(r"\*\*|[*/]| [+-]=? ", line.split("#")[0])) for line in lines)
