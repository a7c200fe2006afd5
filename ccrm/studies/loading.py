"""Opening a saved result of any kind."""

import os
from pathlib import Path
from typing import Any

from ccrm.errors import DataError
from ccrm.results.result import Result
from ccrm.results.storage import FORMAT, reading, record_of

from .groups import GroupResults


def _key(entry: dict[str, Any]) -> Any:
    return tuple(entry["group"]) if isinstance(entry["group"], list) else entry["group"]


def load(path: str | os.PathLike) -> Any:
    """Read what `Result.save`, `GroupResults.save` or `ccrm fit --output` wrote."""
    try:
        text = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    with reading(text, str(path)) as document:
        if document["format"] == FORMAT:
            return Result(record_of(document["fit"], False))
        return GroupResults(
            {_key(entry): Result(record_of(entry["fit"], False)) for entry in document["groups"]},
            {_key(entry): entry["reason"] for entry in document["failures"]},
            document["ungrouped"],
        )
