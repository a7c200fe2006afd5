"""The rows that a fit gives to a table, and its findings in a few words."""

import math
import re
from collections.abc import Iterable, Iterator
from itertools import combinations
from typing import Any, NamedTuple

from ccrm.errors import SpecificationError
from ccrm.grid import INTERCEPT
from ccrm.records import record_of
from ccrm.results.intervals import Quantity
from ccrm.results.parameters import quantities_of
from ccrm.results.quantities import slope_summaries
from ccrm.results.result import Result
from ccrm.results.summary import MOST_SLOPES_IN_TURN

from .markup import latex_term, latex_text

# Where one of these holds, a slope's categories are not identified and print as n/a.
_NO_CATEGORIES = ("no_heterogeneity", "invalid_moments", "nearly_empty_category", "not_converged")
_OF_PAIRS = 100  # in a sort key. Rows after it are common to the types
_WORDS = {
    "j_test_rejects": "the J test rejects",
    "fewer_dimensions": "there may be fewer types",
    "more_than_k_points": "the slope takes more values than were fitted",
    "weak_instruments": "the instruments are weak",
    "small_sample": "Wald intervals are too narrow",
    "small_groups": "many small groups bias the categories",
    "levels_within_clusters": "the intercepts' errors are too small",
    "methods_disagree": "the methods disagree",
    "intercepts_differ": "a common intercept is rejected",
    "no_heterogeneity": "no evidence that the slope varies",
    "common_slope": "a slope may be common to the types",
    "weak_identification": "identification is weak",
    "invalid_moments": "no distribution has the estimated moments",
    "probability_at_floor": "a probability is held at its floor",
    "support_at_bound": "a slope ran to its bound",
    "rival_maximum": "another maximum fits almost as well",
    "shares_follow_x": "constant shares are rejected",
    "scale_at_floor": "a normal is as narrow as is allowed",
    "joint_not_identified": "the joint table is not identified",
    "loose_intercepts": "the errors of intercepts and scales are too small",
    "heaped_outcome": "the outcome may be top-coded",
    "binary_outcome": "the outcome has two values",
    "count_outcome": "the outcome is a count",
    "all_censored": "some coefficient has only censored rows",
    "limit_not_reached": "no row is at a limit",
    "lagged_outcome": "a regressor is a lagged outcome",
    "dependent_errors": "a unit's errors are dependent",
    "variance_by_type": "the types differ in the variance of u",
    "perfect_prediction": "some rows are predicted perfectly",
    "binary_types": "types of a 0/1 outcome are barely identified",
    "extra_spread": "extra spread in one type fits as well",
    "separated_type": "a type has no finite coefficients",
    "separated_shares": "a term all but decides the type",
    "ill_conditioned": "some conditions were dropped",
    "singular": "not locally identified",
}


# How LaTeX names the parameters whose labels hold a term.
_IN_WORDS = {
    r"share_([0-9]+)\[(?P<term>.+)\]": r"Log odds of type \1",
    r"scale\[(?P<term>.+)\]": "Log scale",
    r"sd\[(?P<term>.+)\]": "S.d. within types",
    r"corr\[(?P<term>.+)\]": "Correlation within types",
    r"residual\((?P<term>.+)\)": "First-stage residual",
}


def in_words(result: Any) -> str:
    codes = dict.fromkeys(finding.code for finding in result.diagnostics)
    return "; ".join(_WORDS.get(code, code.replace("_", " ")) for code in codes)


class Label(NamedTuple):
    """`plain` and `math` are ours. `of` is the user's text, and is always escaped."""

    plain: str
    math: str = ""
    of: str = ""

    def text(self) -> str:
        return ", ".join(filter(None, [self.plain, self.of]))

    def latex(self) -> str:
        ours, term = f"${self.math}$" if self.math else latex_text(self.plain), self.of
        for pattern, words in _IN_WORDS.items() if not ours else ():
            if (match := re.fullmatch(pattern, term)) is not None:
                ours, term = match.expand(words), match["term"]
                break
        return ", ".join(filter(None, [ours, latex_term(term)]))


_Label = Label  # as pickled tables name it
Entry = tuple[tuple, Label, Quantity]  # first comes a sort key


def has_categories(result: Result, j: int) -> bool:
    """Whether slope j's points and probabilities are fit to print; for types, all of them."""
    return not record_of(result).distribution.collapsed[j] and not any(
        d.code in _NO_CATEGORIES
        and (result.types or d.code == "not_converged" or repr(result.random[j]) in d.message)
        for d in result.diagnostics
    )


def _label(name: str, of: str = "") -> Label:
    """One of our parameters, as the summary names it."""
    stem, indices = re.fullmatch(r"([a-z_]+?)_([\dx_]+)", name).groups()  # type: ignore[union-attr]
    symbol = {"pi": r"\pi", "lambda": r"\lambda", "u_sd": r"\sigma"}.get(stem, stem)
    return Label(name, f"{symbol}_{{{indices.replace('_', ',')}}}", of)


def _shown(quantity: Quantity, is_usable: bool) -> Quantity:
    """An estimate that is not fit to print keeps only its profile."""
    return quantity if is_usable else quantity._replace(estimate=math.nan)


def _slope_entries(result: Result, j: int, known: dict[str, Quantity]) -> Iterator[Entry]:
    grid, K = record_of(result).distribution.grid, result.K[j]
    of = result.random[j] if len(result.K) > 1 else ""
    mean, sd, ratio = slope_summaries(result, j)
    yield (j, 3), Label("mean", r"\mathrm{E}(\beta)", of), mean
    if K == 1:
        return
    is_usable = has_categories(result, j)
    points = grid.point_labels[sum(result.K[:j]) :][:K]
    shares = [] if grid.types else grid.table_labels((j,))
    for kind, names in enumerate([shares, points]):
        for k, name in enumerate(names):
            yield (j, kind, k), _label(name, of), _shown(known[name], is_usable)
    in_math = f"{_label(points[-1]).math} / {_label(points[0]).math}"
    yield (j, 2, K), Label(grid.ratio_label(j), in_math, of), _shown(ratio, is_usable)
    yield (j, 4), Label("standard deviation", r"\mathrm{s.d.}(\beta)", of), _shown(sd, is_usable)


def entries_by_type(result: Any, controls: bool) -> Iterator[tuple[int, Entry]]:
    """Each with its column, from zero. What is common to the types is in the first."""
    grid = record_of(result).distribution.grid if isinstance(result, Result) else None
    if grid is None or not (grid.types or len(grid.K) == 1):
        raise SpecificationError(
            "by_type needs fits with types, or with K values of one slope. Leave it out."
        )
    record, known, is_usable = record_of(result), quantities_of(result), has_categories(result, 0)
    labels, terms = list(known), [INTERCEPT] * grid.intercept + list(result.random)
    for k, places in enumerate(grid.places.cells):
        own: list[tuple[tuple, Label, str]] = [
            ((1, term != INTERCEPT), Label("", "", term), labels[i])
            for term, i in zip(terms, places, strict=True)
        ]
        if grid.n_cells > 1:
            own.append(((0,), Label("share"), labels[k]))
        if record.type_sd_labels:
            own.append(((2,), Label("s.d. of u"), record.type_sd_labels[k]))
        for term in (INTERCEPT, *record.layout.share_terms) if k and record.odds_labels else ():
            own.append(((3,), Label("log odds", "", term), f"share_{k + 1}[{term}]"))
        for key, label, name in own:
            yield k, (key, label, _shown(known[name], is_usable or grid.n_cells == 1))
    for key, label, quantity in entries(result, controls):
        if key[0] > _OF_PAIRS and label.of not in record.odds_labels:
            yield 0, ((1, False) if label.of == INTERCEPT else key, label, quantity)


def _system_entries(known: dict[str, Quantity], beside: Iterable[Label]) -> Iterator[Entry]:
    """A parameter takes the row that a fit has for its name; or else one of its own, at the end."""
    taken = {label.plain or label.of: label for label in beside}
    for name, quantity in known.items():
        is_ours = re.fullmatch(r"(pi|b|a|lambda|sigma)(_[0-9]+)+", name)
        own = _label(name) if is_ours else Label("", "", name)
        yield (200,), taken.get(name, own), quantity


def entries(result: Any, controls: bool, beside: Iterable[Label] = ()) -> Iterator[Entry]:
    """`beside` are the rows that the fits in the same table have."""
    known = quantities_of(result)
    if not isinstance(result, Result):
        yield from _system_entries(known, beside)
        return
    record = record_of(result)
    grid, slopes = record.distribution.grid, range(len(result.K))

    def usable(*axes: int) -> bool:
        return all(has_categories(result, j) for j in axes)

    for j in slopes:
        yield from _slope_entries(result, j, known)
    if grid.types > 1:
        own = {(0, 0): grid.table_labels(()), (50, 0): grid.point_labels[sum(grid.K) :]}
        own[50, 1] = record.type_sd_labels
        for key, names in own.items():
            for k, name in enumerate(names):
                yield (*key, k), _label(name), _shown(known[name], usable(0))
    for axes in grid.stored if sum(K > 1 for K in grid.K) > 1 else ():
        for name in grid.table_labels(axes) if len(axes) > 1 else ():
            yield (99, name), _label(name), _shown(known[name], usable(*axes))
    paired = [j for j in slopes if grid.K[j] > 1 and grid.types != 2 and grid.has_pairs]
    if not 1 < len(paired) <= MOST_SLOPES_IN_TURN:
        paired = []
    if paired:
        value, error = result.correlation.to_numpy(), result.correlation_se.to_numpy()
    for j, k in combinations(paired, 2):
        label = Label("correlation of slopes", "", f"{result.random[j]}, {result.random[k]}")
        yield (_OF_PAIRS,), label, _shown(Quantity(value[j, k], error[j, k]), usable(j, k))
    common = [*record.scale_labels, *record.other_labels]
    for names, is_usable in [(record.odds_labels, usable(0)), (common, True)]:
        for name in names:
            yield (101,), Label("", "", name), _shown(known[name], is_usable)
    if controls:
        for (name, estimate), se in zip(result.gamma.items(), result.gamma_se, strict=True):
            yield (102,), Label("", "", str(name)), Quantity(estimate, se)
