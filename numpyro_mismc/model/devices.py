"""How programs use each kind of device: its memory, and the rows that one call takes."""

import math
import os
from typing import NamedTuple

import jax

# Each process would otherwise take three quarters of a GPU's memory, and leave none for the third.
# Workers and isolated solvers inherit this, or come here before their first solve.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

MOST_ROWS = 1024  # in a chunk, or padding would be most of a small batch
READ_COST = 8  # of a chunk, for each byte of constants: a matrix then serves 64 rows or more


class Device(NamedTuple):
    cost: float  # of a chunk, in the units of `jaxprs`
    bytes: int  # of a chunk's largest array
    gradient_rows: int  # in a chunk, at most
    llvm: bool  # whether a program compiles sooner, and runs slower, if it is not optimised

    def rows(self, cost: float, largest: int, constants: int) -> int:
        """For solves of this cost and this largest array. Each chunk reads all the constants, so
        large ones call for large chunks.
        """
        by_cost = max(self.cost, READ_COST * constants) / cost
        rows = min(by_cost, max(self.bytes, constants) / largest, MOST_ROWS)
        return 2 ** int(math.log2(max(rows, 1)))


# A call takes a few milliseconds, against some 50 microseconds of overhead, and stays in cache.
# Gradients go by half of the chains, so that two cores share their moves.
CPU = Device(8e6, 2**21, 32, True)
# A solver with a loop takes milliseconds for one row, and hardly longer for as many as fill the
# device. Some 64 MB do that, whatever they cost.
ACCELERATOR = Device(math.inf, 2**26, 64, False)


def current_device() -> Device:
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR
