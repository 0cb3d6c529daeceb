"""Compiler settings for loops of many small operations on a CPU."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata

Result = TypeVar("Result")

# XLA's defaults suit large arrays. On rows of a thousand numbers, handing work to other threads
# or libraries and splitting sums into stages cost many times the arithmetic, and chains in
# parallel already fill the cores.
_CPU_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,  # Hard sweeps run 1.3 to 1.8 times as fast with AVX-512.
    "xla_cpu_use_fusion_emitters": False,  # Halves the time to compile, and runs as fast.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}
# Where XLA cannot make one kernel it ends the process, so only tested versions of JAX are asked.
_ONE_KERNEL_VERSIONS = {(0, 10)}
_one_kernel = contextvars.ContextVar("one_kernel", default=False)


@functools.cache
def _known_cpu_options() -> dict[str, Any]:
    known = {}
    for name, value in _CPU_OPTIONS.items():
        try:
            jax.jit(lambda: ()).lower().compile({name: value})  # type: ignore[dict-item]
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


@functools.cache
def _jit(function: Callable[..., Any], static: tuple[str, ...], on_cpu: bool) -> Any:
    options = _known_cpu_options() if on_cpu else {}
    return jax.jit(function, static_argnames=static, compiler_options=options)


def default_device() -> Any:
    """The device or platform that `jax.default_device` has set in this thread, if any."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def tuned_jit(function: Callable[..., Any], *static: str) -> Any:
    """`jax.jit` with these settings if JAX's default device is a CPU, for calls from Python."""
    device = default_device() or jax.default_backend()
    return _jit(function, static, getattr(device, "platform", device) == "cpu")


@contextlib.contextmanager
def allow_one_kernel() -> Iterator[None]:
    """Let `as_one_kernel` act. The code must be traced by `tuned_jit`, and not under vmap."""
    token = _one_kernel.set(jax.__version_info__[:2] in _ONE_KERNEL_VERSIONS)
    try:
        yield
    finally:
        _one_kernel.reset(token)


def as_one_kernel(function: Callable[[], Result]) -> Result:
    """`function()`, compiled as one piece of machine code where that is allowed.

    XLA otherwise dispatches each small operation of a loop on its own, and a tempered sweep of the
    cyclones takes 1.5 times as long. `function` must not multiply matrices, sort or scatter.
    """
    if not _one_kernel.get():
        return function()
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()

    @jax.jit
    def kernel(inputs: list[jax.Array]) -> tuple[list[jax.Array], list[jax.Array]]:
        return jax.lax.optimization_barrier((jax.core.eval_jaxpr(traced.jaxpr, inputs), inputs))

    # XLA fails on an input that such a kernel does not use. So each is also an output, and the
    # barriers stop it from being folded away on either side.
    inputs = jax.lax.optimization_barrier(list(traced.consts))
    outputs = set_xla_metadata(kernel(inputs), xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.lax.optimization_barrier(outputs)[0])


def stored(values: jax.Array) -> jax.Array:
    """The same finite values, computed once, as is the gradient with respect to them.

    XLA repeats sums and products inside each of their users, but stores a quotient. Without this a
    soft partition's gradient takes about twice as long.
    """
    return values / jax.lax.stop_gradient(1 + 0 * values)
