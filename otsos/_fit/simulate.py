"""Simulated data sets, as in the paper's simulation study.

Points are handled in blocks of one size, so that nothing is compiled for any particular n.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray, UInt32
from numpy.typing import ArrayLike

from otsos._backend.compile import tuned_jit
from otsos._backend.keys import key_words, keys_of, new_seeds
from otsos._checks import as_choice, as_count, as_directions, as_number
from otsos._geometry.sphere import patch_radius, unit
from otsos._model.local import LOCAL_MAPS
from otsos._model.noise import NOISE_LAWS
from otsos._model.params import Params
from otsos._model.partitions import PARTITIONS
from otsos._model.partitions.base import Draw
from otsos._model.partitions.laws import PAPER_OMEGA
from otsos._model.prior import Prior
from otsos._posterior.thinning import evenly
from otsos._transport.cost import host_costs, lowest
from otsos._transport.newton import annealed_newton

# Uniform points that stand in for the continuous source measure. They do not depend on n, so
# one key gives the same true map at every sample size.
_SOURCE_SIZE = 20_000
_BLOCK = 2048  # Points handled at once.


@dataclasses.dataclass(frozen=True, repr=False)
class Simulation:
    """Simulated pairs, and the truth behind them.

    Attributes
    ----------
    x, y
        Covariates and responses.
    mean, cells
        The true mean direction of each covariate, and the cell in which it has the largest share.
    params
        The true parameters, as NumPy arrays.
    local, partition, omega, noise
        The kinds of local map and of partition, the entropic regularisation, and the noise law.
    """

    x: Float[np.ndarray, "n d"]
    y: Float[np.ndarray, "n d"]
    mean: Float[np.ndarray, "n d"]
    cells: Int[np.ndarray, " n"]
    params: Params
    local: str
    partition: str = "hard"
    omega: float = PAPER_OMEGA
    noise: str = "vmf"

    def predict(self, x: ArrayLike) -> Float[np.ndarray, "m d"]:
        """The true mean directions at new covariates."""
        x, truth = as_directions("x", x, self.x.shape[1]), Draw(self.params, np.asarray(self.omega))
        return _truth_at(truth, x, self.partition, self.local, self.noise)[0]

    def __repr__(self) -> str:
        (n, dim), k = self.x.shape, len(self.params.atoms)
        return f"Simulation(n={n}, k={k}, local={self.local!r}, dim={dim})"


def _locate(
    truth: Draw, x: Float[Array, "n d"], partition: str, local: str, noise: str
) -> tuple[Array, Array]:
    law = truth.components(PARTITIONS[partition], LOCAL_MAPS[local], x)
    return law.mean(NOISE_LAWS[noise]), lowest(truth.scores(x))[1]


def _in_blocks(x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "block row d"]:
    return np.pad(x, ((0, -len(x) % _BLOCK), (0, 0)), "edge").reshape(-1, _BLOCK, x.shape[1])


def _truth_at(
    truth: Draw, x: Float[np.ndarray, "n d"], partition: str, local: str, noise: str
) -> tuple[Float[np.ndarray, "n d"], Int[np.ndarray, " n"]]:
    locate = tuned_jit(_locate, "partition", "local", "noise", brief=True)
    with jax.enable_x64():
        found = [locate(truth, block, partition, local, noise) for block in _in_blocks(x)]
    mean, cells = (np.concatenate(parts)[: len(x)] for parts in zip(*found, strict=True))
    return mean, cells.astype(int)


def _solve(
    costs: Float[Array, "k n"], weights: Float[Array, " k"], omega: float
) -> Float[Array, " k"]:
    return annealed_newton(costs, weights, omega, None, 1e-5 / _SOURCE_SIZE)[0]


def _find_potentials(
    costs: Float[np.ndarray, "k n"], weights: Float[np.ndarray, " k"], omega: float
) -> Float[np.ndarray, " k"]:
    if len(weights) == 1:
        return np.zeros(1)
    potentials = np.asarray(tuned_jit(_solve, brief=True)(costs, weights, omega))
    scores = costs - potentials[:, None]
    kernel = np.exp((scores.min(axis=0) - scores) / omega)
    # A sharp problem cannot split a point between cells, so each cell may be one point out.
    errors = np.abs((kernel / kernel.sum(axis=0)).mean(axis=1) - weights)
    if not errors.sum() < len(weights) / _SOURCE_SIZE:
        raise ValueError(f"transport could not be solved at omega={omega:g}; pass a larger omega")
    return potentials - potentials.mean()


def _from_normal(normals: Float[Array, "k e e"], local: str) -> Float[Array, "k e e"]:
    return LOCAL_MAPS[local].from_normal(normals)


def _draw_truth(
    rng: np.random.Generator,
    k: int,
    kappa: float,
    local: str,
    dim: int,
    omega: float,
    noise: str,
    local_noise: bool,
    x: Float[np.ndarray, "n d"] | None,
) -> Params:
    prior, num_shape = Prior(), NOISE_LAWS[noise].num_shape(dim)
    weights = rng.dirichlet(np.full(k, prior.concentration))
    atoms = unit(rng.normal(size=(k, dim)))
    source = unit(rng.normal(size=(_SOURCE_SIZE, dim)))
    costs = host_costs(source if x is None else x[evenly(len(x), _SOURCE_SIZE)], atoms)
    normals = rng.normal(size=(k, *LOCAL_MAPS[local].shape(dim)))
    return Params(
        atoms=atoms,
        log_weights=np.log(weights),
        potentials=_find_potentials(costs, weights, omega),
        maps=np.array(tuned_jit(_from_normal, "local", brief=True)(normals, local)),
        kappa=np.asarray(kappa),
        noise_shape=rng.normal(size=num_shape),
        noise_offsets=rng.normal(0, prior.noise_spread, (k, (1 + num_shape) * local_noise)),
        active=np.ones(k, bool),
    )


def _respond(
    seed: UInt32[Array, " 2"],
    truth: Draw,
    x: Float[Array, "n d"],
    partition: str,
    local: str,
    noise: str,
) -> Float[Array, "n d"]:
    law = truth.components(PARTITIONS[partition], LOCAL_MAPS[local], x)
    return law.sample(keys_of(seed), NOISE_LAWS[noise], jnp.eye(x.shape[1], dtype=x.dtype), None)


def simulate(
    key: int | PRNGKeyArray,
    n: int = 1000,
    k: int = 5,
    kappa: float = 100.0,
    local: str = "rotation",
    dim: int = 3,
    omega: float | None = None,
    *,
    partition: str = "hard",
    noise: str = "vmf",
    local_noise: bool = False,
    x: ArrayLike | None = None,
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
    partition, local, noise, local_noise
        As in `fit`.
    omega
        The entropic regularisation: by default 0.01 for hard cells, and 0.25 for soft ones.
    dim
        Number of coordinates: 2 for the circle, 3 for the ordinary sphere.
    x
        Your own covariates, in place of `n` uniform ones of `dim` coordinates. Transport is then
        solved on them, as in `fit`, and the default omega shrinks with their radius.
    """
    n, k, dim = as_count("n", n), as_count("k", k), as_count("dim", dim, minimum=2)
    partition = as_choice("partition", partition, PARTITIONS)
    x = None if x is None else as_directions("x", x)
    radius, dim = (1, dim) if x is None else (float(patch_radius(x)) or 1, x.shape[1])
    omega = PARTITIONS[partition].usual_omega * radius if omega is None else omega
    kappa, omega = as_number("kappa", kappa, allow_low=True), as_number("omega", omega)
    local, noise = as_choice("local", local, LOCAL_MAPS), as_choice("noise", noise, NOISE_LAWS)
    truth_rng, x_rng, y_rng = np.random.default_rng(key_words(key)).spawn(3)
    with jax.enable_x64():
        params = _draw_truth(truth_rng, k, kappa, local, dim, omega, noise, bool(local_noise), x)
        x = unit(x_rng.normal(size=(n, dim))) if x is None else x
        truth = Draw(params, np.asarray(omega))
        mean, cells = _truth_at(truth, x, partition, local, noise)
        blocks = _in_blocks(x)
        seeded = zip(new_seeds(y_rng, len(blocks)), blocks, strict=True)
        respond = tuned_jit(_respond, "partition", "local", "noise", brief=True)
        y = [respond(seed, truth, block, partition, local, noise) for seed, block in seeded]
    model = params, local, partition, omega, noise
    return Simulation(x, np.concatenate(y)[: len(x)], mean, cells, *model)
