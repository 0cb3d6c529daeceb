import jax
import numpy as np
import pytest

from otsos._geometry.linalg import log_det_positive


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("size", [1, 2, 20])
def test_the_log_determinant_and_its_gradient(size):
    rng = np.random.default_rng(size)
    factor, scales = rng.normal(size=(size, 3 * size)), np.exp(rng.uniform(-30, 0, size))
    units, inner = np.outer(scales, scales), factor @ factor.T
    value, gradient = jax.jit(jax.value_and_grad(log_det_positive))(units * inner)
    assert value == pytest.approx(np.linalg.slogdet(inner)[1] + 2 * np.log(scales).sum())
    np.testing.assert_allclose(gradient * units, np.linalg.inv(inner), atol=1e-10)
