"""One sweep of each sampler, and the one loop that runs and adapts them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from otsos._mcmc.drift import drift_atoms
from otsos._mcmc.maps import update_maps
from otsos._mcmc.noise import update_noise
from otsos._mcmc.visit import visit_cells
from otsos._model.logdensity import LogDensity
from otsos._model.params import Params
from otsos._transport.cost import cell_scores, cost_matrix, lowest

BUFFER = 32  # Draws that one call can return; fewer leave the rest unused, and compile nothing.
MAX_RESEEDS = 3  # In a sweep, on average.
_SETTLING_SWEEPS = 20

Rates = dict[str, Float[Array, ""]]


class Tuning(NamedTuple):
    """How warm-up adapts one move's step size."""

    initial: float
    target: float  # Acceptance rate.
    largest: float


class Sampler(NamedTuple):
    """A sweep, and the tuning of those of its moves that have a step size."""

    sweep: Callable[..., tuple[Params, Rates, Array]]
    moves: tuple[str, ...]
    tunings: dict[str, Tuning]


class Chain(NamedTuple):
    """All that a chain needs to go on. Sweep t uses the key folded with t."""

    params: Params
    log_steps: dict[str, Float[Array, ""]]
    key: UInt32[Array, " 2"]
    num_sweeps: Int[Array, ""]


class Record(NamedTuple):
    """One draw, with averages over the sweeps since the last."""

    params: Params
    log_likelihood: Float[Array, ""]
    acceptance: Rates
    failed_solves: Float[Array, ""]


def cells_of(params: Params, model: LogDensity) -> Int[Array, " n"]:
    """Each covariate's cell."""
    return lowest(
        cell_scores(cost_matrix(model.x, params.atoms), params.potentials, params.active)
    )[1]


def _fast_sweep(
    keys: Array, params: Params, model: LogDensity, steps: Rates, settling: Array
) -> tuple[Params, Rates, Array]:
    share = min(MAX_RESEEDS / len(params.atoms), 1.0)
    params, accepted = visit_cells(keys[0], params, model, steps["boundaries"], reseed_share=share)
    params, drifted = drift_atoms(keys[3], params, model, steps["drift"])
    cells = cells_of(params, model)
    params, noise = update_noise(keys[1], params, model, cells, steps["noise"])
    params, maps = update_maps(keys[2], params, model, cells, settling)
    rates = {"boundaries": accepted.weighted_walks, "reseed": accepted.reseeds}
    rates |= {"drift": drifted, "maps": maps, "noise": noise}
    return params, rates, jnp.zeros_like(noise)


def _paper_sweep(
    keys: Array, params: Params, model: LogDensity, steps: Rates, settling: Array
) -> tuple[Params, Rates, Array]:
    # BlackJAX takes over a second to import, and only this sampler needs it.
    from otsos._mcmc.paper import update_maps_lie, update_partition

    targets = jnp.arange(len(params.atoms) + 1)
    params, accepted, failed = update_partition(
        keys[0], params, model, targets, steps["atoms"], steps["weights"]
    )
    cells = cells_of(params, model)
    params, noise = update_noise(keys[1], params, model, cells, steps["noise"])
    params, maps = update_maps_lie(keys[2], params, model, cells, steps["maps"])
    atoms = jnp.mean(accepted[:-1], where=params.active)
    return params, {"atoms": atoms, "weights": accepted[-1], "maps": maps, "noise": noise}, failed


_NOISE = Tuning(2.0, 0.3, 1e3)
SAMPLERS = {
    "auto": Sampler(
        _fast_sweep,
        ("boundaries", "reseed", "drift", "maps", "noise"),
        {"boundaries": Tuning(3.0, 0.3, 1e6), "drift": Tuning(0.1, 0.3, 1.0), "noise": _NOISE},
    ),
    "sinkhorn": Sampler(
        _paper_sweep,
        ("atoms", "weights", "maps", "noise"),
        {
            "atoms": Tuning(0.05, 0.3, 10.0),
            "weights": Tuning(0.02, 0.25, 10.0),
            "maps": Tuning(1.0, 0.3, 10.0),
            "noise": _NOISE,
        },
    ),
}


def advance(
    chain: Chain, model: LogDensity, num_draws: Array, thin: Array, adapt: Array, sampler: str
) -> tuple[Chain, Record]:
    """Run `num_draws` times `thin` sweeps, and record each `thin`-th in a buffer."""
    sweep, names, tunings = SAMPLERS[sampler]
    key = jax.random.wrap_key_data(chain.key, impl="threefry2x32")
    zero = jnp.zeros_like(chain.params.kappa)

    def step(_: Array, carry: tuple[Chain, Rates, Rates, Array]) -> tuple:
        chain, totals, counts, failed_total = carry
        keys = jax.random.split(jax.random.fold_in(key, chain.num_sweeps), 4)
        steps = jax.tree.map(jnp.exp, chain.log_steps)
        settling = adapt & (chain.num_sweeps < _SETTLING_SWEEPS)
        params, rates, failed = sweep(keys, chain.params, model, steps, settling)
        # Robbins-Monro. A move that had no turn has the rate NaN, and changes nothing.
        gain = (
            adapt * 2 / jnp.sqrt(1 + chain.num_sweeps.astype(zero.dtype) / _SETTLING_SWEEPS) ** 1.5
        )
        log_steps = {
            name: jnp.minimum(
                chain.log_steps[name] + gain * jnp.nan_to_num(rates[name] - tuning.target),
                jnp.log(tuning.largest),
            )
            for name, tuning in tunings.items()
        }
        return (
            Chain(params, log_steps, chain.key, chain.num_sweeps + 1),
            {name: totals[name] + jnp.nan_to_num(rates[name]) for name in names},
            {name: counts[name] + jnp.isfinite(rates[name]) for name in names},
            failed_total + failed,
        )

    def draw(i: Array, carry: tuple[Chain, Record]) -> tuple[Chain, Record]:
        chain, totals, counts, failed = jax.lax.fori_loop(
            0, thin, step, (carry[0], none, none, zero)
        )
        rates = {name: totals[name] / counts[name] for name in names}
        log_likelihood = model.pointwise(chain.params, cells_of(chain.params, model)).sum()
        record = Record(chain.params, log_likelihood, rates, failed)
        return chain, jax.tree.map(lambda rows, value: rows.at[i].set(value), carry[1], record)

    none = dict.fromkeys(names, zero)
    blank = Record(chain.params, zero, none, zero)
    buffer = jax.tree.map(lambda leaf: jnp.zeros((BUFFER, *leaf.shape), leaf.dtype), blank)
    return jax.lax.fori_loop(0, num_draws, draw, (chain, buffer))
