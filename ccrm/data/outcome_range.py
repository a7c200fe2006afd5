"""Whether each row's outcome is one that its family can give."""

import math
from collections.abc import Callable

import numpy as np

from ccrm.errors import DataError

from .sample import Rows, require_finite, trials_of


def require_in_range(rows: Rows, label_of: Callable[[int], object], has_outcome: bool) -> None:
    """`label_of` gives the user's label for the row at a position."""
    layout, form = rows.layout, rows.layout.family
    assert form is not None
    require_finite(layout.terms("offset") + layout.terms("trials"), [*rows.offset, *rows.trials])

    def refuse(name: str, values: np.ndarray, is_wrong: np.ndarray, rule: str, remedy: str) -> None:
        if is_wrong.any():
            row = int(is_wrong.argmax())
            raise DataError(
                f"{name!r} is {values[row]:g} in row {label_of(row)}, but under the {form.name} "
                f"family it must be {rule}. {np.count_nonzero(is_wrong):,} row(s) are not. {remedy}"
            )

    trials = trials_of(rows)
    if rows.trials:
        is_wrong = (trials < 0) | (trials != np.rint(trials))
        refuse(layout.terms("trials")[0], trials, is_wrong, "a count", "Correct or drop them.")
    if not has_outcome:
        return
    name, y = layout.names[0], rows.columns[0]
    require_finite([name], [y])
    remedy = "Correct or drop them, or choose another family."
    least = "positive" if form.lowest == math.ulp(0.0) else f"at least {form.lowest:g}"
    refuse(name, y, y < form.lowest, least, remedy)
    refuse(name, y, y > form.highest, f"at most {form.highest:g}", remedy)
    if form.is_whole:
        refuse(name, y, y != np.rint(y), "a whole number", remedy)
    if form.has_trials:
        most = "its trials" if rows.trials else f"{layout.fixed_trials:g}"
        refuse(name, y, y > trials, f"at most {most}", "Correct them, or give the right trials=.")
