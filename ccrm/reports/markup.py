"""Keeping the user's text as text in each output format."""

import re

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    # After a line break, a bracket or a star would be read as its option.
    **{sign: f"{{{sign}}}" for sign in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "\u2264": r"$\leq$",
    "\u2265": r"$\geq$",
}


def one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]+", " ", text)


def latex_text(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(sign, sign) for sign in one_line(text)))


_NUMBER = re.compile(r"(?<![\w.])(-?)(\d[\d.]*|inf)(?:e([-+]\d+))?(?![\w.])(\*{0,3})")


def latex_cell(cell: str) -> str:
    """One of our own, with minus signs, powers of ten, infinite ends and stars as mathematics."""

    def typeset(match: re.Match) -> str:
        sign, digits, power, stars = match.groups()
        value = sign + digits.replace("inf", r"\infty")
        if power:
            value += rf" \times 10^{{{int(power)}}}"
        shown = value if value == digits else f"${value}$"
        return shown + (rf"\rlap{{$^{{{stars}}}$}}" if stars else "")

    parts, end = [], 0
    for match in _NUMBER.finditer(cell):
        parts += [latex_text(cell[end : match.start()]), typeset(match)]
        end = match.end()
    return "".join([*parts, latex_text(cell[end:])]).replace("{[}", "[").replace("{]}", "]")


def latex_term(term: str) -> str:
    """A formula's term as a paper would name it: x$^2$, g = a, x $\\times$ z."""
    if (power := re.fullmatch(r"I\((\w+) \*\* (\d)\)", term)) is not None:
        return f"{latex_text(power[1])}$^{power[2]}$"
    if (level := re.fullmatch(r"(?:C\((\w+)\)|(\w+))\[(?:T\.)?([^][]+)\]", term)) is not None:
        return f"{latex_text(level[1] or level[2])} = {latex_text(level[3])}"
    if re.fullmatch(r"[^:\s]+(:[^:\s]+)+", term) and term.count("[") == term.count("]"):
        return r" $\times$ ".join(map(latex_term, term.split(":")))
    return latex_text(re.sub(r"\bnp\.", "", term))


def markdown_text(text: str) -> str:
    escaped = re.sub(r"([\\`*\[\]|$~#]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", one_line(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def csv_text(text: str) -> str:
    """A leading apostrophe stops a spreadsheet from reading a cell as a formula."""
    return f"'{text}" if re.match(r"\s*[=+\-@]|[\t\r]", text) else text


def plot_text(text: str) -> str:
    return one_line(text).replace("$", r"\$")
