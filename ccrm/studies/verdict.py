"""What a table of rival models says, in plain words."""

from collections.abc import Mapping

import pandas as pd

from ccrm.errors import quoted
from ccrm.results.result import Result

from .rivals import CURVED

# Gaps in the criterion: 6 and 10 are odds of about 20 and 150 to 1 (Kass and Raftery, 1995).
CLEAR, _VERY_CLEAR = 6.0, 10.0


def margin_of(table: pd.DataFrame) -> float:
    """By how much the best sound model with types beats the best without. NaN if there is none."""
    sound = table[table["sound"]]
    return sound["criterion"][~sound["types"]].min() - sound["criterion"][sound["types"]].min()


def supports_types(table: pd.DataFrame) -> bool | None:
    margin = margin_of(table)
    return None if abs(margin) <= CLEAR else bool(margin > 0)


def _answer(table: pd.DataFrame) -> str:
    margin, sound = margin_of(table), table[table["sound"]]
    plain = sound.index[~sound["types"]][0]
    if pd.isna(margin):
        return (
            "The data do not support types. Every fit with types was degenerate, had a nearly "
            f'empty type, or showed no difference in slopes. The best model is "{plain}".'
        )
    typed, strength = (
        sound.index[sound["types"]][0],
        "very strong" if abs(margin) > _VERY_CLEAR else "strong",
    )
    if abs(margin) <= CLEAR:
        return (
            f'The data cannot tell whether there are types. "{typed}" and "{plain}" are '
            f"{abs(margin):.1f} apart on the criterion, and it takes {CLEAR:.0f} to decide."
        )
    if margin > 0:
        return (
            f'The data support types. "{typed}" beats the best model without them, "{plain}", by '
            f"{margin:,.0f} on the criterion, which is {strength} evidence."
        )
    return (
        f'The data do not support types. "{plain}" beats the best model with them, "{typed}", by '
        f"{-margin:,.0f} on the criterion, which is {strength} evidence."
    )


def _reading(name: str, best: Result) -> str:
    if best.random and best._record.spec.most > 1:
        parts = [
            f"on {term} are "
            + " and ".join(
                f"{value:.3g} ({share:.0%})" for value, share in zip(values, shares, strict=True)
            )
            for term, values, shares in zip(best.random, best.support, best.marginals, strict=True)
        ]
        where = ", before the common curve," * name.endswith(CURVED)
        return f"The slopes{where} {'; those '.join(parts)}."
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
    answer = supports_types(table)
    lines = [_answer(table), *[_reading(name, best)] * (answer is not None), _curve(table)]
    if answer and units:
        lines.append("Units whose levels or slopes vary smoothly would also be sorted into types.")
    if answer and any(d.code == "weak_identification" for d in best.diagnostics):
        lines.append("The types themselves are only weakly identified.")
    if left_out:
        lines.append(f"{quoted(left_out, 4)} entered only the mean, having too many columns.")
    if failures:
        lines.append(f"{len(failures)} rival(s) could not be fitted; see failures.")
    lines.append("The best model's intervals ignore that it was chosen, so they are too narrow.")
    return " ".join(lines)
