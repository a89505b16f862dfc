"""Which measurement would narrow a forecast most, from the posterior draws alone.

A reading y of a candidate would weight each draw by its likelihood. The target's sd under those
weights is averaged over the readings that the posterior expects, so nothing need be linear.
"""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import ndtri

from ..arrays import TINY, Array, stream
from ..errors import MISMCError, OptionError
from ..storage.result import group
from .labels import element_names, stored_name

READINGS = 100  # quantiles of a candidate's reading, over which the sd is averaged
NEIGHBOURS = 24  # draws that a reading must weight, at least, for an sd to mean anything
BLOCKS = 10  # of successive draws, each left out in turn for the error
FEWEST_DRAWS = 100


def _expected_sds(target: Array, candidate: Array, noise: float) -> Array:
    """From all the draws, and then without each block. A column of `target` is one element.

    A precise reading would weight too few draws. The weights are then widened, and a line through
    the weighted draws tells what the true, narrower ones would leave.
    """
    count, scale = len(candidate), np.hypot(candidate.std(), noise) + TINY
    candidate, noise = (candidate - candidate.mean()) / scale, noise / scale + 1e-9
    scores = stream(0, "readings").permutation(ndtri((np.arange(8 * count) + 0.5) / (8 * count)))
    readings = np.quantile(
        np.tile(candidate, 8) + noise * scores, (np.arange(READINGS) + 0.5) / READINGS
    )
    offsets = candidate - readings[:, None]
    width = np.maximum(np.partition(np.abs(offsets), NEIGHBOURS)[:, NEIGHBOURS], noise)
    weights = np.exp(-0.5 * (offsets / width[:, None]) ** 2)
    target = (target - target.mean(axis=0)) / np.sqrt(target.shape[1])

    def sums(left: Array, right: Array) -> Array:
        """All, and then without each block: sample x reading x column."""
        blocks = np.array([left[:, k] @ right[k] for k in np.array_split(np.arange(count), BLOCKS)])
        return blocks.sum(axis=0) - np.concatenate([0 * blocks[:1], blocks])

    ones = np.ones((count, 1))
    mass = sums(weights, ones) + TINY
    x, xx = (sums(weights * offsets**power, ones) / mass for power in (1, 2))
    t, xt = (sums(weights * offsets**power, target) / mass for power in (0, 1))
    tt = sums(weights, (target**2).sum(axis=1, keepdims=True)) / mass
    spread = np.maximum(xx - x**2, 1e-24)
    explained = ((xt - x * t) ** 2).sum(axis=-1, keepdims=True) / spread
    spare = np.maximum(1 - 2 * sums(weights**2, ones) / mass**2, 0.5)  # a line takes two draws
    rest = np.maximum(tt - (t**2).sum(axis=-1, keepdims=True) - explained, 0.0) / spare
    narrowing = 1 / (1 + spread * (noise**-2 - width**-2)[:, None])
    return np.average(np.sqrt(rest + explained * narrowing), 1, mass / mass[0])[:, 0]


def _draws(
    posterior: xr.Dataset, name: str, option: str
) -> tuple[Array, list[str], tuple[int, ...]]:
    """A row for each draw; the elements' names; and their shape. The name may be one element's."""
    if (site := stored_name(str(name)).partition("[")[0]) not in posterior:
        raise OptionError(f"`{option}` must be one of {list(posterior.data_vars)}, not {name!r}.")
    own = posterior[site].transpose("chain", "draw", ...)
    names = element_names(site, [own[dim].values for dim in own.dims[2:]])
    values = own.values.reshape(-1, len(names)).astype(float)
    if site == stored_name(name):
        return values, names, own.shape[2:]
    if name not in names:
        raise OptionError(f"`{option}` is {name!r}, but the elements are {names[:20]}.")
    return values[:, [names.index(name)]], [name], ()


def data_worth(result: Any, target: str, candidates: str, noise: Any) -> pd.DataFrame:
    """The posterior sd that `target` is expected to have, once one more reading is taken.

    Args:
        result: What `fit` or `predict` returned, or that read back from netCDF.
        target: A site, or an element such as "x[0]". An array's sd is a root mean square.
        candidates: A site, each of whose elements could be read. Record it with
            `numpyro.deterministic`.
        noise: The sd of a reading's normal noise: one number, or one for each element.

    Returns:
        A row for each element: the expected `sd`, its error `mcse`, and `reduction`, which is the
        share of today's sd that the reading removes. A candidate with NaN draws has NaN.
    """
    posterior = group(result, "posterior")
    wanted, (readable, names, shape) = (
        _draws(posterior, target, "target")[0],
        _draws(posterior, candidates, "candidates"),
    )
    try:
        sds = np.broadcast_to(np.asarray(noise, float), shape).ravel()
    except (TypeError, ValueError):
        sds = np.array([np.nan])
    if not (np.isfinite(sds) & (sds >= 0)).all():
        raise OptionError(f"`noise` must be an sd, or sds of the shape {shape}, not {noise!r}.")
    if len(wanted) < FEWEST_DRAWS or not np.isfinite(wanted).all():
        raise MISMCError(
            f"data_worth needs {FEWEST_DRAWS} draws or more, and {target!r} finite in all."
        )
    with np.errstate(all="ignore"):
        table = np.array([_expected_sds(wanted, *own) for own in zip(readable.T, sds, strict=True)])
    sd, mcse = table[:, 0], np.sqrt((BLOCKS - 1) * table[:, 1:].var(axis=1))
    today = np.sqrt(wanted.var(axis=0, ddof=1).mean())
    return pd.DataFrame({"sd": sd, "mcse": mcse, "reduction": 1 - sd / (today + TINY)}, names)
