"""The exceptions, and wording that several messages share."""

from collections.abc import Iterable
from importlib import import_module
from types import ModuleType

from momentgen.runtime import (
    CCRMError,
    CCRMWarning,
    DataError,
    IdentificationError,
    SpecificationError,
)

__all__ = ["CCRMError", "CCRMWarning", "DataError", "IdentificationError", "SpecificationError"]


def quoted(names: Iterable[object], most: int = 8) -> str:
    listed = [repr(name) for name in names]
    return ", ".join(listed[:most]) + (f" and {len(listed) - most} more" * (len(listed) > most))


def suggestion(name: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, or lists them."""
    from difflib import get_close_matches

    by_text = {str(choice).casefold(): choice for choice in choices}
    nearest = get_close_matches(str(name).casefold(), by_text, n=1)
    if nearest:
        return f"Did you mean {by_text[nearest[0]]!r}?"
    return f"Choose from {quoted(by_text.values(), 12)}."


def choose(name: str, value: object, choices: Iterable[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise SpecificationError(f"Unknown {name} {value!r}. {suggestion(value, choices)}")


def optional(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a package that comes with an extra."""
    try:
        return import_module(module)
    except ImportError as error:
        raise CCRMError(
            f"{purpose} needs the package {module.split('.')[0]}. Install ccrm with its "
            f'"{extra}" extra: in a clone, pip install ".[{extra}]".'
        ) from error
