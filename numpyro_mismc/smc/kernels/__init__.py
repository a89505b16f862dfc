"""Markov kernels, one in each file. To add one, subclass `base.Kernel` and list it in KERNELS.

HMC is not listed: it runs only in chains, where "auto" chooses it.
"""

from ...options import resolve
from .base import Kernel
from .langevin import Langevin
from .nuts import NUTS
from .pcn import PCN
from .random_walk import RWM

KERNELS: dict[str, type[Kernel]] = {kind.name: kind for kind in (RWM, NUTS, PCN, Langevin)}


def resolve_kernel(value: object) -> Kernel | None:
    """The kernel asked for, or None for "auto"."""
    auto = isinstance(value, str) and value == "auto"
    return None if auto else resolve("kernel", value, KERNELS, "auto")
