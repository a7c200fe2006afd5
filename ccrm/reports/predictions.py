"""All that a fit says about each row of a table, as one table."""

from collections.abc import Sequence

import pandas as pd

from ccrm.data.formula import parse
from ccrm.data.frames import take_columns
from ccrm.errors import DataError
from ccrm.results.result import Result

from .markup import csv_text


def _has_outcome(result: Result, data: pd.DataFrame) -> bool:
    factors = parse(result.formula).outcome.factors.values()
    try:
        columns = take_columns(data, [name for factor in factors for name in factor.roles])
    except DataError:
        return False
    return all(column.notna().any() for column in columns.values())


def predictions(
    result: Result, data: pd.DataFrame, keep: Sequence[str], for_csv: bool
) -> pd.DataFrame:
    """The columns `keep`, then predictions; and given the outcome, residuals and types."""
    kept = pd.DataFrame({name: c.array for name, c in take_columns(data, keep).items()}, data.index)
    if for_csv:
        kept = kept.rename(columns=csv_text).map(lambda v: csv_text(v) if isinstance(v, str) else v)
    parts, several = (
        [kept, result.predict(data)],
        result.shares is not None and len(result.shares) > 1,
    )
    if several:
        parts.append(result.predict(data, by_type=True).add_prefix("prediction_"))
    if _has_outcome(result, data):
        parts.append(result.residuals(data))
        if several and result.method == "likelihood":
            parts += [result.posterior(data).add_prefix("posterior_"), result.classify(data)]
    return pd.concat(parts, axis=1)
