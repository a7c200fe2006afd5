"""How a derivation or a system shows itself."""

from typing import Any


class Printable:
    def render(self: Any, format: str = "text", section: str | None = None) -> str:
        """The formulas as "text", "latex", "markdown" or "python"; or as a program in "r" or
        "matlab". `section` names one part, such as "conditions". In LaTeX a derivation comes in
        general form, and section="all" lists its every formula. A system is shown as it was
        written; its sections "expanded" and "jacobian" come only on request.
        """
        from momentgen.render.pages import render  # the seam up to the renderer

        return render(self, format, section)

    def _repr_markdown_(self) -> str:
        return self.render("markdown")
