"""Source of the kernel that evaluates any conditions row by row, with their Jacobian."""

from momentgen.algebra.functions import real_form
from momentgen.algebra.system import MomentSystem
from momentgen.runtime.errors import SpecificationError
from momentgen.runtime.specification import MAX_CONDITIONS, limit

from . import source

_MOST_DERIVATIVES = 2000


def print_rows(system: MomentSystem) -> list[str]:
    """The tables that describe its outputs, then the function `rows`."""
    limit("conditions", len(system.conditions), MAX_CONDITIONS)
    theta = [*system.parameters, *system._constants]
    renaming = source.renaming([*theta, *system.data])
    for label, g in system.conditions.items():
        if g.free_symbols.isdisjoint(system.data):
            raise SpecificationError(
                f"Condition {label!r} does not involve the data. Remove it, or impose it with "
                "restrict."
            )
    conditions = [real_form(g.xreplace(renaming)) for g in system.conditions.values()]
    derivatives = {
        (i, j): g.diff(renaming[symbol])
        for i, g in enumerate(conditions)
        for j, symbol in enumerate(system.parameters)
        if renaming[symbol] in g.free_symbols
    }
    limit("entries in its Jacobian", len(derivatives), _MOST_DERIVATIVES)
    first_use = {value: place for place, value in reversed(derivatives.items())}
    distinct = {value: k for k, value in enumerate(dict.fromkeys(derivatives.values()))}
    outputs = [*conditions, *distinct]
    comments = [f"condition {i}" for i in range(len(conditions))]
    for i, j in map(first_use.__getitem__, distinct):
        comments.append(f"d condition {i}/d {renaming[system.parameters[j]]}")
    if system._model is not None:  # the first step moves the residual
        outputs += [g.diff(renaming[system.data[0]]) for g in conditions]
        comments += [f"d condition {i}/d residual" for i in range(len(conditions))]

    shared, values = source.shared_terms(outputs, depth=2)
    lines = [
        f"CONDITIONS, OUTPUTS = {len(conditions)}, {len(outputs)}",
        "# For each derivative that is not zero: its condition, its parameter, and which of the",
        "# distinct ones it is.",
        *source.table("JACOBIAN", [(*place, distinct[g]) for place, g in derivatives.items()]),
        "",
        "",
        "def rows(count, theta, data_pointer, out_pointer):",
        '    """Fill `out`, (outputs, rows): the conditions, then their derivatives."""',
        f"    data = carray(data_pointer, ({len(system.data)}, int(count[0])))",
        "    out = carray(out_pointer, (OUTPUTS, int(count[0])))",
        *(f"    {renaming[symbol]} = theta[{j}]" for j, symbol in enumerate(theta)),
        "    for i in range(int(count[0])):",
        *(f"        {renaming[symbol]} = data[{j}, i]" for j, symbol in enumerate(system.data)),
        *shared,
    ]
    for k, (value, comment) in enumerate(zip(values, comments, strict=True)):
        lines += source.assign(f"out[{k}, i]", value, comment, depth=2)
    return lines
