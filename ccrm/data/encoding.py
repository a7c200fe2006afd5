"""A formula's factors on rows, and the encoding that lets other rows be treated alike."""

import copy
import hashlib
import warnings
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from ccrm.errors import CCRMWarning, DataError, SpecificationError, quoted

from .factors import MOST_COLUMNS, STATEFUL, Factor, Labels
from .formula import ParsedFormula, Term
from .labels import label_key, labels


class Evaluated:
    """A formula's factors on complete rows. Rows that are not `counted` have weight zero.

    `encoding` holds what is needed to treat other rows alike. Without a `known` one it is learnt.
    """

    def __init__(
        self, formula: ParsedFormula, values: Mapping[str, Any], counted: np.ndarray | None,
        kinds: Mapping[str, str], known: dict | None = None,
    ) -> None:  # fmt: skip
        self.formula, self.learning = formula, known is None
        self.counted: Any = slice(None) if counted is None else counted
        self.encoding: dict = known or {"kinds": kinds, "levels": {}, "state": {}, "whole": {}}
        self.n, state = len(next(iter(values.values()))), self.encoding["state"]
        self.values: dict[str, Any] = {}
        self.codes: dict[str, np.ndarray] = {}  # for the factors that give dummies
        for key, factor in formula.factors.items():
            found = self.values[key] = factor.evaluate(values, state, self.learning)
            if set(factor.functions) - STATEFUL:
                self._check_other_rows(factor, values, found)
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
        known = pd.Index([label_key(level) for level in self.encoding["levels"][factor.name]])
        if new := [value for value in present.tolist() if label_key(value) not in known]:
            raise DataError(
                f"{factor.name!r} takes the value {quoted(new)}, which is not among its levels. "
                "Drop those rows."
            )
        return known.get_indexer([label_key(value) for value in own.categories]).clip(0)[own.codes]

    def _check_other_rows(self, factor: Factor, values: Mapping[str, Any], found: Any) -> None:
        """A factor that depends on other rows, as x - x.mean() does, fits only the same rows."""
        array, whole = _as_array(found), self.encoding.get("whole")
        if self.learning or whole is None:
            state = copy.deepcopy(self.encoding["state"])
            picks = np.unique(np.linspace(0, self.n - 1, 12).astype(int))
            try:
                alone = [
                    _as_array(
                        factor.evaluate({k: values[k][[i]] for k in factor.roles}, state, False)
                    )
                    for i in picks
                ]
                gaps = np.concatenate(alone) - array[picks]
                if (np.abs(gaps) <= 1e-12 * np.abs(array[picks])).all():
                    return
            except (DataError, SpecificationError):
                pass
        advice = (
            f"{factor.name!r} depends on the other rows, so it means something else in other data. "
            "Fit again with center() or scale(), or compute it as a column beforehand."
        )
        digest = hashlib.sha256(array.tobytes()).hexdigest()[:16]
        if whole is None:  # an earlier version kept no record of the fitted rows
            warnings.warn(advice, CCRMWarning, stacklevel=2)
        elif self.learning:
            whole[factor.name] = digest
        elif whole.get(factor.name, digest) != digest:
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


def _require_finite(factor: Factor, values: np.ndarray) -> None:
    if bad := np.count_nonzero(~np.isfinite(values.reshape(len(values), -1)).all(axis=1)):
        cause = "as the log of zero or of a negative number is. Drop or recode those rows."
        if others := sorted(set(factor.functions) - STATEFUL):
            cause = (
                f"perhaps because {quoted(others)} leaves some rows without a value. Compute it as "
                "a column beforehand; rows in which it is missing are then dropped."
            )
        raise DataError(f"{factor.name!r} is infinite or undefined in {bad} row(s), {cause}")
