"""The estimate of a model with black boxes: the emulator's, corrected by fresh true solves."""
