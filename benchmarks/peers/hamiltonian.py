"""Hamiltonian Monte Carlo: NumPyro's and nutpie's NUTS, and BlackJAX's ChEES and MAMS."""

import itertools
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import jax
import numpy as np
from numpyro.infer import NUTS, init_to_median

from .stopwatch import CORES, Steps, from_chains
from .target import Target

WARMUP, BLOCK = 500, 100  # steps of a NUTS chain
LARGEST_DENSE = 10_000  # latents; beyond, each copy of a dense mass takes gigabytes
NUTPIE_WARMUP = 400  # its default is as long or longer
NUTPIE_NUMBERS = 10**7  # latents x draws at most, since it sets their memory aside beforehand
NUTPIE_FEWEST = 5000  # draws that it may make even so
ENSEMBLE, ENSEMBLE_WARMUP, ENSEMBLE_BLOCK = 8, 300, 25  # ChEES' chains on each core, and steps
MAMS_WARMUP, MAMS_BLOCK = 6000, 1000  # integration steps of a chain


def _side_by_side(block: Any, states: list[Any], join: Any, warm_blocks: int) -> Steps:
    """Run a compiled block of steps again and again, from one state on each core."""
    kept = []
    with ThreadPoolExecutor(CORES) as pool:
        for number in itertools.count():
            ends = list(pool.map(lambda state: jax.block_until_ready(block(state)), states))
            states = [state for state, _ in ends]
            if number >= warm_blocks:
                kept.append(jax.tree.map(lambda *own: join(own), *(sites for _, sites in ends)))
            yield partial(from_chains, kept) if len(kept) > 1 else None


def _tuned_side_by_side(tune: Any, block: Any, join: Any) -> Steps:
    """The same, from the states that `tune` makes of a key on each core."""
    keys = jax.random.split(jax.random.key(0), CORES)
    tuning = jax.jit(tune).lower(keys[0]).compile()
    with ThreadPoolExecutor(CORES) as pool:
        carries = list(pool.map(lambda key: jax.block_until_ready(tuning(key)), keys))
    compiled = block.lower(carries[0]).compile()
    yield None
    yield from _side_by_side(compiled, carries, join, 0)


def numpyro_nuts(target: Target, dense: bool) -> Steps:
    """One chain on each core, compiled once for warm-up and sampling together."""
    if dense and target.size > LARGEST_DENSE:
        return
    kernel = NUTS(target.model, dense_mass=dense, init_strategy=init_to_median)
    keys = jax.random.split(jax.random.key(0), CORES)
    states = list(map(jax.jit(lambda key: kernel.init(key, WARMUP, None, target.data, {})), keys))
    constrain = kernel.postprocess_fn(target.data, {})

    def step(state: Any, _: None) -> Any:
        state = kernel.sample(state, target.data, {})
        sites = constrain(state.z)
        return state, {name: sites[name] for name in target.shares}

    block = jax.jit(lambda state: jax.lax.scan(step, state, length=BLOCK))
    yield from _side_by_side(block.lower(states[0]).compile(), states, np.stack, WARMUP // BLOCK)


def nutpie_nuts(target: Target, low_rank: bool) -> Steps:
    """One chain on each core, calling the compiled gradient as nutpie's JAX backend does."""
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    gradient, sites = jax.jit(jax.value_and_grad(target.log_density)), jax.jit(target.sites)
    start = jax.jit(target.start)
    chains: list[list[Any]] = []

    def log_density(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = gradient(z)
        return float(value), np.asarray(slope)

    def keep(chain: list[Any], z: np.ndarray) -> dict[str, np.ndarray]:
        if not chain:
            chains.append(chain)
        chain.append(sites(z.copy()))
        return {"unused": np.zeros(1)}

    def estimate() -> Any:
        length = min(map(len, chains))
        kept = [chain[NUTPIE_WARMUP:length] for chain in chains]
        return from_chains(
            [{n: np.array([[draw[n] for draw in own] for own in kept]) for n in target.shares}]
        )

    model = from_pyfunc(
        target.size,
        lambda: log_density,
        lambda *_: partial(keep, []),
        [np.dtype(float)],
        [(1,)],
        ["unused"],
        make_initial_point_fn=lambda seed: np.array(start(jax.random.key(seed % 2**32))),
    )
    sampler = nutpie.sample(
        model,
        draws=max(NUTPIE_NUMBERS // max(target.size, 100), NUTPIE_FEWEST),
        tune=NUTPIE_WARMUP,
        chains=CORES,
        seed=0,
        progress_bar=False,
        low_rank_modified_mass_matrix=low_rank,
        return_raw_trace=True,
        blocking=False,
    )
    try:
        reported = NUTPIE_WARMUP
        while True:
            with suppress(TimeoutError):
                sampler.wait(timeout=0.05)  # which raises what a chain has raised
                yield estimate  # from all its draws
                return
            length = min(map(len, chains)) if len(chains) == CORES else 0
            if length < NUTPIE_WARMUP:
                yield None
            elif length >= reported + BLOCK:
                reported = length
                sampler.pause()
                yield estimate
                sampler.resume()
    finally:
        with suppress(ValueError):  # it has ended
            sampler.cancel()


def chees(target: Target) -> Steps:
    """An ensemble on each core, with a diagonal mass that is learned across its chains."""
    import blackjax
    import optax

    warmup = blackjax.chees_adaptation(
        target.log_density,
        ENSEMBLE,
        mass_matrix_estimation="diagonal",
        adaptation_info_fn=lambda *_: None,
    )
    functions = {}  # those of the tuned kernel's arguments that are not arrays

    def tune(key: jax.Array) -> Any:
        first, second, third = jax.random.split(key, 3)
        starts = jax.vmap(target.start)(jax.random.split(first, ENSEMBLE))
        (states, tuned), _ = warmup.run(
            second, starts, 0.05, optax.adam(0.1, b1=0.0), ENSEMBLE_WARMUP, max_sampling_steps=10**6
        )
        functions.update({name: value for name, value in tuned.items() if callable(value)})
        return third, states, {name: tuned[name] for name in tuned.keys() - functions.keys()}

    def step(carry: Any, _: None) -> Any:
        key, states, tuned = carry
        keys = jax.random.split(key, ENSEMBLE + 1)
        kernel = blackjax.dhmc(target.log_density, **tuned, **functions)
        states = jax.vmap(kernel.step)(keys[1:], states)[0]
        return (keys[0], states, tuned), jax.vmap(target.sites)(states.position)

    def join(own: Any) -> np.ndarray:
        return np.concatenate(own, axis=1).swapaxes(0, 1)

    block = jax.jit(lambda carry: jax.lax.scan(step, carry, length=ENSEMBLE_BLOCK))
    yield from _tuned_side_by_side(tune, block, join)


def mams(target: Target, steps: int) -> Steps:
    """The adjusted microcanonical sampler, with this many steps in a trajectory on average.

    There is one chain on each core, whose step size and diagonal mass BlackJAX tunes.
    """
    import blackjax
    from blackjax.mcmc import adjusted_mclmc_dynamic as sampler

    kernel = sampler.build_kernel(sampler.make_random_trajectory_length_fn(True))

    def tune(key: jax.Array) -> Any:
        keys = jax.random.split(key, 4)
        first = sampler.init(target.start(keys[0]), target.log_density, keys[1])
        state, tuned, *_ = blackjax.adjusted_mclmc_find_L_and_step_size(
            *(kernel, target.log_density, MAMS_WARMUP // steps, first, keys[2], 0.9),
            frac_tune1=0.5,
            frac_tune2=0.5,
            num_windows=2,
            target_num_integration_steps=steps,
        )
        return keys[3], state, tuned

    def step(carry: Any, _: None) -> Any:
        (key, own), (state, tuned) = jax.random.split(carry[0]), carry[1:]
        settings = {"inverse_mass_matrix": tuned.inverse_mass_matrix}
        settings["integration_steps_params"] = (steps,)
        state = kernel(own, state, target.log_density, tuned.step_size, **settings)[0]
        return (key, state, tuned), target.sites(state.position)

    block = jax.jit(lambda carry: jax.lax.scan(step, carry, length=MAMS_BLOCK // steps))
    yield from _tuned_side_by_side(tune, block, np.stack)
