"""From the saved fits of earlier releases to today's format, one version at a time."""

from typing import Any

import numpy as np

from ccrm.data.sample import Reading
from ccrm.estimates import NO_ESTIMATES


def migrated(saved: dict[str, Any]) -> dict[str, Any]:
    """Each version is known by a field that it added."""
    if "method" not in saved:
        saved = _from_version_1(saved)
    if "reading" not in saved:
        saved = _from_version_2(saved)
    if "singletons" not in saved:
        saved = _from_version_3(saved)
    return saved


def _from_version_1(saved: dict[str, Any]) -> dict[str, Any]:
    """It had no types, and its method showed in whether it had a mixture."""
    mixture = saved["mixture"]
    added = dict.fromkeys(["cluster_name", "unit", "shares", "scale", "types_test"])
    added |= {"types": 0, "random_intercept": False, "borrowed": bool(mixture)}
    added["method"] = "likelihood" if mixture else "gmm"
    defaults = {
        "entropy": None,
        "design_effect": 1.0,
        "scale_by_type": False,
        "scale_centre": np.zeros(0),
        "share_effects": NO_ESTIMATES._asdict(),
        "maxima": np.zeros(0),
    }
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
        "reading": {field: [] for field in Reading._fields} | {"text": text},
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
    """It dropped the singletons of units alone, and took all levels to be connected. It had no
    families or periods, and its estimates imply its indices.
    """
    of_families = dict.fromkeys(["at_bounds", "marginal_effects"], np.zeros(0))
    return saved | {
        **dict.fromkeys(["family", "offset", "trials", "indices", "period", "unit_covariance"]),
        **dict.fromkeys(["whole_units", "by_pair", "in_indices", "product"], False),
        **{name: [] for name in ("within_type", "exogenous", "first_stages")},
        "instruments": None,
        "widest_table": 0,
        "calendar": {"keys": [], "times": np.zeros(0), "step": 0.0},
        "fixed_trials": 1.0,
        "other_labels": [],
        "mixture": saved["mixture"] and saved["mixture"] | of_families,
        "singletons": saved["lone_units"],
        "separated": 0,
        "undetermined": np.zeros(0),
        "effects": [own | {"sets": None} for own in saved["effects"]],
    }


def _codes_column(factor: str, column: str) -> bool:
    """Whether the factor of this name is the column itself, bare or inside C()."""
    openings = [f"C({name}{end}" for name in (column, f"`{column}`") for end in ",)"]
    return factor == column or factor.startswith(tuple(openings))
