"""Where things stand in the arrays that the likelihood's kernel shares with its caller."""

# The three indices of a cell, which are also its first rows. A normal has three like them.
WEIGHT, MEAN, SCALE = range(3)
NARROWING = 3  # the row that holds exp(-log scale)
# Then comes a row for each pair of indices, of p f''/f summed over the normals. A log weight leaves
# a derivative as it is, so a pair with it gives a first derivative, and (0, 0) the posterior.
PAIRS = tuple((a, b) for a in range(3) for b in range(a + 1))
FIRST_PAIR = 4
FIRST_PAIR_WITH_SCALE = FIRST_PAIR + PAIRS.index((SCALE, WEIGHT))
CELL_ROWS = FIRST_PAIR + len(PAIRS)

# The rows of the array that all cells share.
ROW_WEIGHT, LOG_DENSITY, SPARE = range(3)

# The components that have kernels: of a plain row, a censored row, and a unit without its mean.
ROW, TAIL, UNIT = "row", "tail", "unit"
