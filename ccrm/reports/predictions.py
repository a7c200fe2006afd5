"""All that a fit says about each row of a file, as one table."""

import warnings
from collections.abc import Sequence

import pandas as pd

from ccrm.data.files import DataFile, read_table
from ccrm.data.formula import parse
from ccrm.data.frames import has_columns, is_numeric, take_columns
from ccrm.data.labels import EXACT
from ccrm.data.new_rows import as_the_fit_read
from ccrm.data.reading.cells import MISSING, is_among, looks_numeric, spells_a_number_twice
from ccrm.data.sample import BLANK, Layout
from ccrm.errors import CCRMWarning, quoted
from ccrm.records import record_of
from ccrm.results.result import Result

from .markup import csv_text


def predictions(result: Result, file: DataFile, keep: Sequence[str], for_csv: bool) -> pd.DataFrame:
    """A row for each of the file's: the columns `keep`, then predictions; and given the outcome,
    residuals and types.
    """
    file = as_the_fit_read(record_of(result).layout, file)
    data = read_table(*file)
    answers = _answers(result, data)
    kept = _kept(file, data, keep, for_csv)
    for name in [name for name in kept if name in answers]:
        free = f"{name}_kept"
        while free in kept:
            free += "_"
        warnings.warn(f"The output has its own {name!r}, so yours is {free!r}.", CCRMWarning, 2)
        kept = kept.rename(columns={name: free})
    return pd.concat([kept, answers], axis=1)


def _answers(result: Result, data: pd.DataFrame) -> pd.DataFrame:
    layout = record_of(result).layout
    several = result.shares is not None and len(result.shares) > 1
    parts = [result.predict(data)]
    if layout.limits and _has_columns_for(layout, data, "The observed means", with_units=False):
        parts.append(result.predict(data, mean="observed"))
    if several:
        by_type = result.predict(data, by_type=True).rename_axis(columns=None)
        parts.append(by_type.add_prefix(f"{parts[0].name}_"))
    if _has_values(data, parse(layout.formula).outcome.columns):
        parts.append(result.residuals(data))
        has_types = several and result.method == "likelihood"
        if has_types and _has_columns_for(layout, data, "The types", with_units=True):
            parts += [result.posterior(data).add_prefix("posterior_"), result.classify(data)]
    return pd.concat(parts, axis=1)


def _has_values(data: pd.DataFrame, names: Sequence[str]) -> bool:
    if not has_columns(data, names):
        return False
    return all(column.notna().any() for column in take_columns(data, names).values())


def _has_columns_for(layout: Layout, data: pd.DataFrame, what: str, with_units: bool) -> bool:
    """Whether those that only a density needs are there. If not, it warns of `what` is lost."""
    names = parse(layout.scale.formula).columns if layout.scale else []
    names += [limit or "the limits" for limit in layout.limits if isinstance(limit, str)]
    if with_units and layout.unit:
        names.append(layout.unit)
        if layout.weight_type == "frequency" and layout.weights_name:
            names.append(layout.weights_name)
    if absent := [name for name in names if name != BLANK and not has_columns(data, [name])]:
        warnings.warn(f"{what} are left out, since they need {quoted(absent)}.", CCRMWarning, 2)
    return not absent


def _kept(file: DataFile, data: pd.DataFrame, names: Sequence[str], for_csv: bool) -> pd.DataFrame:
    """The columns as the file has them, with no cell taken for a number or a missing value."""
    if not names:
        return data[[]]
    unread = file.amended(text=names, missing=(), not_missing=[cell for cell in MISSING if cell])
    written = take_columns(read_table(*unread), names)
    columns = {}
    for name, typed in take_columns(data, names).items():
        cells = written[name].set_axis(data.index)
        is_label = is_among(name, file.options.text)
        if not is_label and _is_better_as_numbers(cells, typed, for_csv):
            cells = typed.set_axis(data.index)
        columns[name] = _for_csv(_whole(cells)) if for_csv else _whole(cells)
    kept = pd.DataFrame(columns)
    return kept.rename(columns=csv_text) if for_csv else kept


def _is_better_as_numbers(cells: pd.Series, typed: pd.Series, for_csv: bool) -> bool:
    """Parquet holds numbers as such, unless they are codes. CSV has only its own decimal mark."""
    if is_numeric(cells) or not is_numeric(typed):
        return False
    text = cells.dropna().astype(str)
    if text.str.match(r"[-+]?0\d").any() or spells_a_number_twice(text.astype(object), None):
        return False
    return not for_csv or bool(text.str.contains(",").any())


def _whole(column: pd.Series) -> pd.Series:
    """Whole numbers that became floats beside a blank, as whole numbers again."""
    if column.dtype.kind != "f" or not column.hasnans:
        return column
    values = column.dropna()
    is_whole = (values.abs() < EXACT).all() and (values == values.round()).all()
    return column.astype("Int64") if is_whole else column


def _for_csv(column: pd.Series) -> pd.Series:
    if is_numeric(column):
        return column
    cells = [csv_text(v) if isinstance(v, str) and not looks_numeric(v) else v for v in column]
    return pd.Series(cells, column.index, object)
