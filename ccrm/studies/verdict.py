"""What a table of rival models says, in plain words."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from enum import Enum
from math import ceil, floor

import pandas as pd

from ccrm.errors import quoted
from ccrm.records import record_of
from ccrm.results.result import Result

from .bounds import SlopeBounds
from .rivals import Kinds, Mean, Rival, Shares, Spread

# Gaps in the criterion: 6 and 10 are odds of about 20 and 150 to 1 (Kass and Raftery, 1995).
CLEAR = 6.0
_VERY_CLEAR = 10.0
_MOST_TYPES_AGAINST_THE_MIXED_MODEL = 3  # more can follow a smooth law as well as its points do
_ONLY_SPREAD = Kinds.NONE, Spread.EXTRA
_DOUBTS = {
    "weak_identification": "The types themselves are only weakly identified.",
    "rival_maximum": "Quite different types fit almost as well.",
}


class Flaw(Enum):
    """Why a fit is no evidence."""

    EQUAL_SLOPES = "it fits no better than the same model with equal slopes"
    CENSORED = (
        "rows pile up at or near an extreme of the outcome. Such censoring passes for types, "
        "unless its limits are given as censored"
    )
    BINARY = "the outcome takes only two values, which passes for types"
    COUNT = "the outcome is a count, whose spread grows with its mean and so passes for types"
    DEGENERATE = "it is degenerate, or has a nearly empty type"
    VAGUE_SLOPES = "its slopes are within sampling error of each other"
    ONE_CURVE = "its types hardly occur at the same x, so they may be two pieces of one curve"
    A_SHAPE = "one line, with errors whose shape changes with x, describes the data better by AIC"


def best_in(table: pd.DataFrame) -> str:
    """The name of the sound rival with the lowest criterion."""
    return table.index[table["sound"]][0]


def answer_in(table: pd.DataFrame) -> bool | None:
    """Whether these rivals support types; None if they cannot tell.

    Only a sound fit counts for types, and even an unsound one must lose for them to fail.
    """
    typed = table[table["types"]]
    lead = table["criterion"][table["sound"] & ~table["types"]].min() - typed["criterion"]
    if (lead[typed["sound"]] > CLEAR).any():
        return True
    return False if (lead < -CLEAR).all() else None


@dataclass(frozen=True)
class Standing:
    """How a comparison ended. Rivals go by the names in the table's index."""

    table: pd.DataFrame  # as `Comparison.table`
    rivals: Mapping[str, Rival]
    best: Result
    flaws: Mapping[str, Flaw] = field(default_factory=dict)
    failed: Sequence[str] = ()
    left_out: Sequence[str] = ()  # controls that entered only the mean
    classified: float | None = None  # the share of rows that the best types are expected to sort
    gaps: Mapping[str, float | None] = field(default_factory=dict)  # as `detectable_gap`
    bounds: SlopeBounds | None = None

    @property
    def winner(self) -> Rival:
        return self.rivals[best_in(self.table)]

    @property
    def contenders(self) -> pd.DataFrame:
        """The table without the types whose slopes are equal, which are their twins in disguise."""
        return self.table.drop([n for n, flaw in self.flaws.items() if flaw is Flaw.EQUAL_SLOPES])

    @property
    def missed(self) -> list[str]:
        """The rivals that failed, and might have overturned the others' answer."""
        answer = answer_in(self.contenders)
        if answer is None:
            return []
        # The paper's categories are a special case of types with intercepts.
        others = (name for name in self.failed if self.rivals[name].kinds is not Kinds.CATEGORIES)
        return [name for name in others if self.rivals[name].has_types != answer]

    @property
    def flaw_of_all(self) -> Flaw | None:
        """Where rows pile up, whichever rival best fits the heap wins, on either side."""
        if Flaw.BINARY in self.flaws.values():
            return Flaw.BINARY
        codes = {finding.code for finding in self.best.diagnostics}
        return Flaw.CENSORED if "heaped_outcome" in codes else None

    @property
    def answer(self) -> bool | None:
        """Whether the data support types; None if they cannot tell."""
        return None if self.missed or self.flaw_of_all else answer_in(self.contenders)


def _answer(standing: Standing) -> str:
    """Yes, no or cannot tell, with the margin between the two sides."""
    table, answer = standing.contenders, standing.answer
    cannot_tell = "The data cannot tell whether the slopes fall into types."
    if standing.flaw_of_all:
        return f"{cannot_tell} That is because {standing.flaw_of_all.value}."
    if missed := standing.missed:
        return f"{cannot_tell} {quoted(missed, 3)} could not be fitted, and might have won."
    candidates = table.index[table["types"] & (table["sound"] | (answer is not True))]
    without = table.index[table["sound"] & ~table["types"]][0]
    plain = f'"{without}"'
    if candidates.empty:
        return (
            f"{_what_is_shown(standing.gaps)} No model with types fits better than it does with "
            f"equal slopes. The best is {plain}."
        )
    typed = f'"{candidates[0]}"'
    margin = table["criterion"][without] - table["criterion"][candidates[0]]
    size = f"by {abs(margin):,.0f} points of BIC"
    if answer:
        strength = "very strong" if margin > _VERY_CLEAR else "strong"
        ahead = f"{typed} beats the best model without them, {plain}, {size}"
        return f"The data support types. {ahead}, which is {strength} evidence."
    if answer is False:
        ahead = f"{plain} beats the best model with types, {typed}, {size}"
        return f"{_what_is_shown(standing.gaps)} {ahead}."
    if abs(margin) <= CLEAR:
        apart = f"are {abs(margin):.1f} points of BIC apart, and it takes {CLEAR:.0f} to decide."
        return f"{cannot_tell} {typed} and {plain} {apart}"
    flaw = standing.flaws[candidates[0]].value
    return f"{cannot_tell} {typed} beats {plain} by {margin:,.0f} points of BIC, but {flaw}."


def _how_types_differ(standing: Standing) -> Iterator[str]:
    winner, best = standing.winner, standing.best
    parts = []
    for term, values, shares in zip(best.random, best.support, best.marginals, strict=True):
        each = (f"{value:.3g} ({share:.0%})" for value, share in zip(values, shares, strict=True))
        parts.append(f"on {term} are {' and '.join(each)}")
    yield f"The slopes {'; those '.join(parts)}."
    if winner.mean is not Mean.STRAIGHT:
        yield "A common bend is added to them."
    if winner.shares is Shares.BY_X:
        yield f"The types also differ in {' and '.join(best.random)}."
    if winner.spread is Spread.BY_TYPE:
        spreads = (f"{sd:.3g}" for sd in best.params[record_of(best).type_sd_labels])
        yield f"Their errors have standard deviations of {' and '.join(spreads)}."
    if standing.classified is not None:
        yield f"About {standing.classified:.0%} of the rows can be put in their own type."


def _without_types(winner: Rival) -> Iterator[str]:
    """What the winning model says about the data."""
    if winner.kinds is Kinds.MIXED_MODEL:
        yield "Units may differ in slope and level, but smoothly."
    elif winner.kinds is Kinds.NORMAL_LEVEL or (winner.kinds, winner.spread) == _ONLY_SPREAD:
        yield "The outcome spreads more widely than its family allows, and types would mimic that."
    elif winner.quadratures:
        yield "The slope may vary smoothly; a spread that changes with x can look the same."
    elif winner.kinds is Kinds.UNIT_LEVELS or winner.shares is not Shares.CONSTANT:
        yield "There may be groups that differ in level, but not in slope."
    elif winner.kinds is Kinds.LEVELS:
        yield "Its levels may be groups, or only a way to describe the shape of u."
    elif winner.kinds is Kinds.TAIL:
        yield "Top-coding gives such a tail; so can a slope that varies smoothly."
    elif winner.spread_follows_x or winner.kinds in (Kinds.SHAPE, Kinds.FREE_SHAPE):
        yield "A slope that varies smoothly across people could look the same."


def _what_is_shown(gaps: Mapping[str, float | None]) -> str:
    """Where types lose: a limit on their gap, since closer ones would have lost too."""
    seen = [f"on {term} are {gap:.2g}" for term, gap in gaps.items() if gap is not None]
    unseen = [term for term, gap in gaps.items() if gap is None]
    if seen:
        words = (
            f"The data do not support types whose slopes {', or '.join(seen)} or more apart. Two "
            "equally common ones would probably have been found; closer or rarer ones might not."
        )
    else:
        words = "The data do not support types, which does not rule out close or rare ones."
    if unseen:
        words += (
            " These data could not show types whose lines cross at the mean of "
            f"{' or '.join(unseen)}."
        )
    return words


def _for_any_law(bounds: SlopeBounds, is_within: bool) -> Iterator[str]:
    if any(finding.code in ("invalid_moments", "not_converged") for finding in bounds.diagnostics):
        return
    parts = []
    for term in bounds.random:
        lower, upper = (100 * round(end, 3) for end in bounds.share_below(0.0, term))
        if lower + upper <= 100:
            share = f"at most {ceil(upper)}% of them are negative"
        else:
            share = f"at most {100 - floor(lower)}% of them are positive"
        parts.append(
            f"the slopes on {term} have a s.d. of at most {bounds.sd(term)[1]:.2g}, and {share}"
        )
    doubt = " They carry findings." if bounds.diagnostics else ""
    assumed = "u to be independent of x"
    if not is_within:
        assumed += ", and every line to have the same intercept"
    yield (
        f"Whatever their law, {'; '.join(parts)}. These 95% limits, from bounds, take "
        f"{assumed}.{doubt}"
    )


def _effect_of_bends(standing: Standing) -> Iterator[str]:
    table = standing.contenders
    straight = table[[standing.rivals[name].mean is Mean.STRAIGHT for name in table.index]]
    gain = straight["criterion"].min() - table["criterion"].min()
    if gain > 0 and (before := answer_in(straight)) != answer_in(table):
        other = {True: "support types", False: "reject types", None: "be undecided"}[before]
        yield f"A bend in the mean helps, by {gain:,.0f}. Without it the data would {other}."


def _doubts(standing: Standing) -> Iterator[str]:
    """About types that have won."""
    record = record_of(standing.best)
    if record.layout.unit is not None and record.spec.most > _MOST_TYPES_AGAINST_THE_MIXED_MODEL:
        yield "Units whose levels or slopes vary smoothly could also be sorted into so many types."
    if standing.winner.shares is Shares.BY_CONTROLS:
        yield "Such shares can also stand in for a mean that is not linear in the controls."
    codes = {finding.code for finding in record.diagnostics}
    yield from (doubt for code, doubt in _DOUBTS.items() if code in codes)


def _sentences(standing: Standing) -> Iterator[str]:
    yield _answer(standing)
    if standing.answer:
        yield from _how_types_differ(standing)
        yield from _doubts(standing)
    elif standing.answer is False:
        yield from _without_types(standing.winner)
    if not standing.answer and standing.bounds is not None:
        yield from _for_any_law(standing.bounds, bool(record_of(standing.best).layout.within))
    yield from _effect_of_bends(standing)
    if standing.left_out:
        yield f"{quoted(standing.left_out, 4)} entered only the mean, having too many columns."
    if standing.failed:
        yield f"{len(standing.failed)} rival(s) could not be fitted; see failures."
    yield "The best model's intervals ignore that it was chosen, so they are too narrow."


def verdict_of(standing: Standing) -> str:
    """A paragraph: the answer, what the winner means, and any reasons for care."""
    return " ".join(_sentences(standing))
