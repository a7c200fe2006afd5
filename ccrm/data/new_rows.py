"""Reading and encoding new rows just as a fit read and encoded its own."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ccrm.errors import DataError, SpecificationError, quoted
from ccrm.options import TERM_ROLES, Options

from .files import DataFile, as_file, as_table, read_table
from .formula import Term, parse
from .frames import is_numeric
from .reading.cells import mark_missing
from .request import Request, build, complete_rows, factors_of, gather
from .sample import BLANK, Layout, Rows


def as_the_fit_read(layout: Layout, file: DataFile) -> DataFile:
    """The file with the fit's missing codes and columns of text, and with no row left out."""
    reading = layout.reading
    return file.amended(
        missing=(*file.options.missing, *reading.missing),
        not_missing=(*file.options.not_missing, *reading.not_missing),
        labels=[*layout.absorbed, *filter(None, [layout.unit, layout.period])],
        text=reading.text,
        every_row=True,
    )


def table_for(layout: Layout, data: Any) -> Any:
    """The new rows as a table in memory."""
    file = as_file(data)
    return as_table(data) if file is None else read_table(*as_the_fit_read(layout, file))


def without_outcome(layout: Layout) -> Layout:
    """The layout with zeros for its outcome, for rows that may have none."""
    assert layout.encoding is not None
    return layout._replace(
        formula=parse(layout.formula).explaining(Term.column(BLANK)).text,
        names=(BLANK, *layout.names[1:]),
        encoding=layout.encoding | {"kinds": layout.encoding["kinds"] | {BLANK: "number"}},
    )


def apply_layout(layout: Layout, table: Any, options: Options) -> tuple[Rows, np.ndarray | None]:
    """A fit's formulas on the rows of a table, and which of them are complete (None for all).

    Of the `options`, only the weights, the units, the absorbed columns and the limits are read.
    """
    assert layout.encoding is not None
    parts = {role: getattr(layout, role) for role in TERM_ROLES}
    formulas: dict[str, Any] = {role: own and parse(own.formula) for role, own in parts.items()}
    options = replace(options, **formulas)
    request = Request(parse(layout.formula), layout.random, options)
    unknown = sorted({part for factor in factors_of(request) for part in factor.unknown})
    if unknown and not layout.trusted:
        raise SpecificationError(
            f"This result was read from a file, and its formula uses {quoted(unknown)[:200]}, "
            "which could run any code. If you trust it, fit that formula again."
        )
    columns = gather(request, table)
    if codes := layout.reading.missing:
        for name in columns.keys() - {BLANK, *layout.reading.uncoded}:
            columns[name] = mark_missing(columns[name], codes, None)
    _require_text(request, layout, columns)
    return build(request, columns, layout), complete_rows(columns, layout.encoding["kinds"])[1]


def _require_text(request: Request, layout: Layout, columns: dict[str, pd.Series]) -> None:
    """A test such as g == "01" is false in every row if the labels have become numbers."""
    for factor in factors_of(request):
        for name, role in factor.roles.items():
            lost = name in layout.reading.text and is_numeric(columns[name])
            if lost and role == "computed" and columns[name].notna().any():
                raise DataError(
                    f"{name!r} held text in the fit, and holds numbers here. Keep that column as "
                    "text, or pass the file's path in place of a table."
                )
