"""Parameters, priors, local maps, noise, the log-density and simulation."""
