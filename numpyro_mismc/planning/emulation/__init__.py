"""The pilot of a model with black boxes: learn an emulator where the posterior lies."""
