"""Seconds to the same error: a cold `fit`, our own single level, and other libraries' samplers.

Each rival is told the level that suits it best, and has the same solver and cores. One that has
already lost to another is stopped. Rows are kept as they are measured, so the study resumes.
"""

import argparse
import importlib.util
import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .isolation import fresh, limited
from .own_fits import PATIENCE, cold_fits, default_fit, single_level_fit
from .peers import MODULES, PEERS
from .peers.gradients import counted, seconds_each
from .peers.stopwatch import CORES, timed
from .peers.tempering import GRADIENTS_PER_STAGE
from .problems import FIELD, LARGE, arguments, default_tol, truth
from .study import Row, resumable

GRACE = 5.0  # seconds past its limit, for a peer's imports and for the step that it is in
# For solvers that are too dear to fit without extrapolation: the level that the rivals get at the
# default `tol`, with no bias charged to it, and a coarse one at which their solves are counted.
DEAR = {
    "wellfield": ({"z1": 6, "z2": 5}, {"z1": 4, "z2": 4}),
    "seismic": ({"mesh": 8}, {"mesh": 4}),
}
WARM_UP = 5000  # gradients, about the fewest in which a peer warms up
BIAS_RATIO = 4  # from one of their levels to the next: both schemes are of second order
MANY = 40  # latents, from which a diagonal mass is tried first
MARKS = {"right": "", "projected": "~ ", "stopped": "> "}  # on a peer's time
WRONG = 6.0  # tols between a peer's means and ours: 4 standard errors of the difference


def off_by(means: Row, task: Row, tol: float) -> float:
    """The largest distance of a site's means from ours, in units of the error asked for."""
    return max(
        float(np.sqrt(np.mean(np.subtract(means[site], ours) ** 2)) / (tol * task["sd"][site]))
        for site, ours in task["means"].items()
    )


def _peer(name: str, peer: str, setting: str, task: Row, limit: float) -> Row:
    run = PEERS[peer][setting]
    importlib.import_module(MODULES[peer])
    return timed(run, arguments(name), task["levels"], task["shares"], limit)


def _solves(name: str, peer: str, setting: str, task: Row, *limits: float) -> Row:
    return counted(PEERS[peer][setting], arguments(name), DEAR[name][1], task["shares"], *limits)


def _seconds_each(name: str, levels: Row, gradient: bool) -> Row:
    return {"seconds": seconds_each(arguments(name), levels, gradient)}


def dear_levels(name: str, factor: float) -> Row:
    """At this factor on `tol`. They are rounded down, which favours the rivals."""
    steps = int(-math.log(factor, BIAS_RATIO))
    return {direction: level + steps for direction, level in DEAR[name][0].items()}


def marked(run: Row) -> str:
    return "~ " * bool(run["projected"]) + f"{run['seconds']:.3g}"


class Race:
    """One problem at one error."""

    def __init__(self, name: str, factor: float, patience: float, lead: float) -> None:
        self.name, self.factor, self.patience, self.lead = name, factor, patience, lead
        self.tol = factor * default_tol(name)
        self.best = math.inf  # seconds, of the peers that have finished
        self.ours = self._kept("fit", self._ours)
        self.task: Row = self.ours.get("task", {})

    def _kept(self, rival: str, measure: Any) -> Row:
        return resumable("race", [(self.name, self.tol, rival)], lambda *_: measure()).iloc[0]

    def _ours(self) -> Row:
        fresh(truth, self.name)  # so that one which is kept is made outside the fit's time limit
        row, fits = cold_fits(default_fit, self.patience, self.name, self.tol)
        tasks = [fit["read"] for fit in fits if "read" in fit]
        # The peers get the cheapest level that any of the fits found.
        task: Any = min(tasks, key=lambda t: sum(t["levels"].values()), default={})
        if task and self.name in DEAR:
            levels = dear_levels(self.name, self.factor)
            task |= {"levels": levels, "shares": dict.fromkeys(task["sd"], self.tol)}
        elif task.get("extrapolated"):  # the rivals' levels are the model's own
            plain = partial(default_fit, extrapolate=False)
            task = limited(2 * PATIENCE, plain, self.patience, self.name, self.tol, 0).get("read")
        return row | {"task": task or {}}

    def _single_level(self) -> Row:
        """A dear level is charged one solve for each state of a run on the coarse one."""
        if self.name not in DEAR:
            return cold_fits(single_level_fit, self.patience, self.name, self.task)[0]
        coarse = self.task | {"levels": DEAR[self.name][1]}
        run = limited(2 * PATIENCE, single_level_fit, self.patience, self.name, coarse, 0, True)
        states = run.get("read", math.inf)
        seconds = run["seconds"] + states * self._each("solve") / CORES
        return {"seconds": seconds, "projected": True, "states": states}

    def _each(self, kind: str) -> float:
        """Seconds of one "solve" or "gradient" at the rivals' level."""
        args = self.name, self.task["levels"], kind == "gradient"
        return self._kept(kind, partial(fresh, _seconds_each, *args))["seconds"]

    def _counted(self, peer: str, setting: str) -> Row:
        each = self._each("gradient")
        args = self.name, peer, setting, self.task, self.patience, self.best / each
        run = limited(2 * self.patience, _solves, *args)
        if "solves" not in run:  # it does not apply, or it hung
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
        too_slow = self.name in DEAR and self._each("gradient") * WARM_UP > PATIENCE
        measure, runs = self._counted if too_slow else self._timed, []
        for setting in list(PEERS[peer])[:: -1 if self.task["latents"] > MANY else 1]:
            run = self._kept(f"{peer}, {setting}", partial(measure, peer, setting))
            if run.get("outcome") in ("right", "projected"):
                self.best = min(self.best, run["seconds"])
            runs += [run] * ("outcome" in run)
        if too_slow and peer == "BlackJAX SMC":  # whose count is slow even to begin
            least = self._each("gradient") * GRADIENTS_PER_STAGE / CORES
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
            smc = self._kept("smc", self._single_level)
            row |= {"smc": marked(smc), "smc / fit": smc["seconds"] / ours["seconds"]}
        if peers := {peer: self.peer(peer) for peer in rivals if peer in PEERS}:
            best, entry = min(peers.values(), key=lambda own: (own[0], own[1].startswith(">")))
            row |= {peer: entry for peer, (_, entry) in peers.items()}
            row |= {"best peer": entry, "best peer / fit": best / ours["seconds"]}
        if self.name in DEAR:
            row["fit, in solves"] = ours["seconds"] / self._each("solve")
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
