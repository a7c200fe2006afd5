"""The saved form of `SlopeBounds`."""

from dataclasses import asdict
from typing import Any

import numpy as np

from ccrm.estimates import Estimates
from ccrm.estimators.bounds.laws import Interval
from ccrm.estimators.bounds.moments import SlopeMoments
from ccrm.records import Diagnostic, TestResult

from .storage import plain
from .validation import BOUNDS_SCHEMA, require_types


def described_bounds(
    moments: SlopeMoments, supports: tuple[Interval, ...], level: float, formula: str
) -> dict[str, Any]:
    saved = moments._asdict() | {"supports": np.array(supports), "level": level, "formula": formula}
    saved["moments"] = [own._asdict() for own in moments.moments]
    saved["plain"] = [own._asdict() for own in moments.plain]
    saved["j_test"] = asdict(moments.j_test)
    saved["diagnostics"] = list(map(asdict, moments.diagnostics))
    return {"bounds": plain(saved)}


def _estimates(saved: list[dict[str, np.ndarray]], order: int) -> tuple[Estimates, ...]:
    return tuple(
        Estimates(own["values"].reshape(order), own["cov"].reshape(order, order)) for own in saved
    )


def restored_bounds(
    document: dict[str, Any],
) -> tuple[SlopeMoments, tuple[Interval, ...], float, str]:
    """The arguments of `described_bounds`."""
    saved = document["bounds"]
    require_types(saved, BOUNDS_SCHEMA, "bounds")
    p, order = len(saved["names"]), saved["moments"][0]["values"].size
    moments, low = _estimates(saved["moments"], order), _estimates(saved["plain"], 2)
    centres, units = saved["centres"].reshape(p), saved["units"].reshape(p)
    supports = tuple((lower, upper) for lower, upper in saved["supports"].reshape(p, 2).tolist())
    parts = [part.ravel() for own in moments + low for part in own]
    numbers, has_all = np.concatenate([centres, units, *parts]), len(moments) == len(low) == p
    agrees = has_all and order > 2 and np.isfinite(numbers).all() and units.min() > 0
    if not (agrees and 0 < saved["level"] < 1 and all(lower < upper for lower, upper in supports)):
        raise ValueError("the parts of bounds do not agree")
    found = SlopeMoments(
        tuple(saved["names"]),
        centres,
        units,
        moments,
        low,
        saved["nobs"],
        saved["dropped"],
        saved["clusters"],
        TestResult(**saved["j_test"]),
        tuple(Diagnostic(**finding) for finding in saved["diagnostics"]),
    )
    return found, supports, saved["level"], saved["formula"]
