"""A derivation or a moment system as text, LaTeX, Markdown, or a program."""

import re
import textwrap
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import count
from typing import Any

from momentgen.algebra.derivation import Derivation
from momentgen.algebra.family import Family
from momentgen.algebra.system import MomentSystem
from momentgen.codegen import source
from momentgen.runtime.errors import SpecificationError
from momentgen.runtime.specification import Specification

from . import families, notation, programs
from .bounds import BOUNDS
from .conditional import IN_INDICES
from .formulas import Formula, Parts, Section
from .general import GENERAL
from .notation import latex, text
from .sections import DERIVATION
from .systems import AS_WRITTEN, IN_PYTHON, ON_REQUEST

# Roughly how many glyphs fit on a line of the LaTeX page, and in a matrix that is shown whole.
_LINE = 78
_MATRIX_LINE = 70
_MATRIX_ROWS = 16
_WIDTH = 100
_ALL = "all"  # the section with every listed formula


Subject = Derivation | Family | MomentSystem | Specification  # the last is one in indices


def render(subject: Subject, format: str, section: str | None = None) -> str:
    writers = {"text": _text, "latex": _latex, "markdown": _markdown, "python": _python}
    if format not in (formats := [*writers, *programs.WRITERS]):
        raise SpecificationError(f"format must be one of {', '.join(formats)}, not {format!r}.")
    title = _title(subject)
    if format in programs.WRITERS:
        if section is not None:
            raise SpecificationError(f"The format {format} is a whole program. Leave section out.")
        return programs.program(_as_system(subject), format, title)
    parts = _chosen(subject, format, section)
    if format == "python" and isinstance(subject, MomentSystem):
        subject = programs.with_safe_names(subject)
    if format == "python" and isinstance(subject, Family):
        subject = families.with_safe_names(subject)
    sections = [own for part in parts.values() for own in part(subject)]
    return "\n".join(writers[format](title, sections)).rstrip() + "\n"


def _title(subject: Subject) -> str:
    if isinstance(subject, Derivation):
        return f"Moment system for {subject._spec}"
    if isinstance(subject, Specification):
        return f"Moment system for {subject}"
    if isinstance(subject, Family):
        return f"The {re.sub('[^A-Za-z0-9]+', ' ', subject.name).strip()} family"
    return "A custom moment system"


def _as_system(subject: Subject) -> MomentSystem:
    if isinstance(subject, Derivation):
        return subject.system()
    if isinstance(subject, Specification):
        raise SpecificationError(
            "A model in indices has no list of conditions. Choose another format."
        )
    return families.as_system(subject) if isinstance(subject, Family) else subject


def _chosen(subject: Subject, format: str, section: str | None) -> Parts:
    if isinstance(subject, Derivation):
        usual = GENERAL if format == "latex" else DERIVATION
        offered = GENERAL | DERIVATION | IN_INDICES | BOUNDS
    elif isinstance(subject, Specification):
        usual, offered = IN_INDICES, IN_INDICES | BOUNDS
    elif isinstance(subject, Family):
        usual = offered = families.FAMILY
    else:
        usual = IN_PYTHON if format == "python" else AS_WRITTEN
        offered = AS_WRITTEN | ON_REQUEST | usual
    if section is None:
        return usual
    if section == _ALL:
        return DERIVATION if isinstance(subject, Derivation) else usual
    if section not in tuple(offered):
        names = ", ".join([*offered, _ALL])
        raise SpecificationError(f"section must be one of {names}, not {section!r}.")
    return {section: offered[section]}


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


def _math_rows(name: str, value: Any) -> list[str]:
    """Rows of an aligned environment. What is too wide is broken, or given entry by entry."""
    if isinstance(value, tuple):
        return [f"{name} &= {value[1]}"]
    if not value.is_Matrix:
        terms = list(map(latex, notation.terms(value)))
        parts = terms[:1] + [f" {t}" if t.startswith("-") else f" + {t}" for t in terms[1:]]
    elif value.rows == 1:
        parts = [r"\big(", *(latex(entry) + r",\ " for entry in value[:-1]), latex(value[-1])]
        parts[-1] += r"\big)"
    else:
        cells = [[latex(entry) for entry in row] for row in value.tolist()]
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


def _math(formula: Formula, joint: str) -> str:
    rows = _math_rows(formula.latex, formula.value)
    if formula.is_bound:
        rows[0] = rows[0].replace("&=", r"&\le", 1)
    # The empty group keeps a row that starts with a bracket from being read as an option.
    return joint.join(f"{{}}{row}" if row.startswith("[") else row for row in rows)


def _note(section: Section, is_typeset: bool) -> list[str]:
    """Its lines, with each name in backticks as a symbol."""

    def symbol(match: re.Match) -> str:
        return f"${notation.in_prose(match[1])}$" if is_typeset else match[1]

    note = re.sub("`([^`]+)`", symbol, section.note)
    return textwrap.wrap(note, _WIDTH, break_long_words=False)


def _label(formula: Formula, used: Counter[str]) -> str:
    """One to cite it by, such as eq:R-2. A name that recurs is numbered."""
    name = "-".join(re.findall("[A-Za-z0-9]+", formula.name or formula.text)) or "formula"
    used[name] += 1
    return rf" \label{{eq:{name}{f':{used[name]}' if used[name] > 1 else ''}}}"


def _latex(title: str, sections: Sequence[Section]) -> Iterator[str]:
    yield from (r"\documentclass{article}", r"\usepackage{amsmath}")
    yield from (r"\usepackage[margin=2cm]{geometry}", r"\allowdisplaybreaks", r"\begin{document}")
    yield rf"\section*{{{title}}}"
    used: Counter[str] = Counter()
    for section in sections:
        yield from ("", rf"\subsection*{{{section.title}}}", *_note(section, is_typeset=True))
        formulas = (
            _math(formula, " \\notag \\\\\n") + _label(formula, used)
            for formula in section.formulas
        )
        yield from (r"\begin{align}", " \\\\\n".join(formulas), r"\end{align}")
    yield r"\end{document}"


def _markdown(title: str, sections: Sequence[Section]) -> Iterator[str]:
    yield from (f"# {title}", "", "Generated by momentgen. The paper is Gao and Pesaran (2023).")
    numbers = count(1)
    for section in sections:
        yield from ("", f"## {section.title}", "", *_note(section, is_typeset=True), "")
        rows = (_math(f, " \\\\\n") + rf" && ({next(numbers)})" for f in section.formulas)
        yield from ("$$", r"\begin{aligned}", " \\\\\n".join(rows), r"\end{aligned}", "$$")


def _text_lines(formula: Formula) -> list[str]:
    start, value = f"  {formula.text} {'<=' if formula.is_bound else '='} ", formula.value
    margin = " " * min(len(start), 24)
    if isinstance(value, tuple):
        return [start + value[0]]
    if value.is_Matrix and value.rows > 1:
        cells = [list(map(text, row)) for row in value.tolist()]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        rows = ["[ " + "   ".join(map(str.ljust, row, widths)) + " ]" for row in cells]
        if len(margin + rows[0]) < _WIDTH - 8:
            return [start + rows[0], *(margin + row for row in rows[1:])]
        parts = (
            formula._replace(
                text=f"[{formula.text}]_{i + 1}",
                value=value[i] if value.cols == 1 else value.row(i),
            )
            for i in range(value.rows)
        )
        return [line for part in parts for line in _text_lines(part)]
    shown = f"({', '.join(map(text, value))})" if value.is_Matrix else text(value)
    glued = re.sub(r"(?<!,) (?![+-] )", "\0", shown)  # a line breaks only before a sign
    lines = textwrap.wrap(
        glued,
        _WIDTH - 8,
        initial_indent=start,
        subsequent_indent=margin,
        break_long_words=False,
        break_on_hyphens=False,
    )
    return [line.replace("\0", " ") for line in lines]


def _text(title: str, sections: Sequence[Section]) -> Iterator[str]:
    yield from (title, "=" * len(title), "The paper is Gao and Pesaran (2023).")
    numbers = count(1)
    for section in sections:
        yield from (
            "",
            section.title,
            "-" * len(section.title),
            *_note(section, is_typeset=False),
            "",
        )
        for formula in section.formulas:
            *lines, last = _text_lines(formula)
            yield from (*lines, f"{last:{_WIDTH - 8}}{f'({next(numbers)})':>8}")


def _python(title: str, sections: Sequence[Section]) -> Iterator[str]:
    yield from (f'"""{title}."""', "", "from sympy import *")
    for section in sections:
        formulas = [formula for formula in section.formulas if not isinstance(formula.value, tuple)]
        yield from ("", f"# {section.title}") if formulas else ()
        used: set[str] = set()
        defined: set[str] = set()
        for formula in formulas:
            used |= {symbol.name for symbol in formula.value.free_symbols} - defined
            defined.add(formula.name)
        # The residuals keep their values; every other name starts the section as a symbol.
        names = " ".join(sorted(name for name in used if not name.startswith("R_")))
        for group in textwrap.wrap(names, 36):
            yield f'{group.replace(" ", ", ")} = symbols("{group}")'
        for name, value in ((formula.name, formula.value) for formula in formulas):
            if value.is_Matrix and value.rows > 1:
                lines = (line for row in value.tolist() for line in source.fill(f"{row},", 1))
                yield from (f"{name} = Matrix([", *lines, "])")
            else:
                yield from source.assign(name, str(value), depth=0)
