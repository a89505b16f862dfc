"""Chains on an emulator of the black boxes as the reference, with fresh solves to correct it.

Any term of the estimator is its emulated value plus the difference between the truth and that. The
first part takes no solve, and the second varies so little that a few solves measure it. So the
levels are the model's own, and the estimator sees islands like any others.
"""
