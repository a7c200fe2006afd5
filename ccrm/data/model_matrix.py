"""The columns that a formula makes of typed data.

A term that is one numeric vector is used where it lies. formulaic codes the rest.
"""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import chain
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec
from formulaic.transforms import C

from ccrm.errors import DataError, SpecificationError, quoted, suggestion
from ccrm.gmm.weighting import whiten
from ccrm.options import Options

from .encoding import Evaluated, firsts, width
from .formula import STAND_IN, Term, term_name
from .sample import Layout

_MOST_DENSE_DUMMIES = 24


class ModelMatrix:
    """Every column of the model matrix, by name."""

    def __init__(self, factors: Evaluated) -> None:
        self.factors, self.encoding, formula = factors, factors.encoding, factors.formula
        self.dense: dict[str, np.ndarray] = {}
        self.sparse: dict[str, int] = {}
        self.matrix: Any = None
        self.columns_of: dict[Any, list[str]] = {}  # by formulaic's term
        # A vector that also enters an interaction decides how that interaction is coded.
        shared = {key for t in formula.terms if len(t.source.factors) > 1 for key in t.factors}
        rest = []
        for term in (formula.outcome, *formula.terms):
            key = next(iter(term.factors))
            vector = type(factors.values[key]) is np.ndarray and factors.values[key].ndim == 1
            if vector and len(term.source.factors) == 1 and (key not in shared or not self.dense):
                self.dense[term.name], self.columns_of[term.source] = (
                    factors.values[key],
                    [term.name],
                )
            elif term is formula.outcome:
                self._materialise([term], None, sparse=False)
            else:
                rest.append(term)
        if rest:
            sparse = self.encoding.setdefault("sparse", factors.n_dummies > _MOST_DENSE_DUMMIES)
            self._materialise(rest, formula.constant, sparse)

    def _materialise(self, terms: Sequence[Term], constant: Any, sparse: bool) -> None:
        factors, context = self.factors, dict(self.factors.values)
        for key, codes in factors.codes.items():
            values = pd.Categorical.from_codes(codes, pd.Index(factors.levels(key), dtype=object))
            own = context[key]
            context[key] = C(values, own.contrasts, spans_intercept=own.spans_intercept)
        formula = Formula([constant] * (constant is not None) + [term.source for term in terms])
        spec = ModelSpec(formula, output="sparse" if sparse else "numpy", na_action="ignore")
        try:
            with np.errstate(all="ignore"):
                matrix = spec.get_model_matrix(
                    pd.DataFrame(index=range(factors.n)), context=context
                )
        except MemoryError:
            raise
        except Exception as error:  # contrasts are arbitrary objects
            raise DataError(f"The formula cannot be evaluated on these data: {error}") from error

        def named(column: str) -> str:
            # Stand-ins open the name or follow a colon; a level's own text is in brackets.
            parts = re.split(r"(\[.*?\](?=:_f\d+_|$))", column, flags=re.DOTALL)
            parts[::2] = [STAND_IN.sub(lambda m: shown[m[0]].name, part) for part in parts[::2]]
            return "".join(parts)

        shown, dummies = factors.formula.factors, factors.dummy_terms()
        names, indices = (
            list(map(named, matrix.model_spec.column_names)),
            matrix.model_spec.term_indices,
        )
        self.matrix = matrix.tocsc() if sparse else self.matrix
        for term in terms:
            self.columns_of[term.source] = [names[j] for j in indices[term.source]]
            for j in indices[term.source]:
                if sparse and term in dummies:
                    self.sparse[names[j]] = j
                else:
                    column = self._sparse_column(j) if sparse else np.asarray(matrix)[:, j]
                    self.dense[names[j]] = np.asarray(column, float)

    def _sparse_column(self, j: int) -> np.ndarray:
        return self.matrix[:, [j]].toarray().ravel()

    def _is_zero(self, name: str) -> bool:
        if name in self.dense:
            return not self.dense[name][self.factors.counted].any()
        span, counted = slice(*self.matrix.indptr[self.sparse[name] :][:2]), self.factors.counted
        used = counted if isinstance(counted, slice) else counted[self.matrix.indices[span]]
        return not self.matrix.data[span][used].any()

    def _redundant(self, term: Term) -> list[str]:
        """The term's columns that have no coefficient, because some of its cells are empty."""
        factors, own = self.factors, self.columns_of[term.source]
        cells, keys = factors.cells(term), factors.codes.keys()
        rows = firsts(cells)
        rows = rows[cells[rows] >= 0]
        numeric = term.factors.keys() - keys
        complete = len(rows) == prod(len(factors.levels(key)) for key in keys & term.factors)
        if complete or any(width(factors.values[key]) > 1 for key in numeric):
            return [name for name in own if self._is_zero(name)]
        self.encoding.setdefault("cells", {})[term.name] = np.sort(cells[rows]).tolist()

        # On one row of each cell, compare with the term's margins, which come before it.
        earlier = factors.formula.terms[: factors.formula.terms.index(term)]
        margins = [t for t in earlier if numeric <= t.factors.keys() <= term.factors.keys()]
        spanned = factors.formula.constant or any(t.factors.keys() <= keys for t in earlier)
        names = [name for t in margins for name in self.columns_of[t.source]] + own
        part: Any = self.matrix[rows].tocsc() if self.sparse else None
        columns = [np.ones(len(rows))] * bool(spanned and not numeric) + [
            self.dense[n][rows] if n in self.dense else part[:, [self.sparse[n]]].toarray().ravel()
            for n in names
        ]
        table = np.array(columns).reshape(len(columns), len(rows))
        table /= np.abs(table).max(axis=0, initial=1e-300)
        kept = set(whiten(table @ table.T)[1].tolist())
        return [name for j, name in enumerate(own, len(columns) - len(own)) if j not in kept]

    def _named(self, role: str, wanted: str, choices: Mapping[str, list[str]]) -> list[str]:
        """The columns of the term or the column that this option names."""
        name = wanted if wanted in choices else term_name(wanted)
        if name not in choices:  # a:b is b:a
            name = next((c for c in choices if sorted(c.split(":")) == sorted(name.split(":"))), "")
        if name not in choices and wanted == "Intercept":
            raise SpecificationError(
                "The paper's categories share an intercept. For a random one, give types=2 or "
                "more in place of K."
            )
        if name not in choices:
            raise SpecificationError(
                f"{role} names {wanted!r}, which is not a regressor in the formula. "
                f"{suggestion(wanted, [term.name for term in self.factors.formula.terms])}"
            )
        return choices[name]

    def _random(self, wanted: str, choices: Mapping[str, list[str]], options: Options) -> list[str]:
        columns = self._named("random", wanted, choices)
        if not columns or (len(columns) > 1 and options.types is None):
            raise SpecificationError(
                f"{wanted!r} gives {len(columns)} columns ({quoted(columns, 3)}), but a slope with "
                "K values needs exactly one. Name one of them, or give types in place of K."
            )
        return columns

    def layout(self, random: Sequence[str], options: Options) -> Layout:
        formula = self.factors.formula
        regressors = {term.name: self.columns_of[term.source] for term in formula.terms}
        every = [name for term in formula.terms for name in self.columns_of[term.source]]
        left_out = {name for term in self.factors.dummy_terms() for name in self._redundant(term)}
        used = {
            name: [c for c in own if c not in left_out] or own for name, own in regressors.items()
        }
        choices = {name: [name] for name in every} | used
        chosen = [column for name in random for column in self._random(name, choices, options)]
        with_intercept = {"Intercept": ["Intercept"]} | choices
        varying = [
            self._named("within_type", n, with_intercept) for n in options.varying_within_type
        ]
        outcome, intercept = self.columns_of[formula.outcome.source], formula.constant is not None
        if len(outcome) != 1:
            raise SpecificationError(
                f"The outcome {formula.outcome.name!r} must be one number a row."
            )
        for names in (outcome + every, chosen):
            if twice := [name for name, count in Counter(names).items() if count > 1]:
                raise SpecificationError(
                    f"{twice[0]!r} is used twice. Give each variable one role and its own name."
                )
        controls = [name for name in every if name not in left_out and name not in chosen]
        controls.sort(key=lambda name: name in self.sparse)
        layout = Layout.of((*outcome, *chosen, *controls), len(chosen), intercept, options)
        if options.instruments is not None:
            named = [self._named("instruments", name, choices) for name in options.endogenous]
            layout = self._instrumented(layout, list(chain(*named)) or chosen)
        return layout._replace(
            formula=formula.text, encoding=self.encoding, within_type=tuple(chain(*varying))
        )

    def _instrumented(self, layout: Layout, endogenous: list[str]) -> Layout:
        """A regressor that is made from an endogenous one, as its square is, is not exogenous."""
        terms = self.factors.formula.terms
        made_of = {name: set(t.columns) for t in terms for name in self.columns_of[t.source]}
        exogenous = [
            name
            for name in layout.names[1:]
            if not any(made_of[own] <= made_of[name] for own in endogenous)
        ]
        return layout._replace(endogenous=tuple(endogenous), exogenous=tuple(exogenous))

    def arrange(self, layout: Layout) -> tuple[list[np.ndarray], Any]:
        """The layout's dense columns and its sparse ones. Rows must lie in known cells."""
        from scipy.sparse import csr_array

        used, seen = set(layout.names), self.encoding.get("cells", {})
        for term in () if self.factors.learning else self.factors.dummy_terms():
            if term.name in seen:
                new = not np.isin(self.factors.cells(term), [-1, *seen[term.name]]).all()
            else:
                new = not all(n in used or self._is_zero(n) for n in self.columns_of[term.source])
            if new:
                raise DataError(
                    f"A combination of {term.name!r} did not occur in the fit. Drop those rows."
                )
        if absent := [n for n in layout.names if n not in self.dense and n not in self.sparse]:
            raise DataError(f"The formula no longer gives the column {absent[0]!r}. Fit it again.")
        last = [self.sparse[name] for name in layout.controls if name in self.sparse]
        dense = [
            self.dense[name] if name in self.dense else self._sparse_column(self.sparse[name])
            for name in layout.names[: len(layout.names) - len(last)]
        ]
        return dense, csr_array(self.matrix[:, last], dtype=float) if last else None
