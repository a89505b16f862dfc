"""Limits of size. docs/limits.md and docs/methods.md say what happens at each."""

MAX_DIRECTIONS = 6
MAX_LEVEL = 40
MAX_STAGES = 1000
MAX_SOLVE_BYTES = 2**30  # working memory of one solve, as estimated from its program
MAX_ALONE_BYTES = 4 * MAX_SOLVE_BYTES  # of one that the user's own `start` or `level` asks for
MAX_QUANTITIES = 100_000  # numbers in all sites of `estimates` together
MAX_INPUTS = 100_000  # of one call of a black box, that vary independently
MAX_DRAW_BYTES = 2**31  # latent values in `posterior`
MAX_BASIS_BYTES = 2**29  # of a linear field's informed directions
MAX_STUDY_DEPTH = 12  # levels that `rates` measures
