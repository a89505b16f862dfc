"""The command line that the examples share."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpyro_mismc as mismc


def parser(description: str | None, name: str) -> argparse.ArgumentParser:
    result = argparse.ArgumentParser(prog=f"python -m models.{name}", description=description)
    result.add_argument("--tol", type=float, help="target RMSE, as a fraction of each posterior sd")
    result.add_argument("--seed", type=int, default=0)
    result.add_argument("--plot", type=Path, default=Path(f"{name}.png"), help="picture to save")
    return result


def run(
    options: argparse.Namespace,
    model: Callable[..., Any],
    *data: Any,
    tol: Any = None,
    show: list[str] | None = None,
    picture: Callable[[Any], Any],
    **settings: Any,
) -> Any:
    """Fit, print the summary and save the picture. `tol` applies unless --tol is given."""
    if not options.plot.parent.is_dir():
        raise SystemExit(f"error: the folder of --plot {options.plot} does not exist")
    try:
        tol = tol if options.tol is None else options.tol
        result = mismc.fit(model, *data, tol=tol, rng_key=options.seed, **settings)
    except mismc.MISMCError as error:
        raise SystemExit(f"error: {error}") from error
    table = mismc.summary(result, show and [*show, "log_evidence"])
    print(table.to_string(formatters={"mean": "{:.8g}".format}, float_format="{:.3g}".format))
    if "solves" in result:
        levels, counts, seconds = (
            result["solves"][n].values for n in ("level", "solves", "seconds")
        )
        for level, count, each in zip(levels, counts, seconds, strict=True):
            print(f"Level {', '.join(map(str, level))}: {count} solves of {each:.2g} s")
    picture(result).savefig(options.plot, dpi=130)
    print(f"Saved {options.plot}")
    return result
