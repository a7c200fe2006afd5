"""What a table of rival models says, in plain words."""

from collections.abc import Mapping

import pandas as pd

from ccrm.errors import quoted
from ccrm.results.result import Result

from .rivals import CURVED, TAIL, TWO_LEVELS

# Gaps in the criterion: 6 and 10 are odds of about 20 and 150 to 1 (Kass and Raftery, 1995).
CLEAR, _VERY_CLEAR = 6.0, 10.0
_DOUBTS = {
    "weak_identification": "The types themselves are only weakly identified.",
    "rival_maximum": "Quite different types fit almost as well.",
}


def _leaders(table: pd.DataFrame) -> tuple[str, str, str | None]:
    """The best rival without types, the best with, and the best with that is sound."""
    typed = table[table["types"]]
    return (
        table.index[~table["types"]][0],
        typed.index[0],
        next(iter(typed.index[typed["sound"]]), None),
    )


def supports_types(table: pd.DataFrame) -> bool | None:
    """Only a sound fit counts for types, and even an unsound one must lose for them to fail."""
    (plain, typed, sound), criterion = _leaders(table), table["criterion"]
    if sound is not None and criterion[plain] - criterion[sound] > CLEAR:
        return True
    return False if criterion[typed] - criterion[plain] > CLEAR else None


def _answer(table: pd.DataFrame, heaped: bool) -> str:
    (plain, typed, sound), answer = _leaders(table), supports_types(table)
    typed = sound if answer and sound else typed
    margin = table["criterion"][plain] - table["criterion"][typed]
    plain, typed, very = f'"{plain}"', f'"{typed}"', "very " * bool(abs(margin) > _VERY_CLEAR)
    size = f"by {abs(margin):,.0f} on the criterion, which is {very}strong evidence."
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


def _reading(name: str, best: Result) -> str:
    if best.random and best._record.spec.most > 1:
        parts = [
            f"on {term} are "
            + " and ".join(
                f"{value:.3g} ({share:.0%})" for value, share in zip(values, shares, strict=True)
            )
            for term, values, shares in zip(best.random, best.support, best.marginals, strict=True)
        ]
        bent = " A common curve is added to them." * name.endswith(CURVED)
        return f"The slopes {'; those '.join(parts)}.{bent}"
    if name.startswith(TWO_LEVELS):
        return "Its levels are only a way to describe the shape of u, and are not kinds of row."
    if name.startswith(TAIL):
        return (
            "The outcome's spread, and the weight of a second hump in its distribution, change "
            "with the regressor. Top-coding does that; so can a slope that varies smoothly."
        )
    if "by x" in name or "by both" in name:
        return (
            "The outcome's spread changes with the regressor. A slope that varies smoothly across "
            "people would look the same, so that is not ruled out."
        )
    return "Types that lie close together cannot be ruled out: they would need more data."


def _curve(table: pd.DataFrame) -> str:
    curved = table.index.str.endswith(CURVED)
    if not curved.any():
        return "No further curve in the mean was tried."
    gain = table["criterion"][~curved].min() - table["criterion"][curved].min()
    if gain <= 0:
        return "A curve in the mean does not help."
    before, after = supports_types(table[~curved]), supports_types(table)
    if before == after:
        return f"A curve in the mean helps, by {gain:,.0f}, but does not change this answer."
    other = {True: "support types", False: "reject types", None: "be undecided"}[before]
    return f"A curve in the mean helps, by {gain:,.0f}. Without it the data would seem to {other}."


def verdict_of(
    table: pd.DataFrame,
    best: Result,
    name: str,
    left_out: list[str],
    failures: Mapping[str, str],
    units: bool,
) -> str:
    answer, codes = supports_types(table), {finding.code for finding in best.diagnostics}
    lines = [
        _answer(table, "heaped_outcome" in codes),
        *[_reading(name, best)] * (answer is not None),
        _curve(table),
    ]
    if answer and units:
        lines.append("Units whose levels or slopes vary smoothly would also be sorted into types.")
    if answer and "shares" in name:
        lines.append("Such shares can also stand in for a mean that is not linear in the controls.")
    if answer:
        lines += [doubt for code, doubt in _DOUBTS.items() if code in codes]
    if left_out:
        lines.append(f"{quoted(left_out, 4)} entered only the mean, having too many columns.")
    if failures:
        lines.append(f"{len(failures)} rival(s) could not be fitted; see failures.")
    lines.append("The best model's intervals ignore that it was chosen, so they are too narrow.")
    return " ".join(lines)
