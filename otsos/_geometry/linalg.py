"""Linear algebra for stacks of tiny matrices, where a LAPACK call costs more than the sums."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def matmul(
    a: Float[Array, "*#batch i j"], b: Float[Array, "*#batch j l"]
) -> Float[Array, "*batch i l"]:
    """Matrix product that fuses with its neighbours and keeps full precision on accelerators."""
    return jnp.sum(a[..., :, :, None] * b[..., None, :, :], axis=-2)


def cholesky(matrix: Float[Array, "*batch m m"]) -> Float[Array, "*batch m m"]:
    """Lower factor of a positive definite matrix, with its diagonal nudged past rounding."""
    size = matrix.shape[-1]
    nudge = 1 + 4 * size * jnp.finfo(matrix.dtype).eps * jnp.eye(size, dtype=matrix.dtype)
    return jax.lax.linalg.cholesky(matrix * nudge, symmetrize_input=False)


def solve_factor(
    factor: Float[Array, "*batch m m"], vector: Float[Array, "*batch m"], transpose: bool = False
) -> Float[Array, "*batch m"]:
    """Solve `factor @ result = vector` for a lower factor, or the same with its transpose."""
    return jax.lax.linalg.triangular_solve(
        factor, vector[..., None], left_side=True, lower=True, transpose_a=transpose
    )[..., 0]


def log_det_factor(factor: Float[Array, "*batch m m"]) -> Float[Array, "*batch"]:
    """Log-determinant of a triangular factor."""
    diagonal = jnp.sum(factor * jnp.eye(factor.shape[-1], dtype=factor.dtype), axis=-1)
    return jnp.sum(jnp.log(diagonal), axis=-1)
