"""Send a user's functions to another process, even those of a script or a notebook."""

import functools
import io
import sys
from typing import Any

import cloudpickle


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        """Solvers often cache their meshes, and pickle would look for that function by its name."""
        if isinstance(value, functools._lru_cache_wrapper):
            found = getattr(sys.modules.get(value.__module__), value.__wrapped__.__name__, None)
            if value.__module__ == "__main__" or found is not value:
                options = value.cache_parameters()
                return lambda own: functools.lru_cache(**options)(own), (value.__wrapped__,)
        return super().reducer_override(value)


def pickled(value: Any) -> bytes:
    _Pickler(file := io.BytesIO()).dump(value)
    return file.getvalue()
