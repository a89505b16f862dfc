"""The two switches that the tutorials share."""

import os
from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.figure import Figure

QUICK = os.environ.get("MISMC_QUICK") == "1"
PICTURES = os.environ.get("MISMC_PICTURES") == "1"


def show(figure: Figure, name: str) -> None:
    """Display a figure, or with MISMC_PICTURES=1 save it as pictures/NAME.png."""
    if PICTURES:
        figure.savefig(Path(__file__).parent / "pictures" / f"{name}.png", dpi=80)
    elif not QUICK:
        plt.show()
    plt.close(figure)
