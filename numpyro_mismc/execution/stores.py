"""Make sure that each store of solves belongs to the solver that names it."""

import numpy as np

from ..arrays import Level
from ..errors import OptionError
from ..model.given import solve_call
from .repeatability import afresh
from .runner import Runner, Task


def refuse_shared_stores(runner: Runner) -> None:
    boxes = [call.box for call in runner.problem.at(runner.problem.start).program.calls]
    owners = {box.store: box for box in boxes}
    for box in boxes:
        if box.store and box.function is not (owner := owners[box.store]).function:
            raise OptionError(
                f"Black boxes {box.name!r} and {owner.name!r} have the same `store`. Give each "
                "solver a file of its own, or wrap one solver once and call it twice."
            )


def confirm_stores(runner: Runner, level: Level) -> None:
    """Solve the newest stored point again; at the start level, which is cheap, the oldest too."""
    problem, tasks = runner.problem, {}
    memory = problem.model.ledger.memory
    for number, call in enumerate(problem.at(level).program.calls):
        for store, kind in set(memory.stores(call.source)) - memory.believed:
            for oldest in {False, level == problem.start}:
                for row in store.worked(kind, 1, oldest)[0]:
                    arguments = solve_call, level, number, np.array([row])
                    tasks[store, kind, row.tobytes()] = Task(afresh, arguments)
    with memory.afresh() as solved:
        runner.gather(list(tasks.values()))
    for source, solve in solved:
        memory.add(source, [solve])
