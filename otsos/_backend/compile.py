"""Compiler settings for loops of many small operations on a CPU.

The environment variable OTSOS_PLAIN_XLA=1 turns them all off, with every other trick for speed.
"""

import contextlib
import contextvars
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Jaxpr, jaxprs_in_params

Result = TypeVar("Result")

# XLA's defaults suit large arrays. On rows of a thousand numbers, handing work to other threads
# or libraries and splitting sums into stages cost many times the arithmetic, and chains in
# parallel already fill the cores.
_CPU_OPTIONS = {
    # These two are defaults, which a sampler needs even under jax_disable_most_optimizations.
    "xla_backend_optimization_level": 3,
    "xla_llvm_disable_expensive_passes": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_prefer_vector_width": 512,  # Hard sweeps run 1.3 to 1.8 times as fast with AVX-512.
    "xla_cpu_use_fusion_emitters": False,  # Halves the time to compile, and runs as fast.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}
# Autofit's climbs then compile in half the time, and run a quarter more slowly.
_BRIEF_OPTIONS = {"xla_backend_optimization_level": 2}
# For products of matrices with hundreds of rows, which YNNPACK does in half the time.
_DENSE_OPTIONS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
# Where XLA cannot make one kernel it ends the process, so only tested versions of JAX are asked.
# On 0.12 it does make one, but a mixture's sweep then takes nearly twice as long as without.
_ONE_KERNEL_VERSIONS = {(0, 10)}
# What such a kernel may hold. Products of matrices, sorts and scatters call libraries.
_PLAIN_OPERATIONS = frozenset(
    """abs add add_any and bitcast_convert_type broadcast_in_dim concatenate convert_element_type
    cosh custom_jvp_call div dynamic_slice dynamic_update_slice eq exp expm1 ge gt integer_pow iota
    is_finite jit le lgamma log log1p logistic lt max min mul ne neg not or pad reduce_max
    reduce_min reduce_sum remat2 reshape scan select_n shift_left shift_right_arithmetic sinh slice
    split sqrt squeeze stack stop_gradient sub transpose unstack""".split()  # noqa: SIM905
)
_one_kernel = contextvars.ContextVar("one_kernel", default=False)


def uses_tricks() -> bool:
    """Whether code is tuned to XLA. Set the switch before anything is traced, since JAX caches."""
    switch = os.environ.get("OTSOS_PLAIN_XLA") or "0"
    if switch not in ("0", "1"):
        raise ValueError(f"the environment variable OTSOS_PLAIN_XLA must be 0 or 1, not {switch!r}")
    return switch == "0"


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    """Whether this version of XLA takes all of these options."""
    try:
        jax.jit(lambda: ()).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _cpu_options(brief: bool, dense: bool = False) -> dict[str, Any]:
    wanted = _CPU_OPTIONS | (_BRIEF_OPTIONS if brief else {}) | (_DENSE_OPTIONS if dense else {})
    return wanted if _are_known(*wanted.items()) else dict(filter(_are_known, wanted.items()))


@functools.cache
def _jit(
    function: Callable[..., Any], static: tuple[str, ...], tuned: bool, brief: bool, dense: bool
) -> Any:
    options = _cpu_options(brief, dense) if tuned else {}
    return jax.jit(function, static_argnames=static, compiler_options=options)


def default_device() -> Any:
    """The device or platform that `jax.default_device` has set in this thread, if any."""
    return jax.config.jax_default_device  # type: ignore[attr-defined]


def on_cpu() -> bool:
    """Whether JAX's default device is a CPU."""
    device = default_device() or jax.default_backend()
    return getattr(device, "platform", device) == "cpu"


def tuned_jit(
    function: Callable[..., Any], *static: str, brief: bool = False, dense: bool = False
) -> Any:
    """`jax.jit` with these settings if JAX's default device is a CPU, for calls from Python.

    `brief` is for code that runs for less time than it takes to compile, and `dense` for code that
    multiplies large matrices.
    """
    return _jit(function, static, uses_tricks() and on_cpu(), brief, dense)


@contextlib.contextmanager
def allow_one_kernel() -> Iterator[None]:
    """Let `as_one_kernel` act. The code must be traced by `tuned_jit`, and not under vmap."""
    tested = jax.__version_info__[:2] in _ONE_KERNEL_VERSIONS
    token = _one_kernel.set(uses_tricks() and on_cpu() and tested)
    try:
        yield
    finally:
        _one_kernel.reset(token)


def _is_plain(program: Jaxpr) -> bool:
    def plain(step: Any) -> bool:
        name, inner = step.primitive.name, jaxprs_in_params(step.params)
        of_vectors = name == "dot_general" and all(v.aval.ndim <= 1 for v in step.invars)
        return (of_vectors or name in _PLAIN_OPERATIONS) and all(map(_is_plain, inner))

    return all(map(plain, program.eqns))


def as_one_kernel(function: Callable[[], Result], known_plain: bool = False) -> Result:
    """`function()`, compiled as one piece of machine code where that is allowed and possible.

    XLA otherwise dispatches each small operation on its own, and does not vectorise one that
    overwrites its input. On the cyclones a tempered sweep then takes 1.5 times as long, and a soft
    partition's gradient twice as long. `known_plain` vouches that on a CPU `function` multiplies no
    matrices, and neither sorts nor scatters.
    """
    if not _one_kernel.get():
        return function()
    traced, shapes = jax.make_jaxpr(function, return_shape=True)()
    if not (known_plain or _is_plain(traced.jaxpr)):
        return function()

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
    return values / jax.lax.stop_gradient(1 + 0 * values) if uses_tricks() else values
