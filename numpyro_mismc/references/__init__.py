"""Where particles start: a mixture, a Laplace fit, or Markov chains on the start level."""
