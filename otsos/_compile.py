"""Compiler settings for loops of many small operations on a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax

# XLA's defaults suit large arrays. On rows of a thousand numbers, handing work to other threads
# or libraries and splitting sums into stages cost many times the arithmetic, and chains in
# parallel already fill the cores.
_CPU_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_use_fusion_emitters": False,  # Halves the time to compile, and runs as fast.
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
}


@functools.cache
def compiler_options() -> dict[str, Any]:
    """Those of the settings that this version of XLA knows; none on an accelerator."""
    if jax.default_backend() != "cpu":
        return {}
    known = {}
    for name, value in _CPU_OPTIONS.items():
        try:
            jax.jit(lambda: ()).lower().compile({name: value})  # type: ignore[dict-item]
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


@functools.cache
def tuned_jit(function: Callable[..., Any], *static: str) -> Any:
    """`jax.jit` with these settings, for a function that is called from Python."""
    return jax.jit(function, static_argnames=static, compiler_options=compiler_options())
