import jax
import numpy as np
import pytest
from scipy import stats

from otsos._geometry import sphere

pytestmark = pytest.mark.usefixtures("x64")

# Sums over coordinates are written out in low dimensions and reduced in high ones.
dims = pytest.mark.parametrize("dim", [2, 3, 9])


def pairs(dim):
    return stats.uniform_direction(dim).rvs((2, 100), random_state=0)


@dims
def test_products_match_numpy(dim):
    a, b = pairs(dim)
    matrix = np.random.default_rng(0).normal(size=(4, 1, dim + 1, dim))

    @jax.jit
    def products(a, b):
        return sphere.dot(a, b), sphere.squared_chord(a, b), sphere.matvec(matrix, a)

    expected = (a * b).sum(-1), ((a - b) ** 2).sum(-1), (matrix @ a[..., None])[..., 0]
    for value, reference in zip(products(a, b), expected, strict=True):
        np.testing.assert_allclose(value, reference, atol=1e-14)


@dims
def test_log_map_is_a_tangent_as_long_as_the_distance_that_exp_map_undoes(dim):
    a, b = pairs(dim)
    angle, tangent = np.arccos((a * b).sum(-1)), np.asarray(jax.jit(sphere.log_map)(a, b))
    np.testing.assert_allclose(jax.jit(sphere.distance)(a, b), angle, atol=1e-12)
    np.testing.assert_allclose(np.linalg.norm(tangent, axis=-1), angle, atol=1e-12)
    np.testing.assert_allclose((tangent * a).sum(-1), 0, atol=1e-12)
    np.testing.assert_allclose(jax.jit(sphere.exp_map)(a, tangent), b, atol=1e-12)
    np.testing.assert_allclose(jax.jit(sphere.exp_map)(a, 0 * a), a, atol=1e-15)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_distance_is_accurate_at_every_scale(dtype):
    angle = np.array([1e-8, 1e-4, np.pi / 2, np.pi - 1e-8, np.pi])
    points = np.column_stack([np.cos(angle), np.sin(angle), 0 * angle]).astype(dtype)
    value = jax.jit(sphere.distance)(np.eye(3, dtype=dtype)[0], points)
    assert value.dtype == dtype
    np.testing.assert_allclose(value, angle, rtol=4 * np.finfo(dtype).eps)


def test_distance_across_the_date_line():
    lon = np.radians([[179, 200], [-179, -160]])
    a, b = np.stack([np.cos(lon), np.sin(lon), 0 * lon], axis=-1)
    np.testing.assert_allclose(np.degrees(jax.jit(sphere.distance)(a, b)), [2, 0], atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_cost_has_a_finite_gradient_at_equal_and_opposite_points(dtype):
    point = pairs(3)[0, 0].astype(dtype)
    cost = jax.vmap(jax.value_and_grad(lambda atom: sphere.distance(atom, point) ** 2 / 2))
    value, gradient = jax.jit(cost)(np.stack([point, -point]))
    np.testing.assert_allclose(value, [0, np.pi**2 / 2], atol=1e-6)
    assert np.isfinite(gradient).all()


@dims
def test_tangent_basis_completes_an_orthogonal_matrix(dim):
    points = np.vstack([pairs(dim)[0], np.eye(dim), -np.eye(dim)])
    matrix = np.concatenate([points[:, None], jax.jit(sphere.tangent_basis)(points)], axis=1)
    np.testing.assert_allclose(matrix @ matrix.mT - np.eye(dim), 0, atol=1e-14)


def test_areas():
    areas = np.exp([sphere.log_area(dim) for dim in (2, 3, 4)])
    np.testing.assert_allclose(areas, [2 * np.pi, 4 * np.pi, 2 * np.pi**2])


@dims
def test_uniform_draws_have_the_right_marginal(dim):
    draws = jax.jit(sphere.sample_uniform, static_argnums=1)(jax.random.key(0), (5000, dim))
    height = np.asarray(draws) @ pairs(dim)[0, 0]
    marginal = stats.beta((dim - 1) / 2, (dim - 1) / 2, loc=-1, scale=2)
    assert stats.kstest(height, marginal.cdf).pvalue > 1e-4
