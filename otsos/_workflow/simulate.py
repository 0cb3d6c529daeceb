"""Simulated data sets, as in the paper's simulation study."""

import dataclasses
import functools

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray
from numpy.typing import ArrayLike

from otsos._checks import as_choice, as_count, as_directions, as_number
from otsos._geometry.sphere import sample_uniform
from otsos._keys import as_key
from otsos._model.local import LOCAL_MAPS
from otsos._model.logdensity import build_logdensity
from otsos._model.noise import NOISE_LAWS
from otsos._model.params import Params
from otsos._model.regression import mean_directions
from otsos._model.simulation import sample_prior, sample_responses
from otsos._transport.cost import assign_cells

# Uniform points that stand in for the continuous source measure. They do not depend on n, so
# one key gives the same true map at every sample size.
_SOURCE_SIZE = 20_000


@dataclasses.dataclass(frozen=True, repr=False)
class Simulation:
    """Simulated pairs, and the truth behind them.

    Attributes
    ----------
    x, y
        Covariates and responses.
    mean, cells
        The true mean direction and cell of each covariate.
    params
        The true parameters, as NumPy arrays.
    local
        The kind of local map.
    """

    x: Float[np.ndarray, "n d"]
    y: Float[np.ndarray, "n d"]
    mean: Float[np.ndarray, "n d"]
    cells: Int[np.ndarray, " n"]
    params: Params
    local: str

    def predict(self, x: ArrayLike) -> Float[np.ndarray, "m d"]:
        """The true mean directions at new covariates."""
        with jax.enable_x64():
            return np.array(
                _truth_at(self.params, as_directions("x", x, self.x.shape[1]), self.local)[0]
            )

    def __repr__(self) -> str:
        (n, dim), k = self.x.shape, len(self.params.atoms)
        return f"Simulation(n={n}, k={k}, local={self.local!r}, dim={dim})"


@functools.partial(jax.jit, static_argnames="local")
def _truth_at(
    params: Params, x: Float[Array, "n d"], local: str
) -> tuple[Float[Array, "n d"], Int[Array, " n"]]:
    cells = assign_cells(x, params.atoms, params.potentials)
    return mean_directions(LOCAL_MAPS[local], params, x, cells), cells


@functools.partial(jax.jit, static_argnums=range(2, 7))
def _draw_truth(
    rng_key: PRNGKeyArray, omega: float, k: int, dim: int, local: str, noise: str, local_noise: bool
) -> Params:
    source = sample_uniform(jax.random.fold_in(rng_key, 0), (_SOURCE_SIZE, dim))
    model = build_logdensity(source, source, local=local, noise=noise, omega=omega)
    return sample_prior(jax.random.fold_in(rng_key, 1), model, k, local_noise=local_noise)


@functools.partial(jax.jit, static_argnums=range(2, 5))
def _draw_pairs(
    rng_key: PRNGKeyArray, params: Params, n: int, local: str, noise: str
) -> tuple[Array, ...]:
    x = sample_uniform(jax.random.fold_in(rng_key, 2), (n, params.atoms.shape[1]))
    model = build_logdensity(x, x, local=local, noise=noise)
    return (
        x,
        sample_responses(jax.random.fold_in(rng_key, 3), model, params),
        *_truth_at(params, x, local),
    )


def simulate(
    key: int | PRNGKeyArray,
    n: int = 1000,
    k: int = 5,
    kappa: float = 100.0,
    local: str = "rotation",
    dim: int = 3,
    omega: float = 0.01,
    *,
    noise: str = "vmf",
    local_noise: bool = False,
) -> Simulation:
    """Simulate pairs as the paper does.

    Covariates and atoms are uniform, weights are Dirichlet(1/2), and maps and the noise's shape
    come from their default priors. Transport is solved on 20,000 further uniform points, so one
    key gives the same true map whatever `n` and `kappa` are.

    Parameters
    ----------
    key
        A seed or a JAX key.
    n, k
        Numbers of pairs and of cells.
    kappa
        Concentration of the noise.
    local, omega, noise, local_noise
        As in `fit`.
    dim
        Number of coordinates: 2 for the circle, 3 for the ordinary sphere.
    """
    n, k, dim = as_count("n", n), as_count("k", k), as_count("dim", dim, minimum=2)
    kappa, omega = as_number("kappa", kappa, allow_low=True), as_number("omega", omega)
    local, noise = as_choice("local", local, LOCAL_MAPS), as_choice("noise", noise, NOISE_LAWS)
    with jax.enable_x64():
        rng_key = as_key(key)
        params = jax.device_get(
            _draw_truth(rng_key, omega, k, dim, local, noise, bool(local_noise))
        )
        params = params._replace(kappa=np.asarray(kappa))
        x, y, mean, cells = map(np.array, _draw_pairs(rng_key, params, n, local, noise))
    return Simulation(x, y, mean, cells, params, local)
