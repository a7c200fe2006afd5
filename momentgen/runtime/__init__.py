"""Specifications, and compiling, loading and caching kernels. None of it needs sympy."""

from typing import TYPE_CHECKING

from .ahead import Task, end_with_parent, helpers
from .commands import INTERRUPTED, add_specification_flags, run_command
from .errors import CCRMError, CCRMWarning, DataError, IdentificationError, SpecificationError
from .exports import forward, lazy
from .files import Content, is_stream, require_writable, write_atomically
from .mixture_layout import (
    CELLS,
    CONSTANT,
    INDICES,
    INDICES_IN_USE,
    LOG_DENSITY,
    MEAN,
    NORMAL_INDICES,
    NORMALS,
    OUTCOME,
    PER_NORMAL,
    ROW,
    ROW_WEIGHT,
    SCALE,
    SPARE,
    TAIL,
    UNIT,
    WEIGHT,
)
from .monomials import divisors, monomial_text, multinomial, of_degree, up_to_degree
from .specification import (
    MAX_CELLS,
    MAX_FREE_MOMENTS,
    MAX_INDEX_CELLS,
    MAX_INDEX_ORDER,
    Specification,
    limit,
    specify,
    specify_cells,
    specify_in_indices,
    whole_number,
)

if TYPE_CHECKING:
    from .family import BUILT_IN, VALUE, FamilyForm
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
        task_for,
        zeros,
    )
    from .kernel import (
        Kernel,
        RowKernel,
        built_in_form,
        conditional_module,
        instrument_kernel,
        likelihood_addresses,
        likelihood_module,
        likelihood_task,
        locate,
        model_kernel,
        system_kernel,
    )
    from .trees import evaluate

_HOMES = {
    ".family": "BUILT_IN VALUE FamilyForm",
    ".trees": "evaluate",
    ".jit": "BLOCK call compiled entry_point fetch_add inner integers pointer prefetch "
    "task_for zeros",
    ".kernel": "Kernel RowKernel built_in_form conditional_module instrument_kernel "
    "likelihood_addresses likelihood_module likelihood_task locate model_kernel system_kernel",
}
__getattr__ = lazy(__name__, _HOMES)
