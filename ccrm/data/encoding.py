"""A formula's factors on rows, and the encoding that lets other rows be treated alike."""

import hashlib
import warnings
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ccrm.errors import CCRMWarning, DataError, quoted

from .factors import MOST_COLUMNS, Factor, Labels
from .formula import ParsedFormula, Term
from .labels import label_key, labels, spelt_as


class Evaluated:
    """A formula's factors on complete rows. Rows that are not `counted` have weight zero.

    `encoding` holds what is needed to treat other rows alike. Without a `known` one it is learnt,
    from rows that are repeated by any `counts`.
    """

    def __init__(
        self, formula: ParsedFormula, values: Mapping[str, Any], counted: np.ndarray | None,
        kinds: Mapping[str, str], known: dict | None = None, counts: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        self.formula, self.learning = formula, known is None
        self.counted: Any = slice(None) if counted is None else counted
        self.encoding: dict = known or {"kinds": kinds, "levels": {}, "state": {}, "whole": {}}
        self.n, state = len(next(iter(values.values()))), self.encoding["state"]
        self.values: dict[str, Any] = {}
        self.codes: dict[str, np.ndarray] = {}  # for the factors that give dummies
        for key, factor in formula.factors.items():
            if factor.unknown and counts is not None and self.learning:
                _refuse_counts(factor, counts)
            found = self.values[key] = factor.evaluate(values, state, self.learning, counts)
            if not factor.by_row:
                self._require_fitted_rows(factor, found)
            if isinstance(found, Labels):
                self.codes[key] = self._codes(factor, found)
            elif not factor.bare:
                _require_finite(factor, _as_array(found))
        self.n_dummies = self._count_dummies()

    def levels(self, key: str) -> list:
        return self.encoding["levels"][self.formula.factors[key].name]

    def _codes(self, factor: Factor, found: Labels) -> np.ndarray:
        column = pd.Series(found.values)
        if missing := column.isna().sum():
            raise DataError(
                f"{factor.name!r} is undefined in {missing} row(s). Drop or recode them."
            )
        # Computed numbers stay floats, as their dummies' names show.
        own = pd.Categorical(column if column.dtype.kind in "bf" else labels(column))
        present = own[self.counted].remove_unused_categories().categories
        if self.learning:
            declared = present.tolist() if found.levels is None else list(found.levels)
            self.encoding["levels"][factor.name] = declared
            self._limit(factor.name, len(declared))
        if factor.name not in self.encoding["levels"]:
            raise DataError(f"The fit has lost the levels of {factor.name!r}. Fit it again.")
        levels = self.encoding["levels"][factor.name]
        keys = {label_key(value): label_key(value) for value in own.categories}
        if not self.learning and pd.api.types.is_numeric_dtype(own.categories):
            keys = spelt_as(factor.name, own.categories.tolist(), levels)
        known = pd.Index([label_key(level) for level in levels])
        if new := [value for value in present.tolist() if keys[label_key(value)] not in known]:
            raise DataError(
                f"{factor.name!r} takes the value {quoted(new)}, which is not among its levels. "
                "Drop those rows."
            )
        return known.get_indexer([keys[label_key(v)] for v in own.categories]).clip(0)[own.codes]

    def _require_fitted_rows(self, factor: Factor, found: Any) -> None:
        """A factor that may depend on other rows, as x - x.mean() does, serves only the fit's."""
        digest = hashlib.sha256(_as_array(found).tobytes()).hexdigest()[:16]
        if self.learning:
            self.encoding["whole"][factor.name] = digest
            return
        advice = (
            f"{factor.name!r} depends on the other rows, or may through {quoted(factor.unknown)}, "
            "so it could mean something else in other data. Fit again with center() or scale(), "
            "or compute it as a column beforehand."
        )
        fitted = self.encoding.get("whole", {}).get(factor.name)
        if fitted is None:  # earlier versions did not always keep a record of the fitted rows
            warnings.warn(advice, CCRMWarning, stacklevel=2)
        elif fitted != digest:
            raise DataError(advice)

    def dummy_terms(self) -> list[Term]:
        return [term for term in self.formula.terms if self.codes.keys() & term.factors]

    def _limit(self, name: str, columns: int) -> None:
        if columns > MOST_COLUMNS:
            raise DataError(
                f"With {name!r} the formula gives about {columns:,} columns, and the limit is "
                f"{MOST_COLUMNS:,}. Use coarser categories; for a number, drop the C()."
            )

    def _count_dummies(self) -> int:
        widths = {
            key: len(self.levels(key)) if key in self.codes else width(value)
            for key, value in self.values.items()
        }
        sizes = {
            term.name: prod(widths[key] for key in term.factors) for term in self.formula.terms
        }
        wide = [size for size in sizes.values() if size > 1]
        self._limit(max(sizes, key=sizes.__getitem__, default=""), sum(wide))
        return sum(
            prod(widths[k] for k in t.factors if k in self.codes) for t in self.dummy_terms()
        )

    def cells(self, term: Term) -> np.ndarray:
        """Each row's combination of the term's categories; -1 where the term is zero or unused."""
        keys = [key for key in term.factors if key in self.codes]
        cells = np.full(self.n, -1)
        cells[self.counted] = np.ravel_multi_index(
            [self.codes[key][self.counted] for key in keys], [len(self.levels(key)) for key in keys]
        )
        for key in term.factors.keys() - keys:
            if width(self.values[key]) == 1:
                cells[_as_array(self.values[key]).ravel() == 0] = -1
        return cells

    def examples(self) -> np.ndarray:
        """A few rows from which the same encoding follows as from all."""
        rows = np.arange(self.n)[self.counted]
        marks = [*self.codes.values(), *map(self.cells, self.dummy_terms())]
        return np.unique(np.concatenate([rows[:1], *(rows[firsts(m[rows])] for m in marks)]))


def firsts(values: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~pd.Index(values).duplicated())


def width(found: Any) -> int:
    found = getattr(found, "__wrapped__", found)
    return len(found) if isinstance(found, dict) else prod(np.shape(found)[1:])


def _as_array(found: Any) -> np.ndarray:
    """Numbers for any factor's values; labels give their hashes."""
    found = getattr(found, "__wrapped__", found)
    if isinstance(found, Labels):
        return pd.util.hash_array(np.asarray(found.values, object).astype(str).astype(object)) * 1.0
    return np.asarray(
        np.transpose(list(found.values())) if isinstance(found, dict) else found, float
    )


def _refuse_counts(factor: Factor, counts: np.ndarray) -> None:
    if (counts != 1).any():
        raise DataError(
            f"In {factor.name!r}, {quoted(factor.unknown)} would count each row once, whatever its "
            "frequency weight. Use center() or scale(), or compute it as a column beforehand."
        )


def _require_finite(factor: Factor, values: np.ndarray) -> None:
    if bad := np.count_nonzero(~np.isfinite(values.reshape(len(values), -1)).all(axis=1)):
        cause = "as the log of zero or of a negative number is. Drop or recode those rows."
        if factor.unknown:
            cause = (
                f"perhaps because {quoted(factor.unknown)} leaves some rows without a value. "
                "Compute it as a column beforehand; rows in which it is missing are then dropped."
            )
        raise DataError(f"{factor.name!r} is infinite or undefined in {bad} row(s), {cause}")
