import jax
import numpy as np
import pytest

from otsos._geometry.sums import BLOCK, sum_in_blocks


@pytest.mark.parametrize("n", [1, BLOCK, 2 * BLOCK - 1, 2 * BLOCK, 3 * BLOCK + 5])
def test_blocks_count_every_point_once(n):
    rows, column = np.split(np.random.default_rng(n).integers(100, size=(4, n)), [3])
    total = jax.jit(sum_in_blocks, static_argnums=0)(lambda a, b: a @ b, rows, column[0])
    np.testing.assert_array_equal(total, rows @ column[0])
