"""Problems whose solver is a black box, and their truths from true solves alone."""

import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats
from scipy.special import logsumexp, softmax

import numpyro_mismc as mismc
from models import battery, influenza, kepler

from .problems import predators, sounding, stat5
from .problems.darcy import DARCY, DARCY25, Aquifer
from .study import Row

FITTED_DRAWS, DRAWS_PER_NUMBER = 20_000, 60  # that shape a proposal, and for each of its parameters
MOST_COMPONENTS, FREEDOM = 32, 12  # of that mixture of Student's t


class Box(NamedTuple):
    model: Callable[[Callable[..., Any]], None]  # of the solver
    solver: Callable[[Any, int], Any]  # at one point and level
    outputs: int | tuple[int, ...]
    level: dict[str, int]  # where the level is fixed
    # For a solver outside JAX, the solves for its truth. Its latents must be unconstrained.
    truth_solves: int = 0
    truth_tol: float = 0.005  # for one in JAX

    def wrapped(self, seconds: Counter[int] | None = None) -> Any:
        """As a black box. `seconds` gets its time at each level, less any first compilation."""
        compiled, warm = jax.jit(self.solver, static_argnums=1), set()

        def solve(x: np.ndarray, level: int) -> Any:
            function = self.solver if self.truth_solves else compiled
            with jax.enable_x64(True):
                if level not in warm and not self.truth_solves:
                    function(x, level).block_until_ready()
                    warm.add(level)
                began = time.perf_counter()
                try:
                    return np.asarray(function(x, level))
                finally:
                    if seconds is not None:
                        seconds[level] += time.perf_counter() - began  # type: ignore[assignment]

        return mismc.black_box(solve, self.outputs)

    def pinned(self, solver: Callable[..., Any]) -> Callable[[], None]:
        return mismc.at_level(partial(self.model, solver), **self.level)


def reflections(x: Any, level: int) -> Any:
    """Echoes from a source at x, heard by five receivers that lie nearly on one line."""
    receivers = np.column_stack([np.linspace(-2, 2, 5), [0.0, 0.03, 0.0, -0.03, 0.02]])
    return jnp.sqrt(((x - receivers) ** 2).sum(axis=1) + 0.25)


def two_modes(solver: Callable[..., Any]) -> None:
    """The source may be on either side of the line, and the two modes are 40 sds apart."""
    x = numpyro.sample("x", dist.Normal(np.array([0.0, 0.3]), 1.0))
    ranges = np.array([2.76, 1.93, 1.36, 1.43, 2.06])
    numpyro.sample("y", dist.Normal(solver(x, 0), 0.08), obs=ranges)


def _aquifer(aquifer: Aquifer) -> Box:
    y = aquifer.simulated()

    def model(solver: Callable[..., Any]) -> None:
        heads = solver(aquifer.latents(), mismc.level("mesh", start=aquifer.start))
        numpyro.sample("y", dist.Normal(heads, aquifer.noise), obs=y)

    def heads(xi: Any, level: int) -> Any:
        return aquifer.solve(xi, 2**level, 2**level)[0]

    return Box(model, heads, len(y), {"mesh": 4}, truth_tol=0.01)


BOXES: dict[str, Callable[[], Box]] = {
    "influenza": lambda: Box(
        partial(influenza.model, influenza.IN_BED), influenza.solve, 14, {"time": 1}
    ),
    "two_modes": lambda: Box(two_modes, reflections, 5, {}),
    "battery": lambda: Box(
        partial(battery.model, battery.VOLTS), battery.voltage, 32, {"mesh": 1}, 6000
    ),
    "predators": lambda: Box(
        partial(predators.model, predators.simulated()),
        predators.solve,
        (predators.YEARS, 2),
        {"time": 2},
    ),
    "kepler": lambda: Box(
        partial(kepler.model, kepler.TRANSITS["day"].to_numpy()),
        kepler.transit_times,
        len(kepler.TRANSITS),
        {"step": 2},
        10_000,
    ),
    "darcy25": lambda: _aquifer(DARCY25),
    "darcy": lambda: _aquifer(DARCY),
    "sounding": lambda: Box(
        partial(sounding.model, sounding.simulated()),
        sounding.solve,
        len(sounding.NOISE),
        {"layers": 7},
        truth_tol=0.01,
    ),
    "stat5": lambda: Box(
        partial(stat5.model, stat5.READINGS),
        stat5.solve,
        stat5.READINGS.shape,
        {"time": 5},
        0,
        0.02,
    ),
}


def box_named(name: str) -> Box:
    return BOXES[name]()


def _proposal(draws: np.ndarray) -> list[tuple[float, Any]]:
    from sklearn.mixture import GaussianMixture

    size, scale = draws.shape[1], draws.std(axis=0)
    count = int(np.clip(len(draws) // (DRAWS_PER_NUMBER * size), 1, MOST_COMPONENTS))
    fit = GaussianMixture(count, reg_covar=1e-9, random_state=0).fit(draws / scale)
    parts = zip(fit.weights_, fit.means_, fit.covariances_, strict=True)
    return [
        (w, stats.multivariate_t(m * scale, c * np.outer(scale, scale), FREEDOM))
        for w, m, c in parts
    ]


def _by_importance(box: Box) -> Row:
    """A fit shapes the proposal, whose density is known. Only true solves enter the weights."""
    model, rng = box.pinned(box.wrapped()), np.random.default_rng(0)
    with numpyro.validation_enabled(False):  # a solve may fail
        sites = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace()
    latents = {
        n: s["value"] for n, s in sites.items() if s["type"] == "sample" and not s["is_observed"]
    }
    result = mismc.fit(model, rng_key=10**6, draws=FITTED_DRAWS, progress_bar=False)
    drawn = mismc.posterior_samples(result)
    parts = _proposal(np.column_stack([drawn[name] for name in latents]))
    counts = rng.multinomial(box.truth_solves, [weight for weight, _ in parts])
    x = np.vstack([law.rvs(n, rng) for n, (_, law) in zip(counts, parts, strict=True) if n])
    columns = np.split(x, np.cumsum([value.size for value in latents.values()])[:-1], axis=1)
    values = {
        n: c.reshape(-1, *v.shape) for (n, v), c in zip(latents.items(), columns, strict=True)
    }
    with jax.enable_x64(True), numpyro.validation_enabled(False):
        joint = jax.vmap(lambda own: numpyro.infer.util.log_density(model, (), {}, own)[0])(values)
    logs = np.nan_to_num(np.asarray(joint), nan=-np.inf)
    logs -= logsumexp([np.log(weight) + law.logpdf(x) for weight, law in parts], axis=0)
    weights = softmax(logs)
    means = weights @ x
    errors = np.sqrt(weights**2 @ (x - means) ** 2)
    names = mismc.summary(result, list(latents)).index
    evidence = logsumexp(logs) - np.log(len(x)), np.sqrt(weights @ weights - 1 / len(x))
    return dict(zip(names, zip(means, errors, strict=True), strict=True)) | {
        "log_evidence": evidence
    }


def truth(box: Box) -> Row:
    """At the fixed level, with standard errors. A JAX solver is fitted as such."""
    if box.truth_solves:
        return {"truth": _by_importance(box)}
    model = box.pinned(box.solver)
    rough = mismc.summary(mismc.fit(model, draws=0, progress_bar=False))["sd"]
    sd = np.sqrt((rough**2).groupby(lambda row: row.partition("[")[0]).mean())
    tol = {**(box.truth_tol * sd[sd > 0]).to_dict(), "log_evidence": box.truth_tol}
    table = mismc.summary(mismc.fit(model, tol=tol, draws=0, rng_key=10**6, progress_bar=False))
    return {"truth": {row: (own["mean"], own["mcse"]) for row, own in table.iterrows()}}
