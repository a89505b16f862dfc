"""The pilot: choose the start level and the reference, probe the increments, and freeze a plan."""
