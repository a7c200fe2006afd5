"""What a table of rival models says, in plain words."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from ccrm.errors import quoted
from ccrm.results.result import Result

from .rivals import Kinds, Rival

# Gaps in the criterion: 6 and 10 are odds of about 20 and 150 to 1 (Kass and Raftery, 1995).
CLEAR = 6.0
_VERY_CLEAR = 10.0
_DOUBTS = {
    "weak_identification": "The types themselves are only weakly identified.",
    "rival_maximum": "Quite different types fit almost as well.",
}


@dataclass(frozen=True)
class Standing:
    """How a comparison ended."""

    table: pd.DataFrame  # as `Comparison.table`
    rivals: Mapping[str, Rival]  # by the names in its index
    best: Result
    left_out: Sequence[str] = ()  # controls that entered only the mean
    n_failures: int = 0
    has_units: bool = False

    @property
    def winner(self) -> Rival:
        return self.rivals[best_in(self.table)]


class _Leaders(NamedTuple):
    """The names of the best rivals of each kind."""

    without_types: str
    with_types: str
    with_sound_types: str | None


def best_in(table: pd.DataFrame) -> str:
    """The name of the sound rival with the lowest criterion."""
    return table.index[table["sound"]][0]


def _leaders(table: pd.DataFrame) -> _Leaders:
    typed = table[table["types"]]
    sound = next(iter(typed.index[typed["sound"]]), None)
    return _Leaders(table.index[~table["types"]][0], typed.index[0], sound)


def supports_types(table: pd.DataFrame) -> bool | None:
    """None if the data cannot tell.

    Only a sound fit counts for types, and even an unsound one must lose for them to fail.
    """
    leaders = _leaders(table)
    lead = table["criterion"][leaders.without_types] - table["criterion"]
    if leaders.with_sound_types is not None and lead[leaders.with_sound_types] > CLEAR:
        return True
    return False if lead[leaders.with_types] < -CLEAR else None


def _answer(table: pd.DataFrame, heaped: bool) -> str:
    """Yes, no or cannot tell, with the margin between the two sides."""
    leaders = _leaders(table)
    answer = supports_types(table)
    champion = leaders.with_sound_types if answer else leaders.with_types
    margin = table["criterion"][leaders.without_types] - table["criterion"][champion]
    plain = f'"{leaders.without_types}"'
    typed = f'"{champion}"'
    strength = "very strong" if abs(margin) > _VERY_CLEAR else "strong"
    size = f"by {abs(margin):,.0f} on the criterion, which is {strength} evidence."
    if answer:
        return f"The data support types. {typed} beats the best model without them, {plain}, {size}"
    if answer is False:
        ahead = f"{plain} beats the best model with them, {typed}, {size}"
        return f"The data do not support types. {ahead}"
    if abs(margin) <= CLEAR:
        why = (
            f"{typed} and {plain} are {abs(margin):.1f} apart on the criterion, and it takes "
            f"{CLEAR:.0f} to decide."
        )
    elif heaped:
        why = (
            f"{typed} beats {plain} by {margin:,.0f} on the criterion, but rows pile up on an "
            "extreme value of the outcome. Such censoring passes for types, and is not modelled."
        )
    else:
        why = (
            f"{typed} beats {plain} by {margin:,.0f} on the criterion, but it is degenerate, has "
            "a nearly empty type, or shows no difference in slopes."
        )
    return f"The data cannot tell whether the slopes fall into types. {why}"


def _slopes(best: Result) -> str:
    parts = []
    for term, values, shares in zip(best.random, best.support, best.marginals, strict=True):
        each = (f"{value:.3g} ({share:.0%})" for value, share in zip(values, shares, strict=True))
        parts.append(f"on {term} are {' and '.join(each)}")
    return f"The slopes {'; those '.join(parts)}."


def _meaning(winner: Rival, best: Result) -> str:
    """What the winning model says about the data."""
    if winner.has_types and winner.curved:
        return f"{_slopes(best)} A common curve is added to them."
    if winner.has_types:
        return _slopes(best)
    if winner.kinds is Kinds.LEVELS:
        return "Its levels are only a way to describe the shape of u, and are not kinds of row."
    if winner.kinds is Kinds.TAIL:
        return (
            "The outcome's spread, and the weight of a second hump in its distribution, change "
            "with the regressor. Top-coding does that; so can a slope that varies smoothly."
        )
    if winner.spread_follows_x:
        return (
            "The outcome's spread changes with the regressor. A slope that varies smoothly across "
            "people would look the same, so that is not ruled out."
        )
    return "Types that lie close together cannot be ruled out: they would need more data."


def _effect_of_curves(standing: Standing) -> str:
    table = standing.table
    curved = pd.Series([standing.rivals[name].curved for name in table.index], table.index)
    if not curved.any():
        return "No further curve in the mean was tried."
    gain = table["criterion"][~curved].min() - table["criterion"][curved].min()
    if gain <= 0:
        return "A curve in the mean does not help."
    before = supports_types(table[~curved])
    if before == supports_types(table):
        return f"A curve in the mean helps, by {gain:,.0f}, but does not change this answer."
    other = {True: "support types", False: "reject types", None: "be undecided"}[before]
    return f"A curve in the mean helps, by {gain:,.0f}. Without it the data would seem to {other}."


def _sentences(standing: Standing) -> Iterator[str]:
    answer = supports_types(standing.table)
    codes = {finding.code for finding in standing.best.diagnostics}
    yield _answer(standing.table, heaped="heaped_outcome" in codes)
    if answer is not None:
        yield _meaning(standing.winner, standing.best)
    yield _effect_of_curves(standing)
    if answer:
        if standing.has_units:
            yield "Units whose levels or slopes vary smoothly would also be sorted into types."
        if standing.winner.shares_by_controls:
            yield "Such shares can also stand in for a mean that is not linear in the controls."
        yield from (doubt for code, doubt in _DOUBTS.items() if code in codes)
    if standing.left_out:
        yield f"{quoted(standing.left_out, 4)} entered only the mean, having too many columns."
    if standing.n_failures:
        yield f"{standing.n_failures} rival(s) could not be fitted; see failures."
    yield "The best model's intervals ignore that it was chosen, so they are too narrow."


def verdict_of(standing: Standing) -> str:
    """A paragraph: the answer, what the winner means, and any reasons for care."""
    return " ".join(_sentences(standing))
