"""Markov kernels on `Params`, as BlackJAX sampling algorithms.

Each takes a log-density from `otsos.build_logdensity` and leaves its posterior invariant. They
share one `State`, so any sequence of them is a sampler. See docs/jax.md.
"""

from otsos._mcmc.algorithms import (
    Info,
    State,
    atom_walk,
    boundary_walk,
    dirichlet_weights,
    gauss_newton_maps,
    joint_drift,
    lie_maps,
    noise_walk,
    reseed,
)

__all__ = [
    "Info",
    "State",
    "atom_walk",
    "boundary_walk",
    "dirichlet_weights",
    "gauss_newton_maps",
    "joint_drift",
    "lie_maps",
    "noise_walk",
    "reseed",
]
