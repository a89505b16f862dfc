"""Solver work to the default `tol` on a black box, beside the peers that need no gradient.

The problem is an SIR model of the 1978 influenza outbreak in a boarding school (British Medical
Journal, 4 March 1978). A solve at level l counts as 2^l, and all of a call's solves are counted.
"""

import argparse
from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_mismc as mismc
from models.truths import FIELD_TRUTHS

from .field import TOL
from .isolation import limited
from .peers import PEERS
from .peers.gradient_free import nautilus
from .peers.stopwatch import Peer, timed
from .race import PATIENCE, best_level, off_by
from .study import Row, judged_fit, resumable

IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
PUPILS = 763
SEEDS = 5
RIVALS: dict[str, Peer] = {
    **{f"nautilus, {live} live": partial(nautilus, live=live) for live in (100, 300)},
    **{f"tinyDA, {setting}": peer for setting, peer in PEERS["tinyDA"].items()},
    "BlackJAX SMC": PEERS["BlackJAX SMC"]["random walk"],
}


def infected(rates: Any, level: int, xp: Any) -> Any:
    """Each day's count, by Runge-Kutta steps on the logs of the susceptible and the infected."""
    beta, gamma, step = rates[..., 0] / PUPILS, rates[..., 1], 2.0**-level

    def slope(logs: Any) -> Any:
        return xp.stack([-beta * xp.exp(logs[1]), beta * xp.exp(logs[0]) - gamma])

    logs, days = xp.stack([0 * beta + np.log(PUPILS - 1), 0 * beta]), []
    for _ in IN_BED:
        for _ in range(2**level):
            a = slope(logs)
            b = slope(logs + step / 2 * a)
            c = slope(logs + step / 2 * b)
            logs = logs + step / 6 * (a + 2 * b + 2 * c + slope(logs + step * c))
        days.append(xp.exp(logs[1]))
    return xp.stack(days, axis=-1)


def around(solver: Callable[..., Any]) -> tuple[Any, ...]:
    def model(y: np.ndarray) -> None:
        beta = numpyro.sample("beta", dist.TruncatedNormal(2, 1, low=0))
        gamma = numpyro.sample("gamma", dist.TruncatedNormal(0.4, 0.5, low=0))
        dispersion = numpyro.sample("phi_inv", dist.Exponential(5))
        numpyro.deterministic("R0", beta / gamma)
        mean = solver(jnp.stack([beta, gamma]), mismc.level("time"))
        numpyro.sample("y", dist.NegativeBinomial2(mean, 1 / dispersion), obs=y)

    return model, IN_BED


def ours(seed: int) -> Row:
    work = []

    def counted(rates: np.ndarray, level: int) -> np.ndarray:
        work.append(len(rates) * 2**level)
        with np.errstate(all="ignore"):
            return infected(rates, level, np)

    box = mismc.black_box(counted, len(IN_BED), batched=True)
    truth, read = FIELD_TRUTHS["influenza"](), partial(best_level, TOL)
    return judged_fit(around(box), truth, read, rng_key=seed) | {"work": sum(work)}


def theirs(rival: str, task: Row) -> Row:
    """Only the count matters, so the same solver runs in JAX."""
    arguments = around(partial(infected, xp=jnp))
    run = timed(RIVALS[rival], arguments, task["levels"], task["shares"], PATIENCE)
    return {"work": run["work"], "off by": off_by(run["means"], task, TOL)} if "work" in run else {}


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    fits = resumable("frugality", zip(range(SEEDS)), ours)
    task = min(fits["read"], key=lambda task: task["levels"]["time"])
    peers = resumable("frugality", zip(RIVALS), lambda name: limited(PATIENCE, theirs, name, task))
    print(fits[["work", "worst", "warnings"]], task["levels"], peers, sep="\n")
    print("Best peer / fit:", peers["work"].min() / fits["work"].median())
