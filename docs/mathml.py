"""A Markdown extension that turns formulas into MathML, so that the site needs no script."""

import html
import re

from latex2mathml.converter import convert
from markdown import Extension, Markdown
from markdown.postprocessors import Postprocessor

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
_LAST = 0  # the priority that runs after all of Markdown's own steps


def _mathml(found: re.Match) -> str:
    return convert(html.unescape(found[2]), display="block" if found[1] == "div" else "inline")


class _Formulas(Postprocessor):
    def run(self, text: str) -> str:
        return _FORMULA.sub(_mathml, text)


class MathML(Extension):
    def extendMarkdown(self, md: Markdown) -> None:
        md.postprocessors.register(_Formulas(md), "mathml", _LAST)
