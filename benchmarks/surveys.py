"""What the survey and the checks of tails cost healthy fits, and whether they raise false alarms.

Each fit is cold, and is timed by the processor. The problems are those of `field`, or generated.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any
from unittest.mock import patch

from numpyro_mismc.planning.surveying import Surveys
from numpyro_mismc.results import checks

from .generator import generate
from .isolation import limited
from .problems import arguments, default_tol
from .study import Row, judged_fit, resumable

LIMIT = 600.0  # seconds


def one(name: str) -> Row:
    totals = Counter[str]()

    def timed(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*given: Any) -> Any:
            began, found = time.process_time(), function(*given)
            found = found if isinstance(found, tuple) else list(found)
            totals["added"] += time.process_time() - began  # type: ignore[assignment]
            totals["replaced"] += isinstance(found, tuple) and found[0] is not given[1][0]
            return found

        call.__name__ = function.__name__
        return call

    truth: dict[str, tuple[float, float]] = {}
    if name.isdigit():
        given = ((generated := generate(int(name))).model,)
        truth = {site: (value, 0.0) for site, value in generated.truth().items()}
    else:
        given = arguments(name)  # type: ignore[assignment]
    every = [timed(own) if own is checks.lost_mass else own for own in checks.CHECKS]
    with ExitStack() as stack:
        stack.enter_context(patch.object(Surveys, "check", timed(Surveys.check)))
        stack.enter_context(
            patch.multiple(checks, CHECKS=every, missing_moments=timed(checks.missing_moments))
        )
        began = time.process_time()
        row = judged_fit(given, truth, tol=default_tol(name))
    return row | {"seconds": time.process_time() - began, **totals}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="+", help="names of problems, or the generator's seeds")
    options = parser.parse_args()
    table = resumable("surveys", zip(options.cases), partial(limited, LIMIT, one))
    table["slowed by"] = table["added"] / (table["seconds"] - table["added"])
    print(
        table[
            ["case", "seconds", "added", "slowed by", "replaced", "worst", "warnings"]
        ].to_string()
    )
