"""Checks on a saved fit, so that damage shows when it is loaded and not when it is used."""

from typing import Any

import numpy as np

from ccrm.data.sample import Reading, residual_name
from ccrm.estimators.methods import METHODS
from ccrm.options import AR1, FREE, INDEPENDENT
from ccrm.profiles import SCALES, Profile
from ccrm.records import Record, SystemRecord
from momentgen.runtime import NORMAL_INDICES

_NUMBER, _NOTHING = (int, float), type(None)
_ESTIMATES = {"values": np.ndarray, "cov": np.ndarray}
_TEST = {
    "null": str,
    "stat": _NUMBER,
    "pvalue": _NUMBER,
    "df": (int, _NOTHING),
    "reason": (str, _NOTHING),
}
_MIXTURE = {
    **dict.fromkeys(
        ["weights", "means", "scales", "scale_centre", "maxima", "censored"], np.ndarray
    ),
    **dict.fromkeys(["loglik", "lowest_bic", "design_effect"], _NUMBER),
    **dict.fromkeys(["at_bounds", "marginal_effects"], np.ndarray),
    "n_parameters": int,
    "entropy": (*_NUMBER, _NOTHING),
    "scale_by_type": bool,
    "share_effects": _ESTIMATES,
}
_IMPOSED = {
    **dict.fromkeys(["independent", "on_boundary"], bool),
    **dict.fromkeys(["statistic", "least_statistic"], _NUMBER),
    "equations": [str],
    "df": int,
    "free_values": np.ndarray,
}
_EFFECTS = {
    "name": str,
    "labels": [(str, *_NUMBER)],
    "values": np.ndarray,
    "centres": (np.ndarray, _NOTHING),
    "sets": (np.ndarray, _NOTHING),
}
_PROFILES = {str: {"scale": str, "knots": np.ndarray, "statistics": np.ndarray}}
_ENCODING = (
    _NOTHING,
    {"kinds": {str: str}, "levels": {str: [(str, bool, *_NUMBER)]}, "state": {str: dict}},
)
_TERMS = {"names": [str], "formula": (str, _NOTHING), "encoding": _ENCODING}
SAVED_ROLES = ("shares", "scale", "offset", "trials", "instruments")
_FAMILY = {
    "name": str,
    "slopes": list,
    "parameters": [{"name": str, "is_bounded": bool}],
    **dict.fromkeys(["lowest", "highest"], _NUMBER),
    **dict.fromkeys(["is_whole", "has_trials"], bool),
}
_UNIT_COVARIANCE = {
    "kind": str,
    "absorbed": bool,
    **dict.fromkeys(["rho", "noise"], _NUMBER),
    **dict.fromkeys(["matrix", "loadings", "root"], np.ndarray),
}
_SHARED = {
    **dict.fromkeys(["nobs", "dropped"], int),
    "clusters": (int, _NOTHING),
    "j_test": _TEST,
    "diagnostics": [{"code": str, "message": str}],
}
_NESTING = {
    "conditions": str,
    "restrictions": [str],
    "least": _NUMBER,
    "df": int,
    "means": np.ndarray,
    "fingerprint": np.ndarray,
}
SYSTEM_SCHEMA = _SHARED | {
    "labels": [str],
    "estimates": _ESTIMATES,
    "method": str,
    "profiles": _PROFILES,
    "nesting": (_NOTHING, _NESTING),
}
BOUNDS_SCHEMA = _SHARED | {
    **dict.fromkeys(["centres", "units", "supports"], np.ndarray),
    "names": [str],
    "moments": [_ESTIMATES],
    "plain": [_ESTIMATES],
    "level": float,
    "formula": str,
}
# A tuple offers choices, a list gives the kind of its items, and {str: kind} that of its values.
SCHEMA = {
    **_SHARED,
    **_TERMS,
    **dict.fromkeys(["order", "types", "widest_table"], int),
    **dict.fromkeys(["weight_type", "weights_name", "cluster_name", "unit"], (str, _NOTHING)),
    **dict.fromkeys(["intercept", "joint", "random_intercept", "borrowed"], bool),
    **dict.fromkeys(["residual_sd", "misfit"], _NUMBER),
    **dict.fromkeys(["distribution", "least_squares", "moments", "errors"], _ESTIMATES),
    **dict.fromkeys(SAVED_ROLES, (_NOTHING, _TERMS)),
    "family": (_NOTHING, _FAMILY),
    "fixed_trials": _NUMBER,
    "indices": (_NOTHING, np.ndarray),
    "other_labels": [str],
    "within_type": [str],
    "exogenous": [str],
    "first_stages": [{"fit": dict, "f": _NUMBER}],
    "period": (str, _NOTHING),
    **dict.fromkeys(["whole_units", "by_pair", "in_indices", "product"], bool),
    "unit_covariance": (_NOTHING, _UNIT_COVARIANCE),
    "calendar": {"keys": [str], "times": np.ndarray, "step": _NUMBER},
    "reading": {field: [str] for field in Reading._fields},
    "method": str,
    "K": [int],
    "S": (int, _NOTHING),
    "collapsed": [bool],
    "slope_units": np.ndarray,
    "homogeneity_tests": [_TEST],
    "types_test": (_NOTHING, _TEST),
    "mixture": (_NOTHING, _MIXTURE),
    "gmm": (_NOTHING, dict),
    "imposed": (_NOTHING, _IMPOSED),
    "profiles": _PROFILES,
    **dict.fromkeys(["clips_probabilities", "two_way", "within"], bool),
    "limits": [(*_NUMBER, str, _NOTHING)],
    "effects": [_EFFECTS],
    **dict.fromkeys(["singletons", "separated"], int),
    "undetermined": np.ndarray,
}


def require_types(value: Any, kind: Any, where: str) -> None:
    choices = kind if isinstance(kind, tuple) else [kind]
    kind = next((k for k in choices if type(value) in (k, type(k))), None)
    if kind is None:
        raise ValueError(f"{where} has the wrong type")
    for item in value if isinstance(kind, list) else ():
        require_types(item, kind[0], where)
    for key in (value if str in kind else kind) if isinstance(kind, dict) else ():
        require_types(value[key], kind.get(key) or kind[str], f"{where}.{key}")


def _is_profile(profile: Profile) -> bool:
    scale, knots, statistics = profile
    if scale not in SCALES or not knots.shape == statistics.shape == (knots.size or 1,):
        return False
    is_ascending = (np.diff(knots) >= 0).all()
    return bool(np.isfinite(knots + statistics).all() and is_ascending and statistics.min() >= 0)


def _effects_agree(record: Record) -> bool:
    for j, (labels, values, centres, sets) in enumerate(record.effects):
        wanted = (len(labels), record.spec.p) if record.layout.within and j == 0 else None
        if values.shape != labels.shape or (None if centres is None else centres.shape) != wanted:
            return False
        wanted = None if record.effects[0].sets is None else (len(labels), len(record.effects))
        if (None if sets is None else sets.shape) != wanted:
            return False
    return bool(record.effects) or not record.layout.within


def _family_agrees(record: Record) -> bool:
    layout, mixture = record.layout, record.mixture
    if layout.family is None:
        has_effects = mixture is not None and mixture.marginal_effects.size > 0
        return not (layout.offset or layout.trials or has_effects)
    if mixture is None or record.indices is None or layout.absorbed or layout.limits:
        return False
    names, shape = [own.name for own in layout.family.parameters], mixture.marginal_effects.shape
    has_shape = len(shape) == 3 and shape[:2] == (2, record.distribution.grid.n_cells + 1)
    return (
        set(names) <= set(record.other_labels)
        and mixture.at_bounds.shape == (len(names),)
        and (shape == (0,) or (has_shape and shape[2] < len(layout.names)))
        and max(len(layout.terms("offset")), len(layout.terms("trials"))) <= 1
    )


def _dependence_agrees(record: Record) -> bool:
    cov, layout, periods = record.unit_covariance, record.layout, len(record.calendar.keys)
    if record.calendar.times.shape != (periods,) or (layout.by_unit and layout.unit is None):
        return False
    if cov is None:
        return not (layout.within_type or layout.whole_units)
    q, free = len(layout.within_type), periods if cov.kind == FREE else 0
    shapes = [(free, free), (1 + len(layout.names) if q else 0, q), (q, q)]
    matrices = [cov.matrix, cov.loadings, cov.root]
    return (
        layout.by_unit
        and (cov.kind == INDEPENDENT or (cov.kind in (AR1, FREE) and layout.period is not None))
        and abs(cov.rho) < 1
        and 0 <= cov.noise < 1
        and [own.shape for own in matrices] == shapes
        and all(np.isfinite(own).all() for own in matrices)
        and bool((np.linalg.eigvalsh(cov.matrix) > 0).all())
    )


def _first_stages_agree(record: Record) -> bool:
    layout = record.layout
    regressors = (*layout.terms("instruments"), *layout.exogenous)
    return (
        bool(record.first_stages) == (layout.instruments is not None)
        and layout.names[len(layout.as_read.names) :]
        == tuple(map(residual_name, layout.endogenous))
        and {*layout.endogenous, *layout.exogenous} <= set(layout.as_read.names[1:])
        and all(own.layout.names[1:] == regressors for own, _ in record.first_stages)
    )


def require_agreement(record: Record) -> Record:
    spec, layout, mixture = record.spec, record.layout, record.mixture
    size = record.distribution.places.size
    checks = {
        "collapsed": len(record.distribution.collapsed) == max(1, spec.p),
        "method": record.method in METHODS and (mixture is None) != (record.method == "likelihood"),
        "distribution.values": len(record.distribution.estimates.values)
        == size + len(record.gamma_labels + record.extra_labels),
        "mixture.maxima": mixture is None
        or mixture.maxima.shape[1:] == (2 + size,)
        or not mixture.maxima.size,
        "mixture.scale_centre": mixture is None
        or mixture.scale_centre.shape == (len(layout.scale_terms),),
        "homogeneity_tests": len(record.homogeneity_tests) == spec.p,
        "order": spec.order >= 2 * spec.most - 1 or spec.types > 0 or mixture is not None,
        "encoding": all(
            (layout.formula is None) == (own.encoding is None) == (own.formula is None)
            for own in (layout, *(getattr(layout, role) for role in SAVED_ROLES))
            if own
        ),
        "distribution": np.isfinite(record.distribution.estimates.values).all(),
        "mixture.scales": mixture is None or np.isfinite(np.concatenate(mixture[:3])).all(),
        "effects": _effects_agree(record),
        "limits": len(layout.limits) == 0 or (len(layout.limits) == 2 and mixture is not None),
        "mixture.censored": mixture is None or mixture.censored.shape == (2,),
        "profiles": all(map(_is_profile, record.profiles.values())),
        "imposed": record.imposed is None
        or record.imposed.free_values.shape == record.distribution.estimates.values.shape,
        "nobs": record.nobs > 0 <= record.dropped,
        "mixture.weights": mixture is None
        or {part.shape for part in mixture[:3]}
        == {(0 if layout.family else mixture.weights.size or 1,)},
        "family": _family_agrees(record),
        "first_stages": _first_stages_agree(record),
        "unit_covariance": _dependence_agrees(record),
        "indices": record.indices is None
        or record.indices.fits(layout, NORMAL_INDICES, record.distribution.grid.n_cells),
        "gmm": record.gmm is None
        or (record.gmm.spec.K, record.gmm.layout.names) == (spec.K, layout.names),
    }
    if broken := [name for name, holds in checks.items() if not holds]:
        raise ValueError(f"fit.{broken[0]} does not agree with the rest")
    return record


def require_system_agreement(record: SystemRecord) -> SystemRecord:
    profiles_agree = set(record.profiles) <= set(record.labels)
    if not (profiles_agree and all(map(_is_profile, record.profiles.values()))):
        raise ValueError("system.profiles does not agree with the rest")
    if record.method not in METHODS:
        raise ValueError("system.method is unknown")
    return record
