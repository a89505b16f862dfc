"""Names and coordinates for the axes of sites."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..arrays import Array
from ..errors import MISMCError, OptionError
from ..model.tracing import Structure

RESERVED = ("chain", "draw", "stat", "kept_draw")
SITE = "site"  # the attribute that keeps a name which had to be changed


def stored_name(name: str) -> str:
    """netCDF takes "/" for a path, and `handlers.scope` puts it in site names."""
    return name.replace("/", ".")


def element_places(table: xr.Dataset) -> dict[str, int]:
    """Each element's place in a table, by its position in its site and by its label, which wins."""
    named = (table[name].values.tolist() for name in ("element", "label") if name in table.coords)
    return {name: place for names in named for place, name in enumerate(names)}


def element_names(name: str, axes: Sequence[Iterable[Any]]) -> list[str]:
    """Such as "x[0, 1]", for each combination of the axes' labels."""
    if not axes:
        return [name]
    return [f"{name}[{', '.join(map(str, labels))}]" for labels in itertools.product(*axes)]


def _storable(values: Any) -> tuple[Array, dict[str, str]]:
    """Labels that netCDF can hold, and the attributes that say what was done to them."""
    array = np.asarray(values)
    if array.dtype != object or array.ndim != 1:
        return array, {}
    index = pd.Index(list(array), tupleize_cols=False)
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return index.tz_convert(None).to_numpy(), {"time_zone": str(index.tz), "stored_as": "UTC"}
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) or index.dtype.kind in "iuf":
        return index.to_numpy(), {}
    text = [", ".join(map(str, v)) if isinstance(v, tuple) else str(v) for v in array]
    return np.array(text, object), {}


class Labels:
    """Plates name their axes, `dims` overrides them, and other axes are `<site>_dim_<k>`."""

    def __init__(
        self,
        structure: Structure,
        coords: Mapping[str, Any] | None,
        dims: Mapping[str, Sequence[str]] | None,
    ) -> None:
        if not isinstance(coords, Mapping | None) or not isinstance(dims, Mapping | None):
            raise OptionError("`coords` and `dims` must be dicts, as in ArviZ.")
        self._plates, self._dims = structure.plates, dict(dims or {})
        storable = {name: _storable(values) for name, values in (coords or {}).items()}
        self._coords = {name: values for name, (values, _) in storable.items()}
        self._notes = {name: notes for name, (_, notes) in storable.items()}
        shapes = {name: site.shape for name, site in structure.sites.items()}
        shapes |= {name: value.shape for name, value in structure.observed.items()}
        self._sites = {stored_name(name) for name in shapes}
        if taken := [name for name in shapes if name in (*RESERVED, "log_evidence")]:
            raise MISMCError(f"Site {taken[0]!r} has a name that the result uses. Rename it.")
        if len(self._sites) < len(shapes):
            raise MISMCError("Two sites have names that differ only in '/' and '.'. Rename one.")
        self._check(shapes)

    def _check(self, shapes: dict[str, tuple[int, ...]]) -> None:
        for name, given in self._dims.items():
            if name not in shapes:
                raise OptionError(f"`dims` names {name!r}, but the sites are {list(shapes)}.")
            if isinstance(given, str) or len(given) > len(shapes[name]):
                raise OptionError(
                    f"`dims[{name!r}]` must list at most {len(shapes[name])} names, not {given!r}."
                )
        sizes = {name: values.size for name, values in self._coords.items()}
        for name, shape in shapes.items():
            for dim, size in zip(self.dims(name, len(shape)), shape, strict=True):
                if sizes.setdefault(dim, size) != size:
                    raise OptionError(
                        f"Dimension {dim!r} has {sizes[dim]} labels or entries elsewhere, but site "
                        f"{name!r} has {size} along it. Correct `coords` or `dims`."
                    )

    def dims(self, name: str, ndim: int) -> list[str]:
        given = {**self._plates.get(name, {}), **dict(enumerate(self._dims.get(name, ())))}
        names = [stored_name(given.get(axis, f"{name}_dim_{axis}")) for axis in range(ndim)]
        return [f"{dim}_dim" if dim in RESERVED or dim in self._sites else dim for dim in names]

    def along(self, name: str, shape: tuple[int, ...]) -> list[Array]:
        """The labels of each axis of a site whose shape is fixed."""
        dims = zip(self.dims(name, len(shape)), shape, strict=True)
        return [self._coords.get(dim, np.arange(size)) for dim, size in dims]

    def dataset(self, values: Mapping[str, Array], leading: Mapping[str, Any]) -> xr.Dataset:
        """`leading` gives the coordinates of the axes that come before each site's own."""
        variables, coords = {}, dict(leading)
        for name, value in values.items():
            dims = self.dims(name, value.ndim - len(leading))
            for axis, size in enumerate(value.shape[len(leading) :]):
                if len(coords.get(dims[axis], range(size))) != size:  # it grew with the level
                    dims[axis] = f"{stored_name(name)}_dim_{axis}"
                given = self._coords.get(dims[axis], np.zeros(0))
                coords[dims[axis]] = given if given.size == size else np.arange(size)
            attrs = {} if name == stored_name(name) else {SITE: name}
            variables[stored_name(name)] = ([*leading, *dims], value, attrs)
        dataset = xr.Dataset(variables, coords)
        for dim in set(self._notes) & set(coords):
            dataset[dim].attrs.update(self._notes[dim])
        return dataset
