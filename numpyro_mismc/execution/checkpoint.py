"""Where finished work is kept, so that a fit can resume. `storage.folder` keeps it on disk."""

from typing import Any


class Checkpoint:
    """Named records. This base class keeps none, for fits without a folder."""

    def __init__(self) -> None:
        self.damaged: set[str] = set()
        self.earlier_version = 0  # of the format of an earlier release's work, if it holds any

    def load(self, name: str) -> Any:
        """The record, or None if it is absent or damaged."""
        return None

    def earlier(self, prefix: str) -> dict[str, Any]:
        """An earlier release's records whose names begin so, by name."""
        return {}

    def save(self, name: str, value: Any) -> None:
        pass

    def names(self, prefix: str) -> list[str]:
        return []

    def discard(self, prefix: str) -> None:
        """Remove the records whose names begin so."""

    def close(self) -> None:
        pass
