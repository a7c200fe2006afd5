"""Opening a saved result of any kind."""

import os
from pathlib import Path
from typing import Any

from ccrm.errors import DataError
from ccrm.results.result import Result
from ccrm.results.storage import GROUPS_FORMAT, reading, restored, restored_system
from ccrm.results.system import SystemResult

from .groups import GroupResults


def _key(entry: dict[str, Any]) -> Any:
    return tuple(entry["group"]) if isinstance(entry["group"], list) else entry["group"]


def _result(entry: dict[str, Any]) -> Any:
    if "system" in entry:
        return SystemResult(*restored_system(entry["system"]))
    return Result(restored(entry["fit"], False))


def load(path: str | os.PathLike) -> Any:
    """Read what the `save` of any result, or `ccrm fit --output` wrote."""
    try:
        text = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    with reading(text, str(path)) as document:
        if document["format"] != GROUPS_FORMAT:
            return _result(document)
        return GroupResults(
            {_key(entry): _result(entry) for entry in document["groups"]},
            {_key(entry): entry["reason"] for entry in document["failures"]},
            document["ungrouped"],
            tuple(map(str, document.get("by", ()))),
        )
