"""Specifications, and compiling, loading and caching kernels. None of it needs sympy."""

from typing import TYPE_CHECKING

from .ahead import Task, end_with_parent, helpers
from .commands import INTERRUPTED, add_specification_flags, run_command
from .errors import CCRMError, CCRMWarning, DataError, IdentificationError, SpecificationError
from .exports import forward, lazy
from .files import Content, is_stream, require_writable, write_atomically
from .mixture_layout import (
    CELL_ROWS,
    FIRST_PAIR,
    FIRST_PAIR_WITH_SCALE,
    LOG_DENSITY,
    MEAN,
    ROW,
    ROW_WEIGHT,
    SCALE,
    SPARE,
    TAIL,
    UNIT,
    WEIGHT,
)
from .monomials import divisors, monomial_text, multinomial, of_degree, up_to_degree
from .specification import Specification, specify, specify_types, whole_number

if TYPE_CHECKING:
    from .jit import (
        BLOCK,
        call,
        compiled,
        entry_point,
        fetch_add,
        inner,
        integers,
        pointer,
        prefetch,
        prefetch,
        task_for,
        zeros,
    )
    from .kernel import (
        Kernel,
        RowKernel,
        instrument_kernel,
        likelihood_addresses,
        likelihood_module,
        likelihood_task,
        locate,
        model_kernel,
        system_kernel,
    )

_HOMES = {
    ".jit": "BLOCK call compiled entry_point fetch_add inner integers pointer prefetch "
    "task_for zeros",
    ".kernel": "Kernel RowKernel instrument_kernel likelihood_addresses likelihood_module "
    "likelihood_task locate model_kernel system_kernel",
}
__getattr__ = lazy(__name__, _HOMES)
