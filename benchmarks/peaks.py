"""Narrow peaks and many modes: is every seed right, and how long does nautilus take?"""

import argparse
import itertools
import time
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro import handlers

from models.support.peaks import CROWDED, NARROW

from .isolation import limited
from .peers.few_solves import EFFECTIVE
from .study import Row, judged_fit, resumable

CASES, LIMIT, LIVE = NARROW | CROWDED, 200.0, 1000  # the seconds of one run; nautilus' live points
PERIODIC = {"phases": np.arange(4)}  # which nautilus is told of
WIDEST, HALVINGS = 100.0, 50  # of the search for a mixture's quantile


def ours(name: str, seed: int) -> Row:
    model, truth = CASES[name]()
    return judged_fit((model,), truth, rng_key=seed, max_time=LIMIT)


def quantile(law: Any, u: jax.Array) -> jax.Array:
    law = getattr(law, "base_dist", law)
    if isinstance(law, dist.Dirichlet):  # a flat one, by breaking a stick
        rest = jnp.cumprod(jnp.append(1.0, u ** (1 / jnp.arange(len(u), 0, -1))))
        return rest - jnp.append(rest[1:], 0.0)
    if not isinstance(law, dist.MixtureSameFamily):
        return law.icdf(u)

    def halve(k: int, x: jax.Array) -> jax.Array:
        return x + jnp.sign(u - law.cdf(x)) * WIDEST * 0.5**k

    return jax.lax.fori_loop(1, HALVINGS, halve, 0 * u)


def theirs(name: str) -> Row:
    """With the prior's own quantiles, as its users write it, and one network, which is quickest."""
    import nautilus

    numpyro.enable_x64()
    numpyro.enable_validation(False)
    (model, truth), began = CASES[name](), time.perf_counter()
    sites = handlers.trace(handlers.seed(model, 0)).get_trace()
    laws = {name: site["fn"] for name, site in sites.items() if not site["is_observed"]}
    sizes = [sites[n]["value"].size - isinstance(law, dist.Dirichlet) for n, law in laws.items()]

    def log_likelihood(u: jax.Array) -> jax.Array:
        parts = zip(laws.items(), jnp.split(u, np.cumsum(sizes)[:-1]), strict=True)
        values = {n: quantile(law, own).reshape(sites[n]["value"].shape) for (n, law), own in parts}
        logs = numpyro.infer.util.compute_log_probs(model, (), {}, values)[0]
        return jnp.asarray(sum(log for n, log in logs.items() if n not in laws))

    batched = jax.jit(jax.vmap(log_likelihood))
    options = {"n_live": LIVE, "n_networks": 1, "periodic": PERIODIC.get(name), "seed": 0}
    sampler = nautilus.Sampler(
        lambda u: u, lambda u: np.array(batched(u)), sum(sizes), vectorized=True, **options
    )
    sampler.run(n_eff=EFFECTIVE)
    error = sampler.log_z - truth["log_evidence"][0]
    return {"seconds": time.perf_counter() - began, "error of log evidence": error}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["seeds", "race"])
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    parser.add_argument("--seeds", type=int, default=20)
    given = parser.parse_args()
    if given.study == "seeds":
        table = resumable("peaks", itertools.product(given.cases, range(given.seeds)), ours)
        table = table.assign(right=table["worst"] < 4, warned=table["warnings"].map(bool))
        totals = {"right": "sum", "warned": "sum", "worst": "max", "seconds": "median"}
        print(table.groupby(table["case"].str[0]).agg(totals))
    else:
        cold = resumable(
            "peaks-cold", zip(given.cases, itertools.repeat(0)), partial(limited, LIMIT, ours)
        )
        peer = resumable("peaks-nautilus", zip(given.cases), partial(limited, LIMIT, theirs))
        print(peer.assign(ours=cold["seconds"], worst=np.round(cold["worst"], 1)))
