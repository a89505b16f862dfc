"""The error that a forecast inherits from the draws of its fit.

The draws are of one level, and their mean has an error of sd / sqrt(effective draws). So they are
weighted to have the fit's own continuum means. The part of a forecast that is linear in the latents
then has the error of those means, and only the rest has that of the draws.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..arrays import TINY, Array
from ..estimators.draws import SPREAD_SHARE
from ..references.sampler import BIAS_SHARE
from ..results.labels import stored_name
from ..smc.weights import effective_size
from ..storage.result import group

DRAWS_PER_MEAN = 20  # at least, for weights to match the means; they then lose 5% of the draws
BATCHES = 25  # of successive draws, whose means show their autocorrelation
FLAT = 1e-6  # sd of a combination of standardised latents that is a constraint, as on a simplex
UNMET = 2.0  # draws that an event is taken to have, if fewer have met it


def _table(draws: Mapping[str, Array], names: list[str]) -> Array:
    return np.hstack([draws[name].reshape(len(draws[name]), -1) for name in names]).astype(float)


class Inherited(NamedTuple):
    names: list[str]  # of the latents that come from the fit
    weights: Array  # of its draws
    effective: float  # draws
    matched: bool  # whether the weights give the fit's means
    mcse: float  # of those, in sds
    bias: float  # likewise; or if they are not matched, that of the draws' level
    spread: float  # the share of their sds that the draws' level may be off by


def inherited(result: Any, draws: Mapping[str, Array], names: list[str]) -> Inherited:
    values, estimates = _table(draws, names), group(result, "estimates")
    count, sd = len(values), np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), np.inf)
    scaled = (values - values.mean(axis=0)) / sd
    batches = [own.mean(axis=0) for own in np.array_split(scaled, BATCHES)]
    effective = min(count, len(batches) / (np.var(batches, axis=0, ddof=1).mean() + TINY))
    known = [
        estimates[own].values.reshape(4, -1) for own in map(stored_name, names) if own in estimates
    ]
    mean, _, mcse, bias = np.hstack([np.zeros((4, 0)), *known])
    errors = [
        np.sqrt(np.mean((own / sd) ** 2)) if len(known) == len(names) else 0.0
        for own in (mcse, bias)
    ]
    levelled = bool(group(result, "increments").sizes["direction"])
    if len(known) < len(names) or count < DRAWS_PER_MEAN * len(sd) or np.isnan(mean).any():
        bias = np.hypot(BIAS_SHARE * levelled, errors[1])
        return Inherited(names, np.ones(count), effective, False, 0.0, bias, 0.0)
    shift = count * (mean - values.mean(axis=0)) / sd
    weights = np.maximum(1 + np.linalg.lstsq(scaled.T, shift, FLAT)[0], 0.0)
    effective *= effective_size(weights) / count
    return Inherited(names, weights, effective, True, errors[0], errors[1], SPREAD_SHARE * levelled)


def relative_errors(given: Inherited, forecast: Mapping[str, Array], values: Array) -> Array:
    """Rows of the mcse and the bias of each column's mean, in its sds. `forecast` holds the
    scenario's own draws, and `values` has a row for each.
    """
    latents, values = _table(forecast, given.names), np.nan_to_num(values.astype(float))
    values = values - values.mean(axis=0)
    variance = values.var(axis=0)
    # Two that come from the same draw of the fit differ only by the scenario's new latents.
    order = np.lexsort(latents.T[:4])
    twins = (np.diff(latents[order], axis=0) == 0).all(axis=1)
    within = (np.diff(values[order], axis=0)[twins] ** 2).sum(axis=0) / max(2 * twins.sum(), 1)
    share, linear = (1 - within / (variance + TINY)).clip(0, 1), 0.0
    if given.matched:
        scaled = (latents - latents.mean(axis=0)) / (latents.std(axis=0) + TINY)
        line = scaled @ np.linalg.lstsq(scaled, values, FLAT)[0]
        linear = np.minimum(line.var(axis=0) / (variance + TINY), share)
    mcse = np.sqrt(linear * given.mcse**2 + (share - linear) / given.effective)
    moved = np.sqrt(linear if given.matched and given.bias < np.inf else share)
    moved = np.where(variance > 0, moved, 1.0)  # an event that no draw has met
    bias = np.where(moved > 0, given.bias, 0.0) * moved
    return np.array([mcse, np.hypot(bias, given.spread * np.sqrt(share - linear))])


def add_errors(result: Any, given: Inherited, forecast: Mapping[str, Array], goal: Any) -> None:
    """To the estimates, tail probabilities and quantiles of a scenario's result, in place."""

    def widen(table: Array, errors: Array) -> None:
        table[-2:] = np.hypot(table[-2:], errors.reshape(table[-2:].shape))

    for name in forecast:
        if (own := stored_name(name)) in group(result, "estimates"):
            table = result["estimates"][own].values
            sd = np.nan_to_num(table[1]).ravel()
            errors = relative_errors(given, forecast, _table(forecast, [name]))
            widen(table, np.where(sd > 0, errors, 0.0) * sd)
    for name, thresholds in goal.exceedance.items():
        table, values = result["exceedance"][stored_name(name)].values, _table(forecast, [name])
        variance = np.fmax(table[0] * (1 - table[0]), UNMET / given.effective)
        widen(table, relative_errors(given, forecast, values > thresholds) * np.sqrt(variance))
    for name, shares in goal.quantiles.items():
        table, values = result["quantiles"][stored_name(name)].values, _table(forecast, [name])
        sd = np.sqrt(shares * (1 - shares))
        ends = (shares + np.outer([-2, 2], sd / np.sqrt(given.effective))).clip(0, 1)
        slope = np.diff(np.nanquantile(values, ends), axis=0) / np.diff(ends, axis=0)
        widen(table, relative_errors(given, forecast, values > table[0]) * sd * slope)
