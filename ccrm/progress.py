"""Progress bars."""

import sys
from typing import Any


def progress_bar(total: int, label: str | None, shown: bool | None, unit: str = "fit") -> Any:
    """With `shown` None, the bar appears on a terminal or in a notebook, but not in a log."""
    from tqdm import tqdm

    if shown is None:
        shown = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total, desc=label, unit=unit, unit_scale=unit == "B", disable=not shown, leave=False
    )
