"""Opening a saved result of any kind."""

import os
from pathlib import Path
from typing import Any

from ccrm.errors import DataError
from ccrm.records import TestResult
from ccrm.results.result import Result
from ccrm.results.saved_bounds import restored_bounds
from ccrm.results.saved_tables import as_key, restored_fits
from ccrm.results.storage import (
    BOUNDS_FORMAT,
    COMPARISON_FORMAT,
    GROUPS_FORMAT,
    SELECTION_FORMAT,
    reading,
    restored,
    restored_system,
)
from ccrm.results.system import SystemResult
from ccrm.results.validation import require_types

from .bounds import SlopeBounds
from .comparison import Comparison
from .groups import GroupResults
from .selection import Selection


def _result(entry: dict[str, Any]) -> Any:
    if "system" in entry:
        return SystemResult(*restored_system(entry["system"]))
    return Result(restored(entry["fit"], False))


def _comparison(document: dict[str, Any]) -> Comparison:
    schema = {"failures": {str: str}, "verdict": str, "answer": (bool, type(None))}
    require_types(document, schema, "the comparison")
    table, results = restored_fits(document)
    if not ({"types", "behind", "criterion"} <= set(table) and table["sound"].any()):
        raise ValueError("the comparison's table is not whole")
    bounds = SlopeBounds(*restored_bounds(document)) if "bounds" in document else None
    answer = (document["answer"],)
    return Comparison(table, results, document["failures"], document["verdict"], answer, bounds)


def _selection(document: dict[str, Any]) -> Selection:
    table, results = restored_fits(document)
    if (K := as_key(document["K"])) not in results:
        raise ValueError("the chosen K has no fit")
    tests = {int(own): TestResult(**test) for own, test in document["tests"]}
    return Selection(K, table, results, tests)


def load(path: str | os.PathLike) -> Any:
    """Read what the `save` of any result, or `ccrm fit --output` wrote."""
    try:
        text = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    with reading(text, str(path)) as document:
        if document["format"] == BOUNDS_FORMAT:
            return SlopeBounds(*restored_bounds(document))
        if document["format"] == COMPARISON_FORMAT:
            return _comparison(document)
        if document["format"] == SELECTION_FORMAT:
            return _selection(document)
        if document["format"] != GROUPS_FORMAT:
            return _result(document)
        return GroupResults(
            {as_key(entry["group"]): _result(entry) for entry in document["groups"]},
            {as_key(entry["group"]): entry["reason"] for entry in document["failures"]},
            document["ungrouped"],
            tuple(map(str, document.get("by", ()))),
        )
