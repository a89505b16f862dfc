"""Seconds to the same error: a cold `fit`, our own single level, and other libraries' samplers.

Each rival is told the level that suits it best, and has the same solver and cores. One that has
already lost to another is stopped. Rows are kept as they are measured, so the study resumes.
"""

import argparse
import importlib.util
import itertools
import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import numpyro_mismc as mismc

from .isolation import fresh, limited
from .peers import MODULES, PEERS
from .peers.gradients import counted, seconds_each
from .peers.stopwatch import CORES, timed
from .peers.tempering import GRADIENTS_PER_STAGE
from .problems import FIELD, LARGE, arguments, default_tol, truth
from .projection import stopping_past
from .study import Row, judged_fit, resumable

PATIENCE = 600.0  # seconds, after which a run is stopped and its time projected
GRACE = 5.0  # seconds past its limit, for a peer's imports and for the step that it is in
SHORT = 20.0  # seconds, under which our time is the median of three seeds
# For solvers that are too dear to fit without extrapolation: the level that the rivals get, with no
# bias charged to it, and a coarse one at which the peers' solves are counted.
DEAR = {
    "wellfield": ({"z1": 6, "z2": 5}, {"z1": 4, "z2": 4}),
    "seismic": ({"mesh": 8}, {"mesh": 4}),
}
MANY = 40  # latents, from which a diagonal mass is tried first
MARKS = {"right": "", "projected": "~ ", "stopped": "> "}  # on a peer's time
WRONG = 6.0  # tols between a peer's means and ours: 4 standard errors of the difference


def best_level(tol: float, result: Any) -> Row:
    """The level with the least cost / (tol^2 - bias^2), and the mcse that this leaves each site.

    The bias is the sum of the fit's increments beyond the level. An array's are known only in size:
    those are cleared of their noise, and the directions are added in quadrature.
    """
    table, estimates = result["increments"], result["estimates"]
    sites = list(map(str, estimates.data_vars))
    sd = np.array([np.sqrt((estimates[s].sel(stat="sd") ** 2).mean()) for s in sites])
    mean, mcse = (table[name].sel(quantity=sites).values / sd for name in ("mean", "mcse"))
    scalar = np.array([estimates[s].ndim == 1 for s in sites])
    mean = np.sign(mean) * np.sqrt(np.maximum(mean**2 - mcse**2, 0))
    depth = table["level"].values - table["start"].values
    work, options = (table["cost"] * table["particles"]).values, []
    for steps in itertools.product(range(depth.max(initial=0) + 1), repeat=depth.shape[1]):
        tails = np.zeros((len(steps), len(sites)))
        for axis, step in enumerate(steps):
            tails[axis] = mean[(depth[:, axis] > step) & (depth[:, axis] == depth.sum(1))].sum(0)
        left = tol**2 - np.where(scalar, tails.sum(0) ** 2, (tails**2).sum(0))
        if left.min() > 0:
            options.append((2 ** (steps @ table["cost_rate"].values) / left.min(), steps, left))
    draws = getattr(result, "posterior", {})  # a fit that was stopped may have none
    _, steps, left = min(options, key=lambda option: option[0])
    levels = (table["start"].values + steps).astype(int).tolist()
    return {
        "levels": dict(zip(table["direction"].values.tolist(), levels, strict=True)),
        "shares": dict(zip(sites, left**0.5, strict=True)),
        "sd": dict(zip(sites, sd, strict=True)),
        "means": {site: estimates[site].sel(stat="mean").values.tolist() for site in sites},
        "extrapolated": bool(table["extrapolation"].any()),
        "increments' work": float(work[depth.any(axis=1)].sum() / work.sum()),
        "latents": sum(site[0, 0].size for site in draws.values()),
    }


def off_by(means: Row, task: Row, tol: float) -> float:
    """The largest distance of a site's means from ours, in units of the error asked for."""
    return max(
        float(np.sqrt(np.mean(np.subtract(means[site], ours) ** 2)) / (tol * task["sd"][site]))
        for site, ours in task["means"].items()
    )


def _patient_fit(patience: float, *args: Any, **options: Any) -> Row:
    row: Row = {}
    with stopping_past(patience) as forecast:
        row = judged_fit(*args, **options, progress_bar=True)
    return row | {
        "seconds": forecast.seconds or row["seconds"],
        "projected": bool(forecast.seconds),
    }


def _fit(patience: float, name: str, tol: float, seed: int, **method: Any) -> Row:
    options = {"tol": tol, "rng_key": seed, "method": mismc.RMISMC(**method)}
    return _patient_fit(patience, arguments(name), truth(name), partial(best_level, tol), **options)


def _single_level(patience: float, name: str, task: Row, seed: int) -> Row:
    tol = {site: share * task["sd"][site] for site, share in task["shares"].items()}
    method = mismc.SMC(level=task["levels"])
    return _patient_fit(patience, arguments(name), {}, tol=tol, method=method, rng_key=seed)


def _peer(name: str, peer: str, setting: str, task: Row, limit: float) -> Row:
    run = PEERS[peer][setting]
    importlib.import_module(MODULES[peer])
    return timed(run, arguments(name), task["levels"], task["shares"], limit)


def _solves(name: str, peer: str, setting: str, task: Row, *limits: float) -> Row:
    return counted(PEERS[peer][setting], arguments(name), DEAR[name][1], task["shares"], *limits)


def _seconds_each(name: str, gradient: bool) -> Row:
    return {"seconds": seconds_each(arguments(name), DEAR[name][0], gradient)}


def cold_fits(function: Any, *args: Any) -> tuple[Row, list[Row]]:
    """Their median time with how each went, and the fits."""
    fits = [limited(2 * PATIENCE, function, *args, 0)]
    if fits[0]["seconds"] < SHORT:
        fits += [limited(2 * PATIENCE, function, *args, seed) for seed in (1, 2)]
    each = [[fit.get(key) for key in ("seconds", "worst", "rms", "warnings")] for fit in fits]
    seconds = float(np.median([fit["seconds"] for fit in fits]))
    return {"seconds": seconds, "projected": fits[0].get("projected"), "each": each}, fits


def marked(run: Row) -> str:
    return "~ " * bool(run["projected"]) + f"{run['seconds']:.3g}"


class Race:
    """One problem at one error."""

    def __init__(self, name: str, factor: float, patience: float, lead: float) -> None:
        self.name, self.patience, self.lead = name, patience, lead
        self.tol = factor * default_tol(name)
        self.best = math.inf  # seconds, of the peers that have finished
        self.ours = self._kept("fit", self._ours)
        self.task: Row = self.ours.get("task", {})
        if not self.task and factor < 1:  # stopped before any answer, so no bias is charged
            default = Race(name, 1.0, PATIENCE, lead).task
            self.task = default | {"shares": dict.fromkeys(default["sd"], self.tol)}

    def _kept(self, rival: str, measure: Any) -> Row:
        return resumable("race", [(self.name, self.tol, rival)], lambda *_: measure()).iloc[0]

    def _ours(self) -> Row:
        fresh(truth, self.name)  # so that one which is kept is made outside the fit's time limit
        row, fits = cold_fits(_fit, self.patience, self.name, self.tol)
        tasks = [fit["read"] for fit in fits if "read" in fit]
        # The peers get the cheapest level that any of the fits found.
        task: Any = min(tasks, key=lambda t: sum(t["levels"].values()), default={})
        if task and self.name in DEAR:
            task |= {"levels": DEAR[self.name][0], "shares": dict.fromkeys(task["sd"], self.tol)}
        elif task.get("extrapolated"):  # the rivals' levels are the model's own
            plain = partial(_fit, extrapolate=False)
            task = limited(2 * PATIENCE, plain, self.patience, self.name, self.tol, 0).get("read")
        return row | {"task": task or {}}

    def single_level(self) -> Row:
        args = self.patience, self.name, self.task
        return self._kept("smc", lambda: cold_fits(_single_level, *args)[0])

    def _gradient(self) -> float:
        return self._kept("gradient", partial(fresh, _seconds_each, self.name, True))["seconds"]

    def _counted(self, peer: str, setting: str) -> Row:
        each = self._gradient()
        args = self.name, peer, setting, self.task, self.patience, self.best / each
        run = limited(2 * self.patience, _solves, *args)
        if not run:
            return {}
        outcome = "stopped" if run["at least"] else "projected"
        return {"seconds": each * run["solves"], "outcome": outcome, "solves": run["solves"]}

    def _timed(self, peer: str, setting: str) -> Row:
        limit = min(self.best, self.patience, self.lead * self.ours["seconds"])
        run = limited(limit + GRACE, _peer, self.name, peer, setting, self.task, limit)
        if "means" not in run:
            outcome = "projected" if run["seconds"] < limit else "stopped"  # if it ran out of draws
            applies = run.get("stopped at", limit)
            return {"seconds": min(run["seconds"], limit), "outcome": outcome} if applies else {}
        error = off_by(run["means"], self.task, self.tol)
        outcome = "wrong" if error > WRONG else "right"
        return {"seconds": run["seconds"], "outcome": outcome, "off by": error}

    def peer(self, peer: str) -> tuple[float, str]:
        """Its time at its best setting, which is infinite if it has none, and its entry."""
        if importlib.util.find_spec(MODULES[peer]) is None:
            return math.inf, "not installed"
        measure, runs = self._counted if self.name in DEAR else self._timed, []
        for setting in list(PEERS[peer])[:: -1 if self.task["latents"] > MANY else 1]:
            run = self._kept(f"{peer}, {setting}", partial(measure, peer, setting))
            if run.get("outcome") in ("right", "projected"):
                self.best = min(self.best, run["seconds"])
            runs += [run] * ("outcome" in run)
        if self.name in DEAR and peer == "BlackJAX SMC":  # whose count is slow even to begin
            least = self._gradient() * GRADIENTS_PER_STAGE / CORES
            runs = [{**run, "seconds": max(run["seconds"], least)} for run in runs]
        sound = [(run["seconds"], MARKS[run["outcome"]]) for run in runs if run["outcome"] in MARKS]
        if not sound:
            return math.inf, "wrong" * bool(runs)
        seconds, mark = min(sound)
        return seconds, f"{mark}{seconds:.3g}"

    def row(self, rivals: list[str]) -> Row:
        row: Row = {"fit": marked(ours := self.ours)}
        if not self.task:
            return row
        row["level"] = ", ".join(map(str, self.task["levels"].values()))
        if "smc" in rivals and self.task["levels"]:
            smc = self.single_level()
            row |= {"smc": marked(smc), "smc / fit": smc["seconds"] / ours["seconds"]}
        if peers := {peer: self.peer(peer) for peer in rivals if peer in PEERS}:
            best, entry = min(peers.values(), key=lambda own: (own[0], own[1].startswith(">")))
            row |= {peer: entry for peer, (_, entry) in peers.items()}
            row |= {"best peer": entry, "best peer / fit": best / ours["seconds"]}
        if self.name in DEAR:
            each = self._kept("solve", partial(fresh, _seconds_each, self.name, False))["seconds"]
            row["fit, in solves"] = ours["seconds"] / each
        return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    everyone = ["smc", *PEERS]
    parser.add_argument("--cases", nargs="+", default=FIELD + LARGE)
    parser.add_argument(
        "--rivals", nargs="*", choices=everyone, default=everyone, help="in this order"
    )
    parser.add_argument("--factors", nargs="+", type=float, default=[1.0, 0.1], help="on `tol`")
    parser.add_argument("--patience", type=float, default=PATIENCE, help="seconds for any one run")
    parser.add_argument("--lead", type=float, default=math.inf, help="for a peer, over our time")
    given = parser.parse_args()
    for factor in given.factors:
        races = (Race(name, factor, given.patience, given.lead) for name in given.cases)
        rows = {race.name: race.row(given.rivals) for race in races}
        table = pd.DataFrame.from_dict(rows, orient="index")
        print(f"At {factor} x tol", table.to_string(float_format="{:.3g}".format), sep="\n")
        print("Geometric means", np.exp(np.log(table.filter(like="/")).mean()), sep="\n")
