"""Stochastic simulators, and solvers too rough to learn, against independent truths."""

import argparse
from typing import Any

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats
from scipy.special import logsumexp, softmax

import numpyro_mismc as mismc

from .black_boxes import box_named, truth
from .study import Row, judged_fit, resumable

Truth = dict[str, tuple[float, float]]
PEOPLE, FIRST_CASES, WEEKS, DAYS = 2000, 20, 6, 5  # a "week" has five steps
CASES, NOISE = np.array([80.0, 190.0, 395.0, 450.0, 340.0, 215.0]), 20.0
PRIOR_MEAN, PRIOR_SD = np.log([0.45, 0.2]), 0.3  # of the logs of the two rates
MOST_SOLVES = 20_000
# A grid is run only in the window that holds the posterior. One that is not told where that is has
# the same spacing over the prior, and so the same answer for more work.
WINDOW, PRIOR_WIDTH = ((-0.2, 0.5), (-0.25, 0.6)), 6.0
GRIDS = [(side, replicates) for side in (8, 11, 15) for replicates in (64, 256, 1024)]


def epidemics(x: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """The weekly numbers ill in `count` chain-binomial epidemics, along a last axis."""
    infection, recovery = np.exp(PRIOR_MEAN + PRIOR_SD * x).T[..., None]
    ill = np.full((*x.shape[:-1], count), FIRST_CASES)
    well, weekly = PEOPLE - ill, []
    for _ in range(WEEKS * DAYS):
        new = rng.binomial(well, -np.expm1(-infection * ill / PEOPLE))
        well, ill = well - new, ill + new - rng.binomial(ill, -np.expm1(-recovery))
        weekly.append(ill)
    return np.stack(weekly[DAYS - 1 :: DAYS], axis=-1)


def mean_epidemic(x: np.ndarray, level: int, *, seed: int) -> np.ndarray:
    return epidemics(x, 2**level, np.random.default_rng(seed)).mean(axis=0)


def epidemic(with_level: bool) -> None:
    x = numpyro.sample("x", dist.Normal().expand([2]))
    solver = mismc.black_box(mean_epidemic, WEEKS, stochastic=True, on_error="raise")
    ill = solver(x, mismc.level("replicates", cost_rate=1) if with_level else 0)
    numpyro.sample("y", dist.Normal(ill, NOISE), obs=CASES)


def _log_likelihood(ill: np.ndarray) -> np.ndarray:
    return stats.norm.logpdf(CASES, ill, NOISE).sum(axis=-1)


def by_a_grid(side: int, replicates: int, seed: int) -> np.ndarray:
    """The means and log evidence of the mean epidemic, on a grid that is told where the mass is."""
    axes = [np.linspace(*ends, side) for ends in WINDOW]
    x, rng = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2), np.random.default_rng(seed)
    logs = np.array([_log_likelihood(epidemics(own, replicates, rng).mean(axis=0)) for own in x])
    logs += stats.norm.logpdf(x).sum(axis=1) + np.log(np.prod([own[1] - own[0] for own in axes]))
    return np.append(softmax(logs) @ x, logsumexp(logs))


def _with_errors(runs: Any) -> Truth:
    pairs = zip(np.mean(runs, axis=0), stats.sem(runs), strict=True)
    return dict(zip(("x[0]", "x[1]", "log_evidence"), pairs, strict=False))


def by_a_chain(chains: int = 64, moves: int = 3000, particles: int = 16) -> Truth:
    """Pseudo-marginal Metropolis, with the likelihood averaged over some epidemics."""
    rng = np.random.default_rng(0)

    def height(x: np.ndarray) -> np.ndarray:
        return logsumexp(_log_likelihood(epidemics(x, particles, rng)), axis=1) - (x**2).sum(1) / 2

    x, total = np.zeros((2, chains, 2))
    here = height(x)
    for move in range(moves):
        there = height(new := x + 0.2 * rng.standard_normal(x.shape))
        taken = np.log(rng.random(chains)) < there - here
        x, here = np.where(taken[:, None], new, x), np.where(taken, there, here)
        total += x * (move >= moves // 10)
    return _with_errors(total / (moves - moves // 10))


def true_answer(name: str) -> Truth:
    work = {
        "replicates": lambda: _with_errors([by_a_grid(20, 2000, own) for own in range(4)]),
        "single": by_a_chain,
    }
    return resumable("noisy-truths", [(name,)], lambda _: {"truth": work[name]()})["truth"][0]


def _work(result: Any) -> Row:
    """Solves, and single epidemics."""
    solves = result["solves"]
    runs = int(solves["solves"] @ 2 ** solves["level"].sum("direction"))
    errors = mismc.summary(result).eval("(mcse**2 + bias**2) ** 0.5").iloc[[0, 1, -1]].tolist()
    return {"solves": int(solves["solves"].sum()), "runs": runs, "errors": errors}


def fitted(name: str, seed: int) -> Row:
    arguments: tuple[Any, ...] = epidemic, name == "replicates"
    if name == "stat5":
        box = box_named(name)
        arguments, right = (box.pinned(box.wrapped()),), truth(box)["truth"]
    else:
        right = true_answer(name)
    options: Any = {"tol": 0.1, "rng_key": seed, "max_solves": MOST_SOLVES, "draws": 0}
    row = judged_fit(arguments, right, _work, **options)
    return {key: row[key] for key in ("worst", "warnings", "seconds")} | row["read"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=["replicates", "single", "stat5"])
    names = parser.parse_args().cases
    print(resumable("noisy", [(name, seed) for name in names for seed in range(3)], fitted))
    if "replicates" in names:
        right = np.array([*true_answer("replicates").values()])[:, 0]
        for side, replicates in GRIDS:
            runs = [by_a_grid(side, replicates, seed) for seed in range(12)]
            errors, told = np.sqrt(np.mean((runs - right) ** 2, axis=0)), side**2 * replicates
            blind = np.prod(PRIOR_WIDTH * (side - 1) / np.ptp(WINDOW, axis=1) + 1) * replicates
            print(f"{told:,} runs in the window, or {blind:,.0f} over the prior:", errors.round(4))
