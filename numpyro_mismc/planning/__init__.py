"""Pilot runs, and what is learned from them: the frozen plan and the model of increments."""
