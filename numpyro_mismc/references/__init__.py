"""Where particles start: the prior, a fitted mixture, or Markov chains on the start level.

The paper tempers every island from the prior, but any sequence of targets that ends at the coupled
one will do. So the posterior is found once, and islands are weighted from there. The rest of the
library sees one protocol: `IslandSampler.sample` turns requests for islands into their sums.
"""
