"""Source of the kernels that add up monomials over one block of rows.

The variables are cut into a left and a right group. The kernel first builds one row of the work
array for each left monomial (times the weight) and each right monomial. Every sum is then a dot
product of two rows, which the compiler vectorises.
"""

from collections.abc import Sequence

from momentgen.algebra.split import Split
from momentgen.runtime import monomials
from momentgen.runtime.jit import BLOCK
from momentgen.runtime.monomials import Exponents, monomial_text

from . import source

# Twelve accumulators and their operands fill the sixteen vector registers of AVX2.
_ACCUMULATORS = 12
# Unrolled code past this many sums compiles too slowly, so index tables take over.
_MOST_UNROLLED = 420

Row = tuple[bool, Exponents]  # (carries the weight, monomial)


class _Rows:
    """The work array: the variables, the weight, then products of earlier rows."""

    def __init__(self, names: Sequence[str], right: range, sums: Sequence[Exponents]) -> None:
        self.names, self.right, size = names, right, len(names)
        inputs = [(False, monomials.unit(j, size)) for j in range(size)] + [(True, (0,) * size)]
        self.index: dict[Row, int] = {row: i for i, row in enumerate(inputs)}
        self.recipes: list[tuple[int, int]] = []
        for q in sums:
            self.factors(q)

    def factors(self, q: Exponents) -> tuple[int, int | None]:
        left = tuple(0 if j in self.right else k for j, k in enumerate(q))
        right = monomials.over(q, left)
        return self._row((True, left)), self._row((False, right)) if any(right) else None

    def _row(self, row: Row) -> int:
        if row not in self.index:
            weighted, q = row
            last = max(j for j, k in enumerate(q) if k)
            parent = self._row((weighted, monomials.over(q, monomials.unit(last, len(q)))))
            self.recipes.append((parent, last))
            self.index[row] = len(self.index)
        return self.index[row]

    def describe(self, index: int) -> str:
        weighted, q = list(self.index)[index]
        name = monomial_text(q, self.names)
        return f"w*{name}".removesuffix("*1") if weighted else name


def print_sums(system: Split, quick_to_compile: bool = False) -> list[str]:
    """Unrolled loops run faster, and loops over index tables compile sooner."""
    names = source.identifiers(system.variables)
    wanted = [*system.sums, *system.control_sums]
    inputs = len(system.centred)  # any further variables are derived from these
    layouts = [_Rows(names, range(cut, inputs), wanted) for cut in range(1, inputs + 1)]
    rows = min(layouts, key=lambda layout: len(layout.index))
    unrolled = len(system.sums) <= _MOST_UNROLLED and not quick_to_compile
    lines = [f"BLOCK = {BLOCK}", f"WORK_ROWS = {len(rows.index) + (not unrolled)}"]
    if not unrolled:
        lines += _tables(rows, system)
    lines += [
        "",
        "",
        "def power_sums(work_pointer, out):",
        '    """Add the weighted sum of each monomial in SUMS over one block of rows to `out`.',
        "",
        "    The first rows of `work` hold the centred, scaled variables, then the weight w.",
        '    """',
        "    work = carray(work_pointer, (WORK_ROWS, BLOCK))",
    ]
    if unrolled:
        lines += _build_rows(rows) + _loops(rows, system.sums, control=False)
    else:
        lines += _TABLE_BUILD + _table_loop("PAIRS", "")
    lines += [
        "",
        "",
        "def control_sums(work_pointer, z, out):",
        '    """The same for z times each monomial in CONTROL_SUMS. Call after `power_sums`."""',
    ]
    if system.control_sums:
        lines.append("    work = carray(work_pointer, (WORK_ROWS, BLOCK))")
        if unrolled:
            return lines + _loops(rows, system.control_sums, control=True)
        return lines + _table_loop("CONTROL_PAIRS", "z[i]*")
    return lines


def _build_rows(rows: _Rows) -> list[str]:
    if not rows.recipes:
        return []
    first = len(rows.names) + 1
    inputs = sorted({i for recipe in rows.recipes for i in recipe if i < first})
    lines = ["    for i in range(BLOCK):"]
    lines += [f"        r{i} = work[{i}, i]  # {rows.describe(i)}" for i in inputs]
    parents = {parent for parent, _ in rows.recipes}
    for i, (parent, variable) in enumerate(rows.recipes, first):
        target = f"work[{i}, i]" + f" = r{i}" * (i in parents)
        lines.append(f"        {target} = r{parent}*r{variable}  # {rows.describe(i)}")
    return lines


def _loops(rows: _Rows, sums: Sequence[Exponents], control: bool) -> list[str]:
    lines = []
    loops = -(-len(sums) // _ACCUMULATORS)
    for loop in range(loops):
        group = range(loop * len(sums) // loops, (loop + 1) * len(sums) // loops)
        lines += ["", f"    {' = '.join(f's{k}' for k in group)} = 0.0"]
        lines.append("    for i in range(BLOCK):")
        current = None
        for k in group:
            left, right = rows.factors(sums[k])
            if left != current:
                lines.append(f"        left = {'z[i]*' * control}work[{left}, i]")
                current = left
            term = "left" if right is None else f"left*work[{right}, i]"
            lines.append(f"        s{k} += {term}  # {monomial_text(sums[k], rows.names)}")
        lines += [f"    out[{k}] += s{k}" for k in group]
    return lines


def _tables(rows: _Rows, system: Split) -> list[str]:
    ones = len(rows.index)

    def pairs(sums: Sequence[Exponents]) -> list[tuple[int, int]]:
        return [(a, ones if b is None else b) for a, b in map(rows.factors, sums)]

    lines = ["", "# Row FIRST + k is the product of the rows RECIPES[k]; the last row holds ones."]
    lines.append(f"FIRST = {len(rows.names) + 1}")
    tables = {"RECIPES": rows.recipes, "PAIRS": pairs(system.sums)}
    if system.control_sums:
        tables["CONTROL_PAIRS"] = pairs(system.control_sums)
    for name, entries in tables.items():
        lines += [*source.table(name, entries), f"{name} = numpy.array({name}, numpy.uint16)"]
    return lines


_TABLE_BUILD = [
    "    for i in range(BLOCK):",
    "        work[WORK_ROWS - 1, i] = 1.0",
    "    for k in range(len(RECIPES)):",
    "        row, left, right = work[FIRST + k], work[RECIPES[k, 0]], work[RECIPES[k, 1]]",
    "        for i in range(BLOCK):",
    "            row[i] = left[i]*right[i]",
]


def _table_loop(pairs: str, factor: str) -> list[str]:
    return [
        f"    for k in range(len({pairs})):",
        f"        left, right = work[{pairs}[k, 0]], work[{pairs}[k, 1]]",
        "        total = 0.0",
        "        for i in range(BLOCK):",
        f"            total += {factor}left[i]*right[i]",
        "        out[k] += total",
    ]
