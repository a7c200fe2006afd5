"""The formulas of a derivation as text, LaTeX, Markdown or Python."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import sympy as sp

from momentgen.algebra.derivation import Derivation
from momentgen.codegen import source
from momentgen.runtime.errors import SpecificationError

# Roughly how many glyphs fit on a line of the LaTeX page, and in a matrix that is shown whole.
_LINE = 78
_MATRIX_LINE = 70
_MATRIX_ROWS = 16


@dataclass(frozen=True)
class _Formula:
    name: str  # a Python identifier
    latex: str
    value: sp.Expr | sp.Matrix


@dataclass(frozen=True)
class _Section:
    title: str
    note: str  # plain words, so that they need no escaping in any format
    formulas: Sequence[_Formula]


def render(model: Derivation, format: str) -> str:
    writers = {"text": _text, "latex": _latex, "markdown": _markdown, "python": _python}
    if format not in writers:
        raise SpecificationError(f"format must be one of {', '.join(writers)}, not {format!r}.")
    lines = writers[format](f"Moment system for {model._spec}", list(_sections(model)))
    return "\n".join(lines).rstrip() + "\n"


def _named(symbol: sp.Symbol, value: sp.Expr) -> _Formula:
    return _Formula(symbol.name, _tex(symbol), value)


def _derivatives(
    name: str, latex: str, value: sp.Expr, symbols: Sequence[sp.Symbol]
) -> list[_Formula]:
    return [
        _Formula(f"d{name}_d{s}", rf"\partial {latex} / \partial {_tex(s)}", value.diff(s))
        for s in symbols
        if s in value.free_symbols
    ]


def _sections(model: Derivation) -> Iterator[_Section]:
    orders = list(model.sigma)
    notation = []
    for r in orders:
        notation += [
            _Formula(f"tau_{r}", rf"\tau_{{{r}}}(x)'", model.tau(r).T),
            _Formula(f"diag_Lambda_{r}", rf"\mathrm{{diag}}\,\Lambda_{{{r}}}",
                     model.Lambda(r).diagonal()),
            _Formula(f"E_tau_{r}", rf"\mathrm{{E}}\,\tau_{{{r}}}(\beta)'", model.moments(r).T),
        ]  # fmt: skip
    yield _Section(
        "Notation",
        "The outcome is net of the controls. The m are moments of beta, indexed by their powers; "
        "the sigma are moments of u, and the first is zero in a model with no intercept.",
        notation,
    )
    yield _Section(
        "Residuals",
        "Residual r is the expected r-th power of the outcome given x, less the power itself.",
        [_Formula(f"R_{r}", f"R_{{{r}}}", h) for r, h in model._residuals.items()],
    )
    conditions = model._instrumented({r: sp.Symbol(f"R_{r}") for r in orders})
    yield _Section(
        "Conditions",
        "Each has mean zero. The label (r, s) gives the residual and the powers of x.",
        [
            _Formula("_".join(["g", *re.findall(r"\d+", str(label))]), f"g^{{{label}}}", g)
            for label, g in conditions.items()
        ],
    )
    free = model._free_parameters
    yield _Section(
        "Jacobian over free moments",
        "The row of condition (r, s) is its instrument times these. Zeros are left out.",
        [f for r, h in model._residuals.items()
         for f in _derivatives(f"R_{r}", f"R_{{{r}}}", h, free)],
    )  # fmt: skip
    steps = []
    for r in orders:
        matrix, unknowns, right = model.recursive_system(r)
        steps += [
            _Formula(f"unknowns_{r}", rf"\eta_{{{r}}}'", unknowns.T),
            _Formula(f"M_{r}", f"M_{{{r}}}", matrix),
            _Formula(f"c_{r}", f"c_{{{r}}}", right),
        ]
    yield _Section(
        "Recursive solution",
        "For each r in turn, M times the unknowns equals c. Each rho is the mean of a monomial: "
        "its first index is the power of the outcome, and the others are the powers of x.",
        steps,
    )
    yield from _distribution_sections(model)


def _distribution_sections(model: Derivation) -> Iterator[_Section]:
    for j, size in enumerate(model.K):
        which, suffix = ("", "") if model.p == 1 else (f" for slope {j + 1}", f"_{j + 1}")
        hankel, shifted = model.hankel_system(j)
        yield _Section(
            f"Hankel system{which}",
            "The support points are the generalised eigenvalues of the shifted matrix against H. "
            "The probabilities then solve a Vandermonde system.",
            [
                _Formula(f"H{suffix}", f"H{suffix}", hankel),
                _Formula(f"H_shifted{suffix}", rf"H{suffix}^{{\mathrm{{shifted}}}}", shifted),
            ],
        )
        if size == 2:
            formulas = [_named(*pair) for pair in model.closed_form(j).items()]
            yield _Section(f"Closed form{which}", "Two points, from three moments.", formulas)
    if model.p > 1:
        matrix, cells, right = model.joint_system()
        verdict = "determines" if matrix.is_square else "has too few rows to determine"
        yield _Section(
            "Joint table",
            f"B times pi equals lambda, which {verdict} the table.",
            [
                _Formula("B", "B", matrix),
                _Formula("pi", r"\pi'", cells.T),
                _Formula("lambda_", r"\lambda'", right.T),
            ],
        )
    values, parameters = model.moment_map(), model._distribution_parameters
    yield _Section(
        "Moments of the distribution",
        "The probabilities add up to one.",
        [_named(*pair) for pair in values.items()],
    )
    yield _Section(
        "Jacobian over the distribution",
        "By the chain rule, it is the Jacobian over free moments times these.",
        [f for m, v in values.items() for f in _derivatives(m.name, _tex(m), v, parameters)],
    )


def _tex(value: sp.Expr) -> str:
    text = sp.latex(value).replace("{sum}", "{L+H}").replace("{product}", "{LH}")
    return re.sub(r"_\{[\d ]+\}", lambda match: match[0].replace(" ", ","), text)


def _glyphs(latex: str) -> float:
    """An estimate of printed width, in which subscripts and superscripts count for less."""
    scripts = "".join(re.findall(r"_\{([^{}]*)\}", latex))
    rest = re.sub(r"[_^]\{[^{}]*\}|[{} ]|\\left|\\right|\\tilde|\\mathrm", "", latex)
    return len(re.sub(r"\\[a-zA-Z]+", "x", rest)) + 0.7 * len(scripts) + 0.5 * latex.count("^")


def _broken(parts: Sequence[str], room: float) -> list[str]:
    lines = [""]
    for part in parts:
        if lines[-1] and _glyphs(lines[-1] + part) + 2 * lines[-1].count("+") > room:
            lines.append("")
        lines[-1] += part
    return lines


def _math_rows(name: str, value: sp.Expr | sp.Matrix) -> list[str]:
    """Rows of an aligned environment. What is too wide is broken, or given entry by entry."""
    if not value.is_Matrix:
        terms = [_tex(term) for term in value.as_ordered_terms()]
        parts = terms[:1] + [f" {t}" if t.startswith("-") else f" + {t}" for t in terms[1:]]
    elif value.rows == 1:
        parts = [r"\big(", *(_tex(entry) + r",\ " for entry in value[:-1]), _tex(value[-1])]
        parts[-1] += r"\big)"
    else:
        cells = [[_tex(entry) for entry in row] for row in value.tolist()]
        width = sum(max(map(_glyphs, column)) + 2 for column in zip(*cells, strict=True))
        if width <= _MATRIX_LINE and value.rows <= _MATRIX_ROWS and value.cols <= 10:
            body = " \\\\\n".join(" & ".join(row) for row in cells)
            return [rf"{name} &= \begin{{pmatrix}} {body} \end{{pmatrix}}"]
        rows = [value[i] if value.cols == 1 else value.row(i) for i in range(value.rows)]
        return [
            line for i, row in enumerate(rows, 1) for line in _math_rows(f"[{name}]_{{{i}}}", row)
        ]
    first, *rest = _broken(parts, _LINE - 12)
    return [f"{name} &= {first}", *(rf"&\quad {line}" for line in rest)]


def _math(section: _Section) -> str:
    # The empty group keeps a row that starts with a bracket from being read as an option.
    rows = [row for f in section.formulas for row in _math_rows(f.latex, f.value)]
    return " \\\\\n".join("{}" * row.startswith("[") + row for row in rows)


def _latex(title: str, sections: Sequence[_Section]) -> Iterator[str]:
    yield from (r"\documentclass{article}", r"\usepackage{amsmath}")
    yield from (r"\usepackage[margin=2cm]{geometry}", r"\allowdisplaybreaks", r"\begin{document}")
    yield rf"\section*{{{title}}}"
    for section in sections:
        yield from ("", rf"\subsection*{{{section.title}}}", *textwrap.wrap(section.note, 100))
        yield from (r"\begin{align*}", _math(section), r"\end{align*}")
    yield r"\end{document}"


def _markdown(title: str, sections: Sequence[_Section]) -> Iterator[str]:
    yield from (f"# {title}", "", "Generated by momentgen.")
    for section in sections:
        yield from ("", f"## {section.title}", "", *textwrap.wrap(section.note, 100), "")
        yield from ("$$", r"\begin{aligned}", _math(section), r"\end{aligned}", "$$")


def _assignments(section: _Section) -> Iterator[str]:
    for formula in section.formulas:
        value = formula.value
        if value.is_Matrix and value.rows > 1:
            yield f"{formula.name} = Matrix(["
            for row in value.tolist():
                yield from source.fill(f"{row},", 1)
            yield "])"
        else:
            yield from source.assign(formula.name, str(value), depth=0)


def _text(title: str, sections: Sequence[_Section]) -> Iterator[str]:
    yield from (title, "=" * len(title))
    for section in sections:
        yield from ("", section.title, "-" * len(section.title), *textwrap.wrap(section.note, 100))
        yield ""
        for line in _assignments(section):
            line = re.sub(r"^d(\w+?)_d(\w+) =", r"d \1 / d \2 =", line.replace("Matrix", ""))
            label = re.match(r"g((?:_\d+)+) =", line)
            if label:
                r, *s = map(int, label[1].split("_")[1:])
                line = f"g{(r, s[0] if len(s) == 1 else tuple(s))} ={line[label.end() :]}"
            yield line.replace("**", "^")


def _python(title: str, sections: Sequence[_Section]) -> Iterator[str]:
    yield from (f'"""{title}."""', "", "from sympy import Matrix, sqrt, symbols")
    for section in sections:
        yield from ("", f"# {section.title}")
        used: set[str] = set()
        defined: set[str] = set()
        for formula in section.formulas:
            used |= {symbol.name for symbol in formula.value.free_symbols} - defined
            defined.add(formula.name)
        # The residuals keep their values; every other name starts the section as a symbol.
        names = " ".join(sorted(name for name in used if not name.startswith("R_")))
        for group in textwrap.wrap(names, 36):
            yield f'{group.replace(" ", ", ")} = symbols("{group}")'
        yield from _assignments(section)
