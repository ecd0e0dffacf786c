"""Sizes past which a request is refused before anything is allocated."""

FORMULA_LENGTH = 100_000
FORMULA_DEPTH = 30
DESIGN_COLUMNS = 5_000
DESIGN_CELLS = 2_000_000_000
RANDOM_COLUMNS = 50
DENSE_BLOCK = 20_000
DRAWS = 10_000_000
