"""The options of a fit, as one value that every layer is given whole."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cache, lru_cache
from typing import Any

from ccrm.errors import choose
from momentgen.runtime import Specification, specify, whole_number


@dataclass(frozen=True)
class Options:
    """The keywords of `ccrm.fit`, checked, for a model with p random slopes."""

    p: int = 1
    K: int | Sequence[int] = 2
    S: int | None = None
    order: int | None = None
    method: str = "gmm"
    weights: Any = None
    weight_type: str = "survey"
    cluster: Any = None
    threads: int | None = None
    spec: Specification = field(init=False)
    n_threads: int = field(init=False)

    def __post_init__(self) -> None:
        choose("weight_type", self.weight_type, WEIGHT_TYPES)
        usual = all(value is None or type(value) is int for value in (self.K, self.S, self.order))
        spec = (_remembered if usual else _specify)(self.K, self.p, self.S, self.order)
        threads = cores() if self.threads is None else whole_number("threads", self.threads)
        vars(self).update(spec=spec, n_threads=threads)


WEIGHT_TYPES = ("survey", "frequency")
KEYWORDS = tuple(f.name for f in fields(Options) if f.init and f.name != "p")


def keywords_in(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """The options among a function's `locals()`, or among a command's flags."""
    return {name: arguments[name] for name in KEYWORDS if name in arguments}


def _specify(K: Any, p: int, S: int | None, order: int | None) -> Specification:
    spec = specify(K, p, S, order)
    spec.require_enough_conditions()
    return spec


_remembered = lru_cache(maxsize=256)(_specify)


@cache
def cores() -> int:
    """Those that this process may use, under its affinity and any quota of a container."""
    from loky import cpu_count

    return cpu_count()
