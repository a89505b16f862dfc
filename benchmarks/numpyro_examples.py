"""Is each of NumPyro's examples right, or refused with a remedy that works?

The site "a" of each is compared with NUTS, whose error is taken from its effective sample size.
"""

import argparse
from functools import partial
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS, init_to_median, init_to_value

import numpyro_mismc as mismc

from .numpyro_models import REMEDIED, RUNS
from .study import Row, judged_fit, resumable

MODELS: dict[str, Any] = {own.__name__: own for own in (*RUNS, *REMEDIED)}
LIMIT, WARM_UP, DRAWS, ACCEPTANCE = 150.0, 1000, 4000, 0.95  # seconds of a fit; and NUTS's settings
# NUTS misses the funnel's neck, and from the prior it sticks in a false mode of the ODE.
EXACT = {"funnel": {"a": (0.0, 0.0)}}
STARTS = {"ode": {"a": np.array([0.8, 0.05, 0.9, 0.04]), "first": np.array([20.0, 8.0])}}


def by_nuts(name: str, model: Any) -> dict[str, tuple[float, float]]:
    with jax.enable_x64(True):
        start = partial(init_to_value, values=STARTS[name]) if name in STARTS else init_to_median
        options = {"init_strategy": start(), "dense_mass": name in STARTS}
        kernel = NUTS(model, target_accept_prob=ACCEPTANCE, **options)
        (run := MCMC(kernel, num_warmup=WARM_UP, num_samples=DRAWS, progress_bar=False)).run(
            jax.random.key(0)
        )
        draws = np.asarray(run.get_samples()["a"])
    errors = draws.std(axis=0) / np.sqrt(numpyro.diagnostics.effective_sample_size(draws[None]))
    means = np.ndenumerate(draws.mean(axis=0))
    return {"a" + str(list(at)) * bool(at): (float(mean), float(errors[at])) for at, mean in means}


def one(name: str) -> Row:
    model, refusal = MODELS[name], ""
    if model in REMEDIED:
        try:
            mismc.fit(model, False, progress_bar=False)
        except mismc.MISMCError as error:
            refusal = str(error)
        model = partial(model, True)
    try:
        return judged_fit((model,), EXACT.get(name) or by_nuts(name, model), max_time=LIMIT) | {
            "refusal": refusal
        }
    except mismc.MISMCError as error:
        return {"refusal": str(error)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=list(MODELS), default=list(MODELS))
    table = resumable("numpyro-examples", zip(parser.parse_args().cases), one)
    print(table[["case", "seconds", "worst", "warnings", "refusal"]].to_string())
