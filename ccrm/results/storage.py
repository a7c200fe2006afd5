"""Saving results as JSON. Loading builds a fixed set of types from data, and runs no code."""

import json
import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from ccrm.data.sample import Layout, Reading
from ccrm.errors import CCRMError, DataError
from ccrm.grid import Grid
from ccrm.profiles import Profile
from ccrm.records import (
    Diagnostic,
    Distribution,
    Estimates,
    FixedEffects,
    Imposed,
    Mixture,
    Nesting,
    Record,
    SystemRecord,
    TestResult,
)
from momentgen.runtime import Content, Specification, specify, specify_types, write_atomically

from .validation import (
    SCHEMA,
    SYSTEM_SCHEMA,
    require_agreement,
    require_system_agreement,
    require_types,
)
from .vectors import parameters

FORMAT = "ccrm.result"
GROUPS_FORMAT = "ccrm.groups"
SYSTEM_FORMAT = "ccrm.system"
VERSION = 4
_SAVED_NAMES = {"has_type_scales": "scale_by_type"}
_TERMS = ("names", "formula", "encoding")


def plain(value: Any) -> Any:
    """Strict JSON values. What JSON lacks is written as an object with one tagged key."""
    if isinstance(value, np.ndarray):
        is_plain = value.dtype.kind == "f" and np.isfinite(value).all()
        return {"$array": value.tolist() if is_plain else plain(value.tolist())}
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


def _saved_mixture(fields: dict[str, Any]) -> dict[str, Any]:
    """The fields of a `Mixture`, under the names that files have for them."""
    saved = {_SAVED_NAMES.get(name, name): value for name, value in fields.items()}
    return saved | {"share_effects": fields["share_effects"]._asdict()}


def _document(record: Record) -> dict[str, Any]:
    spec, layout, distribution, mixture = (
        record.spec,
        record.layout,
        record.distribution,
        record.mixture,
    )
    return {
        "method": record.method,
        "K": spec.K,
        "types": spec.types,
        "random_intercept": spec.intercept,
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
        "unit": layout.unit,
        "weights_name": layout.weights_name,
        "reading": layout.reading._asdict(),
        "shares": layout.shares and {key: getattr(layout.shares, key) for key in _TERMS},
        "scale": layout.scale and {key: getattr(layout.scale, key) for key in _TERMS},
        "joint": distribution.grid.joint,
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
        "mixture": mixture and _saved_mixture(mixture._asdict()),
        "types_test": record.types_test and asdict(record.types_test),
        "borrowed": record.borrowed,
        "imposed": record.imposed and record.imposed._asdict(),
        "profiles": {label: profile._asdict() for label, profile in record.profiles.items()},
        "clips_probabilities": record.clips_probabilities,
        "two_way": layout.two_way,
        "within": layout.within,
        "limits": layout.limits,
        "effects": [
            own._asdict() | {"name": name, "labels": own.labels.tolist()}
            for name, own in zip(layout.absorbed, record.effects, strict=True)
        ],
        "singletons": record.singletons,
        "separated": record.separated,
        "undetermined": record.undetermined,
        "gmm": record.gmm and _document(record.gmm),
    }


def _estimates(node: dict, size: int) -> Estimates:
    return Estimates(node["values"].reshape(size), node["cov"].reshape(size, size))


def _from_version_1(saved: dict[str, Any]) -> dict[str, Any]:
    """It had no types, and its method showed in whether it had a mixture."""
    mixture = saved["mixture"]
    added = dict.fromkeys(["cluster_name", "unit", "shares", "scale", "types_test"])
    added |= {"types": 0, "random_intercept": False, "borrowed": bool(mixture)}
    added["method"] = "likelihood" if mixture else "gmm"
    defaults = _saved_mixture(Mixture._field_defaults)
    return added | saved | {"mixture": mixture and defaults | mixture}


def _from_version_2(saved: dict[str, Any]) -> dict[str, Any]:
    """It had Wald intervals alone, and no constraints, fixed effects or censoring. It kept no name
    of the weights and no missing codes. Its levels show the columns of text.
    """
    text = []
    for part in (saved, saved["shares"], saved["scale"]):
        encoding = (part or {}).get("encoding") or {}
        for name, levels in encoding.get("levels", {}).items():
            if any(isinstance(level, str) for level in levels):
                text += [c for c in encoding["kinds"] if _codes_column(name, c)]
    return saved | {
        "weights_name": None,
        "reading": plain(Reading(tuple(text))._asdict()),
        "imposed": None,
        "profiles": {},
        "clips_probabilities": False,
        "two_way": False,
        "within": False,
        "limits": [],
        "effects": [],
        "lone_units": 0,
        "mixture": saved["mixture"] and saved["mixture"] | {"censored": np.zeros(2)},
    }


def _from_version_3(saved: dict[str, Any]) -> dict[str, Any]:
    """It dropped the singletons of units alone, and took all levels to be connected."""
    return saved | {
        "singletons": saved["lone_units"],
        "separated": 0,
        "undetermined": np.zeros(0),
        "effects": [own | {"sets": None} for own in saved["effects"]],
    }


def _codes_column(factor: str, column: str) -> bool:
    """Whether the factor of this name is the column itself, bare or inside C()."""
    openings = [f"C({name}{end}" for name in (column, f"`{column}`") for end in ",)"]
    return factor == column or factor.startswith(tuple(openings))


def _specification(saved: dict[str, Any]) -> Specification:
    K, S, order, types, intercept = map(saved.get, ("K", "S", "order", "types", "random_intercept"))
    if not types:
        return replace(specify(saved["K"], None, S, order, None, bool(intercept)), S=S)
    spec = replace(
        specify_types(2, len(saved["K"]), types, bool(intercept)), S=S, order=saved["order"]
    )
    if list(spec.K) != K or not 0 < spec.order <= (11 if spec.p < 7 else 2):
        raise ValueError("fit.K does not agree with the rest")
    return spec


def _layout(saved: dict[str, Any], p: int, trusted: bool) -> Layout:
    shares, scale = (
        own
        and Layout(
            tuple(own["names"]), 0, True, None, False, own["formula"], own["encoding"], trusted
        )
        for own in (saved["shares"], saved["scale"])
    )
    return Layout(
        tuple(saved["names"]), p, saved["intercept"], saved["weight_type"],
        saved["clusters"] is not None, saved["formula"], saved["encoding"], trusted,
        saved["cluster_name"], shares, scale, saved["unit"], saved["weights_name"],
        Reading(*(tuple(saved["reading"][field]) for field in Reading._fields)),
        saved["two_way"], tuple(own["name"] for own in saved["effects"]), saved["within"],
        tuple(saved["limits"]),
    )  # fmt: skip


def _imposed(fields: dict[str, Any]) -> Imposed:
    return Imposed(**fields)._replace(equations=tuple(fields["equations"]))


def restored(saved: dict[str, Any], trusted: bool) -> Record:
    saved = saved if "method" in saved else _from_version_1(saved)
    saved = saved if "reading" in saved else _from_version_2(saved)
    saved = saved if "singletons" in saved else _from_version_3(saved)
    require_types(saved, SCHEMA, "fit")
    spec, mixture = _specification(saved), saved["mixture"]
    layout, grid = (
        _layout(saved, spec.p, trusted),
        Grid(spec.K, saved["joint"], spec.types, spec.intercept),
    )
    if mixture:
        effects = _estimates(
            mixture["share_effects"], spec.types * len(layout.share_terms) * (spec.types > 1)
        )
        fields = {name: mixture[_SAVED_NAMES.get(name, name)] for name in Mixture._fields}
        mixture = Mixture(**fields)._replace(share_effects=effects)
    estimates = _estimates(saved["distribution"], saved["distribution"]["values"].size)
    record = Record(
        method=saved["method"],
        spec=spec,
        layout=layout,
        nobs=saved["nobs"],
        dropped=saved["dropped"],
        clusters=saved["clusters"],
        distribution=Distribution(grid, estimates, tuple(saved["collapsed"])),
        least_squares=_estimates(saved["least_squares"], len(layout.names)),
        residual_sd=float(saved["residual_sd"]),
        slope_units=saved["slope_units"].reshape(spec.p),
        moments=_estimates(saved["moments"], len(spec.moment_exponents)),
        errors=_estimates(saved["errors"], spec.order),
        j_test=TestResult(**saved["j_test"]),
        misfit=float(saved["misfit"]),
        homogeneity_tests=tuple(TestResult(**test) for test in saved["homogeneity_tests"]),
        diagnostics=tuple(Diagnostic(**finding) for finding in saved["diagnostics"]),
        mixture=mixture,
        gmm=None if saved["gmm"] is None else restored(saved["gmm"], trusted),
        borrowed=saved["borrowed"],
        types_test=saved["types_test"] and TestResult(**saved["types_test"]),
        imposed=saved["imposed"] and _imposed(saved["imposed"]),
        profiles={label: Profile(**fields) for label, fields in saved["profiles"].items()},
        clips_probabilities=saved["clips_probabilities"],
        effects=tuple(
            FixedEffects(
                np.array(own["labels"], object), own["values"], own["centres"], own["sets"]
            )
            for own in saved["effects"]
        ),
        singletons=saved["singletons"],
        separated=saved["separated"],
        undetermined=saved["undetermined"].reshape(-1, len(layout.names)),
    )
    return require_agreement(record)


def restored_system(saved: dict[str, Any]) -> SystemRecord:
    saved = {"method": "gmm", "profiles": {}, "nesting": None} | saved  # as before version 3
    if saved["nesting"]:
        saved["nesting"] = Nesting._field_defaults | saved["nesting"]  # as before version 4
    require_types(saved, SYSTEM_SCHEMA, "system")
    nesting = saved["nesting"] and Nesting(**saved["nesting"])
    record = SystemRecord(
        tuple(saved["labels"]),
        _estimates(saved["estimates"], len(saved["labels"])),
        saved["nobs"],
        saved["dropped"],
        saved["clusters"],
        TestResult(**saved["j_test"]),
        tuple(Diagnostic(**finding) for finding in saved["diagnostics"]),
        saved["method"],
        {label: Profile(**fields) for label, fields in saved["profiles"].items()},
        nesting and nesting._replace(restrictions=tuple(nesting.restrictions)),
    )
    return require_system_agreement(record)


def _for_other_programs(
    record: Record | SystemRecord, labels: Sequence[str], estimates: Estimates
) -> dict[str, Any]:
    """Loading ignores these."""

    def by_label(values: np.ndarray) -> dict[str, float | None]:
        pairs = zip(labels, values.tolist(), strict=True)
        return {label: value if math.isfinite(value) else None for label, value in pairs}

    return {
        "nobs": record.nobs,
        "params": plain(by_label(estimates.values)),
        "std_errors": plain(by_label(estimates.errors)),
        "diagnostics": [finding.code for finding in record.diagnostics],
    }


def described(record: Record) -> dict[str, Any]:
    shown = _for_other_programs(record, *parameters(record))
    return {"method": record.method, **shown, "fit": plain(_document(record))}


def described_system(record: SystemRecord) -> dict[str, Any]:
    whole = record._asdict() | {
        "estimates": record.estimates._asdict(),
        "j_test": asdict(record.j_test),
        "profiles": {label: profile._asdict() for label, profile in record.profiles.items()},
        "nesting": record.nesting and record.nesting._asdict(),
    }
    whole["diagnostics"] = list(map(asdict, record.diagnostics))
    return _for_other_programs(record, *record[:2]) | {"system": plain(whole)}


def to_json(format: str, content: dict[str, Any]) -> str:
    return json.dumps({"format": format, "version": VERSION} | content, allow_nan=False)


@contextmanager
def reading(text: str | bytes, source: str) -> Iterator[dict[str, Any]]:
    """The saved document. Whatever goes wrong while it is used is put down to damage."""
    try:
        document = json.loads(text, object_hook=_restore)
        if not isinstance(document, dict) or document.get("format") not in (
            FORMAT,
            GROUPS_FORMAT,
            SYSTEM_FORMAT,
        ):
            raise DataError(f"{source} is not a saved ccrm result. Write one with result.save.")
        if document["version"] not in range(1, VERSION + 1):
            raise DataError(
                f"{source} has format version {document['version']!r:.20}, and this ccrm reads "
                f"versions up to {VERSION}. Upgrade ccrm."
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


def write_file(path: str | os.PathLike, content: Content) -> None:
    """Write a user's file whole. If that fails, a file that was there is untouched."""
    try:
        write_atomically(Path(path).expanduser(), content)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror}. Choose another path.") from error
