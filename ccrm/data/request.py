"""From a formula and a table to a sample."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ccrm.errors import DataError, SpecificationError, quoted
from ccrm.options import TERM_ROLES, Options

from . import frames
from .censoring import sides_of
from .encoding import Evaluated
from .factors import Factor
from .files import as_table, columns_of, missing_codes
from .formula import ParsedFormula, Term, has_dot, labelled_columns, parse, with_dot_as
from .labels import EXACT, is_missing, labels
from .model_matrix import ModelMatrix
from .names import in_backticks
from .outcome_range import require_in_range
from .reading.cells import mark_missing
from .row_options import NUMERIC, WEIGHTS, gather_row_options, row_options, take_row_options
from .sample import (
    BLANK,
    Layout,
    Reading,
    Rows,
    check_weights,
    clustered_by_unit,
    require_few_terms,
)

_MOST_DUMMIES_BESIDE_EFFECTS = 200
_ORDERED = {"lag", "shift", "diff", "pct_change", "roll", "rolling", "cumsum", "cumprod", "ewm"}
_ABOUT_MISSING = {
    "fillna", "ffill", "bfill", "interpolate", "nan_to_num", "isna", "notna", "isnull", "notnull",
    "isnan", "isfinite",
}  # fmt: skip


def term_list(random: object) -> list[str]:
    names = [random] if isinstance(random, str) else random
    if not (isinstance(names, list | tuple) and names and all(isinstance(n, str) for n in names)):
        raise SpecificationError('random must name one or more terms, as in random="educ".')
    return list(names)


def terms_alone(terms: Sequence[Term]) -> ParsedFormula:
    """Terms that explain no outcome, in the form that `shares` and `scale` take."""
    return ParsedFormula.of(Term.column(BLANK), terms)


def _terms_of(role: str, terms: object) -> ParsedFormula:
    listed = [terms] if isinstance(terms, str) else terms
    if isinstance(terms, ParsedFormula):
        formula = terms
    elif isinstance(listed, list | tuple) and all(isinstance(term, str) for term in listed):
        formula = parse(f"{in_backticks(BLANK)} ~ {' + '.join(listed).strip().removeprefix('~')}")
    else:
        example = "female + age" if role in ("shares", "scale") else "column"
        raise SpecificationError(f'{role} must name terms, as in {role}="{example}".')
    if formula.constant is None or not formula.terms:
        raise SpecificationError(f"{role} has a constant of its own. Name only its other terms.")
    widths = (prod(factor.width for factor in term.factors.values()) for term in formula.terms)
    require_few_terms(role, sum(widths))
    return formula


@dataclass(frozen=True)
class Request:
    """What the user asked for. `random` holds the slopes alone."""

    formula: str | ParsedFormula
    random: Sequence[str]
    options: Options
    parameters: Sequence[str] = ()  # symbols that were taken for parameters, and may not be columns
    reading: Reading = Reading()  # noqa: RUF009  (the data's missing codes, once they are known)

    @cached_property
    def formulas(self) -> dict[str, ParsedFormula]:
        """The model's, under "", then those of the other roles."""
        main, options = parse(self.formula), self.options
        if options.random_intercept and main.constant is None:
            raise SpecificationError(
                "random names the Intercept, but the formula has none. Add it."
            )
        extras = {role: _terms_of(role, vars(options)[role]) for role in options.term_roles}
        outcome = {name for f in main.outcome.factors.values() for name in f.roles} - {BLANK}
        outcome -= {name for t in main.terms for f in t.factors.values() for name in f.roles}
        for role, formula in extras.items():
            if (
                role in ("shares", "scale", "instruments")
                and len(outcome) == 1
                and outcome & set(formula.columns)
            ):
                raise SpecificationError(
                    f"{role} uses the outcome, {quoted(outcome)}. Take it out."
                )
        for role, formula in ({"": main} | extras).items():
            names_one = any("residual" in factor.called for factor in formula.factors.values())
            if names_one and (role != "shares" or options.instruments is None):
                raise SpecificationError(
                    "residual(x) is that of a first stage. It may stand only in shares, of a fit "
                    "with instruments; it is among the controls already."
                )
        return {"": main} | extras

    @property
    def labelled(self) -> list[Any]:
        """The options that give each row a label."""
        return [given for key, given in row_options(self.options).items() if key not in NUMERIC]

    @property
    def columns(self) -> list[str]:
        extras = [n for n in row_options(self.options).values() if isinstance(n, str)]
        own = [name for formula in self.formulas.values() for name in formula.columns]
        return [name for name in dict.fromkeys([*own, *extras]) if name != BLANK]

    def label_columns(self, by: Sequence[str] = ()) -> list[str]:
        """The columns whose role shows that they hold labels, even if they look like numbers."""
        names = [name for name in (*self.labelled, *by) if isinstance(name, str)]
        names += labelled_columns(self.formula)
        for role in self.options.term_roles:
            names += labelled_columns(_terms_of(role, getattr(self.options, role)))
        return names

    def for_data(self, data: Any, by: Sequence[str] = ()) -> "Request":
        """With any '.' as the data's other columns, and with the data's missing codes."""
        for name in self.parameters:
            if name in map(str, columns_of(data)):
                raise SpecificationError(
                    f"{name} became a parameter in restrict, but the data have a column of that "
                    f"name. To use the column, pass data=[{name}] to restrict; else rename one."
                )
        formula = self.formula
        if isinstance(formula, str) and has_dot(formula):
            taken = [*row_options(self.options).values(), *by]
            if self.options.instruments is not None:
                taken += _terms_of("instruments", self.options.instruments).columns
            formula = with_dot_as(formula, columns_of(data), taken)
        return replace(self, formula=formula, reading=missing_codes(data))


def factors_of(request: Request) -> list[Factor]:
    return [factor for formula in request.formulas.values() for factor in formula.factors.values()]


def gather(request: Request, table: Any) -> dict[str, pd.Series]:
    """The columns that a request uses."""
    names = dict.fromkeys(name for f in request.formulas.values() for name in f.columns)
    columns = frames.take_columns(table, [name for name in names if name != BLANK])
    columns |= gather_row_options(table, request.options)
    if BLANK in names:
        columns[BLANK] = pd.Series(np.broadcast_to(0.0, len(table)), copy=False)
    for factor in factors_of(request):
        for name, role in factor.roles.items() if factor.discrete else ():
            if role == "labelled":
                frames.warn_if_rounded(name, columns[name])
            elif _has_long_integers(columns[name]):
                raise DataError(
                    f"{name!r} has more digits than {factor.name!r} can keep. Compute that term as "
                    "a column beforehand."
                )
    return columns


def _has_long_integers(column: pd.Series) -> bool:
    whole = column.dtype.kind != "f" and frames.is_numeric(column)
    return whole and bool((np.abs(column.to_numpy(float, na_value=0)) >= EXACT).any())


def column_kinds(request: Request, columns: Mapping[str, pd.Series]) -> dict[str, str]:
    """Each is "number", "category" (gives dummies by itself) or "label" (gives them inside C())."""
    kinds = {}
    for wanted in ("labelled", "bare", "computed"):  # a later role overrides an earlier one
        for factor in factors_of(request):
            for name in (name for name, role in factor.roles.items() if role == wanted):
                if wanted == "labelled":
                    kinds[name] = "label"
                else:
                    may_be_text = wanted == "bare" or factor.reads_text
                    text = may_be_text and frames.is_category(name, columns[name])
                    kinds[name] = "category" if text else "number"
    outcome = request.formulas[""].outcome
    return kinds | {f.name: "number" for f in outcome.factors.values() if f.bare}


def complete_rows(
    columns: Mapping[str, pd.Series], kinds: Mapping[str, str]
) -> tuple[dict[str, Any], np.ndarray | None]:
    """Typed columns without the rows that miss a value, and which rows stay (None for all)."""
    values: dict[str, Any] = {}
    keep = None
    for name, column in columns.items():
        if name in NUMERIC or kinds.get(name) == "number":
            values[name] = frames.numbers(name.lstrip("\0"), column)
            # A minimum is NaN if any value is, and needs no temporary array.
            missing = np.isnan(values[name]) if np.isnan(values[name].min(initial=0)) else None
        else:
            values[name] = column
            missing = column.isna().to_numpy() if name in kinds else is_missing(column)
        if missing is not None and missing.any():
            keep = ~missing if keep is None else keep & ~missing
    for name, value in values.items():
        value = value if keep is None else value[keep]
        values[name] = labels(value) if isinstance(value, pd.Series) else value
    return values, keep


def _refuse_blind_functions(
    request: Request, columns: Mapping[str, pd.Series], dropped: int
) -> None:
    """Incomplete rows are dropped first, which misleads functions that would have seen them."""
    for factor in factors_of(request) if dropped else ():
        has_gaps = any(columns[name].isna().any() for name in factor.roles)
        if blind := factor.called & (_ORDERED | _ABOUT_MISSING if has_gaps else _ORDERED):
            raise DataError(
                f"{dropped} row(s) with missing values are dropped before {factor.name!r} is "
                f"computed, which changes what {min(blind)} gives. Compute it as a column first."
            )


def _counted(values: Mapping[str, Any], weight_type: str) -> np.ndarray | None:
    """The rows with a positive weight; None if that is all of them."""
    if WEIGHTS not in values:
        return None
    check_weights(values[WEIGHTS], weight_type)
    return None if values[WEIGHTS].all() else values[WEIGHTS] > 0


def example_rows(request: Request, columns: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
    """A few rows, from which `build` gives the same layout as from all."""
    options, kinds = request.options, column_kinds(request, columns)
    values, keep = complete_rows(columns, kinds)
    counted = _counted(values, options.weight_type)
    rows = np.arange(len(next(iter(columns.values())))) if keep is None else np.flatnonzero(keep)
    if len(rows) and (counted is None or counted.any()):
        shown = [Evaluated(f, values, counted, kinds).examples() for f in request.formulas.values()]
        rows = rows[np.unique(np.concatenate(shown))]
    else:
        rows = rows[:0]
    return {name: column.iloc[rows] for name, column in columns.items()}


def build(request: Request, columns: Mapping[str, pd.Series], layout: Layout | None = None) -> Rows:
    """A sample from gathered columns. With `layout`, an earlier sample's encoding is reused."""
    known = layout.encoding if layout is not None else None
    kinds = column_kinds(request, columns) if known is None else known["kinds"]
    values, keep = complete_rows(columns, kinds)
    n = len(next(iter(values.values()), ()))
    dropped = 0 if keep is None else len(keep) - n
    counted = _counted(values, request.options.weight_type)
    if layout is None and not (n if counted is None else counted.any()):
        empty = [name.lstrip("\0") for name, column in columns.items() if column.isna().all()]
        cause = f" {quoted(empty)} has no value at all." if empty and dropped else ""
        if any(columns[key].isna().any() for key in columns.keys() & NUMERIC - {WEIGHTS}):
            cause += " A blank limit is missing too: give a row that has none an infinite one."
        raise DataError(
            f"Too few rows: 0 {'with a positive weight ' * bool(n)}are left after dropping "
            f"{dropped} with missing values.{cause}"
        )
    _refuse_blind_functions(request, columns, dropped)
    more: dict[str, Any] = take_row_options(values, request.options, n) | {"dropped": dropped}
    if not n and layout is not None:
        more |= {role: [np.zeros(0)] * len(layout.terms(role)) for role in TERM_ROLES}
        return clustered_by_unit(Rows(layout, [np.zeros(0)] * len(layout.names), **more))

    counts = more["weights"] if request.options.weight_type == "frequency" else None
    factors = Evaluated(request.formulas[""], values, counted, kinds, known, counts)
    if layout is None and request.options.given(["absorb", "period", "within_type", "instruments"]):
        _keep_dummies_dense(factors)
    matrix = ModelMatrix(factors)
    whole = layout or matrix.layout(request.random, request.options)._replace(
        reading=_reading_of(request, columns, values)
    )
    for role in request.options.term_roles:
        own: Any = getattr(whole, role)
        encoding = own and own.encoding
        factors = Evaluated(request.formulas[role], values, counted, kinds, encoding, counts)
        require_few_terms(role, max(1, factors.n_dummies - len(factors.codes)))
        factors.encoding["sparse"] = False
        part = ModelMatrix(factors)
        own = own or part.layout((), Options())
        require_few_terms(role, len(own.controls))
        whole = whole.with_terms(role, own)
        more[role] = part.arrange(own)[0][1:]
    dense, dummies = matrix.arrange(whole)
    if more["limits"] and whole.names[0] != BLANK:
        more["sides"] = sides_of(whole.names[0], dense[0], more["limits"])
    rows = clustered_by_unit(Rows(whole, dense, dummies, **more))
    if whole.family is not None:
        index = next(iter(columns.values())).index
        kept = index if keep is None else index[keep]
        require_in_range(rows, kept.__getitem__, has_outcome=whole.names[0] != BLANK)
    return rows


def _keep_dummies_dense(factors: Evaluated) -> None:
    """Beside fixed effects, the formula's own dummies are controls like any other."""
    if factors.n_dummies > _MOST_DUMMIES_BESIDE_EFFECTS:
        raise DataError(
            f"The formula gives about {factors.n_dummies:,} dummies, and beside absorb or "
            f"instruments, or in a panel, the limit is {_MOST_DUMMIES_BESIDE_EFFECTS}. Absorb "
            "those columns."
        )
    factors.encoding["sparse"] = False


def _reading_of(
    request: Request, columns: Mapping[str, pd.Series], values: Mapping[str, Any]
) -> Reading:
    """The data's missing codes, and what the fitted `values` show of how they were read."""
    text = [
        name
        for name, column in values.items()
        if isinstance(column, pd.Categorical) and any(isinstance(v, str) for v in column.categories)
    ]
    codes = request.reading.missing
    uncoded = [
        name
        for name in values
        if codes and mark_missing(columns[name], codes, None).count() < columns[name].count()
    ]
    return request.reading._replace(text=tuple(text), uncoded=tuple(uncoded))


def from_table(request: Request, data: Any) -> Rows:
    table = as_table(data, request.label_columns())
    request = request.for_data(table)
    return build(request, gather(request, table))
