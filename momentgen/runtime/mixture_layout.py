"""Where things stand in the arrays that the likelihood's kernels share with their caller."""

# The first of the `columns`. The outcome's is taken from every cell's mean.
CONSTANT, OUTCOME = range(2)
# The indices of a cell are its first rows. A mixture of normals has these three, and each normal
# has three like them. A family has its own parameters in the place of the third.
WEIGHT, MEAN, SCALE = range(3)
NORMAL_INDICES = 3
NARROWING = NORMAL_INDICES  # a spare row follows the indices; normals keep exp(-log scale) there
# The `sizes` are the numbers of cells, of normals, of a cell's indices, of those that have entries,
# and of a normal's parameters. After them come any numbers that a component is given.
CELLS, NORMALS, INDICES, INDICES_IN_USE, PER_NORMAL, GIVEN = range(6)
# The rows of the array that all cells share.
ROW_WEIGHT, LOG_DENSITY, SPARE = range(3)
# The components of normals: a plain row, a censored row, and a unit without its mean.
ROW, TAIL, UNIT = "row", "tail", "unit"


def pairs(n_indices: int) -> list[tuple[int, int]]:
    """A cell has a row for each, of p f''/f summed over any normals.

    A log weight leaves a derivative as it is, so a pair with it gives a first derivative, and
    (0, 0) the posterior.
    """
    return [(a, b) for a in range(n_indices) for b in range(a + 1)]


def first_pair(n_indices: int) -> int:
    return n_indices + 1


def cell_rows(n_indices: int) -> int:
    return first_pair(n_indices) + len(pairs(n_indices))
