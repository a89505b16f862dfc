"""From a NumPyro model to its prior, log likelihood and quantities at one level."""
