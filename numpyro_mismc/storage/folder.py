"""A checkpoint on disk."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..errors import MISMCError
from ..execution.checkpoint import Checkpoint
from . import records
from .schema import FORMAT_VERSION

IDENTITIES = "identity", "identity-copy"  # two, so that one damaged file lets no other model in


class Folder(Checkpoint):
    """One file for each record, and a lock that the system releases if the process dies.

    An earlier release's files are left as they are, and new ones go in a folder among them.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        super().__init__()
        self.path = Path(folder).expanduser().absolute()
        self._lock = FileLock(self.path / "lock", timeout=0)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._lock.acquire()
        except Timeout:
            raise MISMCError(
                f"Another fit is using the checkpoint {self.path}. Give each its own folder."
            ) from None
        except OSError as error:
            raise MISMCError(f"Cannot use {self.path} as a checkpoint folder: {error}.") from error

    def find_earlier(self) -> None:
        """Look for the work of an earlier release."""
        found = (self._read(self.path / f"{name}.npz") for name in IDENTITIES)
        version = next((own[0] for own in found if own), FORMAT_VERSION)
        if version < FORMAT_VERSION:
            self.earlier_version, self.path = version, self.path / f"format-{FORMAT_VERSION}"
            self.path.mkdir(exist_ok=True)

    def store_of_solves(self) -> Path:
        """Where the black boxes' solves are kept. A damaged file is set aside."""
        path = self.path / "solves.db"
        try:
            with closing(sqlite3.connect(path)) as file:
                sound = file.execute("PRAGMA quick_check").fetchone() == ("ok",)
        except sqlite3.OperationalError:  # such as a lock, which the store itself reports
            return path
        except sqlite3.DatabaseError:
            sound = False
        if not sound:
            self.damaged.add(str(path.replace(path.with_suffix(".damaged"))))
        return path

    def _read(self, path: Path) -> tuple[int, Any] | None:
        if not path.exists():
            return None
        try:
            return records.read(path)
        except (MISMCError, PermissionError):
            raise
        except Exception:  # zipfile, NumPy and json each have their own ways to fail
            self.damaged.add(str(path))
            return None

    def load(self, name: str) -> Any:
        found = self._read(self.path / f"{name}.npz")
        return found and found[1]

    def earlier(self, prefix: str) -> dict[str, Any]:
        paths = sorted(self.path.parent.glob(f"{prefix}*.npz")) if self.earlier_version else []
        return {path.stem: found[1] for path in paths if (found := self._read(path))}

    def save(self, name: str, value: Any) -> None:
        try:
            records.write(self.path / f"{name}.npz", value)
        except OSError as error:
            raise MISMCError(
                f"Cannot write to the checkpoint {self.path}: {error}. The work finished so far "
                "is kept; make room and call fit again to resume."
            ) from error

    def names(self, prefix: str) -> list[str]:
        return sorted(path.stem for path in self.path.glob(f"{prefix}*.npz"))

    def discard(self, prefix: str) -> None:
        for name in self.names(prefix):
            (self.path / f"{name}.npz").unlink(missing_ok=True)

    def close(self) -> None:
        self._lock.release()
