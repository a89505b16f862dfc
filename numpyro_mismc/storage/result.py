"""The result format, built and read alike under both lines of ArviZ.

docs/results.md lists its groups and variables, and a test holds fits to the stored sample. Groups
and variables may be added within a version, so a reader must allow for their absence.
"""

from typing import Any

import xarray as xr

from ..errors import MISMCError

FORMAT_VERSION = 1
HINTS = {  # for a group that a result lacks
    "posterior": "Fit with draws > 0.",
    "prior_sample": "It comes from a fit of release 0.2 or later, with draws > 0.",
    "residuals": "It comes from a fit of release 0.2 or later, with draws > 0 and a site with "
    "`obs` whose distribution can be sampled.",
}


def _without_booleans(dataset: xr.Dataset) -> xr.Dataset:
    """ArviZ 1.x cannot summarise them."""
    flags = {name: v.astype("int8") for name, v in dataset.data_vars.items() if v.dtype == bool}
    return dataset.assign(flags)


def assemble(groups: dict[str, xr.Dataset]) -> Any:
    """InferenceData under ArviZ 0.x, and the DataTree that replaced it under 1.x."""
    import arviz  # slow to import, and workers never need it

    if int(arviz.__version__.split(".")[0]) >= 1:
        return xr.DataTree.from_dict({name: _without_booleans(g) for name, g in groups.items()})
    return arviz.InferenceData(**groups)  # type: ignore[arg-type]


def optional_group(result: Any, name: str) -> xr.Dataset | None:
    try:
        group = result[name]
    except (KeyError, TypeError, IndexError):
        return None
    if isinstance(group, xr.DataTree):
        return group.to_dataset()
    return group if isinstance(group, xr.Dataset) else None


def group(result: Any, name: str) -> xr.Dataset:
    found = optional_group(result, name)
    if found is None:
        hint = HINTS.get(name, "Pass what mismc.fit returned.")
        raise MISMCError(f"The result has no group {name!r}. {hint}")
    if (version := found.attrs.get("format_version", FORMAT_VERSION)) > FORMAT_VERSION:
        raise MISMCError(
            f"The result has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade numpyro-mismc."
        )
    return found
