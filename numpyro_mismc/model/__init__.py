"""From a NumPyro model to its prior, log likelihood and quantities at one level.

The model is traced once at each level, into a pure function of one flat vector z of unconstrained
coordinates. `Problem` holds all levels, and evaluates batches of z in compiled programs.
"""
