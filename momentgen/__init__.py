"""Derive the moment equations of the categorical random coefficient model in sympy."""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from momentgen import runtime

if _TYPE_CHECKING:
    from .algebra.derivation import Derivation, derive
    from .algebra.families import built_in_family
    from .algebra.family import Family
    from .algebra.identification import IdentificationReport, identification_report, system_report
    from .algebra.system import MomentSystem

__all__ = ["Derivation", "Family", "MomentSystem", "derive"]

_HOMES = {
    ".algebra.derivation": "Derivation derive",
    ".algebra.families": "built_in_family",  # for ccrm's bootstrap test
    ".algebra.family": "Family",
    ".algebra.identification": "IdentificationReport identification_report system_report",
    ".algebra.system": "MomentSystem",
}
__getattr__ = runtime.lazy(__name__, _HOMES)

# Where pickles and installed commands of version 0.1 look for things.
runtime.forward(
    {
        "momentgen._cli": {"momentgen.cli": "main"},
        "momentgen._derivation": {"momentgen": "Derivation"},
        "momentgen._errors": {
            "momentgen.runtime": "CCRMError CCRMWarning DataError "
            "IdentificationError SpecificationError"
        },
        "momentgen._identification": {"momentgen": "IdentificationReport"},
        "momentgen._specification": {"momentgen.runtime": "Specification"},
    }
)


def __dir__() -> list[str]:
    return __all__
