"""Saving results as JSON. Loading builds a fixed set of types from data, and runs no code."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ccrm.data.sample import Layout
from ccrm.errors import CCRMError, DataError
from ccrm.records import Diagnostic, Distribution, Estimates, Mixture, Record, TestResult, places
from momentgen.runtime import specify, write_atomically

from .quantities import Quantities
from .validation import SCHEMA, require_agreement, require_types

FORMAT = "ccrm.result"
GROUPS_FORMAT = "ccrm.groups"
VERSION = 1


def plain(value: Any) -> Any:
    """Strict JSON values. What JSON lacks is written as an object with one tagged key."""
    if isinstance(value, np.ndarray):
        return {"$array": plain(value.tolist())}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if isinstance(value, dict):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: plain(item) for key, item in value.items()}
        return {"$pairs": plain(list(value.items()))}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _restore(node: dict) -> Any:
    match node:
        case {"$array": values}:
            return np.array(values, float)
        case {"$float": text}:
            return float(text)
        case {"$pairs": pairs}:
            return dict(pairs)
    return node


def _document(record: Record) -> dict[str, Any]:
    spec, layout, distribution = record.spec, record.layout, record.distribution
    return {
        "K": spec.K,
        "S": spec.S,
        "order": spec.order,
        "formula": layout.formula,
        "names": layout.names,
        "intercept": layout.intercept,
        "weight_type": layout.weight_type,
        "encoding": layout.encoding,
        "nobs": record.nobs,
        "dropped": record.dropped,
        "clusters": record.clusters,
        "cluster_name": layout.cluster_name,
        "joint": distribution.joint,
        "collapsed": distribution.collapsed,
        "distribution": distribution.estimates._asdict(),
        "least_squares": record.least_squares._asdict(),
        "residual_sd": record.residual_sd,
        "slope_units": record.slope_units,
        "moments": record.moments._asdict(),
        "errors": record.errors._asdict(),
        "j_test": asdict(record.j_test),
        "misfit": record.misfit,
        "homogeneity_tests": [asdict(test) for test in record.homogeneity_tests],
        "diagnostics": [asdict(finding) for finding in record.diagnostics],
        "mixture": record.mixture and record.mixture._asdict(),
        "gmm": record.gmm and _document(record.gmm),
    }


def _estimates(node: dict, size: int) -> Estimates:
    return Estimates(node["values"].reshape(size), node["cov"].reshape(size, size))


def record_of(saved: dict[str, Any], trusted: bool) -> Record:
    require_types(saved, SCHEMA, "fit")
    spec = specify(saved["K"], None, saved["S"], saved["order"])
    layout = Layout(
        tuple(saved["names"]),
        spec.p,
        saved["intercept"],
        saved["weight_type"],
        saved["clusters"] is not None,
        saved["formula"],
        saved["encoding"],
        trusted,
        saved.get("cluster_name"),
    )
    size = places(spec.K, saved["joint"]).size + layout.intercept + len(layout.controls)
    estimates = _estimates(saved["distribution"], size)
    record = Record(
        method="likelihood" if saved["mixture"] else "gmm",
        spec=spec,
        layout=layout,
        nobs=int(saved["nobs"]),
        dropped=int(saved["dropped"]),
        clusters=saved["clusters"],
        distribution=Distribution(spec.K, saved["joint"], estimates, tuple(saved["collapsed"])),
        least_squares=_estimates(saved["least_squares"], len(layout.names)),
        residual_sd=float(saved["residual_sd"]),
        slope_units=saved["slope_units"].reshape(spec.p),
        moments=_estimates(saved["moments"], len(spec.moment_exponents)),
        errors=_estimates(saved["errors"], spec.order),
        j_test=TestResult(**saved["j_test"]),
        misfit=float(saved["misfit"]),
        homogeneity_tests=tuple(TestResult(**test) for test in saved["homogeneity_tests"]),
        diagnostics=tuple(Diagnostic(**finding) for finding in saved["diagnostics"]),
        mixture=saved["mixture"] and Mixture(**saved["mixture"]),
        gmm=None if saved["gmm"] is None else record_of(saved["gmm"], trusted),
    )
    return require_agreement(record)


def described(record: Record) -> dict[str, Any]:
    """The record under "fit". The rest is for other programs, and loading ignores it."""
    labels, estimates = Quantities(record)._parameters

    def by_label(values: np.ndarray) -> dict[str, float | None]:
        pairs = zip(labels, values.tolist(), strict=True)
        return {label: value if math.isfinite(value) else None for label, value in pairs}

    return {
        "method": record.method,
        "nobs": record.nobs,
        "params": by_label(estimates.values),
        "std_errors": by_label(estimates.errors),
        "diagnostics": [finding.code for finding in record.diagnostics],
        "fit": plain(_document(record)),
    }


def to_json(format: str, content: dict[str, Any]) -> str:
    return json.dumps({"format": format, "version": VERSION} | content, allow_nan=False)


@contextmanager
def reading(text: str | bytes, source: str) -> Iterator[dict[str, Any]]:
    """The saved document. Whatever goes wrong while it is used is put down to damage."""
    try:
        document = json.loads(text, object_hook=_restore)
        if not isinstance(document, dict) or document.get("format") not in (FORMAT, GROUPS_FORMAT):
            raise DataError(f"{source} is not a saved ccrm result. Write one with result.save.")
        if document["version"] != VERSION:
            raise DataError(
                f"{source} has format version {document['version']!r:.20}, and this ccrm reads "
                f"version {VERSION}. Upgrade ccrm."
            )
        yield document
    except DataError:
        raise
    except (
        CCRMError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
        OverflowError,
    ) as error:
        reason = f"{type(error).__name__}: {str(error)[:120]}"
        raise DataError(
            f"{source} is damaged or is not a saved ccrm result ({reason}). Save it again."
        ) from error


def write_file(path: str | os.PathLike, text: str) -> None:
    try:
        write_atomically(Path(path).expanduser(), text)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error
