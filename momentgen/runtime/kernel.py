"""A generated module made ready for use: compiled entry points and index tables."""

from collections.abc import Callable, Iterable
from ctypes import POINTER, c_double
from dataclasses import replace
from functools import cache, cached_property, partial
from math import comb, prod
from types import ModuleType
from typing import Any

import numpy as np

from . import monomials
from .ahead import Task, key
from .cache import cached_module, committed_module, digest
from .errors import CCRMError
from .family import BUILT_IN, FamilyForm, own_variable
from .jit import BLOCK, entry_point
from .mixture_layout import ROW
from .specification import Specification


class Kernel:
    """Everything about a moment system that does not depend on the data."""

    def __init__(self, module: ModuleType, description: str, origin: tuple) -> None:
        self.module, self.description, self._origin = module, description, origin
        self.n_inputs, self.n_variables = len(module.CENTRED), len(module.VARIABLES)
        self.features = np.array(module.FEATURES)
        self.sums = np.array(module.SUMS)
        self.control_sums = np.array(module.CONTROL_SUMS, int).reshape(-1, self.n_variables)
        self.n_conditions = sum(map(len, module.INSTRUMENTS))
        self._entries: dict[str, Any] = {}
        if self.n_conditions:
            self._expand()

    def __reduce__(self) -> tuple:
        # Another process, perhaps on another machine, finds or generates its own copy.
        return self._origin

    def entry(self, name: str) -> Any:
        """A generated function, compiled on first use."""
        if name not in self._entries:
            what = f"{name.removesuffix('_entry').replace('_', ' ')} for {self.description}"
            self._entries.setdefault(name, entry_point(getattr(self.module, name), what))
        return self._entries[name]

    def task(self, name: str) -> Task:
        return Task([key(getattr(self.module, name))], partial(self.address, name))

    def address(self, name: str) -> int:
        return self.entry(name).address

    def derive(self, inputs: np.ndarray, law: np.ndarray) -> np.ndarray:
        """The rows of `inputs`, followed by those of any variables that are derived from them."""
        if self.n_variables == self.n_inputs:
            return inputs
        values = np.empty((self.n_variables, inputs.shape[1]))
        work = np.zeros((self.module.WORK_ROWS, BLOCK))
        derive, arguments = self.entry("derive").ctypes, _pointers(work, law)
        for start in range(0, inputs.shape[1], BLOCK):
            block = inputs[:, start : start + BLOCK]
            work[: len(block), : block.shape[1]] = block
            derive(*arguments)
            values[:, start : start + BLOCK] = work[: len(values), : block.shape[1]]
        return values

    @cached_property
    def slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivative of each feature in variable 0, as a multiplier and a monomial."""
        multiplier, lowered = self.features[:, 0].copy(), self.features.copy()
        lowered[:, 0] -= 1
        for variable, derivative in getattr(self.module, "SLOPES", ()):
            own = self.features[:, variable] > 0
            multiplier[own] = 1
            lowered[own, 0], lowered[own, variable], lowered[own, derivative] = 0, 0, 1
        return multiplier, lowered * (multiplier > 0)[:, None]

    def _expand(self) -> None:
        """Write each residual's monomials in the centred variables, by the binomial theorem."""
        position = {q: i for i, q in enumerate(self.module.FEATURES)}
        pieces: list[tuple[int, ...]] = []
        entries, own = [], []
        row = term = 0
        for raw, instruments in zip(self.module.RESIDUALS, self.module.INSTRUMENTS, strict=True):
            for slot, q in enumerate(raw):
                for part in monomials.divisors(q, self.module.CENTRED):
                    for i, s in enumerate(instruments):
                        feature = position[monomials.times(part, s)]
                        entries.append((row + i, slot, term + slot, feature, len(pieces)))
                    own.append((term + slot, position[part]))
                    pieces.append((prod(map(comb, q, part)), *monomials.over(q, part), *part))
            row, term = row + len(instruments), term + len(raw)
        table, piece_table = np.array(entries), np.array(pieces, float)
        # One row for each addend of C(theta): condition, slot in rho, coefficient, feature.
        self.entries = np.ascontiguousarray(table[:, :4])
        self.entry_piece = table[:, 4].copy()
        # For each piece, the coefficient and the feature, with no instrument.
        self.pieces = np.array(own)
        self._binomials, self._powers = piece_table[:, 0], piece_table[:, 1:]
        self.term_starts = np.cumsum([0, *map(len, self.module.RESIDUALS)])
        self.rho_shape = self.n_conditions, max(map(len, self.module.RESIDUALS))

    def loadings(self, centre_and_scale: np.ndarray) -> np.ndarray:
        """The number in each piece when variable j is centre[j] + scale[j] * its centred form."""
        return self._binomials * (centre_and_scale**self._powers).prod(axis=1)

    @cached_property
    def products(self) -> np.ndarray:
        """Where the product of two features stands in `sums`."""
        return locate(self.features[:, None] + self.features, self.module.SUMS)

    @cached_property
    def recursion(self) -> np.ndarray:
        return np.array(self.module.RECURSION)


class RowKernel:
    """The conditions of a system that is no polynomial in its data, and their derivatives."""

    def __init__(self, module: ModuleType, description: str, origin: tuple) -> None:
        self.module, self.description, self._origin = module, description, origin
        self.n_conditions: int = module.CONDITIONS
        table = np.array(module.JACOBIAN, int).reshape(-1, 3).T
        self.jacobian_places = table[0], table[1]  # of the entries that are not zero
        self.jacobian_sources = table[2]  # which of the distinct derivatives each one is

    def __reduce__(self) -> tuple:
        return self._origin

    @cached_property
    def _entry(self) -> Any:
        return entry_point(self.module.rows, self.description)

    def evaluate(self, theta: np.ndarray, data: np.ndarray, out: np.ndarray) -> None:
        """Fill `out`, (outputs, rows), from `data`, (symbols, rows); both are contiguous.

        The outputs are the conditions, their distinct derivatives in theta, and after a first step
        their derivatives in the residual.
        """
        call_entry(self._entry, np.array([data.shape[1]], float), theta, data, out)


def call_entry(entry: Any, *arrays: np.ndarray) -> None:
    """Call a compiled entry point from Python, on contiguous arrays of floats."""
    entry.ctypes(*_pointers(*arrays))


def _pointers(*arrays: np.ndarray) -> list[Any]:
    return [array.ctypes.data_as(POINTER(c_double)) for array in arrays]


def locate(wanted: np.ndarray, among: Iterable[tuple[int, ...]]) -> np.ndarray:
    """The position in `among` of each monomial along the last axis of `wanted`."""
    position = {q: i for i, q in enumerate(among)}
    rows = map(tuple, wanted.reshape(-1, wanted.shape[-1]).tolist())
    return np.array([position[q] for q in rows], np.int64).reshape(wanted.shape[:-1])


def _committed(name: str) -> ModuleType | None:
    module = committed_module(name)
    if module is not None and module.BLOCK != BLOCK:
        raise CCRMError(f"generated/{name}.py is out of date. Run `momentgen build`.")
    return module


def _generate(subject: object) -> str:
    """The seam up to the generator, and so to sympy: the source of a kernel that is missing."""
    from momentgen.codegen.generate import kernel_source

    return kernel_source(subject)


@cache
def model_kernel(spec: Specification) -> Kernel:
    module = _committed(spec.name) or cached_module(spec.name, str(spec), partial(_generate, spec))
    return Kernel(module, str(spec), (model_kernel, (spec,)))


@cache
def instrument_kernel(p: int, order: int) -> Kernel:
    name, what = f"optimal_p{p}_order{order}", f"optimal instruments with p = {p}, order = {order}"
    module = _committed(name) or cached_module(name, what, partial(_generate, (p, order)))
    return Kernel(module, what, (instrument_kernel, (p, order)))


@cache
def _always_committed(name: str) -> ModuleType:
    module = _committed(name)
    if module is None:
        raise FileNotFoundError(f"generated/{name}.py is missing. Run `momentgen build`.")
    return module


def likelihood_module() -> ModuleType:
    """generated/likelihood.py, whose formulas serve numpy and compiled code alike."""
    return _always_committed("likelihood")


def conditional_module() -> ModuleType:
    """generated/conditional.py, which has the moments of e given x for any number of slopes."""
    return _always_committed("conditional")


def built_in_form(name: str) -> FamilyForm:
    """That of a family in `BUILT_IN`."""
    return _always_committed(f"family_{name}").FORM


def _family_module(form: FamilyForm) -> ModuleType:
    if form.name in BUILT_IN and form == built_in_form(form.name):
        return _always_committed(f"family_{form.name}")
    numbered = (replace(own, name=own_variable(j)) for j, own in enumerate(form.parameters))
    nameless = replace(form, name="custom", parameters=tuple(numbered))
    tag = digest(repr(nameless))[:24]
    return cached_module(f"family_{tag}", f"custom family {tag[:6]}", partial(_generate, nameless))


def _likelihood_functions(component: str | FamilyForm) -> list[Callable]:
    if isinstance(component, FamilyForm):
        module = _family_module(component)
        return [module.posterior, module.derivatives]
    kernels = ("posterior", "derivatives", "crossed")
    return [getattr(likelihood_module(), f"{component}_{kernel}") for kernel in kernels]


@cache
def _likelihood_entries(component: str | FamilyForm) -> tuple[Any, ...]:
    return tuple(entry_point(f, "the likelihood") for f in _likelihood_functions(component))


@cache
def likelihood_addresses(component: str | FamilyForm) -> tuple[int, int, int]:
    """Those of a component's kernels `posterior`, `derivatives` and `crossed`.

    A family has no normals, and so has zero for the last.
    """
    posterior, derivatives, *crossed = (entry.address for entry in _likelihood_entries(component))
    return posterior, derivatives, sum(crossed)


def likelihood_task() -> Task:
    """Compiling the kernels that every fit needs, for a helper."""
    return Task(list(map(key, _likelihood_functions(ROW))), partial(likelihood_addresses, ROW))


def system_kernel(system: object) -> Kernel | RowKernel:
    """The kernel of a `MomentSystem`."""
    return _kernel_from_source(_generate(system))


@cache
def _kernel_from_source(text: str) -> Kernel | RowKernel:
    tag = digest(text)[:24]
    description = f"custom system {tag[:6]}"
    module = cached_module(f"custom_{tag}", description, lambda: text)
    kind = RowKernel if hasattr(module, "rows") else Kernel
    return kind(module, description, (_kernel_from_source, (text,)))
