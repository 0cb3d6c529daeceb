"""The regression that a set of parameters describes: mean directions and response densities."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from otsos._model.local import LocalMap
from otsos._model.noise import NoiseLaw
from otsos._model.params import Params, cell_noise, has_local_noise


def mean_directions(
    local: LocalMap, params: Params, x: Float[Array, "n d"], cells: Int[Array, "*#batch n"]
) -> Float[Array, "*batch n d"]:
    """Where the map of each point's cell sends it."""
    return local.apply(params.maps[cells], x)


def point_noise(
    params: Params, cells: Int[Array, "*batch"]
) -> tuple[Float[Array, "*#batch"], Float[Array, "*#batch s"]]:
    """Kappa and shape in the given cells, without their axes if noise is shared."""
    kappa, shape = cell_noise(params)
    return (kappa[cells], shape[cells]) if has_local_noise(params) else (kappa, shape)


def log_response_density(
    noise: NoiseLaw,
    params: Params,
    y: Float[Array, "*#batch d"],
    mean: Float[Array, "*#batch d"],
    cells: Int[Array, "*#batch"],
    frame: Float[Array, "d d"],
) -> Float[Array, "*batch"]:
    """Log-density of each response around its mean, under its cell's noise."""
    # The normaliser can be costly, so it is computed for each cell and not for each point.
    peak = noise.log_peak(*cell_noise(params), y.shape[-1])
    peak = jnp.asarray(peak)[cells] if has_local_noise(params) else peak
    return peak + noise.log_kernel(y, mean, *point_noise(params, cells), frame)
