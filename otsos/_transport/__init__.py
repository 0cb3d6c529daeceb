"""Entropic transport from covariates to atoms, and the cells that it cuts."""
