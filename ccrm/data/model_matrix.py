"""The columns that a formula makes of typed data.

Terms that are plain numeric columns are used where they lie. formulaic builds only the rest.
"""

import copy
from collections.abc import Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from ccrm.errors import CCRMError, DataError, SpecificationError, quoted, suggestion

from .formula import ParsedFormula, Term, term_name
from .sample import Layout

MOST_COLUMNS = 5000
_MOST_DENSE_DUMMIES = 24


def gives_dummies(term: Term, kinds: Mapping[str, str]) -> bool:
    return term.has_C or any(kinds[name] == "category" for name in term.looked_up)


class ModelMatrix:
    """Every column of the model matrix, by name, and the encoding that made them."""

    def __init__(self, formula: ParsedFormula, values: Mapping[str, Any], encoding: dict) -> None:
        self.formula, self.values, self.encoding = formula, values, copy.deepcopy(encoding)
        self.dense: dict[str, np.ndarray] = {}
        self.sparse: dict[str, int] = {}
        self.matrix: Any = None
        self.columns_of: dict[str, list[str]] = {}
        kinds = encoding["kinds"]
        # A column that also enters an interaction decides how that interaction is coded.
        shared = {f for term in formula.terms if len(term.factors) > 1 for f in term.factors}
        plain = [
            term
            for term in formula.all_terms
            if term.is_column and kinds[term.name] == "number" and term.name not in shared
        ]
        for term in plain:
            self.dense[term.name], self.columns_of[term.name] = values[term.name], [term.name]
        if formula.outcome not in plain:
            self._materialise([formula.outcome], None, sparse=False)
        if rest := [term for term in formula.terms if term not in plain]:
            if "sparse" not in self.encoding:
                self.encoding["sparse"] = self._count_dummies(rest) > _MOST_DENSE_DUMMIES
            self._materialise(rest, formula.constant, self.encoding["sparse"])

    def _count_dummies(self, terms: Sequence[Term]) -> int:
        kinds, levels = self.encoding["kinds"], self.encoding["levels"]
        sizes = {}
        for term in terms:
            if gives_dummies(term, kinds):
                names = {*term.labelled, *(n for n in term.looked_up if kinds[n] != "number")}
                known = [len(levels[factor]) for factor in term.factors if factor in levels]
                counts = known or [len(pd.unique(self.values[name])) for name in names]
                sizes[term.name] = prod(counts)
        if sum(sizes.values()) > MOST_COLUMNS:
            largest = max(sizes, key=lambda name: sizes[name])
            raise DataError(
                f"{largest!r} would give about {sizes[largest]:,} dummies, and the limit is "
                f"{MOST_COLUMNS:,} columns. Use coarser categories; for a number, drop the C()."
            )
        return sum(sizes.values())

    def _materialise(self, terms: Sequence[Term], constant: Any, sparse: bool) -> None:
        used = dict.fromkeys(name for term in terms for name in term.columns)
        frame = pd.DataFrame({name: self.values[name] for name in used}, copy=False)
        levels = self.encoding["levels"]
        spec = ModelSpec(
            Formula([constant] * (constant is not None) + [term.source for term in terms]),
            output="sparse" if sparse else "numpy",
            na_action="ignore",
            transform_state=self.encoding["state"],
            encoder_state={
                factor: (Factor.Kind.CATEGORICAL, {"categories": list(known)})
                for factor, known in levels.items()
            },
        )
        try:
            with np.errstate(all="ignore"):
                self._refuse_new_levels(terms, frame)
                matrix = spec.get_model_matrix(frame, context={})
        except CCRMError:
            raise
        except Exception as error:  # a formula runs arbitrary expressions
            raise DataError(f"The formula cannot be evaluated on these data: {error}") from error
        spec, names = matrix.model_spec, list(matrix.model_spec.column_names)
        self.encoding["state"] = spec.transform_state
        for factor, (_, state) in spec.encoder_state.items():
            if "categories" in state:
                levels[factor] = pd.Index(state["categories"]).tolist()
        if sparse:
            self.matrix = matrix.tocsc()
        for term in terms:
            indices = spec.term_indices[term.source]
            self.columns_of[term.name] = [names[j] for j in indices]
            for j in indices:
                if sparse and gives_dummies(term, self.encoding["kinds"]):
                    self.sparse[names[j]] = j
                else:
                    column = self._sparse_column(j) if sparse else np.asarray(matrix)[:, j]
                    self.dense[names[j]] = _finite(names[j], np.asarray(column, float))
        if sparse:
            _finite("a term with categories", self.matrix.data)

    def _refuse_new_levels(self, terms: Sequence[Term], frame: pd.DataFrame) -> None:
        """formulaic would quietly put a level that it has not seen in the baseline."""
        known = self.encoding["levels"]
        for factor in {f for term in terms for f in term.source.factors if f.expr in known}:
            if factor.expr in frame:
                values = frame[factor.expr]
            else:
                state = ModelSpec([], transform_state=copy.deepcopy(self.encoding["state"]))
                values = stateful_eval(
                    factor.expr, {**TRANSFORMS, **frame}, {}, state.transform_state, state
                )
            found = pd.Series(getattr(values, "__wrapped__", values)).unique()
            if new := set(pd.Index(found).tolist()) - set(known[factor.expr]):
                raise DataError(
                    f"{factor.expr!r} takes the value {quoted(sorted(new, key=str))}, which is not "
                    "among its levels. Drop those rows."
                )

    def _sparse_column(self, j: int) -> np.ndarray:
        return self.matrix[:, [j]].toarray().ravel()

    def _is_zero(self, name: str) -> bool:
        if name in self.dense:
            return not self.dense[name].any()
        start, stop = self.matrix.indptr[self.sparse[name] :][:2]
        return not self.matrix.data[start:stop].any()

    def _single(self, wanted: str, choices: Mapping[str, list[str]]) -> str:
        name = wanted if wanted in choices else term_name(wanted)
        if name not in choices:  # a:b is b:a
            name = next((c for c in choices if sorted(c.split(":")) == sorted(name.split(":"))), "")
        if name not in choices:
            raise SpecificationError(
                f"random names {wanted!r}, which is not a regressor in the formula. "
                f"{suggestion(wanted, [term.name for term in self.formula.terms])}"
            )
        if len(choices[name]) != 1:
            raise SpecificationError(
                f"{wanted!r} gives {len(choices[name])} columns ({quoted(choices[name], 3)}), but "
                "a random slope needs exactly one. Name one of them, or use a numeric column."
            )
        return choices[name][0]

    def layout(
        self, random: Sequence[str], weight_type: str | None, clustered: bool, whole: bool = True
    ) -> Layout:
        """Unless these rows are the `whole` sample, dummies that are zero in them are kept."""
        formula, kinds = self.formula, self.encoding["kinds"]
        regressors = {term.name: self.columns_of[term.name] for term in formula.terms}
        every = [name for names in regressors.values() for name in names]
        chosen = [self._single(name, {n: [n] for n in every} | regressors) for name in random]
        outcome = self.columns_of[formula.outcome.name]
        if len(outcome) != 1:
            raise SpecificationError(
                f"The outcome {formula.outcome.name!r} must be one number a row."
            )
        if outcome[0] in every or len(set(chosen)) < len(chosen):
            twice = outcome[0] if outcome[0] in every else max(chosen, key=chosen.count)
            raise SpecificationError(f"{twice!r} is used twice. Give each variable one role.")
        # A combination of categories that never occurs has no coefficient.
        controls = [
            name
            for term in formula.terms
            for name in regressors[term.name]
            if name not in chosen
            and not (whole and gives_dummies(term, kinds) and self._is_zero(name))
        ]
        controls.sort(key=lambda name: name in self.sparse)
        names = (*outcome, *chosen, *controls)
        intercept = formula.constant is not None
        return Layout(
            names, len(chosen), intercept, weight_type, clustered, formula.text, self.encoding
        )

    def arrange(self, layout: Layout) -> tuple[list[np.ndarray], Any]:
        from scipy.sparse import csr_array

        used = set(layout.names)
        for name in (*self.dense, *self.sparse):
            if name not in used and not self._is_zero(name):
                raise DataError(f"{name!r} did not occur in the fitted data. Drop those rows.")
        if absent := [n for n in layout.names if n not in self.dense and n not in self.sparse]:
            raise DataError(f"The formula no longer gives the column {absent[0]!r}. Fit it again.")
        last = [self.sparse[name] for name in layout.controls if name in self.sparse]
        dense = [
            self.dense[name] if name in self.dense else self._sparse_column(self.sparse[name])
            for name in layout.names[: len(layout.names) - len(last)]
        ]
        return dense, csr_array(self.matrix[:, last], dtype=float) if last else None


def _finite(name: str, values: np.ndarray) -> np.ndarray:
    if bad := np.count_nonzero(~np.isfinite(values)):
        raise DataError(
            f"{name!r} is infinite or undefined in {bad} row(s), as the log of zero or of a "
            "negative number is. Drop or recode those rows."
        )
    return values
