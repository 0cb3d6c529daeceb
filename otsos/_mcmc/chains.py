"""Run chains side by side: in threads on one CPU, batched on an accelerator, sharded on several."""

import functools
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from otsos._compile import tuned_jit
from otsos._mcmc.sweep import Chain, Record, advance
from otsos._model.logdensity import LogDensity

Item = TypeVar("Item")
Result = TypeVar("Result")


def num_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map over all cores, in float64. XLA releases the interpreter's lock while it runs."""

    def call(item: Item) -> Result:
        with jax.enable_x64():
            return function(item)

    with ThreadPoolExecutor(num_cores()) as pool:
        return list(pool.map(call, items))


def stack(trees: Sequence[Item]) -> Item:
    """Join pytrees along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def take(tree: Item, index: Any) -> Item:
    """Index every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def advance_batch(
    chains: Chain, model: LogDensity, *schedule: jax.Array, sampler: str, vectorize: bool
) -> tuple[Chain, Record]:
    """`advance` for chains on one device. On a CPU, vmap would run both sides of every branch."""

    def one(chain: Chain) -> tuple[Chain, Record]:
        return advance(chain, model, *schedule, sampler)  # type: ignore[call-arg,arg-type]

    return jax.vmap(one)(chains) if vectorize else jax.lax.map(one, chains)


@functools.cache
def _sharded(mesh: Mesh, sampler: str) -> Callable[..., tuple[Chain, Record]]:
    vectorize = mesh.devices.flat[0].platform != "cpu"
    split, whole = PartitionSpec("chain"), PartitionSpec()
    return tuned_jit(
        jax.shard_map(
            functools.partial(advance_batch, sampler=sampler, vectorize=vectorize),
            mesh=mesh,
            in_specs=(split, whole, whole, whole, whole),
            out_specs=split,
            check_vma=False,
        )
    )


def _run_on_mesh(chains: Chain, model: LogDensity, schedule: tuple, sampler: str) -> Any:
    from jax.experimental.multihost_utils import process_allgather

    mesh, count = Mesh(np.array(jax.devices()), ("chain",)), len(chains.key)

    def place(tree: Item, *axes: str) -> Item:
        sharding = NamedSharding(mesh, PartitionSpec(*axes))
        return jax.tree.map(
            lambda leaf: jax.make_array_from_callback(
                leaf.shape, sharding, np.asarray(leaf).__getitem__
            ),
            tree,
        )

    # Devices that the chains do not fill repeat a chain, and their draws are discarded.
    rows = np.arange(count + -count % mesh.size) % count
    result = _sharded(mesh, sampler)(place(take(chains, rows), "chain"), *place((model, *schedule)))
    gathered = process_allgather(result, tiled=True) if jax.process_count() > 1 else result
    return take(jax.device_get(gathered), slice(count))


def run_chains(
    chains: Chain, model: LogDensity, sampler: str, num_draws: int, thin: int, adapt: bool
) -> tuple[Chain, Record]:
    """Advance stacked chains by at most `BUFFER` draws, and return NumPy arrays."""
    schedule = np.asarray(num_draws), np.asarray(thin), np.asarray(adapt)

    def one(index: int) -> tuple[Chain, Record]:
        compiled = tuned_jit(advance, "sampler")
        return jax.device_get(compiled(take(chains, index), model, *schedule, sampler=sampler))

    if jax.device_count() > 1 or jax.default_backend() != "cpu":
        advanced, records = _run_on_mesh(chains, model, schedule, sampler)
    else:
        # Threads that all met a new shape would each compile it.
        if num_draws == 0:
            one(0)
        advanced, records = stack(in_threads(one, range(len(chains.key))))
    return advanced, take(records, np.s_[:, :num_draws])
