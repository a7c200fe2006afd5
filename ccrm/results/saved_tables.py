"""The saved form of a table that has a fit for each row, as a comparison or a selection does."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from .exported import content_of
from .result import Result
from .storage import plain, restored
from .validation import require_types

_SCHEMA = {"name": str, "columns": {str: [(str, bool, int, float, type(None))]}, "fits": [dict]}


def as_key(saved: Any) -> Any:
    """JSON has no tuples."""
    return tuple(saved) if isinstance(saved, list) else saved


def described_fits(table: pd.DataFrame, results: Mapping[Any, Result]) -> dict[str, Any]:
    fits = [{"key": plain(key)} | content_of(results[key]) for key in table.index]
    columns = plain({name: table[name].tolist() for name in table.columns})
    return {"name": table.index.name, "columns": columns, "fits": fits}


def restored_fits(document: dict[str, Any]) -> tuple[pd.DataFrame, dict[Any, Result]]:
    require_types(document, _SCHEMA, "the table")
    results = {as_key(own["key"]): Result(restored(own["fit"], False)) for own in document["fits"]}
    index = pd.Index(list(results), name=document["name"], tupleize_cols=False)
    return pd.DataFrame(document["columns"], index), results
