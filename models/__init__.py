"""Example problems, written on the public interface alone. Run one with `python -m models.NAME`."""
