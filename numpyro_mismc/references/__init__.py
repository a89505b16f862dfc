"""Where particles start: a linear field's Gaussian, a fitted mixture, Markov chains, or the prior.

The paper tempers every island from the prior, but any sequence of targets that ends at the coupled
one will do. So the posterior is found once, as a `population`, and islands are weighted from there.
The rest of the library sees one protocol, `base.Reference`. To add a kind, subclass that in a file
of its own, and list it here. They are tried in this order.
"""

from .base import Reference
from .chains.reference import MarkovChains
from .linear import LinearField
from .mixtures.reference import FittedMixture
from .prior import Prior

REFERENCES: list[type[Reference]] = [LinearField, FittedMixture, MarkovChains, Prior]
