"""Small pieces that the fast Metropolis moves share.

Each call to JAX's generator takes a good part of a second to compile. So a move draws one array
of standard normals, and derives its other random numbers from those.
"""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

Tree = TypeVar("Tree")


def normals(rng_key: PRNGKeyArray, dtype: DTypeLike, *shapes: tuple[int, ...]) -> list[Array]:
    """Independent standard normal arrays of the given shapes."""
    sizes = [math.prod(shape) for shape in shapes]
    parts = jnp.split(jax.random.normal(rng_key, (sum(sizes),), dtype), _ends(sizes))
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


def _ends(sizes: list[int]) -> list[int]:
    return [sum(sizes[:i]) for i in range(1, len(sizes))]


def log_uniform(pair: Float[Array, "*batch 2"]) -> Float[Array, "*batch"]:
    """The logarithm of a uniform number, from two standard normals."""
    return -(pair[..., 0] ** 2 + pair[..., 1] ** 2) / 2


def select(condition: Bool[Array, "*batch"], new: Tree, old: Tree) -> Tree:
    """`new` where the condition holds and `old` elsewhere, along the leading axes of each leaf."""

    def choose(a: Array, b: Array) -> Array:
        return jnp.where(jnp.expand_dims(condition, range(condition.ndim, jnp.ndim(a))), a, b)

    return jax.tree.map(choose, new, old)
