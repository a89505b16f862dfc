"""Other libraries' samplers, each really run on a model at one level until it meets an error.

A peer is a generator: see `stopwatch.py`. It imports its library itself, so that one which is not
installed costs only its own column.
"""

from functools import partial

from .gradient_free import nautilus, nested_slices, tinyda
from .hamiltonian import chees, mams, numpyro_nuts, nutpie_nuts
from .stopwatch import Peer
from .tempering import blackjax_smc

# Each library with the settings that are tried. The fastest counts, and stops those after it.
PEERS: dict[str, dict[str, Peer]] = {
    "NUTS": {
        "dense": partial(numpyro_nuts, dense=True),
        "diagonal": partial(numpyro_nuts, dense=False),
    },
    "nutpie": {
        "low rank": partial(nutpie_nuts, low_rank=True),
        "diagonal": partial(nutpie_nuts, low_rank=False),
    },
    "ChEES": {"diagonal": chees},
    "BlackJAX SMC": {
        "Hamiltonian": partial(blackjax_smc, gradients=True),
        "random walk": partial(blackjax_smc, gradients=False),
    },
    "nautilus": {"300 live": partial(nautilus, live=300)},
    "tinyDA": {"one level": partial(tinyda, coarser=0), "two levels": partial(tinyda, coarser=1)},
    "MAMS": {f"{steps} steps": partial(mams, steps=steps) for steps in (2, 10)},
    "nested slices": {"500 live": nested_slices},
}
MODULES = {
    "NUTS": "numpyro",
    "nutpie": "nutpie",
    "ChEES": "blackjax",
    "BlackJAX SMC": "blackjax",
    "nautilus": "nautilus",
    "tinyDA": "tinyDA",
    "MAMS": "blackjax",
    "nested slices": "blackjax",
}
