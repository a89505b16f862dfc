"""Markov chains as the reference: annealed, sorted into modes, warmed up, and then run frozen."""
