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

from ccrm.data.periods import Calendar
from ccrm.data.sample import Layout, Reading
from ccrm.errors import CCRMError, DataError
from ccrm.estimates import Distribution, Estimates
from ccrm.grid import Grid
from ccrm.indices import Indices
from ccrm.profiles import Profile
from ccrm.records import (
    Diagnostic,
    FirstStage,
    FixedEffects,
    Imposed,
    Mixture,
    Nesting,
    Record,
    SystemRecord,
    TestResult,
)
from ccrm.sums.dependence import UnitCovariance
from momentgen.runtime import (
    Content,
    FamilyForm,
    Specification,
    specify,
    specify_cells,
    specify_in_indices,
    whole_number,
    write_atomically,
)

from .migrations import migrated
from .validation import (
    SAVED_ROLES,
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
BOUNDS_FORMAT = "ccrm.bounds"
COMPARISON_FORMAT = "ccrm.comparison"
SELECTION_FORMAT = "ccrm.selection"
_FORMATS = (
    FORMAT,
    GROUPS_FORMAT,
    SYSTEM_FORMAT,
    BOUNDS_FORMAT,
    COMPARISON_FORMAT,
    SELECTION_FORMAT,
)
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


def _saved_terms(terms: Layout | None) -> dict[str, Any] | None:
    return terms and {key: getattr(terms, key) for key in _TERMS}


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
        "in_indices": spec.in_indices,
        "product": spec.independent,
        "widest_table": spec.widest_table,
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
        **{role: _saved_terms(getattr(layout, role)) for role in SAVED_ROLES},
        "family": layout.family and asdict(layout.family),
        "fixed_trials": layout.fixed_trials,
        "indices": None if record.indices is None else record.indices.entries,
        "other_labels": record.other_labels,
        "period": layout.period,
        "within_type": layout.within_type,
        "whole_units": layout.whole_units,
        "unit_covariance": record.unit_covariance and record.unit_covariance._asdict(),
        "calendar": record.calendar._asdict(),
        "by_pair": record.by_pair,
        "exogenous": layout.exogenous,
        "first_stages": [{"fit": _document(own), "f": f} for own, f in record.first_stages],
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


def _specification(saved: dict[str, Any]) -> Specification:
    K, S, order, types, intercept = map(saved.get, ("K", "S", "order", "types", "random_intercept"))
    p, given_K = len(saved["K"]), 2 if types else saved["K"]
    if saved["in_indices"]:
        spec = specify_in_indices(
            given_K, p, order, types or None, bool(intercept), saved["product"]
        )
        spec = replace(spec, widest_table=whole_number("table", saved["widest_table"], 0, 2))
    elif types or (saved["mixture"] and saved["gmm"] is None):
        is_continuous = saved["imposed"] is not None
        spec = specify_cells(given_K, p, types or None, bool(intercept), is_continuous)
        spec = replace(spec, S=S, order=saved["order"])
    else:
        return replace(specify(saved["K"], None, S, order, None, bool(intercept)), S=S)
    if list(spec.K) != K or not 0 < spec.order <= (11 if spec.p < 7 or spec.in_indices else 2):
        raise ValueError("fit.K does not agree with the rest")
    return spec


def _terms(saved: dict[str, Any] | None, trusted: bool) -> Layout | None:
    if saved is None:
        return None
    terms = Layout(tuple(saved["names"]), p=0, intercept=True)
    return terms._replace(formula=saved["formula"], encoding=saved["encoding"], trusted=trusted)


def _layout(saved: dict[str, Any], p: int, trusted: bool) -> Layout:
    layout = Layout(
        names=tuple(saved["names"]),
        p=p,
        intercept=saved["intercept"],
        weight_type=saved["weight_type"],
        clustered=saved["clusters"] is not None,
        formula=saved["formula"],
        encoding=saved["encoding"],
        trusted=trusted,
        cluster_name=saved["cluster_name"],
        unit=saved["unit"],
        weights_name=saved["weights_name"],
        reading=Reading(*(tuple(saved["reading"][field]) for field in Reading._fields)),
        two_way=saved["two_way"],
        absorbed=tuple(own["name"] for own in saved["effects"]),
        within=saved["within"],
        limits=tuple(saved["limits"]),
        family=saved["family"] and FamilyForm.from_saved(saved["family"]),
        period=saved["period"],
        within_type=tuple(saved["within_type"]),
        whole_units=saved["whole_units"],
        fixed_trials=float(saved["fixed_trials"]),
        endogenous=tuple(own["fit"]["names"][0] for own in saved["first_stages"]),
        exogenous=tuple(saved["exogenous"]),
        n_residuals=len(saved["first_stages"]),
    )
    for role in SAVED_ROLES:
        layout = layout.with_terms(role, _terms(saved[role], trusted))
    return layout


def _unit_covariance(fields: dict[str, Any]) -> UnitCovariance:
    """JSON has no empty matrix, so those take their defaults."""
    return UnitCovariance(**{name: value for name, value in fields.items() if np.size(value)})


def _imposed(fields: dict[str, Any]) -> Imposed:
    return Imposed(**fields)._replace(equations=tuple(fields["equations"]))


def restored(saved: dict[str, Any], trusted: bool) -> Record:
    saved = migrated(saved)
    require_types(saved, SCHEMA, "fit")
    spec, mixture = _specification(saved), saved["mixture"]
    layout, grid = (
        _layout(saved, spec.p, trusted),
        Grid.of(spec)._replace(joint=saved["joint"]),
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
        indices=None if saved["indices"] is None else Indices(saved["indices"].reshape(-1, 4)),
        other_labels=tuple(saved["other_labels"]),
        unit_covariance=saved["unit_covariance"] and _unit_covariance(saved["unit_covariance"]),
        calendar=Calendar(**saved["calendar"])._replace(keys=tuple(saved["calendar"]["keys"])),
        by_pair=saved["by_pair"],
        first_stages=tuple(
            FirstStage(restored(own["fit"], trusted), float(own["f"]))
            for own in saved["first_stages"]
        ),
    )
    return require_agreement(record).with_normal_places()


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
        if not isinstance(document, dict) or document.get("format") not in _FORMATS:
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
