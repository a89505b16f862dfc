"""A mixture as the reference, fitted by tempering and EM or by Laplace's method."""
