"""The paper's two ways to put a new covariate in a cell."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from otsos._checks import as_choice
from otsos._posterior.predict.ensemble import compiled, pad
from otsos._posterior.predict.evaluator import Inputs
from otsos._posterior.records import Draws, Fit
from otsos._posterior.thinning import chunks, count_draws, take
from otsos._transport.sinkhorn import Transport, sinkhorn

# A batch of solves waits for its slowest, and should keep its costs in the processor's cache.
_MAX_BATCH = 8
_BATCH_COSTS = 2**18
# Lower than any cost can make up for, so that a cell of weight zero starts with no points.
_UNUSED_POTENTIAL = -10.0


def potentials_for(
    fit: Fit, inputs: Inputs, assignment: str, kept: Int[np.ndarray, " draw"] | None = None
) -> Float[np.ndarray, "draw k"]:
    """The potentials that cut the cells for `inputs`, for the `kept` draws or else for all.

    The scaling form's largest share is the stored potentials' Laguerre cell. The augmented form
    solves each draw's transport again, from the fitted and the new covariates together.
    """
    as_choice("assignment", assignment, ("scaling", "augmented"))
    kept = np.arange(count_draws(fit)) if kept is None else kept
    total, k = len(kept), fit.draws.weights.shape[-1]
    potentials = fit.draws.potentials.reshape(-1, k)[kept]
    if assignment == "scaling" or k == 1 or fit._known_cells is not None:
        return potentials
    if "effects" in fit._extras:
        raise ValueError('assignment="augmented" cannot go with features, which tilt the shares')
    with jax.enable_x64():
        source = jax.device_put(np.concatenate([fit.x, inputs.x]).T)
    batch = int(np.clip(_BATCH_COSTS // (source.shape[1] * k), 1, _MAX_BATCH))
    failures = 0
    for part in chunks(total, batch):
        indices = np.arange(part.start, part.stop)
        places = pad(kept[indices], batch)
        solution = _solve(source, take(fit.draws, places), fit.omega.ravel()[places])
        solved = np.asarray(solution.converged)[: len(indices)]
        potentials[indices[solved]] = np.asarray(solution.potentials)[: len(indices)][solved]
        failures += int((~solved).sum())
    if failures:
        warnings.warn(
            f"the augmented transport problem was not solved for {failures} of {total} draws, "
            'which keep their fitted cells; use assignment="scaling", or fit with a larger omega',
            RuntimeWarning,
            stacklevel=3,
        )
    return potentials


@compiled
def _solve(x_columns: Float[Array, "d n"], draws: Draws, omega: Float[Array, " draw"]) -> Transport:
    start = jnp.where(draws.active, draws.potentials, _UNUSED_POTENTIAL)
    solve = jax.vmap(sinkhorn, (None, 0, 0, 0, 0))
    return solve(x_columns.T, draws.atoms, draws.weights, omega, start)
