"""Saving results as JSON. Loading builds a fixed set of types from data, and runs no code."""

from __future__ import annotations

import json
import math
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from ccrm.data.sample import Layout
from ccrm.errors import CCRMError, DataError
from ccrm.estimators.hypotheses import Diagnostic, TestResult
from ccrm.records import Distribution, Estimates, Mixture, places
from momentgen.runtime import specify, write_atomically

from .result import Record, Result

FORMAT = "ccrm.result"
GROUPS_FORMAT = "ccrm.groups"
VERSION = 1


def _plain(value: Any) -> Any:
    """Strict JSON values. What JSON lacks is written as an object with one tagged key."""
    if isinstance(value, np.ndarray):
        return {"$array": _plain(value.tolist())}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": repr(value)}
    if isinstance(value, dict):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: _plain(item) for key, item in value.items()}
        return {"$pairs": _plain(list(value.items()))}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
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


def _record(saved: dict[str, Any], trusted: bool) -> Record:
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
    )
    size = places(spec.K, saved["joint"]).size + layout.intercept + len(layout.controls)
    estimates = _estimates(saved["distribution"], size)
    return Record(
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
        gmm=saved["gmm"] and _record(saved["gmm"], trusted),
    )


def _readable(result: Result) -> dict[str, Any]:
    """For other programs. Loading ignores it."""
    labels, estimates = result._parameters

    def by_label(values: np.ndarray) -> dict[str, float | None]:
        return {
            k: v if math.isfinite(v) else None for k, v in zip(labels, values.tolist(), strict=True)
        }

    return {
        "method": result.method,
        "nobs": result.nobs,
        "params": by_label(estimates.values),
        "std_errors": by_label(estimates.errors),
        "diagnostics": [finding.code for finding in result.diagnostics],
    }


def _described(result: Result) -> dict[str, Any]:
    return _readable(result) | {"fit": _plain(_document(result._record))}


def to_json(result: Result) -> str:
    return json.dumps({"format": FORMAT, "version": VERSION} | _described(result), allow_nan=False)


def groups_to_json(groups: Any) -> str:
    document = {
        "format": GROUPS_FORMAT,
        "version": VERSION,
        "groups": [{"group": _plain(key)} | _described(result) for key, result in groups.items()],
        "failures": [{"group": _plain(k), "reason": why} for k, why in groups.failures.items()],
        "ungrouped": groups.n_ungrouped,
    }
    return json.dumps(document, allow_nan=False)


def _groups(document: dict[str, Any]) -> Any:
    from ccrm.studies.groups import GroupResults

    def key(entry: dict[str, Any]) -> Any:
        return tuple(entry["group"]) if isinstance(entry["group"], list) else entry["group"]

    return GroupResults(
        {key(entry): Result(_record(entry["fit"], False)) for entry in document["groups"]},
        {key(entry): entry["reason"] for entry in document["failures"]},
        document["ungrouped"],
    )


def from_json(text: str | bytes, source: str, trusted: bool = False) -> Any:
    """Pickles name this function, so it keeps its name and its module."""
    try:
        document = json.loads(text, object_hook=_restore)
        if not isinstance(document, dict) or document.get("format") not in (FORMAT, GROUPS_FORMAT):
            raise DataError(f"{source} is not a saved ccrm result. Write one with result.save.")
        if document["version"] != VERSION:
            raise DataError(
                f"{source} has format version {document['version']!r}, and this ccrm reads "
                f"version {VERSION}. Upgrade ccrm."
            )
        if document["format"] == GROUPS_FORMAT:
            return _groups(document)
        return Result(_record(document["fit"], trusted))
    except DataError:
        raise
    except (CCRMError, ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise DataError(
            f"{source} is damaged or is not a saved ccrm result ({error!r}). Save it again."
        ) from error


def write_file(path: str | os.PathLike, text: str) -> None:
    try:
        write_atomically(Path(path).expanduser(), text)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error


def save(result: Result, path: str | os.PathLike) -> None:
    write_file(path, to_json(result) + "\n")


def load(path: str | os.PathLike) -> Any:
    """Read what `Result.save`, `GroupResults.save` or `ccrm fit --output` wrote."""
    try:
        return from_json(Path(path).expanduser().read_bytes(), str(path))
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
