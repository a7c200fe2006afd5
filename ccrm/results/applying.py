"""From the rows that a user hands to a result, as a table or as arrays, to the fit's columns."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ccrm.data.arrays import from_arrays, named_columns
from ccrm.data.frames import has_columns
from ccrm.data.new_rows import apply_layout, table_for, without_outcome
from ccrm.data.outcome_range import require_in_range
from ccrm.data.sample import Layout, Rows, require_finite
from ccrm.errors import DataError, SpecificationError, choose, quoted
from ccrm.options import Options
from ccrm.records import Record

from .first_stages import with_first_stages

# The arguments that a table makes needless.
_COLUMNS = ("y", "x", "z", "shares", "scale", "offset", "trials", "instruments", "absorb")


@dataclass(frozen=True)
class Needs:
    """Which of a fit's columns a computation reads, apart from the regressors and offset."""

    outcome: bool = False
    shares: bool = False
    scale: bool = False
    units: bool = False  # with the frequencies of their rows
    weights: bool = False  # any that are given, whether or not the fit had some
    limits: bool = False  # of a censored outcome
    trials: bool = False
    periods: bool = False


class Applied(NamedTuple):
    """A fit's columns on some data, the data's index, and which of its rows are complete."""

    rows: Rows
    index: pd.Index
    complete: np.ndarray | slice

    def table(self, values: np.ndarray, columns: list) -> pd.DataFrame:
        """`values`, of shape (columns, complete rows), with NaN in the other rows."""
        table = np.full((len(self.index), len(values)), np.nan)
        table[self.complete] = values.T
        return pd.DataFrame(table, self.index, columns)


def apply(record: Record, data: Any, arrays: Mapping[str, Any], needs: Needs) -> Applied:
    """The fit's columns on a table; or after `fit_arrays`, from the `arrays`.

    Either way the `arrays` may hold the `weights`, the `unit`, and the limits as `censored`.
    """
    layout = record.layout.as_read
    given = {name: values for name, values in arrays.items() if values is not None}
    _check_arguments(layout, data, given, needs)
    for role in ("shares", "scale", "trials"):
        if not getattr(needs, role):
            layout = layout.with_terms(role, None)
    if layout.formula is None:
        source = next((given[name] for name in given if name != "censored"), None)
        rows = _from_arrays(layout, given, needs)
        complete = None
    else:
        source = table_for(layout, data)
        options = replace(
            _weights_and_units(layout, source, given, needs),
            absorb=layout.absorbed or None,
            censored=_limits(layout, given, needs),
        )
        encoded = layout if needs.outcome else without_outcome(layout)
        rows, complete = apply_layout(encoded, source, options)
    if needs.periods and layout.period in layout.absorbed:
        rows = replace(rows, periods=rows.absorbed[layout.absorbed.index(layout.period)])
    require_finite(layout.names, rows.columns)
    require_finite(layout.share_terms + layout.scale_terms, [*rows.shares, *rows.scale])
    if record.first_stages:
        require_finite(layout.terms("instruments"), rows.instruments)
        read = rows.layout._replace(
            names=layout.names, instruments=layout.instruments, endogenous=layout.endogenous
        )
        rows = with_first_stages(record, replace(rows, layout=read))
    if isinstance(source, pd.DataFrame | pd.Series):
        index = source.index
    else:
        index = pd.RangeIndex(len(rows) + rows.dropped)
    return Applied(rows, index, slice(None) if complete is None else complete)


def _check_arguments(layout: Layout, data: Any, given: Mapping[str, Any], needs: Needs) -> None:
    """Refuse what is missing, and what the fit has no use for."""
    for name in given:
        choose("argument", name, [*_COLUMNS, "unit", "period", "weights", "censored"])
    if layout.formula is not None and data is None:
        raise SpecificationError("A result holds no rows, so pass a table as data.")
    lacks_arrays = not given or (needs.outcome and "y" not in given)
    if layout.formula is None and (data is not None or lacks_arrays):
        raise SpecificationError(
            "A result holds no rows, so pass y=, x= and z=, as for fit_arrays."
        )
    if layout.formula is not None and (columns := [name for name in _COLUMNS if name in given]):
        raise SpecificationError(
            f"This fit takes its columns from the table, so {columns[0]}= would have no effect. "
            "Put those values in the table."
        )
    in_fit = {
        "shares": layout.shares is not None,
        "scale": layout.scale is not None,
        "offset": layout.offset is not None,
        "trials": layout.trials is not None,
        "instruments": layout.instruments is not None,
        "unit": layout.unit is not None,
        "period": layout.period is not None,
        "absorb": bool(layout.absorbed),
        "censored": bool(layout.limits),
        "weights": layout.weight_type is not None or needs.weights,
    }
    if unused := [name for name in given if not in_fit.get(name, True)]:
        raise SpecificationError(
            f"The fit had no {unused[0]}, so {unused[0]}= would have no effect. Leave it out, or "
            "fit again with it."
        )


def _weights_and_units(
    layout: Layout, table: Any, given: Mapping[str, Any], needs: Needs
) -> Options:
    """Those that the computation reads: as given, or else from the columns that the fit used."""
    weights = given.get("weights") if needs.weights else None
    if not needs.units or layout.unit is None:
        return Options(weights=weights)
    unit = given.get("unit", layout.unit)
    if isinstance(unit, str) and not unit:
        raise SpecificationError("The fit had units, so pass each row's as unit=.")
    if layout.weight_type != "frequency":
        return Options(unit=unit, period=_period(layout, given, needs), weights=weights)
    name = layout.weights_name
    if "weights" not in given and (name is None or not has_columns(table, [name])):
        column = "" if name is None else f", or as the column {name!r}"
        raise SpecificationError(
            "The fit had frequency weights, and a unit's type depends on how often each of its "
            f"rows occurs. Pass them as weights={column}."
        )
    return Options(unit=unit, weights=given.get("weights", name), weight_type="frequency")


def _period(layout: Layout, given: Mapping[str, Any], needs: Needs) -> object:
    """The option `period`, if the computation reads it and no absorbed column holds it."""
    if not needs.periods or layout.period in layout.absorbed:
        return None
    if not layout.period and "period" not in given:
        raise SpecificationError("The fit had periods, so pass each row's as period=.")
    return given.get("period", layout.period)


def _limits(layout: Layout, given: Mapping[str, Any], needs: Needs) -> Any:
    """The option `censored`, if the computation reads it: as given, or else as in the fit."""
    if not (needs.limits and layout.limits):
        return None
    if "censored" not in given and "" in layout.limits:
        raise SpecificationError("The fit had limits that vary by row, so pass them as censored=.")
    return given.get("censored", layout.limits)


def _from_arrays(layout: Layout, given: Mapping[str, Any], needs: Needs) -> Rows:
    y = given.get("y")
    if not needs.outcome:
        arrays = [
            given[name] for name in ("x", "z", "shares", "offset", "trials", "y") if name in given
        ]
        _, any_column = named_columns("x", arrays[0] if arrays else None)[0]
        y = np.zeros(len(any_column))
    options = replace(
        _weights_and_units(layout, None, given, needs),
        unit=given.get("unit") if needs.units or layout.within else None,
        shares=given.get("shares") if needs.shares else None,
        scale=given.get("scale") if needs.scale else None,
        offset=given.get("offset"),
        trials=given.get("trials") if needs.trials else None,
        instruments=given.get("instruments"),
        absorb=given.get("absorb"),
        censored=_limits(layout, given, needs),
    )
    if len(options.absorbed) != len(layout.absorbed):
        raise DataError(f"The fit has {len(layout.absorbed)} column(s) in absorb. Pass the same.")
    if layout.within and len(layout.absorbed) > 1 and not options.is_within:
        raise SpecificationError("Pass unit= too, to say which column of absorb is the unit.")
    rows = from_arrays(y, given.get("x"), given.get("z"), True, options, needs.outcome)
    wanted, found = _names_by_role(layout), _names_by_role(rows.layout)
    for role, names in wanted.items():
        if len(names) != len(found[role]):
            raise DataError(f"The fit has {len(names)} column(s) in {role}. Pass the same columns.")
    names, others = sum(wanted.values(), ()), sum(found.values(), ())
    if set(names) == set(others) and names != others:
        raise DataError(f"Pass the columns in the order of the fit: {quoted(names)}.")
    if layout.family is not None:
        of_family = rows.layout._replace(family=layout.family, fixed_trials=layout.fixed_trials)
        rows = replace(rows, layout=of_family)
        require_in_range(rows, int, needs.outcome)
    return rows


def _names_by_role(layout: Layout) -> dict[str, tuple[str, ...]]:
    return {
        "x": layout.random,
        "z": layout.controls,
        "shares": layout.share_terms,
        "scale": layout.scale_terms,
        "offset": layout.terms("offset"),
        "trials": layout.terms("trials"),
        "instruments": layout.terms("instruments"),
    }
