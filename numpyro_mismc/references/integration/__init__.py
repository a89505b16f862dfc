"""Integrate a linear field out of the posterior, to leave its few hyperparameters."""
