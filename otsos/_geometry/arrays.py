"""The type of a pytree's leaf, which is a JAX array under jit and often a NumPy array outside."""

from typing import TYPE_CHECKING, Any, TypeAlias

import jax
import numpy as np

# A checker would make every user of the union rule out one half of it.
if TYPE_CHECKING:
    Leaf: TypeAlias = Any
else:
    Leaf = jax.Array | np.ndarray
