"""Column names inside formulas. Any name can be written, and stays a name.

A name that is no plain identifier stands between backticks, with a backtick of its own doubled.
Before Python or formulaic see a formula, such names are *masked*: spelt in hexadecimal, as an
identifier that neither can take for anything else.
"""

import keyword
import re
import unicodedata

MASKED = re.compile(r"_q((?:[0-9a-f]{2})*)_")
_STRING = r""""(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'"""
_STRING_OR_NAME = re.compile(rf"{_STRING}|`(?P<quoted>(?:[^`]|``)*)`|(?P<word>\w+)")
_STRING_OR_MASK = re.compile(rf"{_STRING}|{MASKED.pattern}")


def masked_name(name: str) -> str:
    """An identifier that stands for this name."""
    return f"_q{name.encode(errors='surrogatepass').hex()}_"


def _name_behind(mask: re.Match) -> str:
    try:
        return bytes.fromhex(mask[1]).decode(errors="surrogatepass")
    except UnicodeDecodeError:  # it only looks like a mask
        return mask[0]


def is_misread(word: str) -> bool:
    """Whether Python would normalise these letters to others, or we would take them for a mask."""
    return unicodedata.normalize("NFKC", word) != word or bool(MASKED.search(word))


def _is_plain(name: str) -> bool:
    is_word = name.isidentifier() and re.fullmatch(r"\w+", name) is not None
    return is_word and not keyword.iskeyword(name) and not is_misread(name)


def in_backticks(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


def spelling(name: str) -> str:
    """The name as a formula writes it: in backticks, unless it is plain."""
    return name if _is_plain(name) else in_backticks(name)


def identifier(name: str) -> str:
    """The name as Python may see it: masked, unless it is plain."""
    return name if _is_plain(name) else masked_name(name)


def mask(formula: str) -> str:
    """The formula with every name as an identifier. Strings stay as they are."""

    def replace(match: re.Match) -> str:
        if match["quoted"] is not None:
            name = match["quoted"].replace("``", "`")
            return f" {name} " if _is_plain(name) else masked_name(name)
        if match["word"] is not None and is_misread(match["word"]):
            return masked_name(match["word"])
        return match[0]

    return _STRING_OR_NAME.sub(replace, formula)


def as_written(masked: str) -> str:
    """A masked expression as a user would write it. This undoes `mask`."""

    def replace(match: re.Match) -> str:
        is_string = match[1] is None
        return match[0] if is_string else in_backticks(_name_behind(match))

    return _STRING_OR_MASK.sub(replace, masked)


def unmask(text: str) -> str:
    """With each mask as its bare name: for a single name, or for a message."""
    return MASKED.sub(_name_behind, text)
