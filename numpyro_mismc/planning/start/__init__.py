"""Choose the start level, and whether its reference is a mixture or chains."""
