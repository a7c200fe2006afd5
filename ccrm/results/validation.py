"""Checks on a saved fit, so that damage shows when it is loaded and not when it is used."""

from typing import Any

import numpy as np

from ccrm.records import Record

_NUMBER, _NOTHING = (int, float), type(None)
_ESTIMATES = {"values": np.ndarray, "cov": np.ndarray}
_TEST = {
    "null": str,
    "stat": _NUMBER,
    "pvalue": _NUMBER,
    "df": (int, _NOTHING),
    "reason": (str, _NOTHING),
}
_MIXTURE = dict.fromkeys(["weights", "means", "scales"], np.ndarray) | {
    "loglik": _NUMBER, "n_parameters": int, "lowest_bic": _NUMBER,
}  # fmt: skip
# A tuple offers choices, a list gives the kind of its items, and {str: kind} that of its values.
SCHEMA = {
    **dict.fromkeys(["order", "nobs", "dropped"], int),
    **dict.fromkeys(["S", "clusters"], (int, _NOTHING)),
    **dict.fromkeys(["formula", "weight_type"], (str, _NOTHING)),
    **dict.fromkeys(["intercept", "joint"], bool),
    **dict.fromkeys(["residual_sd", "misfit"], _NUMBER),
    **dict.fromkeys(["distribution", "least_squares", "moments", "errors"], _ESTIMATES),
    "K": [int],
    "names": [str],
    "collapsed": [bool],
    "slope_units": np.ndarray,
    "encoding": (
        _NOTHING,
        {"kinds": {str: str}, "levels": {str: [(str, bool, *_NUMBER)]}, "state": {str: dict}},
    ),
    "j_test": _TEST,
    "homogeneity_tests": [_TEST],
    "diagnostics": [{"code": str, "message": str}],
    "mixture": (_NOTHING, _MIXTURE),
    "gmm": (_NOTHING, dict),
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


def require_agreement(record: Record) -> Record:
    spec, layout, mixture = record.spec, record.layout, record.mixture
    checks = {
        "collapsed": len(record.distribution.collapsed) == spec.p,
        "homogeneity_tests": len(record.homogeneity_tests) == spec.p,
        "order": spec.order >= 2 * max(spec.K) - 1,
        "encoding": (layout.formula is None) == (layout.encoding is None),
        "distribution": np.isfinite(record.distribution.estimates.values).all(),
        "mixture.scales": mixture is None or np.isfinite(np.concatenate(mixture[:3])).all(),
        "nobs": record.nobs > 0 <= record.dropped,
        "mixture": (mixture is None) == (record.gmm is None),
        "mixture.weights": mixture is None
        or {part.shape for part in mixture[:3]} == {(mixture.weights.size or 1,)},
        "gmm": record.gmm is None
        or (record.gmm.spec.K, record.gmm.layout.names) == (spec.K, layout.names),
    }
    if broken := [name for name, holds in checks.items() if not holds]:
        raise ValueError(f"fit.{broken[0]} does not agree with the rest")
    return record
