"""Learn a solver's outputs as a function of its inputs, and say how sure that is.

This folder is arrays in and arrays out: it knows nothing of models, samplers or the pilot.
`regression.py` is the function and `training.py` fits it. `box.py` adds one for each level's error.
`linear.py` takes their place where the inputs are very many.
"""
