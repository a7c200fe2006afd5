"""Expressions as the paper would write them, in text and in LaTeX."""

import re

import sympy as sp
from sympy.printing.latex import LatexPrinter, greek_letters_set
from sympy.printing.str import StrPrinter

# The order of factors: probabilities, the error, the coefficients, then the data.
_STEMS = ("pi", "lambda", "sigma", "s", "omega", "a", "m", "b", "beta", "betahat", "d", "mu")
_DATA = ("x", "e", "ytilde", "R")
_BY_DEGREE = {"m", "omega", "rho"}  # their indices are powers: m_{1,0} comes before m_{0,1}
_OURS = re.compile(r"([A-Za-z]+(?:_sum|_product)?)((?:_\d+)*)")
_GREEK = "|".join(greek_letters_set | {name.title() for name in greek_letters_set})
# The names that stand for notation: a Greek letter, or one of those or a usual variable's accented.
_NOTATION = re.compile(rf"(?:(?:var)?(?:{_GREEK})|(?:{_GREEK}|[euxyz])(?:hat|tilde|bar))\d*")


def _parts(symbol: sp.Symbol) -> tuple[str, list[int]]:
    match = _OURS.fullmatch(symbol.name)
    return (match[1], list(map(int, match[2].split("_")[1:]))) if match else (symbol.name, [])


def _factor_key(factor: sp.Expr) -> tuple:
    base = factor.as_base_exp()[0]
    if not base.is_Symbol:
        return (-1 if factor.is_Number else 100, "", [])
    stem, indices = _parts(base)
    rank = _STEMS.index(stem) if stem in _STEMS else 60 + _DATA.index(stem) if stem in _DATA else 50
    return rank, stem, [sum(indices), *(-i for i in indices)] if stem in _BY_DEGREE else indices


def _term_key(term: sp.Expr) -> tuple:
    """Falling powers of x, and what is subtracted last."""
    powers = term.as_powers_dict()
    x = sorted(
        (_parts(s)[1], -k)
        for s, k in powers.items()
        if s.is_Symbol and _parts(s)[0] == "x" and k.is_Integer
    )
    factors = sorted(_factor_key(f) for f in sp.Mul.make_args(term) if not f.is_Number)
    return term.could_extract_minus_sign() and not term.is_Add, sum(k for _, k in x), x, factors


def ordered(value: sp.Expr) -> sp.Expr:
    """The same expression, with its terms and factors held in the order of printing."""
    if value.is_Add or value.is_Mul:
        parts = sorted(value.args, key=_term_key if value.is_Add else _factor_key)
        return value.func(*map(ordered, parts), evaluate=False)
    return sp.Pow(ordered(value.base), value.exp, evaluate=False) if value.is_Pow else value


def terms(value: sp.Expr) -> tuple[sp.Expr, ...]:
    return sp.Add.make_args(ordered(value))


class _Text(StrPrinter):
    def _print_Symbol(self, symbol: sp.Symbol) -> str:
        stem, indices = _parts(symbol)
        if len(indices) < 2:
            return re.sub(r"[\s*]", "_", symbol.name)
        return f"{stem}_{{{','.join(map(str, indices))}}}"


def text(value: sp.Expr) -> str:
    return (
        _Text({"order": "none", "full_prec": False})
        .doprint(ordered(value))
        .replace("**", "^")
        .replace("*", " ")
    )


def literal(words: str) -> str:
    """A user's name, as text inside LaTeX mathematics."""
    safe = re.sub(r"[^A-Za-z0-9 ,.()+=_-]", "?", words).replace("_", r"}\_\text{")
    return rf"\text{{{safe}}}"


class _Latex(LatexPrinter):
    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        stem, indices = _parts(symbol)
        if not re.fullmatch(r"[A-Za-z]+\d*|beta_sum|beta_product", stem):
            return literal(symbol.name)
        marks = {"beta_sum": ["L+H"], "beta_product": ["LH"]}.get(stem, [])
        if marks:
            base = r"\beta"
        elif _NOTATION.fullmatch(stem):
            base = super()._print_Symbol(sp.Symbol(stem))
        else:  # sympy would read the end of fiscal or subprime as an accent
            base = re.sub(r"\d+", r"_{\g<0>}", stem)
        subscript = ",".join([*marks, *map(str, indices)])
        return (
            f"{{{base}}}_{{{subscript}}}"
            if "_" in base and subscript
            else base + f"_{{{subscript}}}" * bool(subscript)
        )


def latex(value: sp.Expr) -> str:
    return _Latex({"order": "none"}).doprint(ordered(value))


def in_prose(name: str) -> str:
    """The LaTeX of one of our own symbols, such as pi_k or gbar."""
    stem, _, index = name.partition("_")
    typeset = sp.latex(sp.Symbol(stem))
    return f"{typeset}_{{{index}}}" if index else typeset
