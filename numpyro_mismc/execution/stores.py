"""Make sure that each store of solves belongs to the solver that names it."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Level
from ..errors import OptionError
from ..model.given import solve_call
from ..model.problem import Problem
from ..solvers.store import Kind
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


def _shapes(kind: Kind) -> str:
    inputs, outputs = (own.shapes[0] if own.names is None else own.shapes for own in kind[1:])
    return f"inputs of the shape {inputs} and outputs of the shape {outputs}"


def unused_stores(problem: Problem, unemulated: str) -> Iterator[str]:
    """A sentence for each store whose earlier solves have taught this fit nothing."""
    calls = problem.at(problem.start).program.calls
    for path, call in {call.box.store: call for call in calls if call.box.store}.items():
        store, own = problem.model.ledger.memory.store(path), call.source.kind
        if store.taught or not (kinds := store.earlier_kinds()):
            continue
        if unemulated:
            why = f"only an emulator learns from them, and none was used, as {unemulated}"
        elif all(
            kind.inputs.size != own.inputs.size or kind.outputs.size != own.outputs.size
            for kind in kinds
        ):
            why = f"they have {_shapes(kinds[-1])}, and the solver now has {_shapes(own)}"
        elif any(store is believed for believed, _ in problem.model.ledger.memory.believed):
            why = "they differ in an input that this model holds fixed"
        else:
            why = "none worked at the levels that the emulator learned"
        yield f"The earlier solves in {path} were not used: {why}."
