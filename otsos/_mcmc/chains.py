"""Run chains side by side: in threads on one CPU, batched on an accelerator, sharded on several."""

import functools
import hashlib
import os
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from otsos._compile import tuned_jit
from otsos._mcmc.sweep import Chain, Record, advance
from otsos._model.logdensity import LogDensity

Item = TypeVar("Item")
Result = TypeVar("Result")

_SMALL_DATA = 100_000


def num_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def num_threads(n: int) -> int:
    """Chains to run at once. Spare threads even out the load, at the price of working memory."""
    return num_cores() * (2 if n <= _SMALL_DATA else 1)


def in_threads(function: Callable[[Item], Result], items: Iterable[Item], n: int) -> list[Result]:
    """Map over all cores in float64, for work on n pairs. XLA releases Python's lock."""

    def call(item: Item) -> Result:
        with jax.enable_x64():
            return function(item)

    with ThreadPoolExecutor(num_threads(n)) as pool:
        return list(pool.map(call, items))


def stack(trees: Sequence[Item]) -> Item:
    """Join pytrees along a new first axis."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def take(tree: Item, index: Any) -> Item:
    """Index every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def check_processes_agree(*arrays: np.ndarray) -> None:
    """Refuse to pool chains from processes that were given different jobs."""
    if jax.process_count() == 1:
        return
    digest = hashlib.sha256(b"".join(array.tobytes() for array in arrays)).digest()
    digests = process_allgather(np.frombuffer(digest, np.uint8))
    if (differs := (digests != digests[0]).any(axis=1)).any():
        raise ValueError(
            f"processes 0 and {differs.argmax()} were given different fits; pass the same data, "
            "arguments and key to each, and keep a checkpoint in a folder that all can read"
        )


def advance_batch(
    chains: Chain,
    model: LogDensity,
    num_draws: Array,
    thin: Array,
    adapt: Array,
    *,
    sampler: str,
    vectorize: bool,
) -> tuple[Chain, Record]:
    """`advance` for chains on one device. On a CPU, vmap would run both sides of every branch."""

    def one(chain: Chain) -> tuple[Chain, Record]:
        return advance(chain, model, num_draws, thin, adapt, sampler)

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
    count = len(chains.key)
    # Every process of a distributed run must take part, whereas spare local devices can rest.
    devices = jax.devices() if jax.process_count() > 1 else jax.devices()[:count]
    mesh = Mesh(np.array(devices), ("chain",))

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


def _on_one_cpu_device() -> bool:
    return jax.device_count() == 1 and jax.default_backend() == "cpu"


def compile_sampler(chains: Chain, model: LogDensity, sampler: str) -> None:
    """Compile for these shapes once: threads that all met a new shape would each compile it."""
    with jax.enable_x64():
        needed = take(chains, slice(1)) if _on_one_cpu_device() else chains
        run_chains(needed, model, sampler, 0, 1, False)


def run_chains(
    chains: Chain, model: LogDensity, sampler: str, num_draws: int, thin: int, adapt: bool
) -> tuple[Chain, Record]:
    """Advance stacked chains by at most `BUFFER` draws, and return NumPy arrays."""
    schedule = np.asarray(num_draws), np.asarray(thin), np.asarray(adapt)

    def one(index: int) -> tuple[Chain, Record]:
        compiled = tuned_jit(advance, "sampler")
        return jax.device_get(compiled(take(chains, index), model, *schedule, sampler=sampler))

    if _on_one_cpu_device():
        advanced, records = stack(in_threads(one, range(len(chains.key)), model.x_columns.shape[1]))
    else:
        advanced, records = _run_on_mesh(chains, model, schedule, sampler)
    return advanced, take(records, np.s_[:, :num_draws])
