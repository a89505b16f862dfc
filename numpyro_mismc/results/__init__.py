"""The result as InferenceData, and what can be read from it alone."""
